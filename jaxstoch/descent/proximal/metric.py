"""Finds units in which the coordinates have about the same curvature.

The change of the gradient over a few moves with irregular signs measures the rows of the Hessian,
and each sweep brings those nearer to one length (Bradley and Murray 2011, "Matrix-free approximate
equilibration"). That needs a proximal map that takes each coordinate by itself.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.linalg import row_of
from jaxstoch.core.tolerance import irregular
from jaxstoch.descent.proximal.fista import Fista, Point, is_loose
from jaxstoch.problem.space import Space

_PROBES, _MOST_SWEEPS, _FIRST_INTERVAL = 4, 24, 32
_UNEVEN = 32
"""Rows that differ by less may do so by chance."""


class Survey(NamedTuple):
    rows: Array
    probes: Array
    """How many of this sweep have been evaluated."""
    waited: Array
    """The steps since the last sweep."""
    interval: Array
    sweeps: Array
    """How many sweeps have changed the units."""

    @classmethod
    def begin(cls, space: Space) -> "Survey":
        zero = jnp.int32(0)
        return cls(jnp.zeros(space.n, space.dtype), zero, zero + 1, zero + _FIRST_INTERVAL, zero)

    def is_due(self, rests: Array) -> Array:
        """Whether to sweep now: at ever longer intervals, and when the steps have come to rest."""
        due = (self.waited >= self.interval) | (rests & (self.waited > 0))
        return due & (self.sweeps < _MOST_SWEEPS)

    def probe(self, fista: Fista, space: Space) -> Array:
        x, signs = fista.point.x, row_of(irregular(space, _PROBES), self.probes)
        return x + jnp.where(is_loose(x, space), _distance(fista, space) * signs * fista.unit, 0)

    def advance(
        self, fista: Fista, new: Point, usable: Array, space: Space
    ) -> tuple["Survey", Array, Array]:
        """After a probe: the survey, whether the units are to change, and the factors for them."""
        x, _, grad = fista.point
        change = jnp.maximum(jnp.abs(new.grad - grad), space.eps * jnp.abs(grad)) * fista.unit
        rows = jnp.maximum(self.rows, jnp.where(usable & is_loose(x, space), change, 0))
        seen, top = (rows > 0) & (rows < np.inf), jnp.max(rows)
        shares = jnp.where(seen, rows / top, 1)
        over = self.probes + 1 >= _PROBES
        uneven = over & (jnp.min(shares) < 1 / _UNEVEN) & (top < np.inf)
        longer = jnp.clip(2 * self.interval, _FIRST_INTERVAL, 2**24)
        survey = Survey(
            rows=jnp.where(over, 0, rows),
            probes=jnp.where(over, 0, self.probes + 1),
            waited=jnp.zeros_like(self.waited),
            interval=jnp.where(uneven, 1, jnp.where(over, longer, self.interval)),
            sweeps=self.sweeps + uneven.astype(jnp.int32),
        )
        return survey, uneven, jnp.maximum(shares, 1e-6) ** -0.5


def _distance(fista: Fista, space: Space) -> Array:
    x = fista.point.x
    return space.eps**0.25 * jnp.max(jnp.where(is_loose(x, space), jnp.abs(x) / fista.unit, 0))
