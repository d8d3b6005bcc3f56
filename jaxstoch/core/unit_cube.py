"""A space as the unit cube, with one axis for each variable, for methods that search all of it."""

import functools
from typing import NamedTuple

import numpy as np

from jaxstoch.core.arrays import AnyArray, xp
from jaxstoch.problem.domains import Choice, Integer
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.space import MAX_COUNT, Space

_REACH = 4
"""Without a box, a variable is searched within this many first steps of a center."""


class Variables(NamedTuple):
    """A `Choice` is one variable, and so is each other flat coordinate."""

    coordinate: np.ndarray
    """For each variable, its first flat coordinate."""
    is_choice: np.ndarray
    is_discrete: np.ndarray
    is_log: np.ndarray
    least: np.ndarray
    """A discrete variable takes the whole numbers from `least`; for a `Choice`, as indices."""
    levels: np.ndarray
    """How many values it has; 0 for a continuum."""
    variable: np.ndarray
    """For each flat coordinate, its variable."""

    @property
    def size(self) -> int:
        return len(self.coordinate)


@functools.lru_cache(maxsize=64)
def variables(layout: Layout) -> Variables:
    """The variables of a layout."""
    opens = np.ones(layout.size, bool)
    least, levels = np.zeros((2, layout.size), np.int32)
    for part, domain in layout.domains():
        if isinstance(domain, Choice):
            opens[part.start + 1 : part.stop], levels[part] = False, domain.size
        elif isinstance(domain, Integer):
            least[part], levels[part] = domain.low, min(domain.high - domain.low + 1, MAX_COUNT)
        elif domain.low == domain.high:
            levels[part] = 1
    flags = layout.mask(Choice), layout.mask(Integer, Choice), layout.logarithmic()
    own = (vector[opens] for vector in (*flags, least, levels))
    coordinate = np.flatnonzero(opens).astype(np.int32)
    variable = np.cumsum(opens, dtype=np.int32) - 1
    return Variables(coordinate, *own, variable)  # type: ignore[call-arg]


def next_combination(digits: AnyArray, levels: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Count up by one in a mixed radix, the last digit fastest. Also whether that wrapped round."""
    index = xp.arange(len(digits), dtype=xp.int32)
    moving = xp.max(xp.where(digits + 1 < levels, index, -1))
    return xp.where(index > moving, 0, xp.where(index == moving, digits + 1, digits)), moving < 0


class UnitCube:
    """Converts between rows of flat coordinates, `x`, and rows in the cube, `u`.

    Each value of a discrete variable has a cell of its axis, so uniform `u` are uniform points.
    """

    def __init__(self, space: Space, center: AnyArray) -> None:
        self.space, self.variables = space, variables(space.layout)
        own = self.variables
        known, lower, upper = space.region()
        low = xp.where(known, lower, xp.maximum(lower, center - _REACH * space.step))
        high = xp.where(known, upper, xp.minimum(upper, center + _REACH * space.step))
        low, high = low[own.coordinate], high[own.coordinate]
        self.low = xp.where(own.is_choice, -0.5, low)[None]
        self.high = xp.where(own.is_choice, own.levels.astype(space.dtype) - 0.5, high)[None]
        self.width = self.high - self.low

    def from_flat(self, x: AnyArray) -> AnyArray:
        """The rows for flat points."""
        return self.from_values(self.values_at(x))

    def values_at(self, x: AnyArray) -> AnyArray:
        """The `values` of flat points."""
        own = self.variables
        positions = self.space.layout.wrapped(x)[:, own.coordinate]
        if own.is_choice.any():
            chosen = self.space.layout.over_options(xp.argmax, x)[:, own.coordinate]
            positions = xp.where(own.is_choice[None], chosen.astype(x.dtype), positions)
        return self._value(positions)

    def to_flat(self, u: AnyArray) -> AnyArray:
        """The flat points for rows."""
        return self.flat_values(self.values(u))

    def values(self, u: AnyArray) -> AnyArray:
        """For each variable its whole number if it is discrete, and else its flat coordinate."""
        inside = xp.clip(self.low + u * self.width, self.low, self.high)
        return self._value(xp.where(u >= 1, self.high, inside))

    def flat_values(self, values: AnyArray) -> AnyArray:
        """The flat points for `values`."""
        own, positions = self.variables, self._position(values)
        if not own.is_choice.any():
            return positions
        option = (np.arange(self.space.n) - own.coordinate[own.variable]).astype(values.dtype)
        chosen = (values[:, own.variable] == option[None]).astype(values.dtype)
        return xp.where(own.is_choice[own.variable][None], chosen, positions[:, own.variable])

    def from_values(self, values: AnyArray) -> AnyArray:
        """The rows for `values`."""
        return self._unit(self._position(values))

    def snap(self, u: AnyArray) -> AnyArray:
        """The nearest rows in the cube that stand for points."""
        free = ~self.variables.is_discrete[None] & (self.width > 0)
        return xp.where(free, xp.clip(u, 0, 1), self.from_values(self.values(u)))

    def active(self, values: AnyArray) -> AnyArray:
        """For each row of `values`, which variables the objective depends on."""
        conditions = self.space.layout.conditions
        if conditions is None:
            return xp.ones(values.shape, bool)
        owners = conditions.owners[self.variables.coordinate]
        return conditions.active(self.flat_values(values))[:, owners]

    def is_same(self, points: AnyArray, point: AnyArray) -> AnyArray:
        """Which flat `points` the objective could not tell from `point`."""
        own, settled = self.variables, self.space.layout.settled
        values, value = self.values_at(settled(points)), self.values_at(settled(point[None]))
        # A logarithm is rounded on its way in and on its way out.
        slack = xp.where(own.is_log & ~own.is_discrete, 2 * self.space.eps, 0).astype(point.dtype)
        return xp.all(xp.abs(values - value) <= slack[None] * (1 + xp.abs(value)), axis=1)

    def _value(self, positions: AnyArray) -> AnyArray:
        own = self.variables
        if not own.is_discrete.any():
            return positions
        logs = (own.is_log & own.is_discrete)[None]
        whole = xp.round(xp.where(logs, xp.exp(xp.where(logs, positions, 0)), positions))
        least = own.least.astype(positions.dtype)[None]
        whole = xp.clip(whole, least, least + (own.levels - 1).astype(positions.dtype)[None])
        return xp.where(own.is_discrete[None], whole, positions)

    def _position(self, values: AnyArray) -> AnyArray:
        logs = (self.variables.is_log & self.variables.is_discrete)[None]
        return xp.where(logs, xp.log(xp.where(logs, values, 1)), values)

    def _unit(self, positions: AnyArray) -> AnyArray:
        free = self.width > 0
        return xp.where(free, (positions - self.low) / xp.where(free, self.width, 1), 0.5)
