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
_NO_LIMIT = 1e10
"""A box this wide stands for no bounds, even in a plan."""


def default_elites(population: int) -> int:
    """How many of the best samples lead an update: √λ, and at least 2."""
    return max(round(math.sqrt(population)), 2)


def first_spread(sigma: Scalar | None, space: Space) -> Array:
    """`space.step`, but by default a quarter of even a very wide box.

    The core takes bounds of ±1e5 around a start of zero for no bounds. In a plan they are more
    likely the limits of an actuator, in small units.
    """
    if sigma is not None:
        return space.step
    width = space.upper - space.lower
    overlooked = space.free & ~space.boxed & (space.scale == 1) & (width < _NO_LIMIT)
    return jnp.where(overlooked, width / 4, space.step)


def whitened(exponent: Scalar, narrowing: Array, space: Space) -> Array:
    """The exponent of the noise, which falls to 0 once the spread is below a third of the first.

    By then the smooth part of a plan is found, and smooth noise would collapse before it found
    the rest. `narrowing` is the spread of each coordinate over its first.
    """
    average = jnp.sum(normalized(space.free.astype(space.dtype)) * narrowing)
    return exponent * jnp.minimum(3 * average, 1)


def around(mean: Array, spread: Array, noise: Array) -> Array:
    """The mean itself, and then a sample for each row of `noise`."""
    return jnp.concatenate([mean[None], mean[None] + spread[None] * noise])


def normalized(weights: Array) -> Array:
    """Weights with a sum of 1, or all zero if no sample has any."""
    total = jnp.sum(weights)
    return weights / jnp.where(total > 0, total, 1)


def refit_mean(mean: Array, samples: Array, weights: Array, rate: Scalar, space: Space) -> Array:
    """Move the mean by `rate` towards the weighted samples, as they were before clipping.

    An average of clipped samples lies inside the box, and would never reach a bound.
    """
    return space.clip(mean + rate * matmul(weights, samples - mean[None]))


def with_injected(samples: Array, points: Array, count: int) -> Array:
    """The samples, with the first `count` of `points` in their places."""
    return jnp.concatenate([points[:count], samples[count:]])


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
