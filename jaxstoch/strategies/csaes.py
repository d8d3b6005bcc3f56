"""The evolution strategy that adapts its step size alone."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstoch.core import stopping
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.pairing import Pairing, Weights
from jaxstoch.core.pytree import Scalar, static
from jaxstoch.core.ranking import ranks
from jaxstoch.core.seeded import SeededOptimizer
from jaxstoch.core.seeded_population import SeededPopulation
from jaxstoch.problem.space import Space
from jaxstoch.strategies import injection, paths
from jaxstoch.strategies.constants import constants, default_population


class CSAESState(NamedTuple):
    mean: Array
    spread: Array
    """σ, in the units of each coordinate."""
    control: paths.StepSizeControl
    monitor: stopping.Monitor


class CSAES(SeededOptimizer[CSAESState]):
    """The (μ/μ_w, λ) evolution strategy with cumulative step-size adaptation.

    The step size grows when successive steps of the mean point the same way, and shrinks when
    they cancel (Hansen and Auger 2014, "Principled design of continuous stochastic search"):

        m ← m + σ Σ wᵢzᵢ        σ ← σ exp(c_σ / d_σ (‖p_σ‖ / E‖N(0, I)‖ − 1))

    It learns no covariance matrix, so it suits problems that are well scaled.

    Args:
        sigma: The initial step size, in parameter units times `scale`. By default it follows the
            bounds, `scale` or the start.
        population: Number of candidates per step (λ); 4 + ⌊3 ln n⌋ by default.
        mirrored: Whether to sample in pairs, on opposite sides of the mean.
        step_size_rule: "cumulative"; "squared_length", its variant on ‖p_σ‖²; or "two_point", which
            reacts faster in many dimensions.

    Examples:
        >>> opt = js.CSAES(mirrored=True)
        >>> result = js.minimize(jax.random.key(0), js.functions.sphere, jnp.ones(10), opt)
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

    def start(self, key: Array, x: Array, space: Space) -> CSAESState:
        return CSAESState(
            space.unfold(x), space.step, paths.control(space), stopping.monitor(space)
        )

    def pairing(self, n: int) -> Pairing:
        return Pairing(self.batch(n), "neighbours" if self.mirrored else "none")

    def seeded(self, key: Array, method: CSAESState, space: Space) -> SeededPopulation:
        population = SeededPopulation(key, method.mean, method.spread, space, self.pairing(space.n))
        return paths.with_test_steps(population, method.control, self.step_size_rule)

    def update(
        self, method: CSAESState, draft: Any, told: Evaluations, space: Space
    ) -> tuple[CSAESState, Array]:
        z, injected = injection.read(draft)
        c = constants(space.n, len(told.values))
        sample_ranks = ranks(told.values)
        weights = jnp.asarray(c.weights.clip(0), space.dtype)[
            paths.pairwise_selection(sample_ranks, self.mirrored, injected)
        ]

        z_mean = self.moments(z, Weights(weights), space).first
        mean = method.mean + method.spread * z_mean
        control, sigma_factor, _ = paths.adapt_step_size(
            method.control, z_mean, sample_ranks, c, self.step_size_rule, injected
        )
        spread = space.limit_spread(mean, method.spread * sigma_factor)

        monitor, status = stopping.watch(method.monitor, told.values, mean, spread, space)
        return CSAESState(mean, spread, control, monitor), status

    def inject(
        self, method: CSAESState, draft: Array, points: Array, count: int, space: Space
    ) -> Any:
        rows = injection.as_normal(points[:count], method.mean, method.spread, None, space)
        return injection.into(self.pairing(space.n).expand(draft), rows)

    def estimate(self, method: CSAESState, space: Space) -> Array:
        return space.fold(method.mean)

    def spread(self, method: CSAESState, space: Space) -> Array:
        return method.spread

    def widen(self, method: CSAESState, factor: Array, space: Space) -> CSAESState:
        return method._replace(spread=space.limit_spread(method.mean, factor * method.spread))
