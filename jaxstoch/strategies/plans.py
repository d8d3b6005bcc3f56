"""What the planners share: a mean plan with a standard deviation for each action.

Samples are clipped, not folded, so that many lie exactly on a bound, as the best plans often do.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxstoch.core.linalg import matmul
from jaxstoch.core.problem.space import Space
from jaxstoch.core.pytree import Scalar

_MAX_OFFSET = 1e9
"""Offsets are cut to this many standard deviations, so that their squares stay finite."""


def default_elites(population: int) -> int:
    """How many of the best samples lead an update: √λ, and at least 2."""
    return max(round(math.sqrt(population)), 2)


def whitened(exponent: Scalar, spread: Array, space: Space) -> Array:
    """The exponent of the noise, which falls to 0 once the spread is below a third of the first.

    By then the smooth part of a plan is found. Smooth noise would collapse without the rest.
    """
    narrowed = jnp.sum(spread / space.step, where=space.free) / jnp.sum(
        space.free, dtype=space.dtype
    ).clip(1)
    return exponent * jnp.minimum(3 * narrowed, 1)


def around(mean: Array, spread: Array, noise: Array) -> Array:
    """The mean itself, and then a sample for each row of `noise`."""
    return jnp.concatenate([mean[None], mean[None] + spread[None] * noise])


def normalized(weights: Array) -> Array:
    """Weights with a sum of 1, or all zero if no sample has any."""
    total = jnp.sum(weights)
    return weights / jnp.where(total > 0, total, 1)


def refit_spread(
    mean: Array, spread: Array, points: Array, weights: Array, rate: Scalar, space: Space
) -> Array:
    """Move the variances by `rate` towards the weighted squares of the points' offsets.

    The offsets are from the mean that was sampled. Around the points' own mean, the variance would
    shrink even on a slope (Hansen 2016, "The CMA Evolution Strategy: A Tutorial", figure 3).
    """
    # The unit cancels. Its derivative would hold 1 / spread², which can overflow.
    unit = lax.stop_gradient(spread)
    offsets = ((points - mean[None]) / unit[None]).clip(-_MAX_OFFSET, _MAX_OFFSET)
    variance = (1 - rate * jnp.sum(weights)) * (spread / unit) ** 2
    variance += rate * matmul(weights, offsets**2)
    return space.limit_spread(mean, unit * jnp.sqrt(jnp.maximum(variance, space.eps)))
