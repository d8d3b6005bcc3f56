"""Moves a run between the stages of a restart schedule. Any other optimizer has one stage."""

import jax.numpy as jnp
from jax import Array

from jaxstoch.core.status import Status, has
from jaxstoch.restarts.schedule import STAY
from jaxstoch.run import limits
from jaxstoch.run.config import RunConfig
from jaxstoch.run.state import Run


def current_batch(config: RunConfig, run: Run) -> tuple[int, Array | bool]:
    """The evaluations of the run's next step, and whether the stage now compiled can take it."""
    if not config.schedule:
        return config.batch, True
    method, space = run.state.method, run.state.space
    in_stage = (method.next_stage == STAY) & (method.current.stage == method.stage)
    return config.schedule.current_stage(method, space).batch(space.n), in_stage


def waits_for(config: RunConfig, run: Run, stage: int) -> Array:
    """Whether the run is to enter `stage` next."""
    space = run.state.space
    batch = config.optimizer.stages(space)[stage].batch(space.n)
    return (run.state.method.next_stage == stage) & limits.allow_step(config, run, batch)


def enter(config: RunConfig, run: Run, stage: int) -> Run:
    """Give a parked run the form of `stage`, and restart it if it waits for that stage."""
    assert config.schedule
    return run.with_state(method=config.schedule.enter(run.state.method, run.state.space, stage))


def park(config: RunConfig, run: Run) -> Run:
    """The run without the state of its current stage, and so of one shape in all stages."""
    return run.with_state(method=run.state.method.parked()) if config.schedule else run


def lightened(config: RunConfig, run: Run) -> Run:
    """The run without the large parts that only steps use: the algorithm's state, the history."""
    run = park(config, run) if config.schedule else run.with_state(method=None)
    return run.replace(history=None)


def restored(config: RunConfig, light: Run, before: Run) -> Run:
    """The inverse of `lightened`, for a run that has taken no step since it was `before`."""
    method = before.state.method
    if config.schedule:
        method = light.state.method.replace(inner=method.inner, stage=method.stage)
    return light.replace(history=before.history).with_state(method=method)


def rewind(config: RunConfig, run: Run) -> Run:
    """A run that has just started, parked and waiting to enter its first stage."""
    return run.with_state(method=run.state.method.rewound()) if config.schedule else run


def verdict(config: RunConfig, run: Run) -> Array:
    """The optimizer's verdict, on a run that can take no more steps.

    Restarts never end by themselves. If the user set no limit, the verdict is that of the best run.
    """
    status = run.state.status
    if not config.schedule:
        return status
    spoken_for = has(status, Status.RUNNING) & ~config.limited
    return jnp.where(spoken_for, run.state.method.incumbent.verdict, status)


def stage_names(config: RunConfig, run: Run) -> tuple[str, ...]:
    """The words for each stage in `Result.message`."""
    schedule, space = config.schedule, run.state.space
    count = len(schedule.stages(space)) if schedule else 0
    return tuple(schedule.describe(stage, space) for stage in range(count) if schedule)
