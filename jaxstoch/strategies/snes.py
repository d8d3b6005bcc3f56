"""The separable natural evolution strategy."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstoch.core import checks, reopening, stopping
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.pairing import Weights
from jaxstoch.core.pytree import Scalar, static
from jaxstoch.core.ranking import by_rank, ranks
from jaxstoch.core.seeded import SeededOptimizer
from jaxstoch.core.seeded_population import SeededPopulation
from jaxstoch.core.warm_starts import Move
from jaxstoch.problem.space import Space
from jaxstoch.strategies import injection
from jaxstoch.strategies.constants import default_population, utilities


class SNESState(NamedTuple):
    mean: Array
    spread: Array
    monitor: stopping.Monitor


class SNES(SeededOptimizer[SNESState]):
    """Natural gradient descent on a Gaussian with a standard deviation s for each coordinate.

    From Schaul, Glasmachers and Schmidhuber 2011, "High dimensions and heavy tails for natural
    evolution strategies". With utilities u that depend on the ranks alone:

        m ← m + η_m s Σ uᵢzᵢ        s ← s exp(½ η_s Σ uᵢ(zᵢ² − 1))

    Args:
        sigma: The initial step size, in parameter units times `scale`. By default it follows the
            bounds, `scale` or the start.
        population: Number of candidates per step (λ); 4 + ⌊3 ln n⌋ by default.
        learning_rate: η_m.
        covariance_rate: η_s; (3 + ln n) / (5√n) by default.

    Examples:
        >>> result = js.minimize(jax.random.key(0), js.functions.sphere, jnp.ones(10), js.SNES())
        >>> bool(result.value < 1e-6)
        True
    """

    sigma: Scalar | None = None
    population: int | None = static(None)
    learning_rate: Scalar = 1.0
    covariance_rate: Scalar | None = None

    def check(self) -> None:
        checks.size("population", self.population, at_least=2)
        checks.number("learning_rate", self.learning_rate, above=0)
        checks.number("covariance_rate", self.covariance_rate, at_least=0)

    def batch(self, n: int) -> int:
        return self.population or default_population(n)

    def start(self, key: Array, x: Array, space: Space) -> SNESState:
        return SNESState(space.unfold(x), space.step, stopping.monitor(space))

    def seeded(self, key: Array, method: SNESState, space: Space) -> SeededPopulation:
        return SeededPopulation(key, method.mean, method.spread, space, self.pairing(space.n))

    def update(
        self, method: SNESState, draft: Any, told: Evaluations, space: Space
    ) -> tuple[SNESState, Array]:
        n, (z, injected), rate = space.n, injection.read(draft), self.covariance_rate
        if rate is None:
            rate = (3 + math.log(n)) / (5 * math.sqrt(n))
        weights = by_rank(utilities(len(told.values)), ranks(told.values), space.dtype)
        weights = injection.balanced(weights, injected)
        z_mean, z_square = self.moments(z, Weights(weights, weights), space)

        mean = method.mean + self.learning_rate * method.spread * z_mean
        sigma_factor = jnp.exp(rate / 2 * z_square)  # Σu = 0 cancels the −1.
        spread = space.limit_spread(mean, method.spread * sigma_factor)

        monitor, status = stopping.watch(method.monitor, told.values, mean, spread, space)
        return SNESState(mean, spread, monitor), status

    def reopen(self, key: Array, method: SNESState, move: Move, space: Space) -> SNESState:
        floor = reopening.thinnest(space)
        mean, spread = reopening.diagonal(method.mean, method.spread, move, floor, space)
        return SNESState(mean, spread, stopping.monitor(space))

    def inject(
        self, method: SNESState, draft: Array, points: Array, count: int, space: Space
    ) -> Any:
        rows = injection.as_normal(points[:count], method.mean, method.spread, None, space)
        return injection.into(draft, rows)

    def estimate(self, method: SNESState, space: Space) -> Array:
        return space.fold(method.mean)

    def spread(self, method: SNESState, space: Space) -> Array:
        return method.spread

    def widen(self, method: SNESState, factor: Array, space: Space) -> SNESState:
        return method._replace(spread=space.limit_spread(method.mean, factor * method.spread))
