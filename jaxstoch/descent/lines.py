"""What the line-search methods share: the iterate, its bounds, its line and when to stop.

A method's `update` calls `advance`, learns from the `Move`, and gives `aim` its next direction.
Bounds are met by projecting the line onto the box (Bertsekas 1982, "Projected Newton methods").

Descent halts when a search fails or makes no measurable progress, and a probe is then evaluated.
Unless that shows a stationary point, the method starts afresh, in units that the probe has
equalized. The run ends if it halts again with nothing gained.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.problem.space import Space
from jaxstoch.core.pytree import select
from jaxstoch.core.status import Status, first_of
from jaxstoch.descent import stationarity, wolfe

# What the next evaluation is for. A jump, the first of which is to the start, is always accepted.
_JUMP, _SEARCH, _PROBE = range(3)

_MOST_IDLE = 6
_MOST_TRIALS = 100

Rule = Callable[[wolfe.Search, wolfe.Trial, Array, ArrayLike], tuple[wolfe.Search, Array]]


class Line(NamedTuple):
    """The next point is `x + search.length * direction`."""

    x: Array
    value: Array
    grad: Array
    unit: Array
    """A method measures each coordinate in these, `space.step` at first."""
    direction: Array
    search: wolfe.Search
    shortest: Array
    """The length below which a step is lost in rounding."""
    phase: Array
    idle: Array
    """Evaluations since the value last fell below `lowest`, or the gradient to half `flattest`."""
    lowest: Array
    flattest: Array
    probed: Array
    """The value at the last probe."""


class Move(NamedTuple):
    """What one evaluation brought. Vectors are in the units of `Line.unit`."""

    step: Array  # s
    change: Array  # y, without the coordinates that stayed on a bound
    curvature: Array  # sᵀy
    curved: Array
    """Whether the step was taken, and its curvature is positive: a pair to learn from."""
    grad: Array
    """At the iterate, and zero in the active set."""
    free: Array
    steepest: Array
    """A step down the gradient, for a method that knows no better."""
    turns: Array
    """Whether a new line begins. If not, `aim` ignores its direction."""
    taken: Array
    """Whether the evaluated point became the iterate."""
    jumped: Array
    restarts: Array
    """Whether the method is to forget what it has learned."""
    halts: Array
    status: Array


def start(x: Array, space: Space) -> Line:
    """A line whose first point is `x`."""
    zero, inf = jnp.zeros((), space.dtype), jnp.full((), np.inf, space.dtype)
    return Line(
        x=x,
        value=inf,
        grad=jnp.zeros_like(x),
        unit=space.step,
        direction=jnp.zeros_like(x),
        search=wolfe.begin(zero + 1, zero, inf),
        shortest=zero,
        phase=jnp.full((), _JUMP, jnp.int32),
        idle=jnp.zeros((), jnp.int32),
        lowest=inf,
        flattest=inf,
        probed=inf,
    )


def propose(line: Line) -> tuple[Array, None]:
    """The batch of one point to evaluate next."""
    return (line.x + line.search.length * line.direction)[None], None


def spread(line: Line) -> Array:
    """The size of the next step."""
    return line.search.length * jnp.max(jnp.abs(line.direction) / line.unit) * line.unit


def jump(line: Line, step: Array) -> Line:
    """A line that moves by `step` next, up or down. A step of zero evaluates the iterate anew."""
    return line._replace(
        direction=step,
        search=line.search._replace(length=jnp.ones_like(line.search.length)),
        phase=jnp.full_like(line.phase, _JUMP),
        probed=jnp.full_like(line.probed, np.inf),
    )


def has_ended(before: Line, after: Line) -> Array:
    """Whether the evaluation between these two ended a search or a probe."""
    return (before.phase != _JUMP) & (after.search.trials == 0) & (after.search.low.length == 0)


def advance(
    line: Line,
    told: Evaluations,
    space: Space,
    rule: Rule = wolfe.strong_wolfe,
    setting: ArrayLike = 0.9,
    decrease: ArrayLike = 1e-4,
) -> tuple[Line, Move]:
    """Take in the point that `propose` gave.

    Args:
        line: The line so far.
        told: The evaluation.
        space: The space.
        rule: `wolfe.strong_wolfe` or `wolfe.backtrack`.
        setting: The last argument of `rule`.
        decrease: The share of the decrease that the gradient predicts that a step must gain, c₁.
    """
    assert told.grads is not None
    point, value, length = told.points[0], told.values[0], line.search.length
    grad, usable = stationarity.read_gradient(point, value, told.grads[0], space)
    step, change = point - line.x, grad - line.grad
    jumped, searching, probing = (line.phase == phase for phase in (_JUMP, _SEARCH, _PROBE))

    # Where the values differ by rounding alone, the gradients give their difference better
    # (Hager and Zhang 2005). So an offset of the objective costs no accuracy.
    noise = stationarity.noise(line.value, space)
    predicted, curvature = jnp.sum(line.grad * step), jnp.sum(change * step)
    level = jnp.abs(value - line.value) <= noise
    rise = jnp.where(
        usable, jnp.where(level, predicted + curvature / 2, value - line.value), np.inf
    )
    heading = line.direction
    if space.bounded:
        inside = (space.lower < point) & (point < space.upper)
        heading = jnp.where(inside, heading, 0)
    trial = wolfe.Trial(length, rise, jnp.sum(grad * heading))
    decreased = rise <= jnp.minimum(predicted, 0) * decrease
    search, accepted = rule(line.search, trial, decreased, setting)
    accepted |= decreased & (jnp.max(jnp.abs(point)) >= space.horizon)
    # A probe from a maximum may be too short for the values to show that it went down.
    escapes = probing & jnp.where(level, (predicted == 0) & (curvature < 0), rise < 0)
    moves = usable & (jumped | (searching & accepted) | escapes)

    sharp, rough = stationarity.judge(line.x, line.value, line.grad, step, change, space)
    spent = probing & ~moves & ~(line.value < line.probed - noise)
    status = first_of(
        (probing & usable & ~moves & (sharp | (spent & rough)), Status.CONVERGED),
        (spent, Status.STALLED),
    )

    x, value, grad = select(moves, (point, value, grad), (line.x, line.value, line.grad))
    unit = jnp.where(probing & usable, _equalized(step, change, line.grad, space), line.unit)
    free = stationarity.movable(x, grad, space)
    slopes = jnp.where(free, grad * unit, 0)
    steepness = jnp.max(jnp.abs(slopes))

    flatter = steepness < line.flattest / 2
    gains = ~searching | flatter | (value < line.lowest)
    counts = moves | (level & (search.trials > 0))
    idle = jnp.where(gains, 0, line.idle + counts.astype(jnp.int32))
    lost = (length <= line.shortest) & (length < search.wall)
    failed = (search.high.length <= line.shortest) | (search.trials >= _MOST_TRIALS)
    halts = searching & (jnp.where(moves, lost, failed) | (idle >= _MOST_IDLE))

    step, change = step / unit, change * unit
    if space.bounded:
        change = jnp.where(inside | (step != 0), change, 0)
    first = line.value == np.inf
    reach = jnp.where(first, 1, jnp.where(searching, 2 * length, space.eps**0.25))
    move = Move(
        step=step,
        change=change,
        curvature=curvature,
        curved=moves & ~probing & (curvature > -space.eps * predicted) & (curvature > 0),
        grad=slopes,
        free=free,
        steepest=-reach * (slopes / jnp.where(steepness > 0, steepness, 1)),
        turns=moves | halts | ~searching,
        taken=moves,
        jumped=jumped,
        restarts=first | probing,
        halts=halts,
        status=status,
    )
    line = line._replace(
        x=x,
        value=value,
        grad=grad,
        unit=unit,
        search=search,
        idle=idle,
        lowest=jnp.where(gains, value, line.lowest),
        flattest=jnp.where(flatter | ~searching, steepness, line.flattest),
        probed=jnp.where(probing, line.value, line.probed),
    )
    return line, move


def aim(line: Line, move: Move, step: Array, space: Space) -> Line:
    """If a new line begins, lay it along `step`, which is in units and is tried first."""
    x = line.x
    if space.bounded:
        room = jnp.where(step > 0, space.upper - x, x - space.lower)
        step = jnp.where(move.free & (room > 0), step, 0)
    length = jnp.max(jnp.abs(step))
    direction = step / length * line.unit
    slope = jnp.sum(line.grad * direction)
    shortest = 1 / jnp.max(jnp.abs(direction) / stationarity.resolution(x, space))
    wall = jnp.full_like(length, np.inf)
    if space.bounded:
        # A little beyond, so that rounding cannot leave the point short of the bound.
        wall = jnp.min(jnp.where(step != 0, room / jnp.abs(direction), np.inf))
        wall = wall * (1 + 4 * space.eps)

    halts = move.halts | ~(slope < 0)
    length = jnp.clip(length, shortest, space.horizon)
    aimed = line._replace(
        direction=jnp.where(halts, stationarity.probe(x, line.grad, space), direction),
        search=wolfe.begin(
            jnp.where(halts, 1, length), jnp.where(halts, 0, slope), jnp.where(halts, np.inf, wall)
        ),
        shortest=jnp.where(halts, 0, shortest),
        phase=jnp.where(halts, np.int32(_PROBE), np.int32(_SEARCH)),
    )
    return select(move.turns, aimed, line)


def inverse_curvature(move: Move) -> Array:
    """sᵀy / yᵀy, the multiple of the identity that best maps y to s."""
    size = jnp.max(jnp.abs(move.change))  # Keeps the squares in range.
    return move.curvature / size / jnp.sum((move.change / size) ** 2) / size


def _equalized(step: Array, change: Array, grad: Array, space: Space) -> Array:
    """Units in which the curvature that the probe met is the same in every coordinate."""
    change = jnp.maximum(jnp.abs(change), space.eps * jnp.abs(grad))
    ratio = jnp.sqrt(jnp.abs(step) / change) / space.step
    known = (ratio > 0) & (ratio < np.inf)
    ratio = ratio / jnp.max(jnp.where(known, ratio, 0))
    return space.step * jnp.where(known, jnp.maximum(ratio, space.eps**2), 1)
