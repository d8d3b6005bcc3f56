"""The phase that looks for a way down from the point that a run would return."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.batch_last import with_batch_last
from jaxstoch.core.evaluations import Evaluations, beats
from jaxstoch.core.pytree import select
from jaxstoch.core.state import record
from jaxstoch.core.status import Doubt, first_of, has
from jaxstoch.core.stepping import steps
from jaxstoch.problem.space import Space
from jaxstoch.run import limits
from jaxstoch.run.config import RunConfig
from jaxstoch.run.state import EvaluationPhase, Run
from jaxstoch.wrappers.check import directions, line, neighbours, tangents, verdict
from jaxstoch.wrappers.check.center import Center, key_of_probes
from jaxstoch.wrappers.check.differences import ByDifferences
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

WithoutGradients = directions.ByValues | ByDifferences
Directions = WithoutGradients | directions.ByGradients | directions.Krylov


class Probing(NamedTuple):
    """The workspace of `PROBE`."""

    stage: Array
    center: Center
    objective: tuple[Array, Array | None]
    """The objective's own value at the center, and the violation."""
    grad: Array | None
    survey: Survey
    neighbours: Array
    """How many have been tried, and how many of those since the last that was better."""
    directions: Directions
    line: line.LineProbe
    is_new: Array
    """Whether `line` is yet to be laid along the present direction."""
    change: Array | None
    """Of the gradient, at the first probe of this line."""
    descended: Array
    sloped: Array
    """Whether some small move has raised the value. If none does, all is level."""
    highest: Array
    """The largest finite rise on any line."""
    kink: Array
    plateau: Array
    """The coordinate along which each was seen, or −1."""


def _workspace(config: RunConfig, run: Run) -> Probing:
    state, no, none = run.state, jnp.bool_(False), jnp.int32(-1)
    center = Center.at(state.x, config, run)
    grad = jnp.zeros_like(state.x) if config.optimizer.derivatives else None
    zero = center.noise
    return Probing(
        stage=jnp.int32(_ESTIMATE),
        center=center,
        objective=(state.best_value, state.best_violation),
        grad=grad,
        survey=Survey.begin(state.space),
        neighbours=jnp.zeros(2, jnp.int32),
        directions=_first_directions(state.x, state.x, grad, state.space),
        line=line.begin(line.Extent(zero, zero, jnp.stack([zero, zero]), no)),
        is_new=~no,
        change=grad,
        descended=no,
        sloped=no,
        highest=zero,
        kink=none,
        plateau=none,
    )


def _first_directions(x: Array, sizes: Array, grad: Array | None, space: Space) -> Directions:
    """Those that suit the dimension, and whether there is a gradient at `x`."""
    if space.n <= directions.MOST_CONJUGATE:
        if grad is None:
            return directions.ByValues.begin(sizes, None, space)
        return directions.ByGradients.begin(sizes, grad, space)
    if grad is None:
        return ByDifferences.begin(sizes, space)
    held = jnp.where(grad > 0, x <= space.lower, x >= space.upper)
    return directions.Krylov.begin(sizes, jnp.where(held | ~jnp.isfinite(grad), 0, grad), space)


def _is_due(config: RunConfig, run: Run) -> Array:
    return verdict.is_unexamined(config, run) & limits.allow_probes(config, run, 1)


def _sizes(center: Center, grad: Array | None, space: Space) -> Array:
    """The first probe of each axis: the length that balances rounding against truncation."""
    own = jnp.abs(center.x)
    if grad is None:
        # Values cannot show a slope beside a far larger curvature, so at zero these begin short.
        return space.eps**0.25 * jnp.where(own > center.negligible, own, own + 1e-14 * space.size)
    zero = space.eps**0.25 * space.size
    return space.eps ** (1 / 3) * jnp.where(own > center.negligible, own, zero)


def _uses_tangents(config: RunConfig, space: Space) -> bool:
    optimizer = config.optimizer
    exact = optimizer.derivatives > 0 and not config.objective.stochastic
    return exact and optimizer.handles_constraints and space.n <= directions.MOST_CONJUGATE


def _laid(work: Probing, space: Space) -> tuple[Array, line.Extent, line.LineProbe]:
    """The present direction, turned away from the nearer bound, with its extent and its probe."""
    x, direction = work.center.x, work.directions.direction
    # Uphill may lie the wall of a penalty, whose curvature would hide the slope.
    downhill = work.grad is not None and work.center.duals is not None
    if work.grad is not None and downhill and not isinstance(work.directions, directions.Krylov):
        direction = jnp.where(jnp.sum(work.grad * direction) > 0, -direction, direction)
    whole = length_to(jnp.maximum(jnp.abs(x), space.size), direction)
    # A parameter with no effect here may have one at quite another size. Far along any other
    # direction, the errors of that direction would be all that shows.
    shares = jnp.abs(direction) / _sizes(work.center, work.grad, space)
    is_axis = jnp.sum(shares > jnp.max(shares) * 1e-6, dtype=jnp.int32) == 1
    room = jnp.full(2, jnp.where(is_axis, 1e12, 1).astype(x.dtype) * whole)
    if space.bounded and not isinstance(work.directions, directions.Krylov):
        above, below, up = space.upper - x, x - space.lower, direction > 0
        ahead = length_to(jnp.where(up, above, below), direction)
        behind = length_to(jnp.where(up, below, above), direction)
        turns = (behind > ahead) & ~((ahead >= 1) & downhill)
        direction = jnp.where(turns, -direction, direction)
        sides = jnp.stack([ahead, behind])
        room = jnp.minimum(room, jnp.where(turns, sides[::-1], sides))
    first = jnp.where(is_axis, 1, jnp.minimum(1, space.eps**0.25 * whole))
    extent = line.Extent(first, whole, room, is_axis)
    return direction, extent, select(work.is_new, line.begin(extent), work.line)


def _ask(config: RunConfig, run: Run) -> tuple[Array, Array, None]:
    work, space = run.workspace, run.state.space
    x, (direction, _, probe) = work.center.x, _laid(work, space)
    move = jnp.where(direction != 0, probe.length * direction, 0)
    if isinstance(work.directions, WithoutGradients):
        move = jnp.where(work.directions.is_crossing, work.directions.crossing(), move)
    point = jnp.where(work.stage == _SURVEY, work.survey.point(work.center, space), x)
    point = jnp.where(work.stage == _LINES, x + move, point)
    if space.layout.discrete:
        other = neighbours.neighbour(x, work.neighbours[0], space)
        point = jnp.where(work.stage == _NEIGHBOURS, other, point)
    return key_of_probes(run), steps.clipped(space, point[None]), None


def _tell(config: RunConfig, run: Run, _: None, told: Evaluations, due: Array) -> Run:
    run = run.replace(state=record(run.state, told))
    work, space = run.workspace, run.state.space
    merit = jax.tree.map(lambda a: a[0], work.center.merits(told, space))
    objective = told.values[0], None if told.violations is None else told.violations[0]

    centered = _centered(config, run, merit, objective)
    if _uses_tangents(config, space):
        centered = select(centered.stage == _SURVEY, _on_tangents(run, centered, told), centered)
    new = select(work.stage <= _BEST, centered, _surveyed(config, run, merit))
    if space.layout.discrete:
        new = select(work.stage == _NEIGHBOURS, _polled(run, merit, objective), new)
    new = select(work.stage == _LINES, _probed(run, merit), new)

    following = (new.line.stage == line.FOLLOW) & ~new.is_new
    descended = new.descended & ~following & (new.stage != _NEIGHBOURS)
    finished = (new.stage == _LINES) & new.directions.is_over(space)
    if not space.layout.continuous:
        finished = new.stage == _LINES
    level = ~new.sloped & (new.grad is None) & jnp.any(space.free)
    doubt = first_of(
        (descended, Doubt.WAY_DOWN),
        (~finished, Doubt.UNEXAMINED),
        (new.survey.is_noise(new.highest, new.center, space) & (new.grad is None), Doubt.NOISE),
        ((new.plateau >= 0) | level, Doubt.PLATEAU),
        (new.kink >= 0, Doubt.KINK),
    )
    where = jnp.where(new.plateau >= 0, new.plateau, new.kink)
    if config.constraints and not config.noisy:
        # The run returns the center, not a point that is lower only by using up the tolerance.
        # As its best point, it need not be evaluated again.
        state, (value, violation) = run.state, new.objective
        stands = has(doubt, Doubt.NONE) & ~new.center.is_beaten(value, violation, state)
        best = state.replace(best_x=new.center.x, best_value=value, best_violation=violation)
        run = run.replace(state=select(stands, best, state))
    return verdict.found(config, run.replace(workspace=new), doubt, where, new.center)


def _centered(
    config: RunConfig, run: Run, merit: Evaluations, objective: tuple[Array, Array | None]
) -> Probing:
    """After evaluating the estimate or the best point."""
    work, state = run.workspace, run.state
    tiny = jnp.where(directions.is_real(state.space), near_zero(work.center.x, state.space), 0)
    center = work.center._replace(value=merit.values, lowest=merit.values, negligible=tiny)
    work = work._replace(
        stage=jnp.int32(_SURVEY), center=center, objective=objective, grad=merit.grads
    )
    if config.objective.stochastic:
        return work
    beaten = center.is_beaten(*objective, state) & (run.workspace.stage == _ESTIMATE)
    if config.constraints:
        # The multipliers belong to the estimate, so they can vouch for no other point.
        moved = work._replace(center=center._replace(lowest_x=state.best_x), descended=beaten)
    else:
        center = center._replace(x=state.best_x, lowest_x=state.best_x)
        moved = work._replace(stage=jnp.int32(_BEST), center=center)
    return select(beaten, moved, work)


@with_batch_last
def _on_tangents(run: Run, work: Probing, told: Evaluations) -> Probing:
    """After `_centered`: with the directions that the slopes leave open, and their noise."""
    assert work.grad is not None
    center, space = work.center, run.state.space
    jitter = 2 * tangents.rounding(told, center.duals, space)
    center = center._replace(noise=noise_level(center.value, jitter, space))
    rows = tangents.open_directions(
        told,
        work.grad,
        center.duals,
        _sizes(center, work.grad, space),
        lambda direction: center.thresholds(direction, run),
        space,
    )
    remaining = directions.ByGradients.among(rows, jnp.int32(0))
    survey = Survey.of_extremes(jitter, center, space)
    stage = first_of((survey.is_over | remaining.is_over(space), _LINES), (True, _SURVEY))
    return work._replace(stage=stage, center=center, survey=survey, directions=remaining)


def _surveyed(config: RunConfig, run: Run, merit: Evaluations) -> Probing:
    work, space = run.workspace, run.state.space
    survey, center = work.survey.advance(merit.values - work.center.value, work.center, space)
    after = _NEIGHBOURS if space.layout.discrete else _LINES
    begun = _first_directions(center.x, _sizes(center, work.grad, space), work.grad, space)
    if _uses_tangents(config, space):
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


def _polled(run: Run, merit: Evaluations, objective: tuple[Array, Array | None]) -> Probing:
    """After a discrete neighbour. The center moves to any that is better, until none is."""
    work, x = run.workspace, merit.points
    held: tuple[Array, Array | None] = work.objective
    better = beats(*objective, *held)
    tried, in_vain = work.neighbours[0] + 1, jnp.where(better, 0, work.neighbours[1] + 1)
    moved = work._replace(center=work.center._replace(x=x, lowest_x=x), objective=objective)
    over = in_vain >= neighbours.count(run.state.space.layout)
    return select(better, moved, work)._replace(
        stage=first_of((over, _LINES), (True, _NEIGHBOURS)),
        neighbours=jnp.stack([tried, in_vain]),
        descended=work.descended | better,
        sloped=work.sloped | beats(*held, *objective),
    )


def _probed(run: Run, merit: Evaluations) -> Probing:
    """After a point on a line, or one for the conjugation."""
    work, space = run.workspace, run.state.space
    center, (direction, extent, before) = work.center, _laid(work, space)
    rise, thresholds = merit.values - center.value, center.thresholds(direction, run)
    probe = line.advance(before, rise, extent, thresholds)
    curved = jnp.all(probe.has_risen(center.noise) | probe.one_sided) & jnp.isfinite(rise)
    change, descends = None, probe.stage == line.FOLLOW
    skips = ~(extent.room[0] > 0) | ~jnp.any(direction != 0)
    if work.grad is not None:
        change = jnp.where(work.is_new, merit.grads - work.grad, work.change)
        slope, bend = (
            jnp.sum(jnp.where(direction != 0, g, 0) * direction) for g in (work.grad, change)
        )
        held = extent.room[1] < before.length / 4
        settled = (
            work.is_new
            & ~descends
            & _is_settled(slope, bend / before.length, rise, extent, thresholds)
        )
        probe = probe._replace(ends=jnp.where(settled, held.astype(space.dtype), probe.ends))
        curved, skips = bend > 0, skips | settled

    ends = skips | (probe.stage == line.DONE)
    judged, coordinate = (
        ends & ~skips,
        jnp.argmax(jnp.abs(direction) / space.size).astype(jnp.int32),
    )
    turned = work.directions.turn(
        direction, probe, curved, change, _sizes(center, work.grad, space), space
    )
    kinked = judged & probe.kinked & (work.grad is None)
    probed = work._replace(
        center=center.noting(merit.points, merit.values),
        directions=select(ends, turned, work.directions),
        line=probe,
        is_new=ends,
        change=change,
        descended=work.descended | descends,
        sloped=work.sloped | (judged & probe.is_sloped(extent, center.noise)),
        highest=jnp.maximum(work.highest, jnp.where(rise < np.inf, rise, 0)),
        kink=jnp.where(kinked, coordinate, work.kink),
        plateau=jnp.where(
            judged & probe.is_plateau(extent, center.noise), coordinate, work.plateau
        ),
    )
    if not isinstance(work.directions, WithoutGradients):
        # Where gradients leave a line open, values decide, and their noise must be known.
        surveys = ~skips & ~work.survey.has_measured_noise
        waiting = select(descends, work, probed)
        waiting = waiting._replace(stage=jnp.int32(_SURVEY), survey=Survey.begin(space))
        return select(surveys, waiting, probed)
    crossed = work._replace(directions=work.directions.crossed(rise))
    return select(work.directions.is_crossing, crossed, probed)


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


PROBE = EvaluationPhase(
    _is_due,
    _ask,
    _tell,
    _workspace,
    derivatives=lambda config: min(config.optimizer.derivatives, 1),
    regroups=True,
)
