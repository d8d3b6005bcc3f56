"""A quasi-Newton method on values alone, for `Auto`."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core import checks, reopening
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.linalg import matmul, row_of, sums
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import branch, select, when
from jaxstoch.core.status import Status, first_of
from jaxstoch.core.warm_starts import Move
from jaxstoch.problem.space import Space

_ACCURACY = 0.1
"""A line search ends once its minimizer is known to this fraction of the step."""
_ENOUGH_TRIALS, _MAX_TRIALS = 8, 16


class ParabolicSearch(NamedTuple):
    """A line search by parabolic interpolation, on function values alone."""

    direction: Array
    slope: Array
    lengths: Array
    """The best length, between its two neighbours. Zero and inf stand in for missing ones."""
    value_changes: Array
    """The values there, less that at the line's origin."""
    lowest: Array
    trial: Array

    @property
    def decrease(self) -> Array:
        return -self.value_changes[1]


class QuasiNewtonState(NamedTuple):
    """The inverse Hessian is H = `axes`ᵀ `axes`."""

    center: Array
    value: Array
    axes: Array
    slopes: Array
    """The directional derivatives along the rows of `axes`, as far as they are measured."""
    previous_slopes: Array
    """The slopes at the previous center; zero at the first."""
    line: ParabolicSearch
    phase: Array
    """Which evaluation is next: −n − 1 the start, from −n the differences, from 0 the trials."""
    line_searches: Array
    """The number of line searches that have led to a new center, up to 2."""


class QuasiNewton(Optimizer[QuasiNewtonState]):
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
        checks.fits_in_memory(self.name, space.n, space.dtype, instead="SepCMAES")
        # Not `space.unfold(x)`: on a bound, the fold has no slope there.
        zeros, inf = jnp.zeros_like(x), jnp.full((), np.inf, space.dtype)
        axes = jnp.diag(jnp.where(space.free, space.step, 0))
        line = _begin_search(zeros, zeros[0], inf, zeros[0])
        phase = jnp.int32(-space.n - 1)
        return QuasiNewtonState(x, inf, axes, zeros, zeros, line, phase, jnp.int32(0))

    def propose(self, key: Array, method: QuasiNewtonState, space: Space) -> tuple[Array, Array]:
        phase, line = method.phase, method.line
        axis = row_of(method.axes, phase % space.n)
        offset = jnp.where(phase < -space.n, 0, _offset(method, axis, space))
        move = jnp.where(phase < 0, offset * axis, line.trial * line.direction)
        return space.fold((method.center + move)[None]), offset

    def update(
        self, method: QuasiNewtonState, draft: Array, told: Evaluations, space: Space
    ) -> tuple[QuasiNewtonState, Array]:
        return branch(
            method.phase < 0,
            lambda: (_read_difference(method, told.values[0], draft, space), first_of()),
            lambda: _read_trial(method, told.values[0], space),
        )

    def reopen(
        self, key: Array, method: QuasiNewtonState, move: Move, space: Space
    ) -> QuasiNewtonState:
        axes = method.axes * reopening.orientation(method.center, space)[None]
        axes = reopening.shape(axes, reopening.thinnest(space), space)
        fresh = self.start(key, move(self.estimate(method, space)), space)
        return fresh._replace(axes=axes * jnp.where(space.free, space.step, 0)[None])

    def estimate(self, method: QuasiNewtonState, space: Space) -> Array:
        return space.fold(method.center)

    def spread(self, method: QuasiNewtonState, space: Space) -> Array:
        return jnp.abs(method.line.trial * method.line.direction)

    def distance(self, method: QuasiNewtonState, space: Space) -> Array:
        return jnp.full((), np.inf, space.dtype)


def _offset(method: QuasiNewtonState, axis: Array, space: Space) -> Array:
    """How far to go along `axis` for a difference."""
    reach = jnp.sqrt(jnp.sum((axis / jnp.maximum(jnp.abs(method.center), space.step)) ** 2))
    usual = space.eps**0.5 / jnp.where(reach > 0, reach, 1)
    # Where H is right, a step of t along an axis adds a second-order term of t² / 2. That must stay
    # small beside what a line gains, and large beside rounding.
    fine = jnp.minimum(usual, jnp.sqrt(method.line.decrease) / 100)
    least = jnp.maximum(space.eps**0.25 * usual, jnp.sqrt(space.eps * jnp.abs(method.value)))
    return jnp.where(method.line_searches > 1, jnp.maximum(fine, least), usual)


def _read_difference(
    method: QuasiNewtonState, value: Array, offset: Array, space: Space
) -> QuasiNewtonState:
    """Take in the value at the start, or at `offset` along an axis."""
    phase, slope = method.phase, (value - method.value) / offset
    measured = lax.iota(jnp.int32, space.n) == phase + space.n
    method = method._replace(
        value=jnp.where(phase < -space.n, value, method.value),
        slopes=jnp.where(measured, jnp.where(jnp.isfinite(slope), slope, 0), method.slopes),
        phase=phase + 1,
    )
    return when(phase == -1, lambda method: _bfgs_update(method, space), method)


def _read_trial(
    method: QuasiNewtonState, value: Array, space: Space
) -> tuple[QuasiNewtonState, Array]:
    """Take in a value on the line, and move to the best point once that is located."""
    line, located = _update_search(method.line, value, method.value)
    phase, length = method.phase, line.lengths[1]
    method = method._replace(line=line)

    def move() -> tuple[QuasiNewtonState, Array]:
        return method._replace(
            center=method.center + length * line.direction,
            value=line.lowest,
            previous_slopes=method.slopes,
            phase=jnp.int32(-space.n),
            line_searches=jnp.minimum(method.line_searches + 1, 2),
        ), first_of()

    def search_on() -> tuple[QuasiNewtonState, Array]:
        lost = jnp.all(jnp.abs(line.trial * line.direction) <= space.tolerance(method.center))
        status = first_of((lost | (phase >= _MAX_TRIALS), Status.STALLED))
        return method._replace(phase=jnp.minimum(phase + 1, _MAX_TRIALS)), status

    return branch((length > 0) & (located | (phase >= _ENOUGH_TRIALS)), move, search_on)


def _bfgs_update(method: QuasiNewtonState, space: Space) -> QuasiNewtonState:
    """Apply the BFGS update, and begin the next line search. In the basis of `axes`, H = I."""
    s, y = -method.line.lengths[1] * method.previous_slopes, method.slopes - method.previous_slopes
    curvature, change, square, overlap = sums(s * y, y * y, s * s, s * method.slopes)
    ratio = curvature / change
    updates = (ratio > 0) & (ratio < np.inf)
    # The update soon corrects an H that is too large, and one that is too small only slowly. So H
    # starts as large as the errors of the differences allow, and as a whole is only enlarged.
    growth = jnp.where(method.line_searches == 1, space.eps**-0.25 * ratio, jnp.maximum(ratio, 1))
    growth = jnp.where(updates, growth, 1)
    # The first trial moves no coordinate by more than `space.step`.
    initial_scale = 1 / jnp.max(jnp.abs(matmul(method.slopes, method.axes)) / space.step)
    growth = jnp.sqrt(
        jnp.where((method.line_searches == 0) & (initial_scale < np.inf), initial_scale, growth)
    )
    # The update of H, written for s and y in the basis before its growth.
    v = s / jnp.sqrt(curvature) / jnp.sqrt(square) / growth - y / curvature
    updates &= jnp.all(jnp.isfinite(v))
    s, v = jnp.where(updates, s, 0), jnp.where(updates, v, 0)
    axes = growth * (method.axes + v[:, None] * matmul(s, method.axes)[None])
    slopes = growth * (method.slopes + v * jnp.where(updates, overlap, 0))

    direction, slope = -matmul(slopes, axes), -jnp.sum(slopes**2)
    # A later first trial expects to gain what the last line did.
    trial = jnp.where(
        method.line_searches == 0, 1, jnp.minimum(2 * method.line.decrease / -slope, 1)
    )
    finite = jnp.all(jnp.isfinite(trial * direction))
    line = _begin_search(
        jnp.where(finite, direction, 0), slope, method.value, jnp.where(finite, trial, 0)
    )
    return method._replace(axes=axes, slopes=slopes, line=line)


def _begin_search(direction: Array, slope: Array, value: Array, trial: Array) -> ParabolicSearch:
    ends = jnp.array([0, 0, np.inf], direction.dtype)
    return ParabolicSearch(direction, slope, ends, ends, value, trial)


def _update_search(
    line: ParabolicSearch, value: Array, origin: Array
) -> tuple[ParabolicSearch, Array]:
    """Update the bracket, choose the next trial by a parabola, and say if it is near the best."""
    left, best, right = jnp.unstack(jnp.stack([line.lengths, line.value_changes]), axis=1)
    new = jnp.stack([line.trial, jnp.where(value == origin, 0, value - origin)])
    better, beyond = value < line.lowest, line.trial > best[0]
    left, best, right = (
        jnp.where(better == beyond, jnp.where(better, best, new), left),
        jnp.where(better, new, best),
        jnp.where(better == beyond, right, jnp.where(better, best, new)),
    )

    # Where two of the three points are the origin, its slope takes the place of their difference.
    a, b, c = select(right[0] < np.inf, (left, best, right), (jnp.zeros_like(new), left, best))
    slope = jnp.where(b[0] > 0, (b[1] - a[1]) / (b[0] - a[0]), line.slope)
    curvature = ((c[1] - b[1]) / (c[0] - b[0]) - slope) / (c[0] - a[0])
    vertex = jnp.where(curvature > 0, (a[0] + b[0] - slope / curvature) / 2, np.inf)
    shorter = jnp.clip(vertex, right[0] / 50, right[0] / 2)
    trial = jnp.where(best[0] > 0, jnp.minimum(vertex, 4 * best[0]), shorter)

    lengths, value_changes = jnp.unstack(jnp.stack([left, best, right], axis=1))
    line = ParabolicSearch(
        line.direction, line.slope, lengths, value_changes, jnp.minimum(value, line.lowest), trial
    )
    return line, jnp.abs(trial - best[0]) < _ACCURACY * best[0]
