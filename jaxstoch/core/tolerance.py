"""What `tolerance` means: how far from the minimum each parameter may be."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.problem.space import Space


class Tolerance(NamedTuple):
    share: Array
    """The user's `tolerance`: the allowed error, relative to each parameter's size."""
    least: Array
    """The share of their typical sizes that parameters keep when all of them tend to zero."""

    @classmethod
    def of(cls, share: Array, start: Array, space: Space) -> "Tolerance":
        """For a run from `start`. A start of zero says nothing of the units, so `least` is 0."""
        return cls(share, share * jnp.max(jnp.abs(start) / space.size))

    def sizes(self, x: Array, space: Space) -> Array:
        """Each parameter's own magnitude, or its typical size if that is larger.

        Typical sizes may be guesses, so they shrink until some parameter reaches its own.
        """
        reached = jnp.clip(jnp.max(jnp.abs(x) / space.size), self.least, 1)
        sizes, logs = jnp.maximum(jnp.abs(x), reached * space.size), space.layout.logarithmic()
        return jnp.where(logs, 1, sizes) if logs.any() else sizes

    def allowed(self, x: Array, space: Space) -> Array:
        """For each coordinate, the distance from the minimum at which `x` is a success."""
        return self.share * self.sizes(x, space)

    def covers(self, distance: Array, x: Array, space: Space) -> Array:
        """Whether a search at `x`, which judges the minimum to be within `distance`, may stop.

        Discrete leaves are searched only for as long as the real ones are, so there it may not.
        """
        within = (distance <= self.allowed(x, space)) | ~space.free
        return jnp.all(within) & jnp.any(distance > 0) & (not space.layout.discrete)


class Curvature(NamedTuple):
    """What the check has seen of the Hessian at a minimum, in the units of `Space.size`."""

    responses: Array
    """The Hessian's products with two fixed vectors, as rows."""
    flattest: Array
    """The inverse of its least eigenvalue; 0 if nothing is known."""

    @classmethod
    def unknown(cls, x: Array) -> "Curvature":
        return cls(jnp.zeros((2, len(x)), x.dtype), jnp.zeros((), x.dtype))


def accuracy(space: Space) -> float:
    """The relative error within which a minimum counts as located, if the user names none."""
    return space.eps**0.4


def irregular(space: Space, count: int) -> Array:
    """Rows of signs and sizes near 1 in no pattern, so that no symmetry can hide from them."""
    draws = np.random.RandomState(1).uniform(-1, 1, (space.n, count)).T  # The same in any NumPy.
    return jnp.asarray(draws + np.copysign(0.6, draws), space.dtype)
