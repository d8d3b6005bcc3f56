"""The phase that examines a point at a kink, where every line probed can lead uphill.

The ways down may fill only a narrow cone. A short run of CMA-ES learns the shape of that.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstoch.core import sampling
from jaxstoch.core.evaluations import Evaluations, best_of
from jaxstoch.core.state import State, record
from jaxstoch.core.status import Doubt, Status, first_of, has
from jaxstoch.core.stepping import steps
from jaxstoch.problem.space import Space
from jaxstoch.run import limits
from jaxstoch.run.config import RunConfig
from jaxstoch.run.state import EvaluationPhase, Run
from jaxstoch.strategies.cmaes import CMAES, CMAESState
from jaxstoch.wrappers.check import verdict
from jaxstoch.wrappers.check.center import Center, key_of_probes
from jaxstoch.wrappers.check.directions import is_real
from jaxstoch.wrappers.check.significance import noise_level

_SEARCH = CMAES()


class KinkSearch(NamedTuple):
    """The workspace of `SEARCH_KINK`."""

    center: Center
    method: CMAESState
    descended: Array


def _space(x: Array, state: State) -> Space:
    """With short steps, and only the real coordinates free."""
    space, real = state.space, is_real(state.space)
    if space.layout.discrete:
        lower, upper = (jnp.where(real, side, x) for side in (space.lower, space.upper))
        space = space.replace(lower=lower, upper=upper)
    return space.with_step(x, jnp.maximum(jnp.abs(x), space.size) / 50).replace(noisy=False)


def _workspace(config: RunConfig, run: Run) -> KinkSearch:
    x, value = run.verification.x, run.verification.value
    noise = noise_level(value, jnp.abs(value), run.state.space)
    center = Center.at(x, config, run)._replace(value=value, lowest=value, noise=noise)
    return KinkSearch(
        center, _SEARCH.start(run.key_for(0), x, _space(x, run.state)), jnp.bool_(False)
    )


def _is_due(config: RunConfig, run: Run) -> Array:
    batch = _SEARCH.batch(run.state.space.n)
    return verdict.awaits_kink_search(config, run) & limits.allow_probes(config, run, batch)


def _ask(config: RunConfig, run: Run) -> tuple[Array, Array, tuple[Array, Array]]:
    work, key = run.workspace, key_of_probes(run)
    own = sampling.fold_in(key, run.state.evals)
    return key, *steps.propose(_SEARCH, own, work.method, _space(work.center.x, run.state))


def _tell(
    config: RunConfig, run: Run, draft: tuple[Array, Array], told: Evaluations, due: Array
) -> Run:
    center, method, descended = run.workspace
    space = _space(center.x, run.state)
    merits = center.merits(told, space)
    method, status = _SEARCH.update(method, draft, merits, space)
    x, value, _ = best_of(merits._replace(violations=None))
    descended |= center.thresholds(x - center.x, run).refuted_by(center.value - value, 1.0)

    # Once it has found a way down it goes on to the minimum, or the optimizer would stick again.
    closed_in = jnp.all((method.spread < space.eps**0.5 * space.step) | ~space.free)
    over = ~has(status, Status.RUNNING) | (closed_in & ~descended)
    doubt = first_of((~over, Doubt.KINK), (descended, Doubt.WAY_DOWN))
    center = center.noting(x, value)
    run = run.replace(
        state=record(run.state, told), workspace=KinkSearch(center, method, descended)
    )
    return verdict.found(config, run, doubt, run.verification.coordinate, center)


SEARCH_KINK = EvaluationPhase(_is_due, _ask, _tell, _workspace, regroups=True)
