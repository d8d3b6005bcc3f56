"""What the line-search methods share: the iterate, its bounds, the line search and termination.

A method's `update` calls `process_evaluation`, updates its model from the `StepInfo` that this
returns, and passes its next search direction to `set_direction`. Bounds are met by projecting the
search path onto the box (Bertsekas 1982, "Projected Newton methods").

Descent halts when a line search fails or makes no measurable progress. One nearby point, the probe,
is then evaluated to test for stationarity. If the test fails, the method restarts with a diagonal
scaling estimated from the probe. The run ends if it halts again without a decrease.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.linalg import sums
from jaxstoch.core.pytree import branch, select, when
from jaxstoch.core.status import Status, first_of, has
from jaxstoch.core.tolerance import Curvature
from jaxstoch.core.warm_starts import Move
from jaxstoch.descent import stationarity, wolfe
from jaxstoch.problem.space import Space

# What the next evaluation is for. A jump is a step that is accepted without a line search, such as
# the evaluation of the start.
_JUMP, _SEARCH, _PROBE = range(3)

_MAX_STAGNANT_STEPS = 6
_MAX_TRIALS = 100

Rule = Callable[[wolfe.LineSearch, wolfe.Trial, Array, ArrayLike], tuple[wolfe.LineSearch, Array]]


class DescentState(NamedTuple):
    """The iterate and its line search. The next point is `x + search.length * direction`."""

    x: Array
    value: Array
    grad: Array
    unit: Array
    """The diagonal scaling: the unit of each coordinate, which is `space.step` at first."""
    direction: Array
    search: wolfe.LineSearch
    min_length: Array
    """The length below which a step is lost in rounding."""
    phase: Array
    stagnant_steps: Array
    """Evaluations since the value last fell below `lowest`, or the gradient to half
    `smallest_gradient`."""
    lowest: Array
    smallest_gradient: Array
    probe_value: Array
    """The value at the last probe."""


class StepInfo(NamedTuple):
    """The outcome of one evaluation. Vectors are scaled by `DescentState.unit`."""

    step: Array  # s
    change: Array  # y, without the coordinates that stayed on a bound
    curvature: Array  # sᵀy
    has_curvature: Array
    """Whether the step was taken, and its curvature is positive: a pair to learn from."""
    grad: Array
    """At the iterate, and zero in the active set."""
    free: Array
    steepest: Array
    """A steepest-descent step, for when a method has no curvature information."""
    new_search: Array
    """Whether a new line search begins. If not, `set_direction` ignores its direction."""
    taken: Array
    """Whether the evaluated point became the iterate."""
    jumped: Array
    restarts: Array
    """Whether the method is to forget what it has learned."""
    halts: Array
    status: Array


def start(x: Array, space: Space) -> DescentState:
    """The state whose first evaluation is at `x`."""
    zero, inf = jnp.zeros((), space.dtype), jnp.full((), np.inf, space.dtype)
    return DescentState(
        x=x,
        value=inf,
        grad=jnp.zeros_like(x),
        unit=space.step,
        direction=jnp.zeros_like(x),
        search=wolfe.begin(zero + 1, zero, inf),
        min_length=zero,
        phase=jnp.full((), _JUMP, jnp.int32),
        stagnant_steps=jnp.zeros((), jnp.int32),
        lowest=inf,
        smallest_gradient=inf,
        probe_value=inf,
    )


def reopen(line: DescentState, move: Move, keeps_unit: Array, space: Space) -> DescentState:
    """The state that evaluates the moved iterate anew. A kept model needs its scaling kept too."""
    return start(move(line.x), space)._replace(unit=jnp.where(keeps_unit, line.unit, space.step))


def propose(line: DescentState) -> tuple[Array, None]:
    """The batch of one point to evaluate next."""
    return (line.x + line.search.length * line.direction)[None], None


def spread(line: DescentState) -> Array:
    """The size of the next step."""
    return line.search.length * jnp.max(jnp.abs(line.direction) / line.unit) * line.unit


def jump(line: DescentState, step: Array) -> DescentState:
    """Move by `step` next, even if the value rises. A step of zero evaluates the iterate again."""
    return line._replace(
        direction=step,
        search=line.search._replace(length=jnp.ones_like(line.search.length)),
        phase=jnp.full_like(line.phase, _JUMP),
        probe_value=jnp.full_like(line.probe_value, np.inf),
    )


def with_curvature(line: DescentState, curvature: Curvature) -> DescentState:
    """A jump of length zero, whose direction and gradient are free to hold a known `curvature`.

    So a state has one form with and without a tolerance, as loops and files need.
    """
    (first, second), flattest = curvature
    held = jump(line, first)._replace(grad=second, min_length=flattest)
    held = held._replace(search=held.search._replace(length=jnp.zeros_like(line.search.length)))
    return select((flattest > 0) & jnp.all(jnp.isfinite(curvature.responses)), held, line)


def curvature_in(line: DescentState) -> Curvature:
    """The curvature that `with_curvature` has stored, else an unknown one."""
    holds = (line.phase == _JUMP) & (line.search.length == 0)
    held = Curvature(jnp.stack([line.direction, line.grad]), line.min_length)
    return select(holds, held, Curvature.unknown(line.x))


def has_ended(before: DescentState, after: DescentState) -> Array:
    """Whether the evaluation between these two ended a search or a probe."""
    return (before.phase != _JUMP) & (after.search.trials == 0) & (after.search.low.length == 0)


def process_evaluation(
    line: DescentState,
    told: Evaluations,
    space: Space,
    rule: Rule = wolfe.strong_wolfe,
    setting: ArrayLike = 0.9,
    decrease: ArrayLike = 1e-4,
) -> tuple[DescentState, StepInfo]:
    """Process the evaluation of the point that `propose` gave: accept it, or go on searching.

    Args:
        line: The state before the evaluation.
        told: The evaluation.
        space: The space.
        rule: `wolfe.strong_wolfe` or `wolfe.backtrack`.
        setting: The last argument of `rule`.
        decrease: The constant c₁ of Armijo's sufficient-decrease condition.
    """
    assert told.grads is not None
    point, value, length = told.points[0], told.values[0], line.search.length
    grad, usable = stationarity.read_gradient(point, value, told.grads[0], space)
    step, change = point - line.x, grad - line.grad
    jumped, searching, probing = (line.phase == phase for phase in (_JUMP, _SEARCH, _PROBE))

    projected_direction = line.direction
    if space.bounded:
        inside = (space.lower < point) & (point < space.upper)
        projected_direction = jnp.where(inside, projected_direction, 0)
    predicted, curvature, slope = sums(line.grad * step, change * step, grad * projected_direction)

    # Where the values differ by rounding alone, the gradients give their difference better
    # (Hager and Zhang 2005). So an offset of the objective costs no accuracy.
    noise = stationarity.noise(line.value, space)
    within_noise = jnp.abs(value - line.value) <= noise
    value_change = jnp.where(
        usable, jnp.where(within_noise, predicted + curvature / 2, value - line.value), np.inf
    )
    trial = wolfe.Trial(length, value_change, slope)
    decreased = value_change <= jnp.minimum(predicted, 0) * decrease
    search, accepted = rule(line.search, trial, decreased, setting)
    accepted |= decreased & (jnp.max(jnp.abs(point)) >= space.horizon)
    # A probe from a maximum may be too short for the values to show that it went down.
    escapes = probing & jnp.where(
        within_noise, (predicted == 0) & (curvature < 0), value_change < 0
    )
    moves = usable & (jumped | (searching & accepted) | escapes)

    def judge() -> tuple[Array, Array, Array]:
        stationary, along = stationarity.is_stationary(
            line.x, line.value, line.grad, step, change, (predicted, curvature), space
        )
        no_decrease = ~moves & ~(line.value < line.probe_value - noise)
        converged = usable & ~moves & (stationary | (no_decrease & along))
        status = first_of((converged, Status.CONVERGED), (no_decrease, Status.STALLED))
        # A run that has converged keeps its model, for a warm start.
        rescales = usable & ~has(status, Status.CONVERGED)
        unit = jnp.where(rescales, _diagonal_scaling(step, change, line.grad, space), line.unit)
        return status, unit, line.value

    status, unit, probe_value = branch(
        probing, judge, lambda: (first_of(), line.unit, line.probe_value)
    )
    x, value, grad = select(moves, (point, value, grad), (line.x, line.value, line.grad))
    free = stationarity.inactive_mask(x, grad, space)
    slopes = jnp.where(free, grad * unit, 0)
    gradient_norm = jnp.max(jnp.abs(slopes))

    gradient_halved = gradient_norm < line.smallest_gradient / 2
    progress = ~searching | gradient_halved | (value < line.lowest)
    counts = moves | (within_noise & (search.trials > 0))
    stagnant_steps = jnp.where(progress, 0, line.stagnant_steps + counts.astype(jnp.int32))
    below_rounding = (length <= line.min_length) & (length < search.breakpoint_length)
    failed = (search.high.length <= line.min_length) | (search.trials >= _MAX_TRIALS)
    halts = searching & (
        jnp.where(moves, below_rounding, failed) | (stagnant_steps >= _MAX_STAGNANT_STEPS)
    )

    step, change = step / unit, change * unit
    if space.bounded:
        change = jnp.where(inside | (step != 0), change, 0)
    first = line.value == np.inf
    trial_length = jnp.where(first, 1, jnp.where(searching, 2 * length, space.eps**0.25))
    move = StepInfo(
        step=step,
        change=change,
        curvature=curvature,
        has_curvature=moves & ~probing & (curvature > -space.eps * predicted) & (curvature > 0),
        grad=slopes,
        free=free,
        steepest=-trial_length * (slopes / jnp.where(gradient_norm > 0, gradient_norm, 1)),
        new_search=moves | halts | ~searching,
        taken=moves,
        jumped=jumped,
        restarts=probing & ~has(status, Status.CONVERGED),
        halts=halts,
        status=status,
    )
    line = line._replace(
        x=x,
        value=value,
        grad=grad,
        unit=unit,
        search=search,
        stagnant_steps=stagnant_steps,
        lowest=jnp.where(progress, value, line.lowest),
        smallest_gradient=jnp.where(
            gradient_halved | ~searching, gradient_norm, line.smallest_gradient
        ),
        probe_value=probe_value,
    )
    return line, move


def set_direction(line: DescentState, move: StepInfo, step: Array, space: Space) -> DescentState:
    """If a new line search begins, direct it along `step`, which is scaled and is tried first."""
    return when(move.new_search, lambda line: _begin_search(line, move, step, space), line)


def _begin_search(line: DescentState, move: StepInfo, step: Array, space: Space) -> DescentState:
    x = line.x
    if space.bounded:
        room = jnp.where(step > 0, space.upper - x, x - space.lower)
        step = jnp.where(move.free & (room > 0), step, 0)
    length = jnp.max(jnp.abs(step))
    direction = step / length * line.unit
    slope = jnp.sum(line.grad * direction)
    min_length = 1 / jnp.max(jnp.abs(direction) / stationarity.resolution(x, space))
    breakpoint_length = jnp.full_like(length, np.inf)
    if space.bounded:
        # A little beyond, so that rounding cannot leave the point short of the bound.
        breakpoint_length = jnp.min(jnp.where(step != 0, room / jnp.abs(direction), np.inf))
        breakpoint_length = breakpoint_length * (1 + 4 * space.eps)

    halts = move.halts | ~(slope < 0)
    length = jnp.clip(length, min_length, space.horizon)
    return line._replace(
        direction=jnp.where(halts, stationarity.probe(x, line.grad, space), direction),
        search=wolfe.begin(
            jnp.where(halts, 1, length),
            jnp.where(halts, 0, slope),
            jnp.where(halts, np.inf, breakpoint_length),
        ),
        min_length=jnp.where(halts, 0, min_length),
        phase=jnp.where(halts, np.int32(_PROBE), np.int32(_SEARCH)),
    )


def inverse_curvature(move: StepInfo) -> Array:
    """sᵀy / yᵀy, the multiple of the identity that best maps y to s."""
    size = jnp.max(jnp.abs(move.change))  # Keeps the squares in range.
    return move.curvature / size / jnp.sum((move.change / size) ** 2) / size


def _diagonal_scaling(step: Array, change: Array, grad: Array, space: Space) -> Array:
    """The scaling in which the curvature at the probe is the same in every coordinate."""
    change = jnp.maximum(jnp.abs(change), space.eps * jnp.abs(grad))
    ratio = jnp.sqrt(jnp.abs(step) / change) / space.step
    known = (ratio > 0) & (ratio < np.inf)
    ratio = ratio / jnp.max(jnp.where(known, ratio, 0))
    return space.step * jnp.where(known, jnp.maximum(ratio, space.eps**2), 1)
