"""CMA-ES without an eigendecomposition."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstoch.core import checks, reopening, stopping
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.linalg import matmul, norm, total
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import Scalar, static
from jaxstoch.core.ranking import by_rank, ranks
from jaxstoch.core.warm_starts import Move
from jaxstoch.problem.space import Space
from jaxstoch.strategies import factor_update, injection
from jaxstoch.strategies.constants import check_alpha_cov, constants, default_population
from jaxstoch.strategies.paths import cumulate, normal_rows, pairwise_selection


class CMAESState(NamedTuple):
    """Samples are `mean + spread / row_norms * (z @ factor)`: `factor` is Aᵀ.

    `spread` carries σ and the length of each row, so `factor` stays near unit size however long
    the run.
    """

    mean: Array
    spread: Array
    factor: Array
    row_norms: Array
    step_size_path: Array  # p_σ
    shape_path: Array  # p_c
    whitened_shape_path: Array  # A⁻¹p_c, accumulated from z so that A need not be inverted
    log_determinant: Array
    """log det of the factor with unit rows, to first order in each update."""
    monitor: stopping.Monitor
    backlog: factor_update.Backlog | None


class CMAES(Optimizer[CMAESState]):
    """The covariance matrix adaptation evolution strategy, with negative weights.

    It learns a factor A of the covariance C = AAᵀ, samples y = Az, and updates A by matrix
    products alone, in O(population · n²) a step:

        A ← A (1 − ½(c₁ + c_μ Σw)) + ½ c₁ p_c (A⁻¹p_c)ᵀ + ½ c_μ Σ w°ᵢ yᵢ zᵢᵀ

    This is the matrix adaptation of Beyer and Sendhoff 2017, "Simplify your covariance matrix
    adaptation evolution strategy", with the settings and the second path of Hansen 2016
    (arXiv:1604.00772), whose equations the comments cite.

    Args:
        sigma: The initial step size, in parameter units times `scale`. By default it follows the
            bounds, `scale` or the start.
        population: Number of candidates per step (λ); 4 + ⌊3 ln n⌋ by default. A larger population
            searches more globally.
        mirrored: Whether to sample in mirrored pairs ±z, which converges faster but searches less
            globally.
        alpha_cov: α_cov, which scales the learning rates c₁ and c_μ of the covariance. A smaller
            one suits noise.

    Examples:
        >>> opt = js.CMAES(sigma=0.5, population=12)
        >>> result = js.minimize(jax.random.key(0), js.functions.rosenbrock, jnp.zeros(3), opt)
        >>> np.allclose(result.params, 1, atol=1e-2)
        True
    """

    sigma: Scalar | None = None
    population: int | None = static(None)
    mirrored: bool = static(False)
    alpha_cov: float = static(2.0)

    learns_covariance = True

    def check(self) -> None:
        checks.size("population", self.population, at_least=2)
        checks.flag("mirrored", self.mirrored)
        check_alpha_cov(self.alpha_cov)

    def batch(self, n: int) -> int:
        return self.population or default_population(n)

    def start(self, key: Array, x: Array, space: Space) -> CMAESState:
        checks.fits_in_memory(self.name, space.n, space.dtype, instead="SepCMAES")
        return CMAESState(
            mean=space.unfold(x),
            spread=space.step,
            factor=jnp.eye(space.n, dtype=space.dtype),
            row_norms=jnp.ones_like(x),
            step_size_path=jnp.zeros_like(x),
            shape_path=jnp.zeros_like(x),
            whitened_shape_path=jnp.zeros_like(x),
            log_determinant=jnp.zeros((), space.dtype),
            monitor=stopping.monitor(space),
            backlog=factor_update.empty_backlog(space.n, space.dtype),
        )

    def propose(
        self, key: Array, method: CMAESState, space: Space
    ) -> tuple[Array, tuple[Array, Array]]:
        z = normal_rows(key, self.batch(space.n), space.n, space.dtype, self.mirrored)
        y = matmul(z, method.factor)
        return space.fold(method.mean[None] + (method.spread / method.row_norms)[None] * y), (z, y)

    def update(
        self, method: CMAESState, draft: Any, told: Evaluations, space: Space
    ) -> tuple[CMAESState, Array]:
        n, ((z, y), injected) = space.n, injection.read(draft)
        c = constants(n, len(z), self.alpha_cov)
        places = pairwise_selection(ranks(told.values), self.mirrored, injected)
        weights = injection.spared(by_rank(c.weights, places, space.dtype), injected)
        weight_sum = float(c.weights.sum()) if injected is None else jnp.sum(weights)

        # Recombination, eq. 41-42.
        parent_weights = jnp.maximum(weights, 0)
        z_mean = matmul(parent_weights, z)
        # The two products are equal; this takes the cheaper.
        y_mean = matmul(z_mean, method.factor) if n < len(z) else matmul(parent_weights, y)
        mean = method.mean + method.spread / method.row_norms * y_mean

        # Step size, eq. 43-44. The cap keeps one outlier from blowing up the step size.
        step_size_path = cumulate(method.step_size_path, z_mean, c.step_path_rate, c.mu_eff)
        length = norm(step_size_path)
        sigma_factor = jnp.exp(
            jnp.minimum(c.step_path_rate / c.damping * (length / c.expected_norm - 1), 1)
        )

        # The evolution path p_c, eq. 45. It stalls (h_σ = 0) while the step size is far too small.
        h_sigma = (length < (1.4 + 2 / (n + 1)) * c.expected_norm).astype(space.dtype)
        path = cumulate(method.shape_path, h_sigma * y_mean, c.shape_path_rate, c.mu_eff)
        whitened = cumulate(
            method.whitened_shape_path, h_sigma * z_mean, c.shape_path_rate, c.mu_eff
        )

        # The rank-one and rank-μ updates, eq. 46-47. A negative weight is scaled so that no long z
        # can flip an axis.
        squares = total(z * z, axis=1)
        coefficients = c.rank_mu_rate / 2 * jnp.where(weights < 0, weights * n / squares, weights)
        decay = (c.rank_one_rate + c.rank_mu_rate * weight_sum) / 2
        update = factor_update.Update(
            decay, z * coefficients[:, None], y, whitened, c.rank_one_rate / 2 * path
        )
        new = factor_update.apply(method.factor, method.row_norms, method.backlog, update)
        spread = space.limit_spread(mean, method.spread * new.growth * sigma_factor)

        # ConditionCov, without eigenvalues. With unit rows the longest principal axis is at least
        # 1, so a tiny determinant implies a large condition number.
        change = total(c.rank_one_rate / 2 * whitened**2 - jnp.log(new.growth))
        change += total(coefficients * squares) - n * decay
        log_determinant = jnp.minimum(method.log_determinant + change, 0)
        ill_conditioned = log_determinant < max(n - 1, 1) * math.log(space.eps)

        # Of axes evenly spread in their logarithms, the shortest is the square of the middle one.
        thinness = jnp.exp(2 / n * log_determinant)

        monitor, status = stopping.watch(
            method.monitor,
            told.values,
            mean,
            spread,
            space,
            stuck=ill_conditioned,
            thinness=thinness,
        )
        return CMAESState(
            mean,
            spread,
            new.factor,
            new.row_norms,
            step_size_path,
            path / new.divisor,
            whitened,
            log_determinant,
            monitor,
            new.backlog,
        ), status

    def reopen(self, key: Array, method: CMAESState, move: Move, space: Space) -> CMAESState:
        mean, spread, factor = reopening.gaussian(
            method.mean, self.covariance_factor(method, space).T, move, space
        )
        return self.start(key, mean, space)._replace(
            mean=mean, spread=spread, factor=factor, log_determinant=jnp.linalg.slogdet(factor)[1]
        )

    def inject(
        self, method: CMAESState, draft: Any, points: Array, count: int, space: Space
    ) -> Any:
        spread = method.spread / method.row_norms
        rows = injection.as_normal(points[:count], method.mean, spread, method.factor, space)
        return injection.into_shaped(draft[0], rows, method.factor)

    def estimate(self, method: CMAESState, space: Space) -> Array:
        return space.fold(method.mean)

    def spread(self, method: CMAESState, space: Space) -> Array:
        return method.spread

    def widen(self, method: CMAESState, factor: Array, space: Space) -> CMAESState:
        return method._replace(spread=space.limit_spread(method.mean, factor * method.spread))

    def covariance_factor(self, method: CMAESState, space: Space) -> Array:
        return (method.spread / method.row_norms)[:, None] * method.factor.T
