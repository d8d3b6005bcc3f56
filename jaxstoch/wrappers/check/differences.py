"""The directions along which a point of many parameters is probed, where there is no gradient.

The axes come first, and give the gradient and the diagonal of the Hessian. Steps of conjugate
gradients follow, which find the floor of a slanted valley. Each needs a product with the Hessian,
which takes two more values for every axis.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstoch.core.pytree import select
from jaxstoch.problem.space import Space
from jaxstoch.wrappers.check.directions import axis
from jaxstoch.wrappers.check.krylov import Krylov
from jaxstoch.wrappers.check.line import ProbedLine


class Axes(NamedTuple):
    """What each axis showed; zeros unless that was a parabola."""

    rises: Array
    slopes: Array
    widths: Array
    """One over the root of its curvature."""


class ByDifferences(NamedTuple):
    direction: Array
    number: Array
    """How many lines have been probed."""
    axes: Axes
    krylov: Krylov
    ends: Array
    rises: Array
    """The ends and the rises of the last line, which was along `direction`."""
    change: Array
    """Of the gradient, between those ends."""
    crossings: Array
    """How many values have been taken for `change`: one beside each end, for each axis."""

    @classmethod
    def begin(cls, sizes: Array, steps: Array, space: Space) -> "ByDifferences":
        zero, zeros = jnp.int32(0), jnp.zeros_like(sizes)
        axes, krylov, pair = (
            Axes(zeros, zeros, zeros),
            Krylov(zeros, steps, zeros, zeros),
            zeros[:2],
        )
        first = axis(zero, sizes, space)
        return cls(first, zero, axes, krylov, pair, pair, zeros, jnp.int32(2 * space.n))

    def is_over(self, space: Space) -> Array:
        return (self.number >= space.n) & ~jnp.any(self.direction != 0)

    @property
    def is_crossing(self) -> Array:
        """Whether the next value is for `change`, at `crossing()`, and not for a line."""
        return self.crossings < 2 * len(self.change)

    def crossing(self) -> Array:
        i, end = jnp.divmod(self.crossings, 2)
        return (self.ends[end] * self.direction).at[i].add(self._units()[i] * self._is_curved()[i])

    def crossed(self, rise: Array) -> "ByDifferences":
        (i, end), units = jnp.divmod(self.crossings, 2), self._units()
        slope = (rise - self.rises[end]) / units[i]
        change = self.change.at[i].add(jnp.where(end == 0, slope, -slope))
        crossed = self._replace(change=change, crossings=self.crossings + 1)
        change /= self.ends[0] - self.ends[1]
        change = jnp.where(jnp.isfinite(change), change * self._is_curved(), 0)
        krylov = self.krylov.after(self.direction, True, change, units)
        turned = crossed._replace(krylov=krylov, direction=krylov.direction)
        return select(crossed.is_crossing, crossed, turned)

    def turn(self, last: ProbedLine, sizes: Array, space: Space) -> "ByDifferences":
        """Go on to the direction that follows `last`."""
        probed, line, curved, _ = last
        (b, c), size, number = line.parabola(), jnp.sum(probed), self.number + 1
        curved &= ~line.one_sided & (c > 0) & jnp.isfinite(c)
        seen = line.rises[0], b / size, jnp.abs(size) / jnp.sqrt(c)
        pairs = zip(self.axes, seen, strict=True)
        axes = Axes(*(kept.at[self.number].set(jnp.where(curved, new, 0)) for kept, new in pairs))
        on_axes = self._replace(number=number, axes=axes)
        krylov = Krylov.begin(on_axes._units(), axes.slopes, self.krylov.remaining)
        following = jnp.where(number < space.n, axis(number, sizes, space), krylov.direction)
        beyond = self._replace(
            number=number,
            ends=line.ends,
            rises=line.rises,
            change=jnp.zeros_like(probed),
            crossings=jnp.zeros_like(number),
        )
        ended = self.krylov.after(probed, False, jnp.zeros_like(probed), self._units())
        beyond = select(
            curved & (self.krylov.remaining > 0),
            beyond._replace(direction=probed),
            self._replace(direction=ended.direction, krylov=ended),
        )
        return select(
            number <= space.n, on_axes._replace(direction=following, krylov=krylov), beyond
        )

    def _is_curved(self) -> Array:
        return (self.axes.widths > 0).astype(self.change.dtype)

    def _units(self) -> Array:
        """Moves along the axes that all raise the value alike, about as their probes did."""
        units = self.axes.widths * jnp.sqrt(jnp.mean(self.axes.rises))
        return jnp.where(units > 0, units, 1)
