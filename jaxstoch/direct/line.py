"""Minimization along a line, one point at a time.

The search walks downhill in growing steps until it has a higher point on each side, then narrows
that bracket: by golden sections (Kiefer 1953), and if asked by parabolas (Brent 1973, "Algorithms
for minimization without derivatives", chapter 5, whose letters the comments give).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxstoch.core.pytree import select
from jaxstoch.direct.progress import equal_to_rounding, tolerance
from jaxstoch.problem.space import Space

_GOLDEN = (1 + 5**0.5) / 2
_PLATEAU_LIMIT = 100
"""How far to search for the end of a plateau, in multiples of the initial step."""


class LinePoint(NamedTuple):
    """A point of the line, by its signed distance from the best one."""

    offset: Array
    value: Array


class BracketSearch(NamedTuple):
    """The state of a line minimization.

    Distances are multiples of `direction`, measured from the best point, where they are most exact.
    """

    x: Array
    value: Array
    direction: Array
    started: Array
    """Whether `value` is known yet."""
    low: LinePoint  # a; at −inf until a higher point is found on that side
    high: LinePoint  # b
    second: LinePoint  # w
    third: LinePoint  # v
    last_move: Array  # d
    earlier_move: Array  # e
    step_length: Array
    """The length of the next step towards a side that is not yet bracketed."""
    noise_radius: Array
    """A distance within which rounding hides the slope."""
    travelled: Array
    """The signed distance from the start of the search to the best point."""


def begin(
    x: Array, value: Array | None, direction: Array, step_length: ArrayLike = 1
) -> BracketSearch:
    """A search from `x`. With no `value`, it first asks for `x` itself."""
    zero, inf = jnp.zeros((), x.dtype), jnp.full((), np.inf, x.dtype)
    return BracketSearch(
        x=x,
        value=inf if value is None else value,
        direction=direction,
        started=jnp.asarray(value is not None),
        low=LinePoint(-inf, inf),
        high=LinePoint(inf, inf),
        second=LinePoint(zero, inf),
        third=LinePoint(zero, inf),
        last_move=inf,
        earlier_move=inf,
        step_length=jnp.asarray(step_length, x.dtype),
        noise_radius=zero,
        travelled=zero,
    )


class Trial(NamedTuple):
    """A proposed move."""

    offset: Array  # u
    reference_move: Array
    """Brent's next e: a later parabolic step is accepted only if it is less than half of this."""
    tentative: Array
    """Whether an unchanged value would mean that the move was too short to tell anything."""


def propose(line: BracketSearch, space: Space, *, parabolic: bool) -> tuple[Array, Trial]:
    """The next point, and what `update` needs to know of it."""
    behind, ahead = _distance_to_bounds(line, space)
    below, above = (
        jnp.minimum(-line.low.offset, behind.min()),
        jnp.minimum(line.high.offset, ahead.min()),
    )
    open_below, open_above = (
        (line.low.offset == -np.inf) & (below > 0),
        (line.high.offset == np.inf) & (above > 0),
    )
    bracketing, min_move = open_below | open_above, _shortest(line, space)

    upwards = jnp.where(bracketing, open_above, above > below)
    gap = jnp.where(upwards, above, below)
    # A best point on a bound is settled by one short move away from it.
    section = jnp.where(jnp.minimum(below, above) > 0, gap / _GOLDEN**2, 0)
    length = jnp.minimum(
        jnp.maximum(jnp.where(bracketing, line.step_length, section), min_move), gap
    )
    offset, reference_move = jnp.where(upwards, length, -length), jnp.where(bracketing, np.inf, gap)

    # A parabola shortens the walk to a bracket, whichever method then narrows it.
    vertex = jnp.clip(_vertex(line), -30 * line.step_length, 30 * line.step_length)
    too_close = jnp.minimum(jnp.abs(vertex), jnp.minimum(vertex + below, above - vertex)) < min_move
    trusted = (jnp.abs(vertex) < line.earlier_move / 2) & (-below < vertex) & (vertex < above)
    trusted &= jnp.where(bracketing, ~too_close, parabolic & (line.earlier_move > min_move))
    vertex = jnp.where(too_close, jnp.sign(offset) * jnp.minimum(min_move, gap), vertex)
    offset, reference_move = select(trusted, (vertex, line.last_move), (offset, reference_move))

    offset = jnp.where(line.started, offset, 0)
    length, gap = jnp.abs(offset), jnp.where(offset > 0, above, below)
    unbracketed = jnp.where(offset > 0, open_above, open_below)
    short = length <= jnp.where(unbracketed, _PLATEAU_LIMIT, jnp.maximum(min_move, gap / 64))

    point = line.x + offset * line.direction
    if space.bounded:  # Rounding must not leave the point just short of a bound.
        bound = jnp.where(offset * line.direction > 0, space.upper, space.lower)
        point = jnp.where(
            (offset != 0) & (length >= jnp.where(offset > 0, ahead, behind)), bound, point
        )
    return point, Trial(offset, reference_move, short & (length < gap))


def update(
    line: BracketSearch, trial: Trial, point: Array, value: Array, space: Space
) -> BracketSearch:
    """Update the bracket and the three best points with the value of the proposed point."""
    offset, length, better = trial.offset, jnp.abs(trial.offset), value < line.value
    best, new = LinePoint(jnp.zeros_like(offset), line.value), LinePoint(offset, value)
    worse, shift = select(better, best, new), jnp.where(better, offset, 0)
    is_second = better | (value <= line.second.value)
    is_third = value <= line.third.value
    raises_low = better == (offset > 0)
    low, high, second, third = (
        LinePoint(mark.offset - shift, mark.value)
        for mark in (
            select(raises_low, worse, line.low),
            select(raises_low, line.high, worse),
            select(is_second, worse, line.second),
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
        earlier_move=trial.reference_move,
        step_length=jnp.maximum(line.step_length, _GOLDEN * jnp.abs(shift)),
        noise_radius=jnp.where(better, 0, line.noise_radius),
        travelled=line.travelled + shift,
    )

    # To close the bracket on a tie that rounding caused could shut the minimum out. Look further.
    unbracketed = jnp.isinf(jnp.where(offset > 0, line.high.offset, line.low.offset))
    widened = line._replace(
        step_length=jnp.where(
            unbracketed, jnp.maximum(_GOLDEN**5 * length, line.step_length), line.step_length
        ),
        noise_radius=jnp.where(unbracketed, line.noise_radius, 8 * length),
        earlier_move=jnp.where(unbracketed, 0, line.earlier_move),
    )
    tied = (trial.tentative & equal_to_rounding(value, line.value, space)) | (offset == 0)
    first = line._replace(value=value, started=jnp.ones((), bool))
    return select(line.started, select(tied, widened, narrowed), first)


def finished(
    line: BracketSearch, space: Space, *, accuracy: float = 0, parabolic: bool = False
) -> Array:
    """Whether the minimum is found: to `accuracy` times the way travelled, or to rounding."""
    behind, ahead = (room.min() for room in _distance_to_bounds(line, space))
    enough = jnp.maximum(_shortest(line, space), accuracy * jnp.abs(line.travelled))
    narrow = ((-line.low.offset <= 2 * enough) | (behind == 0)) & (
        (line.high.offset <= 2 * enough) | (ahead == 0)
    )
    flat = equal_to_rounding(jnp.maximum(line.low.value, line.high.value), line.value, space)
    done = narrow | (flat & (line.high.offset - line.low.offset < np.inf))
    if parabolic and accuracy:
        done |= jnp.abs(_vertex(line)) < accuracy * jnp.abs(line.travelled)
    return done & line.started


def width(line: BracketSearch) -> Array:
    """The size of the bracket in each coordinate, or of the step while there is none."""
    size = line.high.offset - line.low.offset
    return jnp.where(size < np.inf, size, jnp.minimum(line.step_length, line.last_move)) * jnp.abs(
        line.direction
    )


def _vertex(line: BracketSearch) -> Array:
    """The minimum of the parabola through the three best points. NaN if it has none."""
    (w, w_value), (v, v_value) = line.second, line.third
    slope = (w_value - line.value) / w
    curvature = (slope - (v_value - line.value) / v) / (w - v)
    return jnp.where((curvature > 0) & (curvature < np.inf), (w - slope / curvature) / 2, np.nan)


def _distance_to_bounds(line: BracketSearch, space: Space) -> tuple[Array, Array]:
    """How far each coordinate lets the search go, backwards and forwards."""
    speed, rising = jnp.abs(line.direction), line.direction > 0
    down, up = (
        jnp.where(speed > 0, jnp.abs(space.clip(side) - line.x) / speed, np.inf)
        for side in (space.lower, space.upper)
    )
    return jnp.where(rising, down, up), jnp.where(rising, up, down)


def _shortest(line: BracketSearch, space: Space) -> Array:
    """The shortest move worth making."""
    exact = jnp.min(tolerance(line.x, space) / jnp.abs(line.direction))
    return jnp.maximum(exact, line.noise_radius)
