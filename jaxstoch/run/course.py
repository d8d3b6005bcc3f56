"""The course of a run: what it may need, and in which order."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxstoch.core import xla
from jaxstoch.core.status import first_of
from jaxstoch.problem.space import Space
from jaxstoch.run import approach, checking, loop, restarting
from jaxstoch.run.checking import PROBE, SEARCH_KINK
from jaxstoch.run.config import RunConfig
from jaxstoch.run.estimate import FINAL
from jaxstoch.run.outcome import conclude
from jaxstoch.run.result import Result
from jaxstoch.run.state import EvaluationPhase, Run
from jaxstoch.run.turn import START, STEP


class Task(NamedTuple):
    """Something that a run may need. It changes nothing in a run for which it is not due."""

    is_due: Callable[[RunConfig, Run], Array]
    phase: EvaluationPhase | None
    restart: Callable[[RunConfig, Run], Run] | None = None
    """What the task does to the parked run, before any `phase`."""
    stage: int | None = None
    """The stage of a restart schedule that it enters."""


def tasks(config: RunConfig, space: Space) -> list[Task]:
    """The tasks that the call may need, in the order in which they come."""
    phases = [START, STEP] if config.evaluates_start else [STEP]
    found = [Task(phase.is_due, phase) for phase in phases]
    if config.schedule:
        # A warm start may lack the budget for its first stage, which it still has to enter.
        stages = config.stages or range(len(config.schedule.stages(space)))
        for stage in sorted({*stages, config.schedule.first_stage(space)}):
            waits = functools.partial(restarting.waits_for, stage=stage)
            found.append(Task(waits, STEP, functools.partial(restarting.enter, stage=stage), stage))
    if config.check:
        phases = [PROBE, SEARCH_KINK] if checking.searches_kinks(config, space) else [PROBE]
        phases = [approach.COMPARE, *phases] if approach.uses_slopes(config) else phases
        found += [Task(phase.is_due, phase) for phase in phases]
        found.append(Task(checking.can_resume, None, checking.resume))
    return found


def need(config: RunConfig, run: Run) -> Array:
    """The number of the first of `tasks` that is due; their count if the run has ended."""
    due = [task.is_due(config, run) for task in tasks(config, run.state.space)]
    return first_of(*((each, number) for number, each in enumerate(due)), (True, len(due)))


def finish(config: RunConfig, run: Run) -> Result:
    """Take a new run to its end, with no help from the host."""
    # Every stage is entered inside the loop, the first too, so that each compiles only once.
    space, run = run.state.space, restarting.rewind(config, run)
    listed = tasks(config, space)
    listed = [task for task in listed if task.restart or not config.schedule or task.phase != STEP]

    def one_pass(run: Run) -> Run:
        for task in listed:
            run = task.restart(config, run) if task.restart else run
            run = loop.advance(task.phase, config, run) if task.phase else run
            run = restarting.park(config, run).replace(workspace=None)
        return run

    def is_unfinished(run: Run) -> Array:
        return functools.reduce(jnp.logical_or, [task.is_due(config, run) for task in listed])

    def another_pass(run: Run) -> Run:
        # In separate kernels the loops of the phases compile in parallel, a third sooner.
        return one_pass(run.with_state(evals=xla.in_separate_kernels(run.state.evals)))

    restarts = any(task.restart for task in listed)
    run = lax.while_loop(is_unfinished, another_pass, run) if restarts else one_pass(run)
    return close(config, run, jnp.bool_(False))


def close(config: RunConfig, run: Run, interrupted: Array) -> Result:
    """Evaluate the final estimate of a parked run, unless the host has, and conclude."""
    if config.evaluates_estimate and run.workspace is None:
        run = loop.advance(FINAL, config, run)
    return conclude(config, run, interrupted)
