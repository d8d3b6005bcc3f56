"""What the planners share: a mean plan with a standard deviation for each action.

The best plans often lie on the bounds. So samples are clipped, not folded, and only for their
rollouts: the distribution is fitted to them as they were drawn, and its mean may pass a bound.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxstoch.core.linalg import matmul
from jaxstoch.core.pytree import Scalar
from jaxstoch.problem.domains import Choice, Integer
from jaxstoch.problem.space import Space

_MAX_OFFSET = 1e9
"""Offsets are cut to this many standard deviations, so that their squares stay finite."""
_OVERSHOOT = 2
"""How many standard deviations the mean may lie beyond a bound. Most samples then stay on the
bound while the other actions are searched, and 2% still try the inside."""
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


def with_injected(samples: Array, points: Array, count: int) -> Array:
    """The samples, with the first `count` of `points` in their places."""
    return jnp.concatenate([points[:count], samples[count:]])


def refit(
    mean: Array,
    spread: Array,
    samples: Array,
    weights: Array,
    rates: tuple[Scalar, Scalar],
    space: Space,
) -> tuple[Array, Array]:
    """Move the mean and the variances, each by its rate, towards those of the weighted samples.

    The variances are measured around the old mean. Around the new one they would shrink even on a
    slope (Hansen 2016, "The CMA Evolution Strategy: A Tutorial", section 3.1).
    """
    mean_rate, covariance_rate = rates
    offsets = samples - mean[None]
    mean += mean_rate * matmul(weights, offsets)
    inside = space.clip(mean)

    # The unit cancels. Its derivative would hold 1 / spread², which can overflow.
    unit = lax.stop_gradient(spread)
    squares = (offsets / unit[None]).clip(-_MAX_OFFSET, _MAX_OFFSET) ** 2
    variance = (1 - covariance_rate * jnp.sum(weights)) * (spread / unit) ** 2
    variance += covariance_rate * matmul(weights, squares)
    spread = space.limit_spread(inside, unit * jnp.sqrt(jnp.maximum(variance, space.eps)))

    # The floor under a discrete coordinate's spread counts on a mean within the bounds.
    reach = jnp.where(space.layout.mask(Integer, Choice), 0, _OVERSHOOT * spread)
    return inside + (mean - inside).clip(-reach, reach), spread
