"""Minimization along a line, one point at a time.

The search walks downhill in growing strides until it has a higher point on each side, then narrows
that bracket: by golden sections (Kiefer 1953), and if asked by parabolas (Brent 1973, "Algorithms
for minimization without derivatives", chapter 5, whose letters the comments give).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxstoch.core.problem.space import Space
from jaxstoch.core.pytree import select
from jaxstoch.direct.progress import level, tolerance

_GOLDEN = (1 + 5**0.5) / 2
_FARTHEST = 100
"""In first steps, how far to look for the end of level ground."""


class Mark(NamedTuple):
    """A point of the line, by its signed distance from the best one."""

    at: Array
    value: Array


class Line(NamedTuple):
    """Distances are multiples of `direction`, from the best point, where they are most exact."""

    x: Array
    value: Array
    direction: Array
    started: Array
    """Whether `value` is known yet."""
    low: Mark  # a; at −inf until a higher point is found on that side
    high: Mark  # b
    second: Mark  # w
    third: Mark  # v
    last_move: Array  # d
    earlier_move: Array  # e
    stride: Array
    """The next move towards an open side."""
    blur: Array
    """A distance within which rounding hides the slope."""
    travelled: Array


def begin(x: Array, value: Array | None, direction: Array, stride: ArrayLike = 1) -> Line:
    """A search from `x`. With no `value`, it first asks for `x` itself."""
    zero, inf = jnp.zeros((), x.dtype), jnp.full((), np.inf, x.dtype)
    return Line(
        x=x,
        value=inf if value is None else value,
        direction=direction,
        started=jnp.asarray(value is not None),
        low=Mark(-inf, inf),
        high=Mark(inf, inf),
        second=Mark(zero, inf),
        third=Mark(zero, inf),
        last_move=inf,
        earlier_move=inf,
        stride=jnp.asarray(stride, x.dtype),
        blur=zero,
        travelled=zero,
    )


class Trial(NamedTuple):
    """A proposed move."""

    at: Array  # u
    basis: Array
    """What the move after next must halve, to be trusted to a parabola."""
    tentative: Array
    """Whether an unchanged value would mean that the move was too short to tell anything."""


def propose(line: Line, space: Space, *, parabolic: bool) -> tuple[Array, Trial]:
    """The next point, and what `update` needs to know of it."""
    behind, ahead = _room(line, space)
    below, above = jnp.minimum(-line.low.at, behind.min()), jnp.minimum(line.high.at, ahead.min())
    open_below, open_above = (
        (line.low.at == -np.inf) & (below > 0),
        (line.high.at == np.inf) & (above > 0),
    )
    bracketing, least = open_below | open_above, _shortest(line, space)

    upwards = jnp.where(bracketing, open_above, above > below)
    gap = jnp.where(upwards, above, below)
    # A best point on a bound is settled by one short move away from it.
    section = jnp.where(jnp.minimum(below, above) > 0, gap / _GOLDEN**2, 0)
    length = jnp.minimum(jnp.maximum(jnp.where(bracketing, line.stride, section), least), gap)
    at, basis = jnp.where(upwards, length, -length), jnp.where(bracketing, np.inf, gap)

    # A parabola shortens the walk to a bracket, whichever method then narrows it.
    vertex = jnp.clip(_vertex(line), -30 * line.stride, 30 * line.stride)
    crowded = jnp.minimum(jnp.abs(vertex), jnp.minimum(vertex + below, above - vertex)) < least
    trusted = (jnp.abs(vertex) < line.earlier_move / 2) & (-below < vertex) & (vertex < above)
    trusted &= jnp.where(bracketing, ~crowded, parabolic & (line.earlier_move > least))
    vertex = jnp.where(crowded, jnp.sign(at) * jnp.minimum(least, gap), vertex)
    at, basis = select(trusted, (vertex, line.last_move), (at, basis))

    at = jnp.where(line.started, at, 0)
    length, gap = jnp.abs(at), jnp.where(at > 0, above, below)
    unclosed = jnp.where(at > 0, open_above, open_below)
    short = length <= jnp.where(unclosed, _FARTHEST, jnp.maximum(least, gap / 64))

    point = line.x + at * line.direction
    if space.bounded:  # Rounding must not leave the point just short of a bound.
        bound = jnp.where(at * line.direction > 0, space.upper, space.lower)
        point = jnp.where((at != 0) & (length >= jnp.where(at > 0, ahead, behind)), bound, point)
    return point, Trial(at, basis, short & (length < gap))


def update(line: Line, trial: Trial, point: Array, value: Array, space: Space) -> Line:
    """Take in the value of the proposed point."""
    at, length, better = trial.at, jnp.abs(trial.at), value < line.value
    best, new = Mark(jnp.zeros_like(at), line.value), Mark(at, value)
    loser, shift = select(better, best, new), jnp.where(better, at, 0)
    is_second = better | (value <= line.second.value)
    is_third = value <= line.third.value
    raises_low = better == (at > 0)
    low, high, second, third = (
        Mark(mark.at - shift, mark.value)
        for mark in (
            select(raises_low, loser, line.low),
            select(raises_low, line.high, loser),
            select(is_second, loser, line.second),
            select(is_second, line.second, select(is_third, new, line.third)),
        )
    )
    narrowed = line._replace(
        x=jnp.where(better, point, line.x),
        value=jnp.minimum(value, line.value),
        low=low,
        high=high,
        second=second,
        third=third,
        last_move=length,
        earlier_move=trial.basis,
        stride=jnp.maximum(line.stride, _GOLDEN * jnp.abs(shift)),
        blur=jnp.where(better, 0, line.blur),
        travelled=line.travelled + shift,
    )

    # To close the bracket on a tie that rounding caused could shut the minimum out. Look further.
    unclosed = jnp.isinf(jnp.where(at > 0, line.high.at, line.low.at))
    widened = line._replace(
        stride=jnp.where(unclosed, jnp.maximum(_GOLDEN**5 * length, line.stride), line.stride),
        blur=jnp.where(unclosed, line.blur, 8 * length),
        earlier_move=jnp.where(unclosed, 0, line.earlier_move),
    )
    tied = (trial.tentative & level(value, line.value, space)) | (at == 0)
    first = line._replace(value=value, started=jnp.ones((), bool))
    return select(line.started, select(tied, widened, narrowed), first)


def finished(line: Line, space: Space, *, accuracy: float = 0, parabolic: bool = False) -> Array:
    """Whether the minimum is found: to `accuracy` times the way travelled, or to rounding."""
    behind, ahead = (room.min() for room in _room(line, space))
    enough = jnp.maximum(_shortest(line, space), accuracy * jnp.abs(line.travelled))
    narrow = ((-line.low.at <= 2 * enough) | (behind == 0)) & (
        (line.high.at <= 2 * enough) | (ahead == 0)
    )
    flat = level(jnp.maximum(line.low.value, line.high.value), line.value, space)
    done = narrow | (flat & (line.high.at - line.low.at < np.inf))
    if parabolic and accuracy:
        done |= jnp.abs(_vertex(line)) < accuracy * jnp.abs(line.travelled)
    return done & line.started


def width(line: Line) -> Array:
    """The size of the bracket in each coordinate, or of the stride while there is none."""
    size = line.high.at - line.low.at
    return jnp.where(size < np.inf, size, jnp.minimum(line.stride, line.last_move)) * jnp.abs(
        line.direction
    )


def _vertex(line: Line) -> Array:
    """The minimum of the parabola through the three best points. NaN if it has none."""
    (w, w_value), (v, v_value) = line.second, line.third
    slope = (w_value - line.value) / w
    curvature = (slope - (v_value - line.value) / v) / (w - v)
    return jnp.where((curvature > 0) & (curvature < np.inf), (w - slope / curvature) / 2, np.nan)


def _room(line: Line, space: Space) -> tuple[Array, Array]:
    """How far each coordinate lets the search go, backwards and forwards."""
    speed, rising = jnp.abs(line.direction), line.direction > 0
    down, up = (
        jnp.where(speed > 0, jnp.abs(space.clip(side) - line.x) / speed, np.inf)
        for side in (space.lower, space.upper)
    )
    return jnp.where(rising, down, up), jnp.where(rising, up, down)


def _shortest(line: Line, space: Space) -> Array:
    """The shortest move worth making."""
    exact = jnp.min(tolerance(line.x, space) / jnp.abs(line.direction))
    return jnp.maximum(exact, line.blur)
