"""The evolution strategy of Salimans et al."""

from typing import Any, NamedTuple

import optax
from jax import Array

from jaxstoch.core import checks, low_rank, reopening, stopping
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.pairing import Pairing, Weights
from jaxstoch.core.pytree import Scalar, static
from jaxstoch.core.seeded import SeededOptimizer
from jaxstoch.core.seeded_population import SeededPopulation
from jaxstoch.core.status import Status, first_of, has
from jaxstoch.core.warm_starts import Move
from jaxstoch.problem.space import Space
from jaxstoch.strategies import injection
from jaxstoch.strategies.gradients import Descent, centered_ranks, check_descent


class OpenESState(NamedTuple):
    mean: Array
    spread: Array
    opt_state: optax.OptState
    """The state of the transform."""
    monitor: stopping.Monitor


class OpenES(SeededOptimizer[OpenESState]):
    """Gradient descent on the Gaussian smoothing of the objective.

    From Salimans et al. 2017, "Evolution strategies as a scalable alternative to reinforcement
    learning" (arXiv:1703.03864). Samples come in pairs m ± σz, and their ranks r, scaled to
    [−½, ½], stand in for their values:

        g = Σ rᵢzᵢ / (population · σ)

    σ follows a schedule and says nothing of the distance to a minimum, so a run never reports
    `CONVERGED`.

    Args:
        sigma: The first σ, in parameter units times `scale`. By default it follows the bounds,
            `scale` or the start.
        population: Number of candidates per step (λ); 32 by default. With an odd number, the last
            is the mean.
        learning_rate: The rate of the default transform, Adam, in units of the current σ; 0.3 by
            default.
        transform: An optax transform to use instead. It sees the mean in the structure of `params`
            and in units of the first σ, so `optax.adam(0.1)` moves by about a tenth of that. Each
            new transform compiles anew.
        decay: After t steps σ is `sigma / (1 + decay * t)`. By default 0.03; with a `transform`,
            0 as in the paper.
        rank: Perturb each matrix of `params` by a product of factors with so many columns (Sarkar
            et al. 2025). All candidates then share its products with the inputs, and a step of a
            network costs a few passes of it. 1 is usually enough.

    Examples:
        >>> key, opt = jax.random.key(0), js.OpenES(sigma=0.3, population=64)
        >>> result = js.minimize(key, js.functions.sphere, jnp.ones(10), opt, max_steps=300)
        >>> bool(result.value < 0.01)
        True
    """

    sigma: Scalar | None = None
    population: int | None = static(None)
    learning_rate: Scalar | None = None
    transform: optax.GradientTransformation | None = static(None)
    decay: Scalar | None = None
    rank: int | None = static(None)

    def check(self) -> None:
        checks.size("population", self.population, at_least=2)
        checks.size("rank", self.rank)
        check_descent(self.learning_rate, self.transform)
        checks.number("decay", self.decay, at_least=0)

    def batch(self, n: int) -> int:
        return self.population or 32

    def start(self, key: Array, x: Array, space: Space) -> OpenESState:
        mean = space.unfold(x)
        opt_state = self._descent(space).init(mean / space.step)
        return OpenESState(mean, space.step, opt_state, stopping.monitor(space))

    def pairing(self, n: int) -> Pairing:
        return Pairing(self.batch(n), "halves")

    def seeded(self, key: Array, method: OpenESState, space: Space) -> SeededPopulation:
        pairing = self.pairing(space.n)
        return low_rank.population(key, method.mean, method.spread, space, pairing, self.rank)

    def update(
        self, method: OpenESState, draft: Any, told: Evaluations, space: Space
    ) -> tuple[OpenESState, Array]:
        z, injected = injection.read(draft)
        weights = -injection.spared(-centered_ranks(told.values), injected)
        gradient = self.moments(z, Weights(weights), space).first / len(weights)

        if self.transform is None:
            unit, rate = method.spread, 0.3 if self.learning_rate is None else self.learning_rate
        else:
            unit, rate = space.step, 1
            gradient *= unit / method.spread
        move, opt_state = self._descent(space).update(
            gradient, method.opt_state, method.mean / unit
        )
        mean = method.mean + rate * unit * move

        decay = (0.03 if self.transform is None else 0) if self.decay is None else self.decay
        steps = method.monitor.age.astype(space.dtype)
        # As a factor on the present σ, so that what `widen` did lasts.
        factor = 1 - decay / (1 + decay * (steps + 1))
        spread = space.limit_spread(mean, factor * method.spread)

        monitor, verdict = stopping.watch(method.monitor, told.values, mean, spread, space)
        status = first_of((~has(verdict, Status.RUNNING), Status.STALLED))
        return OpenESState(mean, spread, opt_state, monitor), status

    def reopen(self, key: Array, method: OpenESState, move: Move, space: Space) -> OpenESState:
        mean, descent = space.unfold(move(self.estimate(method, space))), self._descent(space)
        opt_state = reopening.transform_state(
            method.opt_state,
            mean / space.step,
            descent.init,
            lambda grad, state: descent.update(grad, state, mean / space.step)[0],
        )
        return OpenESState(mean, space.step, opt_state, stopping.monitor(space))

    def inject(
        self, method: OpenESState, draft: Array, points: Array, count: int, space: Space
    ) -> Any:
        rows = injection.as_normal(points[:count], method.mean, method.spread, None, space)
        return injection.into(self.pairing(space.n).expand(draft), rows)

    def estimate(self, method: OpenESState, space: Space) -> Array:
        average = self._descent(space).estimate(method.opt_state, method.mean / space.step)
        return space.fold(method.mean if average is None else average * space.step)

    def spread(self, method: OpenESState, space: Space) -> Array:
        return method.spread

    def widen(self, method: OpenESState, factor: Array, space: Space) -> OpenESState:
        return method._replace(spread=space.limit_spread(method.mean, factor * method.spread))

    def _descent(self, space: Space) -> Descent:
        return Descent(self.name, self.transform, space.layout)
