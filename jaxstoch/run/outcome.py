"""The result of a run that has ended. Its final status is decided here."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.evaluations import infeasibility
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.status import Doubt, Status, first_of, has
from jaxstoch.run import approach, checking, estimate, history, noise, restarting
from jaxstoch.run.config import RunConfig
from jaxstoch.run.result import Result
from jaxstoch.run.state import Run


def conclude(config: RunConfig, run: Run, interrupted: Array) -> Result:
    """The result of a parked run, after its `FINAL` phase."""
    state = run.state
    x, value, violation = estimate.answer(config, run)

    verdict = jnp.where(interrupted, state.status, restarting.verdict(config, run))
    verdict, doubt = checking.judge(config, run, verdict)
    if config.noisy and config.evaluates_estimate:
        verdict = noise.judge(config, run, run.workspace.values, value, verdict)
    hit, running = value <= config.target, has(verdict, Status.RUNNING)
    status = first_of(
        (running & interrupted & ~hit, Status.INTERRUPTED),
        (value == np.inf, Status.NO_FINITE_VALUE),
        (violation is not None and infeasibility(value, violation) > 0, Status.INFEASIBLE),
        (value == -np.inf, Status.DIVERGED),
        (hit, Status.TARGET),
        (running, Status.BUDGET),
        (has(verdict, Status.NO_FINITE_VALUE), Status.STALLED),
        (True, verdict),
    )
    if config.optimizer.derivatives and (iterate := config.optimizer.iterate(state.method)):
        # A point whose slopes are not finite never becomes the iterate.
        doubt = jnp.where(iterate[1] == np.inf, np.array([Doubt.NO_SLOPE, -1], np.int32), doubt)
    duals = config.optimizer.duals(state.method)
    return Result(
        x=x,
        value=value,
        status=status,
        state=approach.for_warm_start(config, run),
        start_x=run.start_x,
        start_value=run.start_value,
        doubt=doubt,
        history=run.history and history.in_order(run.history, state),
        multipliers=config.constraints.by_kind(duals.multipliers)
        if config.constraints and duals
        else None,
        violation=violation,
        phases=restarting.stage_names(config, run),
        settings=tuple(name for name in ("sigma", "population") if _has(config.optimizer, name)),
    )


def _has(optimizer: Optimizer, setting: str) -> bool:
    """Whether the user can give `setting` to `optimizer`, or to one that it holds."""
    given = {field.name: getattr(optimizer, field.name) for field in dataclasses.fields(optimizer)}
    held = (value for value in given.values() if isinstance(value, Optimizer))
    return setting in given or any(_has(inner, setting) for inner in held)
