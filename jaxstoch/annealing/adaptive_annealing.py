"""Corana's annealing, with a step size for each coordinate."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxstoch.annealing import chain as chains
from jaxstoch.annealing.chain import Chain
from jaxstoch.core import checks, sampling
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.problem.space import Space
from jaxstoch.core.pytree import static
from jaxstoch.core.status import Status, first_of


class CoranaState(NamedTuple):
    chain: Chain
    reach: Array  # v
    accepted: Array  # a
    rewarded: Array
    """Whether each coordinate has set a record since the last adjustment."""
    coordinate: Array
    """The next to move; −1 before the start is evaluated."""
    cycle: Array
    """Cycles done at this temperature."""
    cooling: Array
    """The temperature over the first one."""
    finals: Array
    """The values at which the last few temperatures ended."""


class AdaptiveAnnealing(Optimizer):
    """Annealing along one coordinate at a time, with steps adapted so that half are accepted.

    Corana, Marchesi, Martini and Ridella 1987, "Minimizing multimodal functions of continuous
    variables with the 'simulated annealing' algorithm". Each temperature begins at the best point
    so far. The run ends when several in a row end at the best value.

    Args:
        sigma: The first largest move, in parameter units times `scale`. By default a quarter of
            the box, else `scale`, else 1.
        temperature: The first temperature, in the units of the objective. By default it is
            measured from the changes that the first moves cause.
        decay: The factor from one temperature to the next.
        cycles: N_S, the moves of each coordinate between adjustments of the steps.
        adjustments: N_T, the adjustments at each temperature. The paper's max(100, 5n) searches
            more globally, at 50 times the cost or more.
        step_factor: c. An adjustment changes a step by a factor of at most 1 + c.
        tolerance: ε, within which values count as equal. By default, their rounding.
        patience: N_ε, how many earlier temperatures must have ended at an equal value.
    """

    sigma: float | None = None
    temperature: float | None = None
    decay: float = 0.85
    cycles: int = static(20)
    adjustments: int = static(2)
    step_factor: float = 2.0
    tolerance: float | None = None
    patience: int = static(4)

    def check(self) -> None:
        checks.number("temperature", self.temperature, at_least=0)
        checks.number("decay", self.decay, above=0, below=1)
        checks.number("step_factor", self.step_factor, above=0)
        checks.number("tolerance", self.tolerance, at_least=0)
        for name in ("cycles", "adjustments", "patience"):
            checks.size(name, getattr(self, name))

    def batch(self, n: int) -> int:
        return 1

    def default_budget(self, n: int) -> int:
        # Room for 400 temperatures, however long each is.
        return max(super().default_budget(n), 400 * self.adjustments * self.cycles * n)

    def start(self, key: Array, x: Array, space: Space) -> CoranaState:
        return CoranaState(
            chain=chains.chain_at(x, space),
            reach=space.step,
            accepted=jnp.zeros_like(x),
            rewarded=jnp.zeros(space.n, bool),
            coordinate=jnp.full((), -1, jnp.int32),
            cycle=jnp.zeros((), jnp.int32),
            cooling=jnp.ones((), space.dtype),
            finals=jnp.full(self.patience, -np.inf, space.dtype),
        )

    def propose(self, key: Array, method: CoranaState, space: Space) -> tuple[Array, Array]:
        x, (place, chance) = method.chain.x, sampling.uniform(key, (2,), space.dtype)
        # Uniform over the part of the range that is in the box, as if drawn until it is inside.
        down = jnp.minimum(method.reach, x - space.lower)
        up = jnp.minimum(method.reach, space.upper - x)
        moving = lax.iota(jnp.int32, space.n) == method.coordinate
        return jnp.where(moving, x + (place * (up + down) - down), x)[None], -jnp.log(chance)

    def update(
        self, method: CoranaState, draft: Array, told: Evaluations, space: Space
    ) -> tuple[CoranaState, Array]:
        # The Metropolis move.
        value = told.values[0]
        before = chains.gauge(method.chain, value)
        first = before.typical_change if self.temperature is None else self.temperature
        passed = chains.passes(before, value, first * method.cooling, draft)
        chain = chains.move(before, told.points[0], value, passed)
        moving = lax.iota(jnp.int32, space.n) == method.coordinate
        accepted = jnp.where(moving & passed, method.accepted + 1, method.accepted)
        rewarded = method.rewarded | (moving & (value < before.best_value))

        cycle_ends = method.coordinate == space.n - 1
        cycle = jnp.where(cycle_ends, method.cycle + 1, method.cycle)
        adjusts = cycle_ends & (cycle % self.cycles == 0)
        cools = cycle == self.cycles * self.adjustments

        # The steps. Without a box, one that sets no record may not outgrow the first: along a
        # coordinate with no effect it would grow for ever.
        reach = method.reach * growth(accepted / self.cycles, self.step_factor)
        may_grow = rewarded | jnp.isfinite(space.upper - space.lower)
        reach = jnp.where(
            may_grow, reach, jnp.minimum(reach, jnp.maximum(method.reach, space.step))
        )
        reach = 3 * space.limit_spread(chain.x, reach / 3)

        # The stopping rule. Values that rest only because every move is too long do not count.
        rounding = 8 * space.eps * jnp.abs(chain.best_value)
        others = jnp.append(method.finals, chain.best_value)
        gaps = jnp.where(others == chain.value, 0, jnp.abs(others - chain.value))
        level = jnp.all(gaps <= (rounding if self.tolerance is None else self.tolerance))
        resolved = (reach < space.tolerance(chain.x)) | ~space.free
        ends = cools & (jnp.all(resolved) | (level & jnp.all(resolved | (accepted > 0))))
        enclosed = (chain.gauged > 0) | jnp.all(resolved)
        noisy = chains.is_noisy(chain, space) & (
            jnp.any(resolved & space.free) | (self.tolerance is None)
        )
        status = first_of((ends & enclosed & ~noisy, Status.CONVERGED), (ends, Status.STALLED))

        return CoranaState(
            chain=chains.back_to_best(chain, cools),
            reach=jnp.where(adjusts, reach, method.reach),
            accepted=jnp.where(adjusts, 0, accepted),
            rewarded=rewarded & ~adjusts,
            coordinate=jnp.where(cycle_ends, 0, method.coordinate + 1),
            cycle=jnp.where(cools, 0, cycle),
            cooling=jnp.where(cools, self.decay * method.cooling, method.cooling),
            finals=jnp.where(cools, jnp.append(method.finals[1:], chain.value), method.finals),
        ), status

    def estimate(self, method: CoranaState, space: Space) -> Array:
        return method.chain.x

    def spread(self, method: CoranaState, space: Space) -> Array:
        return method.reach

    def widen(self, method: CoranaState, factor: Array, space: Space) -> CoranaState:
        reach = 3 * space.limit_spread(method.chain.x, factor * method.reach / 3)
        return method._replace(reach=reach)

    @property
    def asks_start(self) -> bool:
        return True

    @property
    def asks_estimate(self) -> bool:
        return True


def growth(share: Array, factor: ArrayLike) -> Array:
    """The factor on a step of which `share` were accepted: 1 from 0.4 to 0.6."""
    return (1 + factor * jnp.maximum(share - 0.6, 0) / 0.4) / (
        1 + factor * jnp.maximum(0.4 - share, 0) / 0.4
    )
