"""The compiled parts of a call, for one run or for a block of stacked runs."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxstoch.core import sampling
from jaxstoch.core.pytree import Node, static
from jaxstoch.core.region import Region
from jaxstoch.core.space import MAX_COUNT
from jaxstoch.core.stages import STAY, Staged, rewound
from jaxstoch.core.status import Status, first_of
from jaxstoch.run import batch, devices, loop
from jaxstoch.run.loop import Errand, Run
from jaxstoch.run.outcome import conclude
from jaxstoch.run.plan import Plan
from jaxstoch.run.result import Result
from jaxstoch.run.starts import draw_start


class Block(Node):
    """The runs that are in memory together: one for `minimize`, else `size` from `first` on."""

    key: Array
    x: Array
    region: Region
    starts: Array | None
    """The user's, for these runs."""
    first: Array
    count: Array
    """Of all runs. Those past it only fill the block, and never step."""
    size: int = static()


class Report(NamedTuple):
    """What the host needs to know between two chunks."""

    going: Array
    """How many runs can step in the present stage."""
    stage: Array
    """The first stage that some run waits to enter, or `MAX_COUNT`."""
    best_value: Array
    evals: Array


def each(plan: Plan, fn: Callable[..., Any], shared: Any, *runs: Any) -> Any:
    """`fn(plan, shared, *run)` for the one run, or for each of the stacked runs on its device."""
    if plan.single:
        return fn(plan, shared, *runs)

    def local(given: Any, rows: Any) -> Any:
        return jax.vmap(functools.partial(fn, *given))(*rows)

    return devices.on_each(plan.mesh, local)((plan, shared), runs)


def create(plan: Plan, block: Block) -> Run:
    """The block's runs, before any evaluation."""
    if plan.single:
        return devices.gathered(plan.mesh, loop.new_run(plan, block.key, block.x, block.region))

    def one(plan: Plan, block: Block, index: Array, start: Array | None) -> Run:
        key = sampling.fold_in(block.key, index)
        if start is None:
            drawn = draw_start(plan.optimizer, sampling.fold_in(key, 2), block.x, block.region)
            start = jnp.where(index == 0, block.x, drawn)
        run = loop.new_run(plan, key, start, block.region)
        status = first_of((index >= block.count, Status.INTERRUPTED), (True, run.state.status))
        return run.replace(state=run.state.replace(status=status))

    index = block.first + lax.iota(jnp.int32, block.size)
    return each(plan, one, block.replace(starts=None), index, block.starts)


def open_runs(plan: Plan, block: Block) -> Run:
    """`create`, with each start evaluated unless the first step will do that."""
    runs = create(plan, block)
    return _repeat(loop.START, plan, runs) if plan.opens else runs


def advance(plan: Plan, runs: Run, steps: Array) -> Run:
    """Take up to `steps` more steps in the present stage."""
    until = runs.state.steps + jnp.minimum(steps, MAX_COUNT - runs.state.steps)
    if plan.single:
        return lax.while_loop(
            lambda run: loop.STEP.is_due(plan, run) & (run.state.steps < until),
            lambda run: loop.perform(loop.STEP, plan, run),
            runs,
        )
    local = devices.on_each(plan.mesh, lambda plan, rows: batch.advance(plan, *rows))
    return local(plan, (runs, until))


def report(plan: Plan, runs: Run) -> Report:
    def one(plan: Plan, _: None, run: Run) -> tuple[Array, Array]:
        return loop.STEP.is_due(plan, run), loop.next_stage(plan, run)

    going, stages = each(plan, one, None, runs)
    found = Report(
        going=jnp.sum(going, dtype=jnp.int32),
        stage=jnp.min(jnp.where(stages == STAY, MAX_COUNT, stages)),
        best_value=jnp.min(runs.state.best_value),
        evals=jnp.sum(runs.state.evals.astype(float)),
    )
    return devices.gathered(plan.mesh, found)


def enter(plan: Plan, runs: Run, stage: int) -> Run:
    """Give parked runs the form of `stage`, and restart those that wait for it."""
    return each(plan, lambda plan, _, run: loop.enter(plan, run, stage), None, runs)


def close_runs(plan: Plan, runs: Run, cut_short: Array) -> Result:
    """Evaluate the final estimates if they need it, and conclude."""
    if plan.closes and runs.tally is None:
        runs = _repeat(loop.ESTIMATE, plan, loop.with_tally(runs))
    return each(plan, lambda plan, status, run: conclude(plan, run, status), cut_short, runs)


def whole(plan: Plan, block: Block) -> Result:
    """The block's runs from start to end, with no help from the host."""
    runs = open_runs(plan, block)
    if isinstance(plan.optimizer, Staged):
        runs = _through_stages(plan, plan.optimizer, runs)
    elif plan.may_stray:
        runs = lax.while_loop(
            functools.partial(_unfinished, plan),
            lambda runs: advance(plan, enter(plan, runs, 0), plan.max_steps),
            runs,
        )
    else:
        runs = advance(plan, runs, plan.max_steps)
    return close_runs(plan, runs, jnp.int32(int(Status.BUDGET)))


def _unfinished(plan: Plan, runs: Run) -> Array:
    found = report(plan, runs)
    return (found.going > 0) | (found.stage < MAX_COUNT)


def _through_stages(plan: Plan, optimizer: Staged, runs: Run) -> Run:
    space = jax.tree.map(lambda a: a if plan.single else a[0], runs.state.space)

    def one_pass(runs: Run) -> Run:
        # A stage that no run waits for takes no step.
        for stage in range(len(optimizer.stages(space))):
            runs = loop.park(advance(plan, enter(plan, runs, stage), plan.max_steps))
        return runs

    def waiting(runs: Run) -> Array:
        return jnp.any(
            each(plan, lambda plan, _, run: loop.next_stage(plan, run), None, runs) != STAY
        )

    # The first run also goes through the loop, so that its stage compiles only once.
    runs = runs.replace(state=runs.state.replace(method=rewound(runs.state.method)))
    return lax.while_loop(waiting, one_pass, runs)


def _repeat(errand: Errand, plan: Plan, runs: Run) -> Run:
    """Do an errand that evaluates one point, for as long as it is due."""

    def one(plan: Plan, _: None, run: Run) -> Run:
        # The large parts of a run stay out of the loop, which would copy them.
        method, rows = run.state.method, run.history
        run = lax.while_loop(
            functools.partial(errand.is_due, plan),
            functools.partial(loop.perform, errand, plan),
            run.replace(state=run.state.replace(method=None), history=None),
        )
        return run.replace(state=run.state.replace(method=method), history=rows)

    return each(plan, one, None, runs)
