"""The exponential natural evolution strategy."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstoch.core import checks, reopening, sampling, stopping
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.linalg import matmul
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import Scalar, static
from jaxstoch.core.ranking import by_rank, ranks
from jaxstoch.core.warm_starts import Move
from jaxstoch.problem.space import Space
from jaxstoch.strategies import injection
from jaxstoch.strategies.constants import default_population, utilities


class XNESState(NamedTuple):
    """Samples are `mean + spread * (z @ factor)`: `factor` is Aᵀ, for A with rows of length 1."""

    mean: Array
    spread: Array
    factor: Array
    log_determinant: Array  # log det factor
    monitor: stopping.Monitor


class XNES(Optimizer[XNESState]):
    """Natural gradient descent on a Gaussian with a full covariance AAᵀ.

    From Glasmachers et al. 2010, "Exponential natural evolution strategies". With utilities u
    that depend on the ranks alone:

        m ← m + η_m A Σ uᵢzᵢ        A ← A exp(½ η_A Σ uᵢ(zᵢzᵢᵀ − I))

    The matrix exponential is a short series, so a step needs matrix products alone.

    Args:
        sigma: The initial step size, in parameter units times `scale`. By default it follows the
            bounds, `scale` or the start.
        population: Number of candidates per step (λ); 4 + ⌊3 ln n⌋ by default.
        learning_rate: η_m.
        covariance_rate: η_A, for both size and shape; (9 + 3 ln n) / (5n√n) by default.

    Examples:
        >>> f = lambda x: (x[0] + x[1]) ** 2 + 100 * (x[0] - x[1]) ** 2
        >>> result = js.minimize(jax.random.key(0), f, jnp.ones(2), js.XNES())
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

    def start(self, key: Array, x: Array, space: Space) -> XNESState:
        checks.fits_in_memory(self.name, space.n, space.dtype, instead="SepCMAES or SNES")
        return XNESState(
            mean=space.unfold(x),
            spread=space.step,
            factor=jnp.eye(space.n, dtype=space.dtype),
            log_determinant=jnp.zeros((), space.dtype),
            monitor=stopping.monitor(space),
        )

    def propose(
        self, key: Array, method: XNESState, space: Space
    ) -> tuple[Array, tuple[Array, Array]]:
        z = sampling.normal(key, (self.batch(space.n), space.n), space.dtype)
        y = matmul(z, method.factor)
        return space.fold(method.mean[None] + method.spread[None] * y), (z, y)

    def update(
        self, method: XNESState, draft: Any, told: Evaluations, space: Space
    ) -> tuple[XNESState, Array]:
        n, ((z, y), injected), rate = space.n, injection.read(draft), self.covariance_rate
        if rate is None:
            rate = (9 + 3 * math.log(n)) / (5 * n * math.sqrt(n))
        weights = by_rank(utilities(len(z)), ranks(told.values), space.dtype)
        weights = injection.balanced(weights, injected)
        mean = method.mean + self.learning_rate * method.spread * matmul(weights, y)

        # The exponent is M = `coefficients` @ z, since Σu = 0 cancels the −I. The series I + M +
        # M²/2 is positive definite for any M, and close to exp M where M is small, as it is at the
        # default rate unless n is. Otherwise M is halved first, and the result squared.
        coefficients = z.T * (rate / 2 * weights)[None]
        if n >= 8 and self.covariance_rate is None:
            factor = method.factor + matmul(
                coefficients, y + matmul(matmul(z, coefficients), y) / 2
            )
        else:
            factor = matmul(_exponential(matmul(coefficients, z)), method.factor)
        squares = jnp.sum(factor * factor, axis=0)
        lengths = jnp.sqrt(jnp.maximum(squares, space.eps**2))
        spread = space.limit_spread(mean, method.spread * lengths)

        # ConditionCov, without eigenvalues. With unit rows the longest principal axis is at least
        # 1, so a tiny determinant implies a large condition number.
        trace = rate / 2 * jnp.sum(weights * jnp.sum(z * z, axis=1))
        log_determinant = jnp.minimum(method.log_determinant + trace - jnp.sum(jnp.log(lengths)), 0)
        ill_conditioned = log_determinant < max(n - 1, 1) * math.log(space.eps)
        ill_conditioned &= jnp.all(spread < space.step)  # A long slope also elongates A.

        monitor, status = stopping.watch(
            method.monitor, told.values, mean, spread, space, stuck=ill_conditioned
        )
        return XNESState(
            mean, spread, factor * (1 / lengths)[None], log_determinant, monitor
        ), status

    def reopen(self, key: Array, method: XNESState, move: Move, space: Space) -> XNESState:
        mean, spread, factor = reopening.gaussian(
            method.mean, self.covariance_factor(method, space).T, move, space
        )
        return XNESState(
            mean, spread, factor, jnp.linalg.slogdet(factor)[1], stopping.monitor(space)
        )

    def inject(self, method: XNESState, draft: Any, points: Array, count: int, space: Space) -> Any:
        rows = injection.as_normal(points[:count], method.mean, method.spread, method.factor, space)
        return injection.into_shaped(draft[0], rows, method.factor)

    def estimate(self, method: XNESState, space: Space) -> Array:
        return space.fold(method.mean)

    def spread(self, method: XNESState, space: Space) -> Array:
        return method.spread

    def widen(self, method: XNESState, factor: Array, space: Space) -> XNESState:
        return method._replace(spread=space.limit_spread(method.mean, factor * method.spread))

    def covariance_factor(self, method: XNESState, space: Space) -> Array:
        return method.spread[:, None] * method.factor.T


def _exponential(exponent: Array) -> Array:
    """exp of a symmetric matrix, cut to a norm of 4 so that no rate can make it overflow."""
    small = exponent / (2 * jnp.maximum(jnp.sqrt(jnp.sum(exponent**2)), 4))
    result = jnp.eye(len(small), dtype=small.dtype) + small + matmul(small, small) / 2
    for _ in range(3):
        result = matmul(result, result)
    return result
