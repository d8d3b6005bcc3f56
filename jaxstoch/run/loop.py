"""One run, as pure functions.

A run evaluates on three errands: its start, its steps and its final estimate. Each is split around
the evaluation, so that the same code serves a compiled loop and an objective on the host.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import sampling, stopping
from jaxstoch.core.objective import Evaluations, evaluate
from jaxstoch.core.pytree import Node, select
from jaxstoch.core.ranking import median
from jaxstoch.core.region import Region
from jaxstoch.core.stages import STAY, Staged, Staging, parked
from jaxstoch.core.state import State, beats, excess, record, tame
from jaxstoch.core.status import Status, has
from jaxstoch.core.steps import absorb, begin, draw
from jaxstoch.run import devices, history, neighbours
from jaxstoch.run.plan import Plan

_MEMORY = 32
"""About how many noisy values must average below the target."""


class Tally(NamedTuple):
    """The evaluations of the final estimate."""

    draws: Array
    mean: Array
    squares: Array
    """The sum of squared deviations from `mean`."""
    violation: Array


class Run(Node):
    """A run in progress. It holds no limit, so it can go on under larger ones."""

    key: Array
    """As plain words. A step's key depends on this and the step's number alone."""
    state: State
    history: history.History | None
    start_x: Array
    start_value: Array
    level: Array | None
    """With noise, a running average of the latest values."""
    floor: Array | None
    """The latest step's `stopping.floor`, if the run may stray from its best point."""
    revisited: Array | None
    """The best value when the run last went back to its best point."""
    poll: neighbours.Poll | None
    tally: Tally | None = None


class Errand(NamedTuple):
    is_due: Callable[[Plan, Run], Array]
    request: Callable[[Plan, Run], tuple[Array, Array, Any]]
    """The key and the points to evaluate, and a draft."""
    accept: Callable[[Plan, Run, Any, Evaluations, Array | None], Run]
    """Take in the evaluations. If the last argument is false, leave the history as it is."""


def new_run(plan: Plan, key: Array, x: Array, region: Region) -> Run:
    """A run that has evaluated nothing."""
    init_key, loop_key = sampling.split(key)
    sizes = plan.constraints.sizes if plan.constraints else None
    known = {"noisy": plan.noisy, "constraints": sizes, "budget": plan.budget}
    state = begin(plan.optimizer, init_key, x, region, **known)
    rows = None
    if plan.history:
        rows = history.filled(history.row(plan.optimizer, state, state.best_value, plan.single))
    level = state.best_value if plan.noisy else None
    inf = state.best_value if plan.may_stray else None
    words = jax.random.key_data(loop_key)
    poll = neighbours.new_poll() if plan.polls else None
    return Run(words, state, rows, state.x, state.best_value, level, inf, inf, poll)


def perform(errand: Errand, plan: Plan, run: Run, wanted: Array | None = None) -> Run:
    """Do an errand once, with an objective that JAX calls."""
    key, points, draft = errand.request(plan, run)
    layout, stepping = run.state.space.layout, errand is STEP
    derivatives = plan.optimizer.derivatives if stepping else 0
    if stepping and plan.single and plan.mesh is not None:
        told = devices.evaluate_across(plan.mesh, plan.objective, key, points, layout, derivatives)
    else:
        told = evaluate(plan.objective, key, points, layout, derivatives)
    return finish(errand, plan, run, draft, told, wanted)


def finish(
    errand: Errand, plan: Plan, run: Run, draft: Any, told: Evaluations, wanted: Array | None
) -> Run:
    """The half of an errand that follows the objective's evaluation."""
    if plan.constraints:
        told = plan.constraints.add_to(told, plan.objective, run.state.space.layout)
    return errand.accept(plan, run, draft, tame(told), wanted)


def reached_target(plan: Plan, run: Run) -> Array:
    state = run.state
    level = state.best_value if run.level is None else run.level
    if state.best_violation is None:
        return level <= plan.target
    return (level <= plan.target) & (excess(state.best_value, state.best_violation) == 0)


def is_polling(run: Run) -> Array:
    """Whether the run has converged, and has neighbours left to try."""
    if run.poll is None:
        return jnp.bool_(False)
    left = run.poll.tried < neighbours.count(run.state.space.layout)
    return left & has(run.state.status, Status.CONVERGED)


def has_strayed(run: Run) -> Array:
    """Whether the run has converged away from its best point."""
    state = run.state
    strayed = jnp.bool_(False) if run.poll is None else run.poll.gained
    if run.floor is not None:
        best = state.best_x, state.best_value
        strayed |= stopping.has_strayed(state.x, run.floor, *best, state.space)
    return strayed & has(state.status, Status.CONVERGED) & ~is_polling(run)


def must_go_back(run: Run) -> Array:
    """It does so once for each best point."""
    if run.revisited is None:
        return jnp.bool_(False)
    return has_strayed(run) & (run.state.best_value < run.revisited)


def _gone_back(plan: Plan, run: Run) -> Run:
    """The run begun anew at its best point, with short steps."""
    state = run.state
    optimizer, space = plan.optimizer.cast(state.space.dtype), state.space
    method = optimizer.start(_key(run, -(2**30) - state.steps), state.best_x, space)
    method = optimizer.widen(method, jnp.asarray(0.01, space.dtype), space)
    state = state.replace(x=state.best_x, method=method, status=jnp.zeros_like(state.status))
    poll = None if run.poll is None else neighbours.new_poll()
    return run.replace(state=state, revisited=state.best_value, poll=poll)


def next_stage(plan: Plan, run: Run) -> Array:
    """The stage that the run waits to enter, or `STAY`. One that must go back waits for stage 0."""
    if not isinstance(plan.optimizer, Staged):
        return jnp.where(must_go_back(run), 0, jnp.int32(STAY))
    wanted = run.state.method.wanted
    return jnp.where(_may_step(plan, run, _batches(plan.optimizer, run)[wanted]), wanted, STAY)


def enter(plan: Plan, run: Run, stage: int) -> Run:
    """Take the form of `stage`, and begin anew in it if that is the one waited for."""
    if not isinstance(plan.optimizer, Staged):
        return select(must_go_back(run), _gone_back(plan, run), run)
    method = plan.optimizer.enter(run.state.method, run.state.space, stage)
    return run.replace(state=run.state.replace(method=method))


def park(run: Run) -> Run:
    """In a form that is the same in every stage."""
    if not isinstance(run.state.method, Staging):
        return run
    return run.replace(state=run.state.replace(method=parked(run.state.method)))


def _key(run: Run, number: Array | int) -> Array:
    """The key of a step. Negative numbers serve for the start and the final estimate."""
    return sampling.fold_in(sampling.from_words(run.key), jnp.asarray(number, jnp.int32))


def _batches(optimizer: Staged, run: Run) -> Array:
    space = run.state.space
    return jnp.array([stage.batch(space.n) for stage in optimizer.stages(space)], jnp.int32)


def _may_step(plan: Plan, run: Run, batch: Array | int) -> Array:
    state = run.state
    return (
        (has(state.status, Status.RUNNING) | is_polling(run))
        & (state.evals <= plan.max_evals - plan.closing_evals - batch)
        & (state.steps < plan.max_steps)
        & ~reached_target(plan, run)
    )


def _start_is_due(plan: Plan, run: Run) -> Array:
    return (run.state.evals == 0) & ~has(run.state.status, Status.INTERRUPTED)


def _accept_start(plan: Plan, run: Run, _: Any, told: Evaluations, wanted: Array | None) -> Run:
    return run.replace(state=record(run.state, told), start_value=told.values[0])


def _step_is_due(plan: Plan, run: Run) -> Array:
    if not isinstance(plan.optimizer, Staged):
        return _may_step(plan, run, plan.optimizer.batch(run.state.space.n))
    method = run.state.method
    batch = _batches(plan.optimizer, run)[method.present.stage]
    return (
        _may_step(plan, run, batch)
        & (method.wanted == STAY)
        & (method.present.stage == method.stage)
    )


def _request_step(plan: Plan, run: Run) -> tuple[Array, Array, Any]:
    state, key = run.state, _key(run, run.state.steps)
    points, draft = draw(plan.optimizer, key, state.method, state.space)
    if run.poll is not None:
        nearby = neighbours.around(state.best_x, state.steps, len(points), state.space)
        points = jnp.where(is_polling(run), nearby, points)
    return key, points, draft


def _accept_step(plan: Plan, run: Run, draft: Any, told: Evaluations, wanted: Array | None) -> Run:
    state, level, rows = absorb(plan.optimizer, run.state, draft, told), run.level, run.history
    first, poll = run.start_value, run.poll
    floor = None if run.floor is None else stopping.floor(told.values, state.space)
    if poll is not None:
        polled = *_polled(run.state, poll, told), run.floor
        state, poll, floor = select(is_polling(run), polled, (state, poll, floor))
    if not plan.opens:
        first = jnp.where(run.state.steps == 0, told.values[0], first)
    if level is not None:
        latest = median(told.values)  # One freak draw would carry a mean past the target.
        blended = level + min(1, len(told.values) / _MEMORY) * (latest - level)
        level = jnp.where(jnp.isfinite(latest), jnp.where(level < np.inf, blended, latest), level)
    if rows is not None:
        # Masked by its index: a `select` would copy the whole history at every step.
        row = history.row(plan.optimizer, state, jnp.min(told.values), plan.single)
        rows = history.write(rows, row, jnp.bool_(True) if wanted is None else wanted)
    return run.replace(
        state=state, history=rows, start_value=first, level=level, floor=floor, poll=poll
    )


def _polled(
    state: State, poll: neighbours.Poll, told: Evaluations
) -> tuple[State, neighbours.Poll]:
    """After a step on neighbours, of which the optimizer hears nothing."""
    new = record(state, told).replace(steps=state.steps + 1)
    gained = beats(new.best_value, new.best_violation, state.best_value, state.best_violation)
    tried = jnp.where(gained, 0, poll.tried + len(told.values))
    return new, neighbours.Poll(tried, poll.gained | gained)


def with_tally(run: Run) -> Run:
    """Ready for the errand of the final estimate."""
    zero = jnp.zeros_like(run.state.best_value)
    return run.replace(tally=Tally(jnp.zeros_like(run.state.evals), zero, zero, zero))


def _estimate_is_due(plan: Plan, run: Run) -> Array:
    assert run.tally is not None
    state = run.state
    allowed = (run.tally.draws < plan.closing_evals) & (state.evals < plan.max_evals)
    return allowed & (state.steps > 0)


def _request_estimate(plan: Plan, run: Run) -> tuple[Array, Array, Any]:
    assert run.tally is not None
    return _key(run, -2 - run.tally.draws), run.state.x[None], None


def _accept_estimate(plan: Plan, run: Run, _: Any, told: Evaluations, wanted: Array | None) -> Run:
    assert run.tally is not None
    (draws, mean, squares, violation), value = run.tally, told.values[0]
    moved = mean + (value - mean) / (draws + 1).astype(value.dtype)  # Welford's update.
    tally = Tally(
        draws + 1,
        jnp.where(jnp.isnan(moved), np.inf, moved),
        jnp.nan_to_num(squares + (value - mean) * (value - moved)),
        violation if told.violations is None else told.violations[0],
    )
    return run.replace(state=record(run.state, told), tally=tally)


START = Errand(
    _start_is_due, lambda _, run: (_key(run, -1), run.state.x[None], None), _accept_start
)
STEP = Errand(_step_is_due, _request_step, _accept_step)
ESTIMATE = Errand(_estimate_is_due, _request_estimate, _accept_estimate)
