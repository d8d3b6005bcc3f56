"""Transforms of observed values, after which a Gaussian process can model them."""

from collections.abc import Callable

import numpy as np

from jaxstoch.core.arrays import AnyArray, xp


def warp_of(
    values: AnyArray, observed: AnyArray, distinct: AnyArray
) -> Callable[[AnyArray], AnyArray]:
    """The map to the logarithm of the gap to the least value, centered and scaled.

    It stretches the good values, among which the search must choose, and keeps a diverged trial
    from flattening the rest. No shift or scaling of the objective changes it.

    Args:
        values: inf for a failed point, which counts as the worst of the others.
        observed: Which rows hold points.
        distinct: Which set the scale. If a cluster at the best point did, the model would zoom in
            on it and lose sight of everything else.
    """
    finite = observed & xp.isfinite(values)
    least = xp.min(values, where=finite, initial=np.inf)
    gaps = xp.where(finite, values / 2 - least / 2, 0)  # Halves cannot overflow.
    counted = (gaps > 0) & (distinct | ~xp.any((gaps > 0) & distinct))
    unit = _quantile(gaps, counted, 0.2)

    def logarithm(gaps: AnyArray) -> AnyArray:
        ratios = xp.clip(gaps / unit, -1e30, 1e30)
        return xp.where(ratios < 0, ratios, xp.log1p(xp.maximum(ratios, 0)))

    def bent(gaps: AnyArray) -> AnyArray:
        own = logarithm(gaps)
        return xp.where(own > knee, knee * (1 + xp.log(own / knee) / 2), own)

    knee = 2 * _quantile(logarithm(gaps), counted, 0.5)
    worst = xp.maximum(xp.max(bent(gaps)), 0.1)
    warped = xp.where(finite, bent(gaps), worst)
    mean = xp.sum(warped, where=observed) / xp.maximum(xp.sum(observed, dtype=values.dtype), 1)
    deviation = _root_mean_square(warped - mean, observed)
    return lambda own: (
        (xp.where(xp.isfinite(own), bent(own / 2 - least / 2), worst) - mean) / deviation
    )


def warp_constraint(values: AnyArray, observed: AnyArray) -> AnyArray:
    """Keeps the sign, and so what is feasible. A value that is not finite counts as the largest."""
    finite = observed & xp.isfinite(values)
    sizes = xp.where(finite, xp.abs(values), 0)
    ratios = xp.where(finite, values, 0) / _quantile(sizes, sizes > 0, 0.75)
    warped = xp.arcsinh(xp.clip(ratios, -1e6, 1e6) / 2)
    largest = xp.maximum(xp.max(xp.abs(warped)), 0.5)
    warped = xp.where(finite, warped, xp.where(values < 0, -largest, largest))
    return xp.where(observed, warped, 0) / _root_mean_square(warped, observed)


def _quantile(values: AnyArray, counted: AnyArray, level: float) -> AnyArray:
    """The least counted value with this share of them at or below it; 1 if none is counted."""
    at_or_below = xp.sum((values[None] <= values[:, None]) & counted[None], 1, values.dtype)
    enough = counted & (at_or_below >= level * xp.sum(counted, dtype=values.dtype))
    return xp.where(xp.any(counted), xp.min(values, where=enough, initial=np.inf), 1)


def _root_mean_square(values: AnyArray, observed: AnyArray) -> AnyArray:
    values = xp.where(observed, values, 0)
    square = xp.sum(values**2) / xp.maximum(xp.sum(observed, dtype=values.dtype), 1)
    return xp.sqrt(xp.maximum(square, 1e-12))
