"""The variance of the data, as the residuals of a fit show it.

With a robust loss, let ψ be half the slope of a residual's term. The covariance of the parameters
is then E[ψ²] / E[ψ′]² · (JᵀJ)⁻¹ (Huber 1973, "Robust regression: asymptotics, conjectures and Monte
Carlo"). Here J has the weights w that the loss gives its rows, so that a point which the fit has
rejected determines nothing, and a factor E[w²] makes up for them.
"""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.problem.losses import Loss

_QUANTILES = 1000
_OUTLYING = 4.0
"""A standard normal residual is so far out once in 16,000 times."""


class Scatter(NamedTuple):
    points: Array
    """How many data points there are."""
    miscounted: Array
    """Whether there are more residuals that are not zero, or fewer in all."""
    squares: Array
    """The variance times the degrees of freedom; or if it is known, the variance."""
    inliers: Array
    """Σψ′, to which a residual of zero adds 1."""
    unevenness: Array
    """Var[ψ′] / E[ψ′]²."""

    def variance(self, rank: Array, absolute: bool) -> Array:
        """What multiplies (JᵀJ)⁻¹, in a fit that determines `rank` parameters."""
        if absolute:
            return self.squares
        correction = 1 + rank / self.points * self.unevenness  # Huber's K, for few points.
        return correction * self.squares / (self.points - rank)

    def lacks_inliers(self, rank: Array) -> Array:
        """Whether few points lie within the loss's scale, besides those that any fit must meet."""
        return self.inliers - rank < jnp.minimum(rank, (self.points - rank) / 4)


def weighted(
    residuals: Any, jacobian: Any, loss: Loss | None, count: Any, absolute: bool
) -> tuple[Any, Any, Scatter]:
    """The residuals and the Jacobian under a loss, and their scatter. In JAX or in NumPy."""
    xp: Any = np if isinstance(residuals, np.ndarray) else jnp
    m, dtype = len(residuals), residuals.dtype
    count = xp.asarray(m if count is None else count).astype(dtype)
    miscounted = ~((count <= m) & (count >= xp.sum(residuals != 0, dtype=dtype)))
    if loss is None:
        squares = xp.ones((), dtype) if absolute else xp.sum(residuals**2)
        return residuals, jacobian, Scatter(count, miscounted, squares, count, 0 * count)

    def terms(residuals: Any) -> tuple[Any, Any, Any]:
        """The new residuals, w and ψ′."""
        roots, weights, bends = (_by_differences if xp is np else _by_autodiff)(loss, residuals)
        return roots, weights, weights**2 + roots * bends

    (roots, weights, slopes), at_zero = terms(residuals), terms(xp.zeros(1, dtype))[2][0]

    def mean(values: Any, if_masked: Any) -> Any:
        return (xp.sum(values) - (m - count) * if_masked) / count

    slope = mean(slopes, at_zero)
    if absolute:
        # The outliers count as they are, and each other point as a standard normal one would.
        outlying = xp.abs(residuals) > xp.maximum(_OUTLYING, xp.asarray(loss.scale).astype(dtype))
        others = count - xp.sum(outlying, dtype=dtype)
        quantiles = np.vectorize(NormalDist().inv_cdf)((np.arange(_QUANTILES) + 0.5) / _QUANTILES)
        normal = _moments(*terms(xp.asarray(quantiles, dtype)))
        pull, weight, bend = (
            xp.sum(xp.where(outlying, own, 0)) + others * xp.mean(expected)
            for own, expected in zip(_moments(roots, weights, slopes), normal, strict=True)
        )
        squares = pull * weight / bend**2
    else:
        squares = xp.sum((roots * weights) ** 2) * mean(weights**2, at_zero) / slope**2
    unevenness = mean(slopes**2, at_zero**2) / slope**2 - 1
    scatter = Scatter(count, miscounted, squares, count * slope / at_zero, unevenness)
    return roots, weights[:, None] * jacobian, scatter


def _moments(roots: Any, weights: Any, slopes: Any) -> tuple[Any, Any, Any]:
    """ψ², w² and ψ′."""
    return (roots * weights) ** 2, weights**2, slopes


def _by_autodiff(fn: Callable[[Array], Array], x: Array) -> tuple[Array, Array, Array]:
    """An elementwise function with its first two derivatives."""
    ones = jnp.ones_like(x)
    (value, first), (_, second) = jax.jvp(lambda x: jax.jvp(fn, (x,), (ones,)), (x,), (ones,))
    return value, first, second


def _by_differences(loss: Loss, x: np.ndarray) -> tuple[Any, Any, Any]:
    step = 1e-4 * np.maximum(np.abs(x), float(loss.scale))
    below, value, above = loss(x - step), loss(x), loss(x + step)
    return value, (above - below) / (2 * step), (above - 2 * value + below) / step**2
