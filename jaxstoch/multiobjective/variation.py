"""Crossover and mutation of real, whole and categorical parameters, after Deb and Agrawal 1995."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import random_bits
from jaxstoch.core.unit_cube import variables
from jaxstoch.problem.domains import Choice, Integer
from jaxstoch.problem.space import Space


def simulated_binary(
    words: Array, first: Array, second: Array, index: Array | float, space: Space
) -> Array:
    """A child of each pair of rows. Half of its coordinates are those of `first`.

    Each of the others lies near that of either parent, the nearer the larger `index` is.
    """
    u, choice = random_bits.uniform_pair(_by_variable(words, space), space.dtype)
    spread = _power(jnp.where(u < 0.5, 2 * u, 0.5 / (1 - u)), 1 / (index + 1))
    if space.layout.discrete:
        spread = jnp.where(space.layout.mask(Choice)[None], 1, spread)
    spread = jnp.where(choice < 0.25, spread, -spread)
    return jnp.where(choice < 0.5, first + (second - first) * ((1 - spread) / 2), first)


def polynomial(
    words: Array, points: Array, rate: Array | float, index: Array | float, space: Space
) -> Array:
    """With each variable changed at this rate. A discrete one then takes another value."""
    u, _ = random_bits.uniform_pair(words, space.dtype)
    chance = random_bits.uniform(_by_variable(words, space) << np.uint32(16), space.dtype)
    width = jnp.where(space.boxed, space.upper - space.lower, 8 * space.step)[None]
    length = width * (1 - _power(2 * jnp.minimum(u, 1 - u), 1 / (index + 1)))
    if space.layout.discrete:
        cell = 4 * jax.vmap(space.discrete_floor)(points)
        length = jnp.where(space.layout.mask(Integer)[None], jnp.maximum(length, cell), length)
    mutants = points + jnp.where(u < 0.5, -length, length)
    if space.layout.discrete:
        mutants = jnp.where(space.layout.mask(Choice)[None], space.lower[None] + width * u, mutants)
    return jnp.where(chance < rate, mutants, points)


def default_rate(space: Space) -> float:
    """One variable of each child, but at most every second."""
    return min(1 / variables(space.layout).size, 0.5)


def _by_variable(words: Array, space: Space) -> Array:
    """The coordinates of a `Choice` share their random number."""
    own = variables(space.layout)
    return words[:, own.coordinate[own.variable]] if own.is_choice.any() else words


def _power(base: Array, exponent: Array | float) -> Array:
    return jnp.exp(exponent * jnp.log(base))  # Unlike `**`, these vectorize on a CPU.
