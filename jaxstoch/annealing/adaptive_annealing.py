"""Corana's annealing, with a step size for each coordinate."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxstoch.annealing import chain as chains
from jaxstoch.annealing.chain import Chain
from jaxstoch.core import checks, reopening, sampling
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import Scalar, static
from jaxstoch.core.status import Status, first_of
from jaxstoch.core.warm_starts import Move
from jaxstoch.problem.space import Space


class CoranaState(NamedTuple):
    chain: Chain
    step_vector: Array  # v
    accepted: Array  # a
    improved: Array
    """Whether each coordinate has improved on the best value since the last adjustment."""
    coordinate: Array
    """The next to move. Until the start is evaluated, coordinate i is held as −1 − i."""
    cycle: Array
    """Cycles done at this temperature."""
    relative_temperature: Array
    """The current temperature divided by the initial one."""
    final_values: Array
    """The values at which the last few temperatures ended."""


class AdaptiveAnnealing(Optimizer[CoranaState]):
    """Annealing along one coordinate at a time, with steps adapted so that half are accepted.

    Corana, Marchesi, Martini and Ridella 1987, "Minimizing multimodal functions of continuous
    variables with the 'simulated annealing' algorithm". Each temperature begins at the best point
    so far. The run ends when several in a row end at the best value.

    Args:
        sigma: The initial maximum length of a move, in parameter units times `scale`. By default it
            follows the bounds, `scale` or the start.
        temperature: The first temperature, in the units of the objective. By default it is
            measured from the changes that the first moves cause.
        decay: The factor from one temperature to the next.
        cycles: N_S, the moves of each coordinate between adjustments of the steps.
        adjustments: N_T, the adjustments at each temperature. The paper's max(100, 5n) searches
            more globally, at 50 times the cost or more.
        step_factor: c. An adjustment changes a step by a factor of at most 1 + c.
        tolerance: ε, within which values count as equal. By default, their rounding.
        patience: N_ε, how many earlier temperatures must have ended at an equal value.

    Examples:
        >>> key, f, opt = jax.random.key(0), js.functions.rastrigin, js.AdaptiveAnnealing()
        >>> result = js.minimize(key, f, jnp.full(2, 3.0), opt, lower=-5, upper=5)
        >>> bool(result.value < 1e-3)
        True
    """

    sigma: Scalar | None = None
    temperature: Scalar | None = None
    decay: Scalar = 0.85
    cycles: int = static(20)
    adjustments: int = static(2)
    step_factor: Scalar = 2.0
    tolerance: Scalar | None = None
    patience: int = static(4)

    asks_start = asks_estimate = True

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
            step_vector=space.step,
            accepted=jnp.zeros_like(x),
            improved=jnp.zeros(space.n, bool),
            coordinate=jnp.full((), -1, jnp.int32),
            cycle=jnp.zeros((), jnp.int32),
            relative_temperature=jnp.ones((), space.dtype),
            final_values=jnp.full(self.patience, -np.inf, space.dtype),
        )

    def propose(self, key: Array, method: CoranaState, space: Space) -> tuple[Array, Array]:
        x, (position, acceptance_draw) = method.chain.x, sampling.uniform(key, (2,), space.dtype)
        # Uniform over the part of the range that is in the box, as if drawn until it is inside.
        down = jnp.minimum(method.step_vector, x - space.lower)
        up = jnp.minimum(method.step_vector, space.upper - x)
        moving = lax.iota(jnp.int32, space.n) == method.coordinate
        return jnp.where(moving, x + (position * (up + down) - down), x)[None], -jnp.log(
            acceptance_draw
        )

    def update(
        self, method: CoranaState, draft: Array, told: Evaluations, space: Space
    ) -> tuple[CoranaState, Array]:
        # The Metropolis move.
        value = told.values[0]
        before = chains.record_change(method.chain, value)
        initial_temperature = (
            before.typical_change if self.temperature is None else self.temperature
        )
        passed = chains.metropolis_accepts(
            before, value, initial_temperature * method.relative_temperature, draft
        )
        chain = chains.move(before, told.points[0], value, passed)
        moving = lax.iota(jnp.int32, space.n) == method.coordinate
        accepted = jnp.where(moving & passed, method.accepted + 1, method.accepted)
        improved = method.improved | (moving & (value < before.best_value))

        cycle_ends = method.coordinate == space.n - 1
        cycle = jnp.where(cycle_ends, method.cycle + 1, method.cycle)
        adjusts = cycle_ends & (cycle % self.cycles == 0)
        cools = cycle == self.cycles * self.adjustments

        # Adjust the step vector. Without a box, a step may exceed its initial size only if it
        # improved on the best value: along a coordinate with no effect it would grow for ever.
        step_vector = method.step_vector * step_adjustment(accepted / self.cycles, self.step_factor)
        may_grow = improved | jnp.isfinite(space.upper - space.lower)
        step_vector = jnp.where(
            may_grow,
            step_vector,
            jnp.minimum(step_vector, jnp.maximum(method.step_vector, space.step)),
        )
        step_vector = 3 * space.limit_spread(chain.x, step_vector / 3)

        # Corana's termination test. Values that are equal only because every move was rejected do
        # not count.
        rounding = 8 * space.eps * jnp.abs(chain.best_value)
        others = jnp.append(method.final_values, chain.best_value)
        gaps = jnp.where(others == chain.value, 0, jnp.abs(others - chain.value))
        equal = jnp.all(gaps <= (rounding if self.tolerance is None else self.tolerance))
        resolved = (step_vector < space.tolerance(chain.x)) | ~space.free
        ends = cools & (jnp.all(resolved) | (equal & jnp.all(resolved | (accepted > 0))))
        informative = (chain.change_count >= 1) | jnp.all(resolved)
        noisy = chains.is_noisy(chain, space) & (
            jnp.any(resolved & space.free) | (self.tolerance is None)
        )
        status = first_of((ends & informative & ~noisy, Status.CONVERGED), (ends, Status.STALLED))

        return CoranaState(
            chain=chains.back_to_best(chain, cools),
            step_vector=jnp.where(adjusts, step_vector, method.step_vector),
            accepted=jnp.where(adjusts, 0, accepted),
            improved=improved & ~adjusts,
            coordinate=jnp.where(cycle_ends, 0, jnp.abs(method.coordinate + 1)),
            cycle=jnp.where(cools, 0, cycle),
            relative_temperature=jnp.where(
                cools, self.decay * method.relative_temperature, method.relative_temperature
            ),
            final_values=jnp.where(
                cools, jnp.append(method.final_values[1:], chain.value), method.final_values
            ),
        ), status

    def reopen(self, key: Array, method: CoranaState, move: Move, space: Space) -> CoranaState:
        fresh = self.start(key, move(method.chain.x), space)
        return fresh._replace(
            chain=chains.with_scale_of(fresh.chain, method.chain),
            step_vector=space.step * reopening.proportions(method.step_vector, 0.01, space),
            # Or a few steps between warm starts would only ever move the first coordinates.
            coordinate=jnp.minimum(method.coordinate, -1 - method.coordinate),
        )

    def estimate(self, method: CoranaState, space: Space) -> Array:
        return method.chain.x

    def spread(self, method: CoranaState, space: Space) -> Array:
        return method.step_vector

    def widen(self, method: CoranaState, factor: Array, space: Space) -> CoranaState:
        step_vector = 3 * space.limit_spread(method.chain.x, factor * method.step_vector / 3)
        return method._replace(step_vector=step_vector)


def step_adjustment(acceptance_rate: Array, factor: ArrayLike) -> Array:
    """Corana's factor on a step size, given its acceptance rate. It is 1 from 0.4 to 0.6."""
    return (1 + factor * jnp.maximum(acceptance_rate - 0.6, 0) / 0.4) / (
        1 + factor * jnp.maximum(0.4 - acceptance_rate, 0) / 0.4
    )
