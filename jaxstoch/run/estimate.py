"""The evaluation of a run's final estimate, and the choice between that and its best point."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.averages import RunningMoments
from jaxstoch.core.evaluations import Evaluations, beats
from jaxstoch.core.pytree import select
from jaxstoch.core.state import record, tie_margin
from jaxstoch.run.config import RunConfig
from jaxstoch.run.state import EvaluationPhase, Run


class Estimate(NamedTuple):
    """The workspace of `FINAL`."""

    values: RunningMoments
    violation: Array


def answer(config: RunConfig, run: Run) -> tuple[Array, Array, Array | None]:
    """The point to return after `FINAL`, its value and its violation."""
    state = run.state
    best = state.best_x, state.best_value, state.best_violation
    if state.archive:
        return best  # `fronts.with_front` puts a balanced point in its place.
    if not (config.noisy or config.constraints):
        return _with_ties_decided(config, run)
    values, violation = run.workspace
    final = state.x, values.mean, violation if config.constraints else None
    trusted = (values.draws > 0) & (state.best_value < np.inf)
    if config.noisy and not config.objective.stochastic:
        # The optimizer expects noise, but the objective may have none.
        trusted &= (values.squares > 0) | (config.constraints is not None)
    if (duals := config.optimizer.duals(state.method)) is not None:
        # The lowest feasible point is one that uses up the tolerance. Within what that can gain,
        # the estimate is the more accurate.
        gain = duals.slack(state.best_violation)
        gain += np.inf if config.noisy else 8 * state.space.eps * jnp.abs(state.best_value)
        trusted &= ~beats(state.best_value, state.best_violation, values.mean - gain, final[2])
    return select(trusted, final, best)


def _with_ties_decided(config: RunConfig, run: Run) -> tuple[Array, Array, None]:
    """The best point, or the iterate if their values tie: slopes tell more than values there."""
    state, optimizer = run.state, config.optimizer
    best, iterate = (state.best_x, state.best_value), optimizer.iterate(state.method)
    if optimizer.smooth and config.evaluates_estimate:
        values = run.workspace.values
        iterate = state.x, jnp.where(values.draws > 0, values.mean, np.inf)
    if iterate is None:
        return *best, None
    x, value = iterate
    ties = value - state.best_value <= tie_margin(state, x, value)
    keeps_target = (value <= config.target) | ~(state.best_value <= config.target)
    return *select(ties & keeps_target, iterate, best), None


def _workspace(config: RunConfig, run: Run) -> Estimate:
    zero = jnp.zeros_like(run.state.best_value)
    return Estimate(RunningMoments(jnp.zeros_like(run.state.evals), zero, zero), zero)


def _is_due(config: RunConfig, run: Run) -> Array:
    allowed = run.workspace.values.draws < config.final_evals
    if not config.noisy:
        allowed &= jnp.any(run.state.x != run.state.best_x)  # The best point's value is known.
    return allowed & (run.state.evals < config.hard_cap) & (run.state.steps > 0)


def _ask(config: RunConfig, run: Run) -> tuple[Array, Array, None]:
    return run.key_for(-2 - run.workspace.values.draws), run.state.x[None], None


def _tell(config: RunConfig, run: Run, _: None, told: Evaluations, due: Array) -> Run:
    values, violation = run.workspace
    violation = violation if told.violations is None else told.violations[0]
    workspace = Estimate(values.add(told.values[0]), violation)
    return run.replace(state=record(run.state, told), workspace=workspace)


FINAL = EvaluationPhase(_is_due, _ask, _tell, _workspace, repeats=lambda config: config.noisy)
