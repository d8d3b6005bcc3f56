"""The directions along which a point is probed.

No axis need lead down from a point in a slanted valley. So each axis is made conjugate to the
directions before it, by Gram-Schmidt in the metric of the Hessian, until one follows the valley's
floor. The products with the Hessian are differences of gradients, or else of values.

A direction that a bound blocks would block all that are made conjugate to it, so none is. The axes
next to a bound therefore come last, where they can still follow a valley that leads away from it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core.linalg import matmul
from jaxstoch.core.pytree import select
from jaxstoch.problem.domains import Choice, Integer
from jaxstoch.problem.space import Space
from jaxstoch.wrappers.check.line import ProbedLine

MOST_CONJUGATE = 64
"""Beyond this many parameters, a full set of conjugate directions costs too much."""


def is_real(space: Space) -> Array:
    """Which coordinates can move continuously."""
    return space.free & ~space.layout.mask(Integer, Choice)


def axis(index: Array, sizes: Array, space: Space, places: Array | None = None) -> Array:
    """One coordinate's entry of `sizes`, or no direction if it is fixed or discrete."""
    places = lax.iota(jnp.int32, space.n) if places is None else places
    return jnp.where((places == index) & is_real(space), sizes, 0)


def order(x: Array, sizes: Array, space: Space) -> Array | None:
    """The place of each axis, if there are bounds: the more room for probes, the earlier."""
    if not space.bounded:
        return None
    room = jnp.nan_to_num(jnp.minimum(jnp.minimum(x - space.lower, space.upper - x) / sizes, 8))
    earlier = np.tri(space.n, k=-1, dtype=bool)
    precedes = jnp.where(earlier, room[None] >= room[:, None], room[None] > room[:, None])
    return jnp.sum(precedes, axis=1, dtype=jnp.int32)


class ByValues(NamedTuple):
    """Each axis, and then its conjugate: about n² evaluations."""

    direction: Array
    number: Array
    """The axis that `direction` began as."""
    conjugated: Array
    """Whether that axis itself has been probed."""
    earlier: Array
    """The directions that have shown a curvature, in the first `kept` rows."""
    lines: Array
    """For each: its two ends, their rises, and the difference between the slopes there."""
    kept: Array
    crossings: Array
    """How many values have been taken for this conjugation: two for each earlier direction."""
    pending: Array
    """The first of those two."""
    places: Array | None

    @classmethod
    def begin(cls, sizes: Array, places: Array | None, space: Space) -> "ByValues":
        rows, zero = space.n, jnp.int32(0)
        earlier, lines = (jnp.zeros((rows, width), space.dtype) for width in (space.n, 5))
        first = axis(zero, sizes, space, places)
        return cls(first, zero, jnp.bool_(False), earlier, lines, zero, zero, lines[0, 0], places)

    def is_over(self, space: Space) -> Array:
        return self.number >= space.n

    @property
    def is_crossing(self) -> Array:
        """Whether the next value is for the conjugation, at `crossing()`, and not for a line."""
        return self.conjugated & (self.crossings < 2 * self.kept)

    def crossing(self) -> Array:
        """A short way along `direction`, from one end of an earlier line."""
        row, end = jnp.divmod(self.crossings, 2)
        return self.lines[row, end] * self.earlier[row] + self.direction / 8

    def crossed(self, rise: Array) -> "ByValues":
        row, end = jnp.divmod(self.crossings, 2)
        slope = 8 * (rise - self.lines[row, 2 + end])
        share = (self.pending - slope) / self.lines[row, 4]
        share = jnp.where((end == 1) & jnp.isfinite(share), share, 0)
        direction = self.direction - share * self.earlier[row]
        return self._replace(direction=direction, crossings=self.crossings + 1, pending=slope)

    def turn(self, last: ProbedLine, sizes: Array, space: Space) -> "ByValues":
        """Go on to the direction that follows `last`."""
        probed, line, curved, _ = last
        zero = jnp.zeros_like(self.number)
        following = self._replace(
            direction=axis(self.number + 1, sizes, space, self.places),
            number=self.number + 1,
            conjugated=jnp.bool_(False),
            crossings=zero,
        )
        conjugates = ~self.conjugated & (self.kept > 0) & curved
        # The slopes at the ends of a parabola differ twice as much as its chords do.
        bend = jnp.where(line.kinked, 1, 2).astype(space.dtype) * line.parabola()[1]
        record = jnp.concatenate([line.ends, line.rises, (bend * -jnp.diff(line.ends))])
        keeps = curved & ~conjugates & ~line.one_sided
        direction = probed * jnp.min(jnp.abs(line.ends))
        same = self._replace(direction=direction, conjugated=jnp.bool_(True), crossings=zero)
        # Row `kept` is not in use yet, so it can be written whether or not it is kept.
        return select(conjugates, same, following)._replace(
            earlier=self.earlier.at[self.kept].set(probed),
            lines=self.lines.at[self.kept].set(record),
            kept=self.kept + keeps.astype(jnp.int32),
        )


class ByGradients(NamedTuple):
    """Conjugate axes, in about n evaluations."""

    direction: Array
    number: Array
    later: Array
    """Row i is the i-th axis, made conjugate to the directions probed so far."""

    @classmethod
    def begin(cls, sizes: Array, places: Array | None, space: Space) -> "ByGradients":
        return cls.in_order(jnp.diag(jnp.where(is_real(space), sizes, 0)), places)

    @classmethod
    def in_order(cls, rows: Array, places: Array | None) -> "ByGradients":
        rows = rows if places is None else rows.at[places].set(rows, unique_indices=True)
        return cls.among(rows, jnp.int32(0))

    @classmethod
    def among(cls, later: Array, first: Array) -> "ByGradients":
        """At the next row from `first` on that is not zero."""
        index = lax.iota(jnp.int32, len(later))
        remains = (index >= first) & jnp.any(later != 0, axis=1)
        number = jnp.min(jnp.where(remains, index, len(later)))
        return cls(jnp.sum(jnp.where((index == number)[:, None], later, 0), axis=0), number, later)

    def is_over(self, space: Space) -> Array:
        return self.number >= space.n

    def turn(self, last: ProbedLine, sizes: Array, space: Space) -> "ByGradients":
        """Go on to the direction that follows `last`."""
        probed, line, curved, change = last
        assert change is not None
        couplings, bend = matmul(self.later, change), jnp.sum(probed * change)
        shares = couplings / bend
        shares = jnp.where(curved & ~line.one_sided & jnp.isfinite(shares), shares, 0)
        # A straight line that changes the slope of a later one makes a saddle with it, as in xy.
        crosses = (bend == 0) & ((couplings < 0) | ((couplings > 0) & ~line.one_sided))
        shares = jnp.where(crosses, jnp.sign(couplings), shares)
        return self.among(self.later - shares[:, None] * probed[None], self.number + 1)
