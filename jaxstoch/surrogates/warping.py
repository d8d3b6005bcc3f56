"""Transforms of observed values, after which a Gaussian process can model them."""

import jax.numpy as jnp
import numpy as np
from jax import Array


def warp_values(values: Array, observed: Array, distinct: Array) -> Array:
    """The logarithm of the gap to the least value, centered and scaled.

    It stretches the good values, among which the search must choose, and keeps a diverged trial
    from flattening the rest. No shift or scaling of the objective changes it.

    Args:
        values: inf for a failed point, which counts as the worst of the others.
        observed: Which rows hold points.
        distinct: Which set the scale. If a cluster at the best point did, the model would zoom in
            on it and lose sight of everything else.
    """
    finite = observed & jnp.isfinite(values)
    least = jnp.min(values, where=finite, initial=np.inf)
    gaps = jnp.where(finite, values / 2 - least / 2, 0)  # Halves cannot overflow.
    counted = (gaps > 0) & (distinct | ~jnp.any((gaps > 0) & distinct))
    warped = jnp.log1p(jnp.minimum(gaps / _quantile(gaps, counted, 0.2), 1e30))
    knee = 2 * _quantile(warped, counted, 0.5)
    warped = jnp.where(warped > knee, knee * (1 + jnp.log(warped / knee) / 2), warped)
    warped = jnp.where(finite, warped, jnp.maximum(jnp.max(warped), 0.1))
    mean = jnp.sum(warped, where=observed) / jnp.maximum(jnp.sum(observed, dtype=values.dtype), 1)
    return _scaled(warped - mean, observed)


def warp_constraint(values: Array, observed: Array) -> Array:
    """Keeps the sign, and so what is feasible. A value that is not finite counts as the largest."""
    finite = observed & jnp.isfinite(values)
    sizes = jnp.where(finite, jnp.abs(values), 0)
    ratios = jnp.where(finite, values, 0) / _quantile(sizes, sizes > 0, 0.75)
    warped = jnp.arcsinh(jnp.clip(ratios, -1e6, 1e6) / 2)
    largest = jnp.maximum(jnp.max(jnp.abs(warped)), 0.5)
    return _scaled(jnp.where(finite, warped, jnp.where(values < 0, -largest, largest)), observed)


def _quantile(values: Array, counted: Array, level: float) -> Array:
    """The least counted value with this share of them at or below it; 1 if none is counted."""
    at_or_below = jnp.sum((values[None] <= values[:, None]) & counted[None], 1, values.dtype)
    enough = counted & (at_or_below >= level * jnp.sum(counted, dtype=values.dtype))
    return jnp.where(jnp.any(counted), jnp.min(values, where=enough, initial=np.inf), 1)


def _scaled(values: Array, observed: Array) -> Array:
    values = jnp.where(observed, values, 0)
    square = jnp.sum(values**2) / jnp.maximum(jnp.sum(observed, dtype=values.dtype), 1)
    return values / jnp.sqrt(jnp.maximum(square, 1e-12))
