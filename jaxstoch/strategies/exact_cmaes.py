"""CMA-ES as published, with an eigendecomposition at every step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstoch.core import checks, reopening, stopping
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.linalg import matmul, matrix_function, outer_sum, total
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import Scalar, static
from jaxstoch.core.ranking import by_rank, ranks
from jaxstoch.core.warm_starts import Move
from jaxstoch.problem.space import Space
from jaxstoch.strategies import injection, paths
from jaxstoch.strategies.constants import (
    Constants,
    check_alpha_cov,
    constants,
    default_population,
    negative_weights,
)


class ExactCMAESState(NamedTuple):
    """Samples are `mean + step_size * (z @ sqrt_covariance)`.

    `step_size` is σ in the units of each coordinate. It also takes over the overall size of C,
    which changes no sample and keeps C near 1 however long the run.
    """

    mean: Array
    step_size: Array
    covariance: Array  # C
    sqrt_covariance: Array  # C^½ = BDBᵀ
    control: paths.StepSizeControl
    shape_path: Array  # p_c
    monitor: stopping.Monitor


class ExactCMAES(Optimizer[ExactCMAESState]):
    """The covariance matrix adaptation evolution strategy, in O(n³) a step.

    This is the form of Hansen 2016, "The CMA Evolution Strategy: A Tutorial" (arXiv:1604.00772),
    whose equations the comments cite:

        C ← (1 + c₁ δ(h_σ) − c₁ − c_μ Σw) C + c₁ p_c p_cᵀ + c_μ Σ w°ᵢ yᵢ yᵢᵀ

    Use it to study the method or to match published runs; `CMAES` is faster. A rate left out
    takes its value from the tutorial's table 1.

    Args:
        sigma: The initial step size, in parameter units times `scale`. By default it follows the
            bounds, `scale` or the start.
        population: Number of candidates per step (λ); 4 + ⌊3 ln n⌋ by default.
        active: Whether the worse half of the samples shrinks C, through negative weights.
        mirrored: Whether to sample in pairs, on opposite sides of the mean.
        step_size_rule: "cumulative"; "squared_length", which compares ‖p_σ‖² with n in place of
            the length with its expectation; or "two_point".
        learning_rate: c_m, for the mean.
        step_path_rate: c_σ, of the cumulative rule.
        damping: d_σ, of the cumulative rule.
        shape_path_rate: c_c. At 1, nothing accumulates.
        rank_one_rate: c₁.
        rank_mu_rate: c_μ.
        alpha_cov: α_cov, which scales the defaults of c₁ and c_μ. A smaller one suits noise.

    Examples:
        >>> opt = js.ExactCMAES(active=False, rank_one_rate=0.0)  # The rank-μ update alone.
        >>> result = js.minimize(jax.random.key(0), js.functions.sphere, jnp.ones(3), opt)
        >>> bool(result.value < 1e-6)
        True
    """

    sigma: Scalar | None = None
    population: int | None = static(None)
    active: bool = static(True)
    mirrored: bool = static(False)
    step_size_rule: str = static("cumulative")
    learning_rate: Scalar = 1.0
    step_path_rate: Scalar | None = None
    damping: Scalar | None = None
    shape_path_rate: Scalar | None = None
    rank_one_rate: Scalar | None = None
    rank_mu_rate: Scalar | None = None
    alpha_cov: float = static(2.0)

    learns_covariance = True

    def check(self) -> None:
        paths.check_options(self.population, self.mirrored, self.step_size_rule)
        checks.flag("active", self.active)
        check_alpha_cov(self.alpha_cov)
        checks.number("learning_rate", self.learning_rate, above=0)
        checks.number("step_path_rate", self.step_path_rate, above=0, at_most=1)
        checks.number("damping", self.damping, above=0)
        checks.number("shape_path_rate", self.shape_path_rate, above=0, at_most=1)
        checks.number("rank_one_rate", self.rank_one_rate, at_least=0, at_most=1)
        checks.number("rank_mu_rate", self.rank_mu_rate, at_least=0, at_most=1)
        if self.rank_one_rate is not None and self.rank_mu_rate is not None:
            both = self.rank_one_rate + self.rank_mu_rate
            checks.number("rank_one_rate + rank_mu_rate", both, at_most=1)
        for name in ("step_path_rate", "damping"):
            if self.step_size_rule == "two_point" and getattr(self, name) is not None:
                raise ValueError(
                    f"{name} belongs to step_size_rule='cumulative', got 'two_point'. Leave it out."
                )

    def batch(self, n: int) -> int:
        return self.population or default_population(n)

    def start(self, key: Array, x: Array, space: Space) -> ExactCMAESState:
        checks.fits_in_memory(self.name, space.n, space.dtype, instead="SepCMAES", matrices=8)
        identity = jnp.eye(space.n, dtype=space.dtype)
        return ExactCMAESState(
            mean=space.unfold(x),
            step_size=space.step,
            covariance=identity,
            sqrt_covariance=identity,
            control=paths.control(space),
            shape_path=jnp.zeros_like(x),
            monitor=stopping.monitor(space),
        )

    def propose(
        self, key: Array, method: ExactCMAESState, space: Space
    ) -> tuple[Array, tuple[Array, Array]]:
        z = paths.draw(key, self.batch(space.n), method.control, self.mirrored, self.step_size_rule)
        y = matmul(z, method.sqrt_covariance)  # eq. 38-40. The root is symmetric, so z is C^-½ y.
        return space.fold(method.mean[None] + method.step_size[None] * y), (z, y)

    def update(
        self, method: ExactCMAESState, draft: Any, told: Evaluations, space: Space
    ) -> tuple[ExactCMAESState, Array]:
        n, ((z, y), injected) = space.n, injection.read(draft)
        c = self._constants(n, len(z))
        sample_ranks = ranks(told.values)
        selection_ranks = paths.pairwise_selection(sample_ranks, self.mirrored, injected)

        # Recombination, eq. 41-42, and the step size, eq. 43-44.
        weights = by_rank(c.weights.clip(0), selection_ranks, space.dtype)
        z_mean, y_mean = matmul(weights, z), matmul(weights, y)
        mean = method.mean + self.learning_rate * method.step_size * y_mean
        control, sigma_factor, h_sigma = paths.adapt_step_size(
            method.control, z_mean, sample_ranks, c, self.step_size_rule, injected
        )

        # The covariance, eq. 45-47.
        path = paths.cumulate(method.shape_path, h_sigma * y_mean, c.shape_path_rate, c.mu_eff)
        delta_h_sigma = (1 - h_sigma) * c.shape_path_rate * (2 - c.shape_path_rate)
        old_weight = 1 - c.rank_one_rate * (1 - delta_h_sigma) - c.rank_mu_rate
        coefficients = c.rank_mu_rate * weights
        if self.active:
            negative, mu_eff_minus = negative_weights(len(z))
            negative_rate = _negative_rate(c, n, mu_eff_minus, space)
            shares = injection.spared(by_rank(negative, selection_ranks, space.dtype), injected)
            old_weight += negative_rate * (1 if injected is None else -jnp.sum(shares))
            coefficients += jnp.where(
                shares < 0, negative_rate * shares * n / total(z * z, axis=1), 0
            )
        covariance = (
            old_weight * method.covariance
            + c.rank_one_rate * path[:, None] * path[None]
            + outer_sum(y * coefficients[:, None], y)
        )

        deviations = jnp.sqrt(jnp.maximum(jnp.diagonal(covariance), space.eps**2))
        spread = space.limit_spread(mean, method.step_size * sigma_factor * deviations)
        # Very unequal variances would cost the decomposition its digits, so they are moved from C
        # into `step_size`.
        longest = jnp.max(deviations)
        size = jnp.where(jnp.min(deviations) < space.eps**0.25 * longest, deviations, longest)
        covariance, sqrt_covariance, singular = _decompose(
            covariance / (size[:, None] * size[None]), space
        )

        # ConditionCov: the condition number of C has reached the limit of the precision.
        monitor, status = stopping.watch(
            method.monitor, told.values, mean, spread, space, stuck=singular
        )
        step_size = spread / deviations * size
        return ExactCMAESState(
            mean, step_size, covariance, sqrt_covariance, control, path / size, monitor
        ), status

    def reopen(
        self, key: Array, method: ExactCMAESState, move: Move, space: Space
    ) -> ExactCMAESState:
        mean, spread, factor = reopening.gaussian(
            method.mean, self.covariance_factor(method, space).T, move, space
        )
        covariance, root, _ = _decompose(matmul(factor.T, factor), space)
        return self.start(key, mean, space)._replace(
            mean=mean, step_size=spread, covariance=covariance, sqrt_covariance=root
        )

    def inject(
        self, method: ExactCMAESState, draft: Any, points: Array, count: int, space: Space
    ) -> Any:
        root = method.sqrt_covariance
        rows = injection.as_normal(points[:count], method.mean, method.step_size, root, space)
        return injection.into_shaped(draft[0], rows, root)

    def estimate(self, method: ExactCMAESState, space: Space) -> Array:
        return space.fold(method.mean)

    def spread(self, method: ExactCMAESState, space: Space) -> Array:
        return method.step_size * jnp.sqrt(jnp.diagonal(method.covariance))

    def widen(self, method: ExactCMAESState, factor: Array, space: Space) -> ExactCMAESState:
        spread = self.spread(method, space)
        wider = space.limit_spread(method.mean, factor * spread)
        return method._replace(step_size=method.step_size * (wider / spread))

    def covariance_factor(self, method: ExactCMAESState, space: Space) -> Array:
        return method.step_size[:, None] * method.sqrt_covariance

    def _constants(self, n: int, population: int) -> Constants:
        """Table 1, with the user's rates and the defaults that depend on them."""
        c = constants(n, population, self.alpha_cov)
        rates: dict[str, Any] = {}  # Traced, where the defaults are floats.
        if self.step_path_rate is not None:
            rates["damping"] = c.damping - c.step_path_rate + self.step_path_rate
        if self.rank_one_rate is not None:
            rates["rank_mu_rate"] = jnp.minimum(c.rank_mu_rate, 1 - self.rank_one_rate)
        if self.rank_mu_rate is not None:
            rates["rank_one_rate"] = jnp.minimum(c.rank_one_rate, 1 - self.rank_mu_rate)
        given = {name: getattr(self, name, None) for name in c._fields}
        return c._replace(**rates | {name: v for name, v in given.items() if v is not None})


def _negative_rate(c: Constants, n: int, mu_eff_minus: float, space: Space) -> Array:
    """c_μ times the size of the negative weights, eq. 50-52, in a form that allows c_μ = 0."""
    limits = [
        c.rank_mu_rate + c.rank_one_rate,
        c.rank_mu_rate * (1 + 2 * mu_eff_minus / (c.mu_eff + 2)),
        (1 - c.rank_one_rate - c.rank_mu_rate) / n,
    ]
    return jnp.min(jnp.array(limits, space.dtype))


def _decompose(covariance: Array, space: Space) -> tuple[Array, Array, Array]:
    """Return C, its square root, and whether C was numerically singular.

    If it was, enough is added to its diagonal that rounding cannot make it indefinite.
    """
    eps = space.eps

    def shift(variances: Array) -> Array:
        return jnp.maximum(eps / 4 * jnp.maximum(variances[-1], 1) - variances[0], 0)

    covariance = (covariance + covariance.T) / 2
    root, variances = matrix_function(lambda v: jnp.sqrt(jnp.maximum(v + shift(v), 0)), covariance)
    covariance += shift(variances) * jnp.eye(space.n, dtype=space.dtype)
    return covariance, root, shift(variances) > 0
