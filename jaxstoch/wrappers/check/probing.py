"""Looks for a way down from the point that a run would return."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.evaluations import Duals, Evaluations, beats
from jaxstoch.core.pytree import select, when
from jaxstoch.core.status import Doubt, first_of
from jaxstoch.core.stepping import steps
from jaxstoch.problem.space import Space
from jaxstoch.wrappers.check import directions, line, neighbours, tangents
from jaxstoch.wrappers.check.center import Center, Claim
from jaxstoch.wrappers.check.differences import ByDifferences
from jaxstoch.wrappers.check.krylov import Krylov, affordable_steps
from jaxstoch.wrappers.check.significance import (
    Thresholds,
    length_to,
    near_zero,
    noise_level,
)
from jaxstoch.wrappers.check.survey import Survey

# What the next evaluation is for: the optimizer's estimate, the best point if that is another,
# the survey, a discrete neighbour, or a line.
_ESTIMATE, _BEST, _SURVEY, _NEIGHBOURS, _LINES = range(5)

Outcome = tuple[Array, Array | None]
"""The objective's own value at a point, and the violation."""
WithoutGradients = directions.ByValues | ByDifferences
Directions = WithoutGradients | directions.ByGradients | Krylov


class Probing(NamedTuple):
    stage: Array
    center: Center
    objective: Outcome
    """At the center."""
    grad: Array | None
    survey: Survey
    neighbours: Array
    """How many have been tried, and how many of those since the last that was better."""
    directions: Directions
    line: line.LineProbe
    is_new: Array
    """Whether `line` is yet to be laid along the present direction."""
    change: Array | None
    """Of the gradient, over a move by this line's direction."""
    descended: Array
    sloped: Array
    """Whether some small move has raised the value. If none does, all is level."""
    highest: Array
    """The largest finite rise on any line."""
    kink: Array
    plateau: Array
    """The coordinates along which a `kink` and a `plateau` were seen, or −1."""


class Line(NamedTuple):
    """The present direction, turned away from the nearer bound."""

    direction: Array
    extent: line.Extent
    probe: line.LineProbe


def begin(claim: Claim, duals: Duals | None) -> Probing:
    state, no, none = claim.state, jnp.bool_(False), jnp.int32(-1)
    center = Center.at(state.x, duals, claim)
    grad = jnp.zeros_like(state.x) if claim.has_gradient else None
    zero = center.noise
    return Probing(
        stage=jnp.int32(_ESTIMATE),
        center=center,
        objective=(state.best_value, state.best_violation),
        grad=grad,
        survey=Survey.begin(state.space),
        neighbours=jnp.zeros(2, jnp.int32),
        directions=_first_directions(state.x, state.x, grad, claim),
        line=line.begin(line.Extent(zero, zero, jnp.stack([zero, zero]), no)),
        is_new=~no,
        change=grad,
        descended=no,
        sloped=no,
        highest=zero,
        kink=none,
        plateau=none,
    )


def _first_directions(x: Array, sizes: Array, grad: Array | None, claim: Claim) -> Directions:
    """The directions that suit the dimension, and whether there is a gradient at `x`."""
    space, evals = claim.space, claim.state.evals
    if space.n <= directions.MOST_CONJUGATE:
        kind = directions.ByValues if grad is None else directions.ByGradients
        return kind.begin(sizes, directions.order(x, sizes, space), space)
    if grad is None:
        return ByDifferences.begin(sizes, affordable_steps(evals, 2 * space.n, 3, space), space)
    held = jnp.where(grad > 0, x <= space.lower, x >= space.upper)
    grad = jnp.where(held | ~jnp.isfinite(grad), 0, grad)
    return Krylov.begin(sizes, grad, affordable_steps(evals, 1, 11, space))


def _sizes(center: Center, grad: Array | None, space: Space) -> Array:
    """The first probe of each axis: the length that balances rounding against truncation."""
    own = jnp.abs(center.x)
    if grad is None:
        # Values cannot show a slope beside a far larger curvature, so at zero these begin short.
        return space.eps**0.25 * jnp.where(own > center.negligible, own, own + 1e-14 * space.size)
    # The size of a coordinate at zero is a guess, which a steep slope shows to be too large.
    zero, steep = space.eps ** (7 / 12) * space.size, 4 * center.large_gain / jnp.abs(grad)
    zero = jnp.where((steep > 0) & (steep < zero), steep, zero)
    return jnp.where(own > center.negligible, space.eps ** (1 / 3) * own, zero)


def _uses_tangents(claim: Claim) -> bool:
    return claim.has_exact_slopes and claim.space.n <= directions.MOST_CONJUGATE


def _laid(work: Probing, space: Space) -> Line:
    """The line along the present direction, with the room that probes have on each side."""
    x, direction = work.center.x, work.directions.direction
    # Uphill may lie the wall of a penalty, whose curvature would hide the slope.
    downhill = work.grad is not None and work.center.duals is not None
    if work.grad is not None and downhill and not isinstance(work.directions, Krylov):
        direction = jnp.where(jnp.sum(work.grad * direction) > 0, -direction, direction)
    wholes = jnp.maximum(jnp.abs(x), space.size) / jnp.abs(direction)
    whole = jnp.min(wholes)
    # A parameter with no effect here may have one at quite another size, so one may go far beyond
    # its own. If two did, the errors of the direction would be all that shows.
    second = jnp.min(wholes, where=wholes > whole, initial=np.inf)
    second = jnp.where(jnp.sum(wholes == whole, dtype=jnp.int32) > 1, whole, second)
    shares = jnp.abs(direction) / _sizes(work.center, work.grad, space)
    is_axis = jnp.sum(shares > jnp.max(shares) * 1e-6, dtype=jnp.int32) == 1
    room = jnp.full(2, jnp.minimum(1e12 * whole, jnp.where(is_axis, np.inf, second)))
    if space.bounded and not isinstance(work.directions, Krylov):
        above, below, up = space.upper - x, x - space.lower, direction > 0
        ahead = length_to(jnp.where(up, above, below), direction)
        behind = length_to(jnp.where(up, below, above), direction)
        turns = (behind > ahead) & ~((ahead >= 1) & downhill)
        direction = jnp.where(turns, -direction, direction)
        sides = jnp.stack([ahead, behind])
        room = jnp.minimum(room, jnp.where(turns, sides[::-1], sides))
    first = jnp.where(is_axis, 1, jnp.minimum(1, space.eps**0.25 * whole))
    extent = line.Extent(first, whole, room, is_axis)
    return Line(direction, extent, when(work.is_new, lambda _: line.begin(extent), work.line))


def ask(work: Probing, space: Space) -> tuple[Array, Line]:
    """A batch of one point, and the line that is being probed."""
    x, laid = work.center.x, _laid(work, space)
    move = jnp.where(laid.direction != 0, laid.probe.length * laid.direction, 0)
    if isinstance(work.directions, WithoutGradients):
        move = jnp.where(work.directions.is_crossing, work.directions.crossing(), move)
    point = jnp.where(work.stage == _SURVEY, work.survey.point(work.center, space), x)
    point = jnp.where(work.stage == _LINES, x + move, point)
    if space.layout.discrete:
        other = neighbours.neighbour(x, work.neighbours[0], space)
        point = jnp.where(work.stage == _NEIGHBOURS, other, point)
    return steps.clipped(space, point[None]), laid


def tell(work: Probing, laid: Line, told: Evaluations, claim: Claim) -> Probing:
    """Take in the evaluation, which `claim.state` has already recorded."""
    merit, stage = jax.tree.map(lambda a: a[0], work.center.merits(told, claim.space)), work.stage
    objective = told.values[0], None if told.violations is None else told.violations[0]
    work = when(stage <= _BEST, lambda work: _centered(work, merit, objective, told, claim), work)
    work = when(stage == _SURVEY, lambda work: _surveyed(work, merit.values, claim), work)
    if claim.space.layout.discrete:
        poll = functools.partial(_polled, x=merit.points, objective=objective, space=claim.space)
        work = when(stage == _NEIGHBOURS, poll, work)
    on_line = stage == _LINES
    if isinstance(work.directions, WithoutGradients):
        crosses, rise = on_line & work.directions.is_crossing, merit.values - work.center.value
        on_line &= ~crosses
        work = work._replace(directions=when(crosses, lambda d: d.crossed(rise), work.directions))
    return when(on_line, lambda work: _probed(work, laid, merit, claim), work)


def is_on_line(work: Probing) -> Array:
    """Whether the next probe is one along a direction."""
    return work.stage == _LINES


def finding(work: Probing, space: Space) -> tuple[Array, Array]:
    """The `Doubt` that the probes so far leave, and the coordinate that it is about, or −1."""
    following = (work.line.stage == line.FOLLOW) & ~work.is_new
    finished = work.stage == _LINES
    if space.layout.continuous:
        finished &= work.directions.is_over(space)
    by_values = work.grad is None
    doubt = first_of(
        (work.descended & ~following & (work.stage != _NEIGHBOURS), Doubt.WAY_DOWN),
        (~finished, Doubt.UNEXAMINED),
        (by_values and work.survey.is_noise(work.highest, work.center, space), Doubt.NOISE),
        ((work.plateau >= 0) | (by_values and ~work.sloped & jnp.any(space.free)), Doubt.PLATEAU),
        (by_values and work.kink >= 0, Doubt.KINK),
    )
    return doubt, jnp.where(work.plateau >= 0, work.plateau, work.kink)


def _centered(
    work: Probing, merit: Evaluations, objective: Outcome, told: Evaluations, claim: Claim
) -> Probing:
    """After evaluating the estimate or the best point."""
    state, space = claim.state, claim.space
    tiny = jnp.where(directions.is_real(space), near_zero(work.center.x, space), 0)
    center = work.center.evaluated(merit.values, claim)._replace(negligible=tiny)
    beaten = (
        center.is_beaten(*objective, claim) & (work.stage == _ESTIMATE) & (not claim.stochastic)
    )
    center = center._replace(lowest_x=jnp.where(beaten, state.best_x, center.lowest_x))
    work = work._replace(
        stage=jnp.int32(_SURVEY), center=center, objective=objective, grad=merit.grads
    )
    if _uses_tangents(claim):
        work = _on_tangents(work, told, claim)
    if space.constraints:
        # The multipliers belong to the estimate, so they can vouch for no other point.
        return work._replace(descended=beaten)
    center = work.center._replace(x=center.lowest_x)
    return work._replace(stage=jnp.where(beaten, _BEST, work.stage), center=center)


def _on_tangents(work: Probing, told: Evaluations, claim: Claim) -> Probing:
    """With the directions that the slopes at the center leave open, and their noise."""
    assert work.grad is not None
    center, space = work.center, claim.space
    jitter = 2 * tangents.rounding(told, center.duals, space)
    center = center._replace(noise=noise_level(center.value, jitter, space))
    sizes = _sizes(center, work.grad, space)
    thresholds = functools.partial(center.thresholds, space=space)
    rows = tangents.open_directions(told, work.grad, center.duals, sizes, thresholds, space)
    remaining = directions.ByGradients.in_order(rows, directions.order(center.x, sizes, space))
    survey = Survey.of_extremes(jitter, center, space)
    stage = first_of((survey.is_over | remaining.is_over(space), _LINES), (True, _SURVEY))
    return work._replace(stage=stage, center=center, survey=survey, directions=remaining)


def _surveyed(work: Probing, value: Array, claim: Claim) -> Probing:
    space = claim.space
    survey, center = work.survey.advance(value - work.center.value, work.center, space)
    after = _NEIGHBOURS if space.layout.discrete else _LINES
    begun = _first_directions(center.x, _sizes(center, work.grad, space), work.grad, claim)
    if _uses_tangents(claim):
        # The tangents stand, unless they were laid out with too long a probe for some coordinate.
        stand = jnp.all(center.negligible == work.center.negligible)
        begun = select(stand, work.directions, begun)
        work = work._replace(is_new=work.is_new | ~stand)
    return work._replace(
        stage=first_of((survey.is_over, after), (True, _SURVEY)),
        center=center,
        survey=survey,
        directions=begun,
        plateau=jnp.maximum(work.plateau, survey.asymptote),
    )


def _polled(work: Probing, x: Array, objective: Outcome, space: Space) -> Probing:
    """After a discrete neighbour. The center moves to any that is better, until none is."""
    better = beats(*objective, *work.objective)
    tried, in_vain = work.neighbours[0] + 1, jnp.where(better, 0, work.neighbours[1] + 1)
    moved = work._replace(center=work.center._replace(x=x, lowest_x=x), objective=objective)
    over = in_vain >= neighbours.count(space.layout)
    return select(better, moved, work)._replace(
        stage=first_of((over, _LINES), (True, _NEIGHBOURS)),
        neighbours=jnp.stack([tried, in_vain]),
        descended=work.descended | better,
        sloped=work.sloped | beats(*work.objective, *objective),
    )


def _probed(work: Probing, laid: Line, merit: Evaluations, claim: Claim) -> Probing:
    """After a point on a line."""
    center, space, (direction, extent, before) = work.center, claim.space, laid
    rise, thresholds = merit.values - center.value, center.thresholds(direction, space)
    probe = line.advance(before, rise, extent, thresholds)
    curved = jnp.all(probe.has_risen(center.noise) | probe.one_sided) & jnp.isfinite(rise)
    change: Any = None
    descends = probe.stage == line.FOLLOW
    skips = ~(extent.room[0] > 0) | ~jnp.any(direction != 0)
    if work.grad is not None:
        assert merit.grads is not None and work.change is not None
        # The first probe may have been too short to change the gradient. One that rises is not.
        rises = (before.stage <= line.BISECT) & (rise > 64 * center.noise) & (rise < np.inf)
        change = (merit.grads - work.grad) / before.length
        change = jnp.where(work.is_new | rises, change, work.change)
        slope, bend = (
            jnp.sum(jnp.where(direction != 0, g, 0) * direction) for g in (work.grad, change)
        )
        held = extent.room[1] < before.length / 4
        settled = _is_settled(slope, bend, rise, extent, thresholds)
        settled &= work.is_new & ~descends
        probe = probe._replace(ends=jnp.where(settled, held.astype(space.dtype), probe.ends))
        curved, skips = bend > 0, skips | settled

    def judged(work: Probing) -> Probing:
        coordinate = jnp.argmax(jnp.abs(direction) / space.size).astype(jnp.int32)
        plateau = jnp.where(probe.is_plateau(extent, center.noise), coordinate, work.plateau)
        if work.grad is not None:
            return work._replace(plateau=plateau)
        return work._replace(
            plateau=plateau,
            sloped=work.sloped | probe.is_sloped(extent, center.noise),
            kink=jnp.where(probe.kinked, coordinate, work.kink),
        )

    def turned(work: Probing) -> Probing:
        sizes = _sizes(center, work.grad, space)
        last = line.ProbedLine(direction, probe, curved, change)
        following = work.directions.turn(last, sizes, space)
        return when(~skips, judged, work._replace(directions=following))

    def taken(work: Probing) -> Probing:
        work = work._replace(
            center=center.noting(merit.points, merit.values),
            line=probe,
            is_new=skips | (probe.stage == line.DONE),
            change=change,
            descended=work.descended | descends,
        )
        return when(work.is_new, turned, work)

    if work.grad is None:
        highest = jnp.maximum(work.highest, jnp.where(rise < np.inf, rise, 0))
        return taken(work._replace(highest=highest))
    # Where gradients leave a line open, values decide, and their noise must be known.
    surveys = ~skips & ~work.survey.has_measured_noise
    work = when(~(surveys & descends), taken, work)
    waiting = {"stage": jnp.int32(_SURVEY), "survey": Survey.begin(space)}
    return when(surveys, lambda work: work._replace(**waiting), work)


def _is_settled(
    slope: Array, curvature: Array, rise: Array, extent: line.Extent, thresholds: Thresholds
) -> Array:
    """Whether the gradients show, with no more probes, that the line's minimum is at the center."""
    newton = jnp.where(curvature > 0, -slope / curvature, -jnp.sign(slope) * np.inf)
    newton = jnp.maximum(newton, -extent.room[1])
    gain = -(slope + curvature * newton / 2) * newton
    # On a saturated plateau the gain is tiny too, but the way to the minimum is long.
    near = (jnp.abs(newton) <= thresholds.short) & ((curvature > 0) | (rise > thresholds.noise))
    return (
        (near | (rise > 64 * thresholds.noise))
        & (gain < np.inf)
        & ~thresholds.refuted_by(gain, newton)
    )
