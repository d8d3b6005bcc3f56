"""A quasi-Newton method on values alone, for `Auto`."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.linalg import matmul
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.problem.space import Space
from jaxstoch.core.pytree import select
from jaxstoch.core.status import Status, first_of

_ACCURACY = 0.1
"""A line ends once its lowest point is known to this share of the step."""
_ENOUGH_TRIALS, _MOST_TRIALS = 8, 16


class Line(NamedTuple):
    direction: Array
    slope: Array
    lengths: Array
    """The best length, between its two neighbours. Zero and inf stand in for missing ones."""
    rises: Array
    """The values there, less that at the line's origin."""
    lowest: Array
    trial: Array

    @property
    def gain(self) -> Array:
        return -self.rises[1]


class QuasiNewtonState(NamedTuple):
    """The inverse Hessian is H = `axes`ᵀ `axes`."""

    center: Array
    value: Array
    axes: Array
    slopes: Array
    """Along each row of `axes`, as far as they are measured."""
    earlier: Array
    """The slopes at the previous center; zero at the first."""
    line: Line
    slot: Array
    """Which evaluation is next: −n − 1 the start, from −n the differences, from 0 the trials."""
    lines: Array
    """How many have led to a new center, up to 2."""


class QuasiNewton(Optimizer):
    """BFGS in the product form of Brodlie, Gourlay and Greenstadt 1973, "Rank-one and rank-two
    corrections to positive definite matrices expressed in product form".

    Slopes are differences along the conjugate directions that H is made of, which keeps them
    accurate in a narrow valley. They cost n evaluations and a point on a line only one, so unlike
    in `FiniteDifference(BFGS())`, lines are searched closely and by values alone.

    It cannot tell a minimum from a kink or from noise, so it always ends as `STALLED`.
    """

    def batch(self, n: int) -> int:
        return 1

    def start(self, key: Array, x: Array, space: Space) -> QuasiNewtonState:
        # Not `space.unfold(x)`: on a bound, the fold has no slope there.
        zeros, inf = jnp.zeros_like(x), jnp.full((), np.inf, space.dtype)
        axes = jnp.diag(jnp.where(space.free, space.step, 0))
        line = _open(zeros, zeros[0], inf, zeros[0])
        slot = jnp.int32(-space.n - 1)
        return QuasiNewtonState(x, inf, axes, zeros, zeros, line, slot, jnp.int32(0))

    def propose(self, key: Array, method: QuasiNewtonState, space: Space) -> tuple[Array, Array]:
        slot, line = method.slot, method.line
        axis = method.axes[slot % space.n]
        offset = jnp.where(slot < -space.n, 0, _offset(method, axis, space))
        move = jnp.where(slot < 0, offset * axis, line.trial * line.direction)
        return space.fold((method.center + move)[None]), offset

    def update(
        self, method: QuasiNewtonState, draft: Array, told: Evaluations, space: Space
    ) -> tuple[QuasiNewtonState, Array]:
        n, slot, value = space.n, method.slot, told.values[0]
        slope = (value - method.value) / draft
        measured = lax.iota(jnp.int32, n) == slot + n
        slopes = jnp.where(measured, jnp.where(jnp.isfinite(slope), slope, 0), method.slopes)

        line, located = _narrow(method.line, value, method.value)
        line, length = select(slot >= 0, line, method.line), line.lengths[1]
        moves = (slot >= 0) & (length > 0) & (located | (slot >= _ENOUGH_TRIALS))
        lost = jnp.all(jnp.abs(line.trial * line.direction) <= space.tolerance(method.center))
        fails = (slot >= 0) & ~moves & (lost | (slot >= _MOST_TRIALS))

        method = QuasiNewtonState(
            center=jnp.where(moves, method.center + length * line.direction, method.center),
            value=jnp.where(slot < -n, value, jnp.where(moves, line.lowest, method.value)),
            axes=method.axes,
            slopes=slopes,
            earlier=jnp.where(moves, slopes, method.earlier),
            line=line,
            slot=jnp.where(moves, -n, jnp.minimum(slot + 1, _MOST_TRIALS)),
            lines=jnp.minimum(method.lines + moves.astype(jnp.int32), 2),
        )
        method = lax.cond(slot == -1, lambda: _turn(method, space), lambda: method)
        return method, first_of((fails, Status.STALLED))

    def estimate(self, method: QuasiNewtonState, space: Space) -> Array:
        return space.fold(method.center)

    def spread(self, method: QuasiNewtonState, space: Space) -> Array:
        return jnp.abs(method.line.trial * method.line.direction)


def _offset(method: QuasiNewtonState, axis: Array, space: Space) -> Array:
    """How far to go along `axis` for a difference."""
    reach = jnp.sqrt(jnp.sum((axis / jnp.maximum(jnp.abs(method.center), space.step)) ** 2))
    usual = space.eps**0.5 / jnp.where(reach > 0, reach, 1)
    # Where H is right, a step of t along an axis bends the value by t² / 2. That must stay small
    # beside what a line gains, and large beside rounding.
    fine = jnp.minimum(usual, jnp.sqrt(method.line.gain) / 100)
    least = jnp.maximum(space.eps**0.25 * usual, jnp.sqrt(space.eps * jnp.abs(method.value)))
    return jnp.where(method.lines > 1, jnp.maximum(fine, least), usual)


def _turn(method: QuasiNewtonState, space: Space) -> QuasiNewtonState:
    """Learn from the last line, and open the next. In the basis of `axes`, H is the identity."""
    s, y = -method.line.lengths[1] * method.earlier, method.slopes - method.earlier
    curvature = jnp.sum(s * y)
    ratio = curvature / jnp.sum(y * y)
    learns = (ratio > 0) & (ratio < np.inf)
    # The update soon corrects an H that is too large, and one that is too small only slowly. So H
    # starts as large as the errors of the differences allow, and as a whole is only enlarged.
    growth = jnp.where(method.lines == 1, space.eps**-0.25 * ratio, jnp.maximum(ratio, 1))
    growth = jnp.where(learns, growth, 1)
    # The first trial moves no coordinate by more than `space.step`.
    opening = 1 / jnp.max(jnp.abs(matmul(method.slopes, method.axes)) / space.step)
    growth = jnp.sqrt(jnp.where((method.lines == 0) & (opening < np.inf), opening, growth))
    # The update of H, written for s and y in the basis before its growth.
    v = s / jnp.sqrt(curvature) / jnp.sqrt(jnp.sum(s * s)) / growth - y / curvature
    learns &= jnp.all(jnp.isfinite(v))
    s, v = jnp.where(learns, s, 0), jnp.where(learns, v, 0)
    axes = growth * (method.axes + v[:, None] * matmul(s, method.axes)[None])
    slopes = growth * (method.slopes + v * jnp.sum(s * method.slopes))

    direction, slope = -matmul(slopes, axes), -jnp.sum(slopes**2)
    # A later first trial expects to gain what the last line did.
    trial = jnp.where(method.lines == 0, 1, jnp.minimum(2 * method.line.gain / -slope, 1))
    sound = jnp.all(jnp.isfinite(trial * direction))
    line = _open(jnp.where(sound, direction, 0), slope, method.value, jnp.where(sound, trial, 0))
    return method._replace(axes=axes, slopes=slopes, line=line)


def _open(direction: Array, slope: Array, value: Array, trial: Array) -> Line:
    ends = jnp.array([0, 0, np.inf], direction.dtype)
    return Line(direction, slope, ends, ends, value, trial)


def _narrow(line: Line, value: Array, origin: Array) -> tuple[Line, Array]:
    """Take in the trial's value, and choose the next by a parabola. True if that is close by."""
    left, best, right = jnp.unstack(jnp.stack([line.lengths, line.rises]), axis=1)
    new = jnp.stack([line.trial, value - origin])
    better, beyond = value < line.lowest, line.trial > best[0]
    left, best, right = (
        jnp.where(better == beyond, jnp.where(better, best, new), left),
        jnp.where(better, new, best),
        jnp.where(better == beyond, right, jnp.where(better, best, new)),
    )

    # Where two of the three points are the origin, its slope takes the place of their difference.
    a, b, c = select(right[0] < np.inf, (left, best, right), (jnp.zeros_like(new), left, best))
    slope = jnp.where(b[0] > 0, (b[1] - a[1]) / (b[0] - a[0]), line.slope)
    bend = ((c[1] - b[1]) / (c[0] - b[0]) - slope) / (c[0] - a[0])
    vertex = jnp.where(bend > 0, (a[0] + b[0] - slope / bend) / 2, np.inf)
    shorter = jnp.clip(vertex, right[0] / 50, right[0] / 2)
    trial = jnp.where(best[0] > 0, jnp.minimum(vertex, 4 * best[0]), shorter)

    lengths, rises = jnp.unstack(jnp.stack([left, best, right], axis=1))
    line = Line(line.direction, line.slope, lengths, rises, jnp.minimum(value, line.lowest), trial)
    return line, jnp.abs(trial - best[0]) < _ACCURACY * best[0]
