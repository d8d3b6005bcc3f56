"""Which candidates of a population come from which draw of noise, and sums over them."""

import functools
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core.linalg import matmul

_FEW = 8
"""Up to this many rows a weighted sum is written out, and so fuses with what it is added to."""


class Weights(NamedTuple):
    """A weight for each row z, in up to three sums."""

    linear: Array
    """The weights of z."""
    square: Array | None = None
    """The weights of z², taken entry by entry."""
    direction: Array | None = None
    """The weights of n z² / ‖z‖², which is added to the sum of squares."""


class Moments(NamedTuple):
    """The sums that `Weights` describe."""

    first: Array
    second: Any
    """The sum of squares; `None` if `Weights.square` is."""


def moments(z: Array, weights: Weights) -> Moments:
    if weights.square is None:
        return Moments(_weighted_sum(weights.linear, z), None)
    squares, total = z * z, weights.square
    if weights.direction is not None:
        scaled = weights.direction * z.shape[1] / jnp.sum(squares, axis=1)
        total += jnp.where(weights.direction != 0, scaled, 0)
    return Moments(_weighted_sum(weights.linear, z), _weighted_sum(total, squares))


def _weighted_sum(weights: Array, rows: Array) -> Array:
    if len(rows) > _FEW:
        return matmul(weights, rows)
    return functools.reduce(lax.add, map(jnp.multiply, jnp.unstack(weights), jnp.unstack(rows)))


class Pairing(NamedTuple):
    """A draw z makes one candidate, or the mirror images z and −z."""

    population: int
    mirrors: Literal["none", "neighbours", "halves"] = "none"
    """Where the images stand: in rows 0 and 1, 2 and 3, …; or in the first and the second half.
    The last of an odd population has no image. After two halves its noise is zero."""

    @property
    def copies(self) -> int:
        return 1 if self.mirrors == "none" else 2

    @property
    def draws(self) -> int:
        return -(-self.population // self.copies)

    def tables(self) -> tuple[np.ndarray, np.ndarray]:
        """For each draw, the places of its candidates in the population, and their signs.

        A missing image has the place `population`, and repeats the candidate beside it.
        """
        places = np.arange(self.draws * self.copies, dtype=np.int32).reshape(-1, self.copies)
        signs = np.tile(np.array([1, -1][: self.copies], np.int8), (self.draws, 1))
        pairs = self.population // 2
        if self.mirrors == "halves":
            places[:pairs] = np.arange(2 * pairs).reshape(2, pairs).T
        if places.size > self.population:
            signs[-1] = self.mirrors == "neighbours"
        return places, signs

    def expand(self, z: Array) -> Array:
        """The noise of each candidate, from the draws."""
        if self.mirrors == "none":
            return z
        if self.mirrors == "neighbours":
            signs = np.array([1, -1], z.dtype)[None, :, None]
            return (z[:, None] * signs).reshape(-1, z.shape[1])[: self.population]
        signs = np.array([1, -1], z.dtype)[:, None, None]
        halves = (z[None, : self.population // 2] * signs).reshape(-1, z.shape[1])
        return jnp.pad(halves, ((0, self.population % 2), (0, 0)))

    def merge(self, weights: Weights) -> Weights:
        """The weights of the draws, from those of the candidates."""
        if self.mirrors == "none":
            return weights
        places, signs = self.tables()
        signs = np.where(places < self.population, signs, 0).astype(weights.linear.dtype)
        places = np.minimum(places, self.population - 1)

        def merged(own: Array, factors: np.ndarray) -> Array:
            return own[places[:, 0]] * factors[:, 0] + own[places[:, 1]] * factors[:, 1]

        even = (None if own is None else merged(own, signs**2) for own in weights[1:])
        return Weights(merged(weights.linear, signs), *even)
