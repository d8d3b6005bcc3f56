"""Examines a point at a kink, where every line probed can lead uphill.

The ways down may fill only a narrow cone. A short run of CMA-ES learns the shape of that.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstoch.core.evaluations import Duals, Evaluations, best_of
from jaxstoch.core.status import Doubt, Status, first_of, has
from jaxstoch.core.stepping import steps
from jaxstoch.problem.space import Space
from jaxstoch.strategies.cmaes import CMAES, CMAESState
from jaxstoch.wrappers.check.center import Center, Claim
from jaxstoch.wrappers.check.directions import is_real
from jaxstoch.wrappers.check.significance import noise_level

_SEARCH = CMAES()


class KinkSearch(NamedTuple):
    center: Center
    method: CMAESState
    descended: Array


def _space(x: Array, space: Space) -> Space:
    """With short steps, and only the real coordinates free."""
    real = is_real(space)
    if space.layout.discrete:
        lower, upper = (jnp.where(real, side, x) for side in (space.lower, space.upper))
        space = space.replace(lower=lower, upper=upper)
    return space.with_step(x, jnp.maximum(jnp.abs(x), space.size) / 50).replace(noisy=False)


def batch(n: int) -> int:
    return _SEARCH.batch(n)


def begin(key: Array, x: Array, value: Array, duals: Duals | None, claim: Claim) -> KinkSearch:
    space = claim.space
    noise = noise_level(value, jnp.abs(value), space)
    center = Center.at(x, duals, claim).evaluated(value, claim)._replace(noise=noise)
    return KinkSearch(center, _SEARCH.start(key, x, _space(x, space)), jnp.bool_(False))


def ask(key: Array, search: KinkSearch, claim: Claim) -> tuple[Array, Any]:
    return steps.propose(_SEARCH, key, search.method, _space(search.center.x, claim.space))


def tell(
    search: KinkSearch, draft: Any, told: Evaluations, claim: Claim
) -> tuple[KinkSearch, Array]:
    """The search after one step, and its `Doubt`, which is `KINK` until it is over."""
    center, method, descended = search
    space = _space(center.x, claim.space)
    merits = center.merits(told, space)
    method, status = _SEARCH.update(method, draft, merits, space)
    x, value, _ = best_of(merits._replace(violations=None))
    descended |= center.thresholds(x - center.x, space).refuted_by(center.value - value, 1.0)

    # Once it has found a way down it goes on to the minimum, or the optimizer would stick again.
    closed_in = jnp.all((method.spread < space.eps**0.5 * space.step) | ~space.free)
    over = ~has(status, Status.RUNNING) | (closed_in & ~descended)
    doubt = first_of((~over, Doubt.KINK), (descended, Doubt.WAY_DOWN))
    return KinkSearch(center.noting(x, value), method, descended), doubt
