"""A global search along one coordinate after another, for `Auto`."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import select
from jaxstoch.core.status import Status, first_of
from jaxstoch.core.warm_starts import Move
from jaxstoch.problem.space import Space

POINTS = 48
"""The number of evaluations in the search along one axis."""
_HALF_WIDTHS = (3.0, 0.75, 3.0)
"""How many steps a line extends to each side, in each sweep over the coordinates."""


class AxisSamples(NamedTuple):
    """Points along the current axis, in ascending order. Empty slots are at +inf."""

    positions: Array
    values: Array
    trial: Array


class AxisSearchState(NamedTuple):
    center: Array
    value: Array
    line: AxisSamples
    origin: Array
    """The coordinate at which the search along this axis began."""
    age: Array
    failed_lines: Array
    """How many lines in a row have found no other basin."""


class AxisSearch(Optimizer[AxisSearchState]):
    """Finds the global minimum of a separable function, however many local minima it has.

    On other functions it soon gives up.

    Each line is searched as in Baudiš and Pošík 2015, "Global line search algorithm hybridized
    with quadratic interpolation and its extension to separable functions".
    """

    def batch(self, n: int) -> int:
        return 1

    def start(self, key: Array, x: Array, space: Space) -> AxisSearchState:
        inf, zero = jnp.full((), np.inf, space.dtype), jnp.zeros((), jnp.int32)
        return AxisSearchState(x, inf, _empty_samples(x[0]), x[0], zero, zero)

    def propose(self, key: Array, method: AxisSearchState, space: Space) -> tuple[Array, None]:
        along = lax.iota(jnp.int32, space.n) == _axis(method.age, space)
        return jnp.where(along, method.line.trial, method.center)[None], None

    def update(
        self, method: AxisSearchState, draft: None, told: Evaluations, space: Space
    ) -> tuple[AxisSearchState, Array]:
        axis, point, value = _axis(method.age, space), told.points[0], told.values[0]
        center, lowest = select(value < method.value, (point, value), (method.center, method.value))
        count = method.age % POINTS
        origin = jnp.where(count == 0, point[axis], method.origin)

        index = lax.iota(jnp.int32, POINTS)
        slot = jnp.sum(method.line.positions < point[axis], dtype=jnp.int32)
        positions, values = (
            jnp.where(index < slot, old, jnp.where(index == slot, new, jnp.roll(old, 1)))
            for old, new in ((method.line.positions, point[axis]), (method.line.values, value))
        )
        sweep = method.age // POINTS // space.n % len(_HALF_WIDTHS)
        half_width = jnp.array(_HALF_WIDTHS, space.dtype)[sweep] * space.step[axis]
        # A line begins at the center and at its two ends.
        ends = origin + jnp.where(count == 0, -half_width, half_width)
        trial = jnp.where(count < 2, ends, _next_position(positions, values - lowest, half_width))

        age = method.age % (len(_HALF_WIDTHS) * space.n * POINTS) + 1
        line_ends = age % POINTS == 0
        line = select(
            line_ends,
            _empty_samples(center[_axis(age, space)]),
            AxisSamples(positions, values, trial),
        )
        changed_basin = jnp.abs(center[axis] - origin) > space.step[axis] / 100
        failed_lines = jnp.where(
            line_ends, jnp.where(changed_basin, 0, method.failed_lines + 1), method.failed_lines
        )
        lines = age // POINTS
        # Each line that finds a better basin allows one more line that does not.
        over = (failed_lines >= jnp.minimum(space.n, 3 + lines - failed_lines)) | (
            lines >= len(_HALF_WIDTHS) * space.n
        )
        method = AxisSearchState(center, lowest, line, origin, age, failed_lines)
        return method, first_of((over, Status.STALLED))

    def reopen(
        self, key: Array, method: AxisSearchState, move: Move, space: Space
    ) -> AxisSearchState:
        # A line that has begun is left, or a few steps between warm starts would search no other.
        x, axis = move(method.center), _axis(method.age + POINTS - 1, space)
        return self.start(key, x, space)._replace(line=_empty_samples(x[axis]), age=axis * POINTS)

    def estimate(self, method: AxisSearchState, space: Space) -> Array:
        return method.center

    def spread(self, method: AxisSearchState, space: Space) -> Array:
        return space.step


def _axis(age: Array, space: Space) -> Array:
    return age // POINTS % space.n


def _empty_samples(place: Array) -> AxisSamples:
    empty = jnp.full(POINTS, np.inf, place.dtype)
    return AxisSamples(empty, empty, place)


def _next_position(positions: Array, excess: Array, half_width: Array) -> Array:
    """The next position to try, given the values above the lowest."""
    finite = jnp.isfinite(excess)
    highest = jnp.max(excess, where=finite, initial=0)
    excess = jnp.where(finite, excess / jnp.where(highest > 0, highest, 1), 1)
    widths = jnp.diff(positions) / half_width
    valid = jnp.isfinite(widths) & (widths > 0)

    # STEP: the interval of least difficulty, where a parabola of the least curvature would reach
    # below the best value.
    depth = jnp.exp(jnp.mean(jnp.log(excess), where=finite & (excess > 0))) / 1000
    roots = jnp.sqrt(excess + jnp.where(depth > 0, depth, 1))
    easiest = jnp.argmax(jnp.where(valid, widths / (roots[:-1] + roots[1:]), -1))
    middle = positions[easiest] + half_width * widths[easiest] / 2

    # Brent's step: the lowest of the parabolas through three neighbours that bracket a minimum.
    slopes = jnp.diff(excess) / widths
    curvatures = jnp.diff(slopes) / (widths[:-1] + widths[1:])
    shifts = -(slopes[:-1] + curvatures * widths[:-1]) / (2 * curvatures)
    brackets = valid[:-1] & valid[1:] & (slopes[:-1] < 0) & (slopes[1:] > 0)
    minima = jnp.where(brackets, excess[1:-1] - curvatures * shifts**2, np.inf)
    best = jnp.argmin(minima)
    promising = minima[best] < -depth / 100
    return jnp.where(promising, positions[best + 1] + half_width * shifts[best], middle)
