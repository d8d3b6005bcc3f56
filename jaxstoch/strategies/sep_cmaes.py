"""CMA-ES with a diagonal covariance."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstoch.core import reopening, stopping
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.pairing import Pairing, Weights
from jaxstoch.core.pytree import Scalar, static
from jaxstoch.core.ranking import ranks
from jaxstoch.core.seeded import SeededOptimizer
from jaxstoch.core.seeded_population import SeededPopulation
from jaxstoch.core.warm_starts import Move
from jaxstoch.problem.space import Space
from jaxstoch.strategies import injection, paths
from jaxstoch.strategies.constants import default_population, diagonal_constants


class SepCMAESState(NamedTuple):
    mean: Array
    spread: Array
    """The standard deviations, σ √diag(C)."""
    control: paths.StepSizeControl
    shape_path: Array  # p_c / √diag(C)
    monitor: stopping.Monitor


class SepCMAES(SeededOptimizer[SepCMAESState]):
    """Separable CMA-ES: a variance for each coordinate, in O(n) time and memory a sample.

    The method is that of Ros and Hansen 2008, "A simple modification in CMA-ES achieving linear
    time and space complexity". The learning rates, the negative weights and the exponential
    update, which keeps every variance positive, are those of Akimoto and Hansen 2020, "Diagonal
    acceleration for covariance matrix adaptation evolution strategies":

        C ← C exp(c₁ (p_c² / C − 1) + c_μ Σ wᵢ (zᵢ² − 1))

    Args:
        sigma: The initial step size, in parameter units times `scale`. By default it follows the
            bounds, `scale` or the start.
        population: Number of candidates per step (λ); 4 + ⌊3 ln n⌋ by default.
        mirrored: Whether to sample in pairs, on opposite sides of the mean.
        step_size_rule: "cumulative"; "squared_length", its variant on ‖p_σ‖²; or "two_point", which
            reacts faster in many dimensions.

    Examples:
        >>> f = lambda x: jnp.sum(jnp.arange(1.0, 51.0) * x**2)
        >>> result = js.minimize(jax.random.key(0), f, jnp.ones(50), js.SepCMAES())
        >>> bool(result.value < 1e-6)
        True
    """

    sigma: Scalar | None = None
    population: int | None = static(None)
    mirrored: bool = static(False)
    step_size_rule: str = static("cumulative")

    def check(self) -> None:
        paths.check_options(self.population, self.mirrored, self.step_size_rule)

    def batch(self, n: int) -> int:
        return self.population or default_population(n)

    def start(self, key: Array, x: Array, space: Space) -> SepCMAESState:
        return SepCMAESState(
            mean=space.unfold(x),
            spread=space.step,
            control=paths.control(space),
            shape_path=jnp.zeros_like(x),
            monitor=stopping.monitor(space),
        )

    def pairing(self, n: int) -> Pairing:
        return Pairing(self.batch(n), "neighbours" if self.mirrored else "none")

    def seeded(self, key: Array, method: SepCMAESState, space: Space) -> SeededPopulation:
        population = SeededPopulation(key, method.mean, method.spread, space, self.pairing(space.n))
        return paths.with_test_steps(population, method.control, self.step_size_rule)

    def update(
        self, method: SepCMAESState, draft: Any, told: Evaluations, space: Space
    ) -> tuple[SepCMAESState, Array]:
        n, (z, injected) = space.n, injection.read(draft)
        c = diagonal_constants(n, len(told.values))
        sample_ranks = ranks(told.values)
        weights = jnp.asarray(c.weights, space.dtype)[
            paths.pairwise_selection(sample_ranks, self.mirrored, injected)
        ]
        weights = injection.spared(weights, injected)
        total = float(c.weights.sum()) if injected is None else jnp.sum(weights)

        # A negative weight acts on a vector of standard length, which bounds what it can remove.
        positive, negative = jnp.maximum(weights, 0), jnp.minimum(weights, 0)
        z_mean, z_square = self.moments(z, Weights(positive, positive, negative), space)
        mean = method.mean + method.spread * z_mean
        control, sigma_factor, h_sigma = paths.adapt_step_size(
            method.control, z_mean, sample_ranks, c, self.step_size_rule, injected
        )

        path = paths.cumulate(method.shape_path, h_sigma * z_mean, c.shape_path_rate, c.mu_eff)
        change = c.rank_one_rate * (path**2 - 1) + c.rank_mu_rate * (z_square - total)
        stretch = jnp.exp(jnp.minimum(change / 2, 1))
        spread = space.limit_spread(mean, method.spread * stretch * sigma_factor)

        monitor, status = stopping.watch(method.monitor, told.values, mean, spread, space)
        return SepCMAESState(mean, spread, control, path / stretch, monitor), status

    def reopen(self, key: Array, method: SepCMAESState, move: Move, space: Space) -> SepCMAESState:
        floor = reopening.thinnest(space)
        mean, spread = reopening.diagonal(method.mean, method.spread, move, floor, space)
        return self.start(key, mean, space)._replace(mean=mean, spread=spread)

    def inject(
        self, method: SepCMAESState, draft: Array, points: Array, count: int, space: Space
    ) -> Any:
        rows = injection.as_normal(points[:count], method.mean, method.spread, None, space)
        return injection.into(self.pairing(space.n).expand(draft), rows)

    def estimate(self, method: SepCMAESState, space: Space) -> Array:
        return space.fold(method.mean)

    def spread(self, method: SepCMAESState, space: Space) -> Array:
        return method.spread

    def widen(self, method: SepCMAESState, factor: Array, space: Space) -> SepCMAESState:
        return method._replace(spread=space.limit_spread(method.mean, factor * method.spread))
