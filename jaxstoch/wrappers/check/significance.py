"""Which gains refute a claim of convergence, and which are within its precision."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstoch.problem.space import Space


class Thresholds(NamedTuple):
    """For moves along one direction from the point examined, with lengths in units of that."""

    noise: Array
    """Differences of value that rounding accounts for."""
    large_gain: Array
    """A gain that counts however short the move."""
    shortest: Array
    """The length that is lost in the rounding of the point."""
    short: Array
    """The length within which a minimum counts as located."""

    def refuted_by(self, gain: Array, length: Array | float) -> Array:
        length = jnp.abs(length)
        large = (gain > self.large_gain) & (length > self.shortest)
        return (gain > self.noise) & (large | (length > self.short))


def near_zero(x: Array, space: Space) -> Array:
    """For coordinates so far below their size that they may stand for zero, that limit; else 0.

    A minimum with a singular Hessian is located to about √ε at best.
    """
    limit = 8 * space.eps**0.5 * space.size
    return jnp.where((x != 0) & (jnp.abs(x) < limit), limit, 0)


def length_to(sizes: Array, direction: Array) -> Array:
    """The multiple of `direction` at which some coordinate first moves by its entry of `sizes`."""
    return jnp.min(sizes / jnp.abs(direction), where=direction != 0, initial=jnp.inf)


def noise_level(value: Array, measured: Array, space: Space) -> Array:
    """The rounding error of `value`, given how much it changed over moves of a few ulps.

    The cap keeps the rise along one very stiff coordinate from hiding gains in the others.
    """
    size = 4 * jnp.abs(value)
    return jnp.clip(2 * measured, space.eps * size, space.eps ** (2 / 3) * size)
