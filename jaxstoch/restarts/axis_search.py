"""A global search along one coordinate after another, for `Auto`."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.problem.space import Space
from jaxstoch.core.pytree import select
from jaxstoch.core.status import Status, first_of

POINTS = 48
"""The evaluations of one line."""
_REACH = (3.0, 0.75, 3.0)
"""How many steps a line extends to each side, in each sweep over the coordinates."""


class Line(NamedTuple):
    """Points along the current axis, in ascending order. Empty slots are at +inf."""

    places: Array
    values: Array
    trial: Array


class AxisSearchState(NamedTuple):
    center: Array
    value: Array
    line: Line
    opening: Array
    """The place at which the line began."""
    age: Array
    idle: Array
    """How many lines in a row have found no other basin."""


class AxisSearch(Optimizer):
    """Finds the global minimum of a sum of functions of one coordinate each, however many local
    minima they have. On other functions it soon gives up.

    Each line is searched as in Baudiš and Pošík 2015, "Global line search algorithm hybridized
    with quadratic interpolation and its extension to separable functions".
    """

    def batch(self, n: int) -> int:
        return 1

    def start(self, key: Array, x: Array, space: Space) -> AxisSearchState:
        inf, zero = jnp.full((), np.inf, space.dtype), jnp.zeros((), jnp.int32)
        return AxisSearchState(x, inf, _open(x[0]), x[0], zero, zero)

    def propose(self, key: Array, method: AxisSearchState, space: Space) -> tuple[Array, None]:
        along = lax.iota(jnp.int32, space.n) == _axis(method.age, space)
        return jnp.where(along, method.line.trial, method.center)[None], None

    def update(
        self, method: AxisSearchState, draft: None, told: Evaluations, space: Space
    ) -> tuple[AxisSearchState, Array]:
        axis, point, value = _axis(method.age, space), told.points[0], told.values[0]
        center, lowest = select(value < method.value, (point, value), (method.center, method.value))
        count = method.age % POINTS
        opening = jnp.where(count == 0, point[axis], method.opening)

        index = lax.iota(jnp.int32, POINTS)
        slot = jnp.sum(method.line.places < point[axis], dtype=jnp.int32)
        places, values = (
            jnp.where(index < slot, old, jnp.where(index == slot, new, jnp.roll(old, 1)))
            for old, new in ((method.line.places, point[axis]), (method.line.values, value))
        )
        sweep = method.age // POINTS // space.n % len(_REACH)
        reach = jnp.array(_REACH, space.dtype)[sweep] * space.step[axis]
        # A line begins at the center and at its two ends.
        ends = opening + jnp.where(count == 0, -reach, reach)
        trial = jnp.where(count < 2, ends, _choose(places, values - lowest, reach))

        age = method.age % (len(_REACH) * space.n * POINTS) + 1
        closes = age % POINTS == 0
        line = select(closes, _open(center[_axis(age, space)]), Line(places, values, trial))
        leapt = jnp.abs(center[axis] - opening) > space.step[axis] / 100
        idle = jnp.where(closes, jnp.where(leapt, 0, method.idle + 1), method.idle)
        lines = age // POINTS
        # Each line that pays earns one more that need not.
        over = (idle >= jnp.minimum(space.n, 3 + lines - idle)) | (lines >= len(_REACH) * space.n)
        method = AxisSearchState(center, lowest, line, opening, age, idle)
        return method, first_of((over, Status.STALLED))

    def estimate(self, method: AxisSearchState, space: Space) -> Array:
        return method.center

    def spread(self, method: AxisSearchState, space: Space) -> Array:
        return space.step


def _axis(age: Array, space: Space) -> Array:
    return age // POINTS % space.n


def _open(place: Array) -> Line:
    empty = jnp.full(POINTS, np.inf, place.dtype)
    return Line(empty, empty, place)


def _choose(places: Array, rises: Array, reach: Array) -> Array:
    """The next place to try, given the values above the lowest."""
    finite = jnp.isfinite(rises)
    highest = jnp.max(rises, where=finite, initial=0)
    rises = jnp.where(finite, rises / jnp.where(highest > 0, highest, 1), 1)
    widths = jnp.diff(places) / reach
    real = jnp.isfinite(widths) & (widths > 0)

    # The interval in which the gentlest parabola would dip below the best value.
    depth = jnp.exp(jnp.mean(jnp.log(rises), where=finite & (rises > 0))) / 1000
    roots = jnp.sqrt(rises + jnp.where(depth > 0, depth, 1))
    easiest = jnp.argmax(jnp.where(real, widths / (roots[:-1] + roots[1:]), -1))
    middle = places[easiest] + reach * widths[easiest] / 2

    # The lowest of the parabolas through three neighbours that bracket a minimum.
    slopes = jnp.diff(rises) / widths
    bends = jnp.diff(slopes) / (widths[:-1] + widths[1:])
    shifts = -(slopes[:-1] + bends * widths[:-1]) / (2 * bends)
    brackets = real[:-1] & real[1:] & (slopes[:-1] < 0) & (slopes[1:] > 0)
    dips = jnp.where(brackets, rises[1:-1] - bends * shifts**2, np.inf)
    best = jnp.argmin(dips)
    promising = dips[best] < -depth / 100
    return jnp.where(promising, places[best + 1] + reach * shifts[best], middle)
