"""One turn of a run's loop: ask, evaluate, tell."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxstoch.core import sampling, warm_starts
from jaxstoch.core.evaluations import Evaluations, nan_to_inf
from jaxstoch.core.state import State, record
from jaxstoch.core.status import Status, has
from jaxstoch.core.stepping import steps
from jaxstoch.problem.bounds import Bounds
from jaxstoch.problem.evaluate import evaluate
from jaxstoch.problem.objective import held_by
from jaxstoch.problem.projection import projected
from jaxstoch.run import approach, checking, history, limits, noise, restarting
from jaxstoch.run.config import RunConfig
from jaxstoch.run.devices import evaluate_across
from jaxstoch.run.state import EvaluationPhase, Run


def new_run(
    config: RunConfig, key: Array, x: Array, bounds: Bounds, earlier: State | None = None
) -> Run:
    """A run that has evaluated nothing."""
    init_key, loop_key = sampling.split(key)
    sizes = config.constraints.sizes if config.constraints else None
    known: dict[str, Any] = {"noisy": config.noisy, "constraints": sizes, "budget": config.budget}
    known["least_squares"] = config.objective.is_least_squares
    known["objectives"] = config.objective.objectives
    state = steps.begin(config.optimizer, init_key, x, bounds, **known)
    if earlier is not None:
        state = warm_starts.continued(config.optimizer, init_key, earlier, state, bounds)
    return Run(
        key=jax.random.key_data(loop_key),
        state=state,
        history=history.begin(config, state),
        start_x=state.x,
        start_value=state.best_value,
        level=state.best_value if config.noisy else None,
        verification=checking.begin(state),
        approach=approach.begin(config, state, earlier),
    )


def perform(phase: EvaluationPhase, config: RunConfig, run: Run, due: Array) -> Run:
    """Ask, evaluate and tell once, with an objective that JAX calls."""
    key, points, draft = phase.ask(config, run)
    layout = run.state.space.layout
    if config.objective.host:
        due &= phase.is_due(config, run)  # Under `vmap`, a loop goes on for runs that have ended.
    residuals = phase.is_step and steps.needs_residuals(config.optimizer, run.state)
    mesh, derivatives = config.mesh if phase.is_step else None, phase.derivatives(config)
    needs = layout, derivatives, due, residuals
    if phase.is_step and config.optimizer.proximal:  # Its one point needs no mesh.
        told = evaluate(config.objective, key, points, *needs, proximal=True)
    else:
        told = evaluate_across(mesh, config.objective, key, points, *needs)
    if config.objective.host:
        # JAX drops a callback whose value is unused. This keeps every call that is counted.
        skipped = ~due & (told.values.ravel()[0] == 0)
        run = run.with_state(evals=run.state.evals - skipped.astype(jnp.int32) * len(points))
    return tell(phase, config, run, draft, told, due)


def tell(
    phase: EvaluationPhase, config: RunConfig, run: Run, draft: Any, told: Evaluations, due: Array
) -> Run:
    """What follows the evaluation of the objective."""
    if config.constraints:
        told = config.constraints.add_to(told, run.state.space.layout, due)
    return phase.tell(config, run, draft, nan_to_inf(told), due)


def _start_is_due(config: RunConfig, run: Run) -> Array:
    return (run.state.evals == 0) & ~has(run.state.status, Status.INTERRUPTED)


def _ask_start(config: RunConfig, run: Run) -> tuple[Array, Array, None]:
    return run.key_for(-1), run.state.x[None], None


def _tell_start(config: RunConfig, run: Run, _: None, told: Evaluations, due: Array) -> Run:
    return run.replace(state=record(run.state, told), start_value=told.values[0])


def _step_is_due(config: RunConfig, run: Run) -> Array:
    batch, in_stage = restarting.current_batch(config, run)
    return in_stage & limits.allow_step(config, run, batch)


def _ask_step(config: RunConfig, run: Run) -> tuple[Array, Array, Any]:
    key = run.key_for(run.state.steps)
    space = run.state.space.replace(held=held_by(config.objective))
    given = config.objective, config.optimizer, key, run.state.method, space, config.mesh
    points, draft = steps.propose_for(*given)
    return key, projected(points, config.constraints, space), draft


def _tell_step(config: RunConfig, run: Run, draft: Any, told: Evaluations, due: Array) -> Run:
    if config.optimizer.heeds_tolerance:
        told = told._replace(tolerance=approach.sought(config, run))
    state = steps.update(config.optimizer, run.state, draft, told)
    if config.check:
        certified = config.optimizer.is_certified(state.method)
        run = run.replace(verification=checking.reopened(run.verification, certified))
    if not config.evaluates_start:
        first = run.state.steps == 0
        run = run.replace(start_value=jnp.where(first, told.values[0], run.start_value))
    run = run.replace(
        state=state,
        history=history.record(config, run.history, state, told, due),
        level=noise.track_level(run.level, told),
    )
    return approach.after_step(config, run, told)


START = EvaluationPhase(_start_is_due, _ask_start, _tell_start, repeats=lambda config: False)
STEP = EvaluationPhase(
    _step_is_due,
    _ask_step,
    _tell_step,
    derivatives=lambda config: config.optimizer.derivatives,
    is_step=True,
)
