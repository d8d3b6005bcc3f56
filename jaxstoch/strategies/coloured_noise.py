"""Normal noise that is correlated along time, the first axis of each leaf.

As in Timmer and König 1995, "On generating power law noise", independent normal numbers are scaled
by the amplitude of each frequency and transformed to time. The transform is Hartley's, which is
real. It is done by matrix products, since a batched FFT can deadlock XLA's CPU threads.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import sampling
from jaxstoch.core.linalg import matmul
from jaxstoch.core.pytree import Scalar
from jaxstoch.problem.domains import Choice
from jaxstoch.problem.space import Space

_LONGEST_MATRIX = 256
"""Up to this horizon, the transform is one matrix."""


def sample(key: Array, count: int, exponent: Scalar, space: Space) -> Array:
    """`(count, n)` standard normal numbers, whose power along time falls as frequency^−exponent.

    Leaves are independent, and so are the entries of a leaf at one time.
    """
    parts = []
    for i, leaf in enumerate(space.layout.leaves):
        # The coordinates of a `Choice` are its options, whatever the shape of each.
        horizon = leaf.shape[0] if leaf.shape and not isinstance(leaf.domain, Choice) else 1
        if leaf.size:
            width = leaf.size // horizon
            series = _series(sampling.fold_in(key, i), count * width, horizon, exponent, space)
            parts.append(series.reshape(count, width, horizon).mT.reshape(count, leaf.size))
    return jnp.concatenate(parts, axis=1)


def _series(key: Array, count: int, horizon: int, exponent: Scalar, space: Space) -> Array:
    """`count` rows of length `horizon`."""
    if horizon <= _LONGEST_MATRIX:
        z = sampling.normal(key, (count, horizon), space.dtype)
        cos, sin = _waves(horizon, horizon, space)
        return matmul(z, _amplitudes(horizon, exponent, space)[:, None] * (cos + sin))
    side = math.isqrt(horizon - 1) + 1
    z = sampling.normal(key, (count, side**2), space.dtype)
    return _hartley(z * _amplitudes(side**2, exponent, space)[None], side, space)[:, :horizon]


def _amplitudes(period: int, exponent: Scalar, space: Space) -> Array:
    """Amplitudes whose squares sum to 1. The constant term is as strong as the slowest wave."""
    index = np.arange(period)
    frequency = np.maximum(np.minimum(index, period - index), 1).astype(space.dtype)
    amplitudes = jnp.exp(-exponent / 2 * np.log(frequency))
    return amplitudes / jnp.sqrt(jnp.sum(amplitudes**2))


def _waves(size: int, period: int, space: Space) -> tuple[np.ndarray, np.ndarray]:
    """The cosine and the sine of 2πjk / period, for j and k below `size`."""
    angle = 2 * np.pi / period * np.outer(np.arange(size), np.arange(size))
    return np.cos(angle).astype(space.dtype), np.sin(angle).astype(space.dtype)


def _hartley(rows: Array, side: int, space: Space) -> Array:
    """The transform of rows of length side², with matrices no larger than a row.

    This is one split of Cooley and Tukey 1965: each row is laid out as a square, transformed down
    its columns, turned by the twiddle factors, and transformed across.
    """
    cos, sin = (jnp.asarray(wave) for wave in _waves(side, side, space))
    turn_cos, turn_sin = (wave[None] for wave in _waves(side, side**2, space))
    columns = rows.reshape(-1, side, side).mT
    real, imaginary = matmul(columns, cos), matmul(columns, sin)
    real, imaginary = real * turn_cos - imaginary * turn_sin, real * turn_sin + imaginary * turn_cos
    across = matmul(real.mT, cos + sin) + matmul(imaginary.mT, cos - sin)
    return across.mT.reshape(rows.shape)
