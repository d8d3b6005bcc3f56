"""Simulated annealing, with Gaussian moves or the user's own."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxstoch.annealing import chain as chains
from jaxstoch.annealing.chain import Chain
from jaxstoch.annealing.transition import Transition, integer_mask, neighbour, within_bounds
from jaxstoch.core import checks, sampling, stopping
from jaxstoch.core.evaluations import Evaluations, index_of_best
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import Scalar, select, static
from jaxstoch.core.status import Status, first_of, has
from jaxstoch.core.warm_starts import Move
from jaxstoch.problem.domains import Choice, Integer
from jaxstoch.problem.space import MAX_COUNT, Space

_ACCEPTANCE = 0.2
"""The share of Gaussian moves that the step size aims to have accepted."""
_COOLING = 200
"""The evaluations, for each coordinate, in which the default schedule cools by a factor of e."""


class AnnealingState(NamedTuple):
    chain: Chain
    spread: Array
    steps: Array
    """Steps so far. The first evaluates the start."""
    unchanged_steps: Array
    """Steps since the chain's value changed."""
    frozen_x: Array
    frozen_value: Array
    """The best value when the chain last froze; inf before it has."""
    monitor: stopping.Monitor


class SimulatedAnnealing(Optimizer[AnnealingState]):
    """A random walk that accepts an increase Δ with probability exp(−Δ/T), while T falls.

    Kirkpatrick, Gelatt and Vecchi 1983, "Optimization by simulated annealing". At the k-th move:

        exponential   T₁ decay^(k − 1)
        fast          T₁ / k                  Szu and Hartley 1987
        logarithmic   T₁ ln 2 / ln(k + 1)     Hajek 1988

    A chain that freezes goes back to the best point that it saw, and the run ends once it
    freezes again and has gained nothing.

    Args:
        sigma: The initial step size, in parameter units times `scale`. By default it follows the
            bounds, `scale` or the start.
        population: Number of moves proposed per step, of which the best is put to the Metropolis
            test; 1 by default.
        temperature: T₁, in the units of the objective. By default it is measured from the changes
            that the first moves cause, so that the scale of the objective does not matter.
        schedule: One of the names above, or an optax schedule: a function from the number of
            moves made to the temperature itself. Each new function compiles anew.
        decay: For the exponential schedule, the cooling factor per step. By default T falls by a
            factor of e in 200n evaluations.
        adaptation_rate: How fast the size of a move adapts, so that a fifth are accepted. At 0 it
            stays `sigma`.
        transition: `transition(key, params)` returns a random neighbour, in place of a Gaussian
            move. Integer and boolean leaves of `params` then keep their dtype. Integers must stay
            below 2²⁴ in size (2⁵³ in float64), or the run ends as `DIVERGED`. Each new function
            compiles anew.

    Examples:
        >>> def swap(key, order):
        ...     pair = jax.random.choice(key, len(order), (2,), replace=False)
        ...     return order.at[pair].set(order[pair[::-1]])
        >>> f = lambda order: jnp.sum(jnp.abs(order - jnp.arange(5.0)))
        >>> opt = js.SimulatedAnnealing(transition=swap)
        >>> js.minimize(jax.random.key(0), f, jnp.array([3, 0, 4, 1, 2]), opt).params.tolist()
        [0, 1, 2, 3, 4]
    """

    sigma: Scalar | None = None
    population: int | None = static(None)
    temperature: Scalar | None = None
    schedule: str | Callable[[Array], ArrayLike] = static("exponential")
    decay: Scalar | None = None
    adaptation_rate: Scalar = 0.2
    transition: Transition | None = static(None)

    asks_start = asks_estimate = True

    def check(self) -> None:
        checks.size("population", self.population)
        checks.number("temperature", self.temperature, at_least=0)
        checks.number("decay", self.decay, above=0, at_most=1)
        checks.number("adaptation_rate", self.adaptation_rate, at_least=0, at_most=1)
        if not callable(self.schedule):
            checks.one_of("schedule", self.schedule, ("exponential", "fast", "logarithmic"))
        elif self.temperature is not None:
            raise ValueError(
                f"temperature={self.temperature} has no effect, as a function for schedule gives "
                "the temperature itself. Leave it out."
            )
        if self.decay is not None and self.schedule != "exponential":
            raise ValueError(
                f"decay={self.decay} has no effect with schedule={self.schedule!r}. Leave it out, "
                "or use 'exponential'."
            )
        if self.transition is not None and not callable(self.transition):
            raise TypeError(
                f"transition must be a function of (key, params), got {self.transition!r}."
            )
        if self.transition is not None and self.first_step is not None:
            raise ValueError(
                f"sigma={self.first_step} has no effect, as transition makes the moves. "
                "Leave it out."
            )

    def batch(self, n: int) -> int:
        return self.population or 1

    def start(self, key: Array, x: Array, space: Space) -> AnnealingState:
        chain = chains.chain_at(x if self.transition is None else within_bounds(x, space), space)
        zero = jnp.zeros((), jnp.int32)
        return AnnealingState(
            chain, space.step, zero, zero, chain.x, chain.value, stopping.monitor(space)
        )

    def propose(
        self, key: Array, method: AnnealingState, space: Space
    ) -> tuple[Array, tuple[Array, Array]]:
        x, count, transition = method.chain.x, self.batch(space.n), self.transition
        if transition is None:
            z = sampling.normal(key, (count * space.n + 2,), space.dtype)
            # Half the sum of two squared normals is exponential, which saves a second draw.
            exponential_draw = (z[-1] ** 2 + z[-2] ** 2) / 2
            moves = method.spread[None] * z[:-2].reshape(count, space.n)
            points, exact = space.fold(space.unfold(x)[None] + moves), jnp.bool_(True)
        else:
            keys = sampling.split(key, count + 1)
            exponential_draw = -jnp.log(sampling.uniform(keys[count], (), space.dtype))
            points, exact = jax.vmap(lambda k: neighbour(transition, k, x, space))(keys[:count])
        is_start = (method.steps == 0) & (lax.iota(jnp.int32, count) == 0)
        return jnp.where(is_start[:, None], x[None], points), (exponential_draw, jnp.all(exact))

    def update(
        self, method: AnnealingState, draft: tuple[Array, Array], told: Evaluations, space: Space
    ) -> tuple[AnnealingState, Array]:
        (exponential_draw, exact), count = draft, len(told.values)
        value, index = jnp.min(told.values), index_of_best(told.values, None)
        before = chains.record_change(method.chain, value)
        passed = chains.metropolis_accepts(
            before, told.values, self._temperature(before, method.steps, space), exponential_draw
        )
        chain = chains.move(before, told.points[index], value, jnp.any(passed))
        unchanged_steps = jnp.where(chain.value == before.value, method.unchanged_steps + 1, 0)

        if self.transition is None:
            acceptance_rate = jnp.mean(passed.astype(space.dtype))
            spread = method.spread * jnp.exp(
                self.adaptation_rate * min(count, 5) * (acceptance_rate - _ACCEPTANCE)
            )
            # A hot chain accepts every move, so the step size would grow without limit. It may
            # exceed its initial value only on a move that improves on the best value.
            capped = jnp.minimum(spread, jnp.maximum(method.spread, space.step))
            spread = jnp.where(value < before.best_value, spread, capped)
            spread = space.limit_spread(chain.x, spread)
            patience = 120 + min(1000 * space.n // count, 2**30)
            monitor, verdict = stopping.watch(
                method.monitor, told.values, chain.x, spread, space, patience=patience
            )
            contracted = has(verdict, Status.CONVERGED)
            # While the chain is hot, a lack of progress means nothing.
            frozen = contracted | (
                has(verdict, Status.STALLED) & (unchanged_steps >= patience // 10)
            )
            at_minimum = contracted & ~chains.is_noisy(chain, space)
        else:
            # Long enough to try each of about n² neighbours several times.
            spread, monitor = method.spread, method.monitor
            frozen = unchanged_steps >= min((1000 + 5 * space.n**2) // count + 10, 2**30)
            discrete = integer_mask(space) | space.layout.mask(Integer, Choice)
            at_minimum = (chain.change_count >= 1) & bool(discrete.all())

        gain = method.frozen_value - chain.best_value
        moved = jnp.any(jnp.abs(chain.best_x - method.frozen_x) > space.tolerance(chain.best_x))
        if self.transition is None:
            gained = (gain > 8 * space.eps * jnp.abs(chain.best_value)) & (moved | (gain == np.inf))
        else:
            gained = gain > 0
        status = first_of(
            (~exact, Status.DIVERGED),
            (frozen & ~gained & at_minimum, Status.CONVERGED),
            (frozen & ~gained, Status.STALLED),
        )
        steps = jnp.minimum(method.steps, MAX_COUNT - 1) + 1
        continued = method._replace(
            chain=chain,
            spread=spread,
            steps=steps,
            unchanged_steps=unchanged_steps,
            monitor=monitor,
        )
        restarted = AnnealingState(
            chain=chains.back_to_best(chain, frozen),
            spread=space.step,
            steps=steps,
            unchanged_steps=jnp.zeros_like(unchanged_steps),
            frozen_x=chain.best_x,
            frozen_value=chain.best_value,
            monitor=stopping.monitor(space),
        )
        return select(frozen, restarted, continued), status

    def _temperature(self, chain: Chain, count: Array, space: Space) -> Array:
        """The temperature at move number `count`, from 1."""
        count = jnp.maximum(count, 1)
        if callable(self.schedule):
            return jnp.asarray(self.schedule(count - 1)).astype(space.dtype)
        if self.temperature is not None:
            initial_temperature = jnp.asarray(self.temperature)
        else:
            # A Gaussian move sums the changes of n coordinates, but each coordinate fluctuates at
            # the full temperature. In many dimensions that would lose the start.
            initial_temperature = chain.typical_change * (
                min(1, 5 / space.n) if self.transition is None else 1
            )
        k = count.astype(space.dtype)
        if self.schedule == "fast":
            return initial_temperature / k
        if self.schedule == "logarithmic":
            return initial_temperature * math.log(2) / jnp.log(k + 1)
        if self.decay is not None:
            return initial_temperature * jnp.exp((k - 1) * jnp.log(self.decay))
        return initial_temperature * jnp.exp((1 - k) * (self.batch(space.n) / (_COOLING * space.n)))

    def reopen(
        self, key: Array, method: AnnealingState, move: Move, space: Space
    ) -> AnnealingState:
        fresh = self.start(key, move(method.chain.x), space)
        return fresh._replace(chain=chains.with_scale_of(fresh.chain, method.chain))

    def inject(
        self, method: AnnealingState, draft: Any, points: Array, count: int, space: Space
    ) -> Any:
        if len(points) == 1:
            return super().inject(method, draft, points, count, space)
        return draft

    def estimate(self, method: AnnealingState, space: Space) -> Array:
        return method.chain.x

    def spread(self, method: AnnealingState, space: Space) -> Array:
        return method.spread

    def widen(self, method: AnnealingState, factor: Array, space: Space) -> AnnealingState:
        return method._replace(spread=space.limit_spread(method.chain.x, factor * method.spread))

    @property
    def keeps_integers(self) -> bool:
        return self.transition is not None
