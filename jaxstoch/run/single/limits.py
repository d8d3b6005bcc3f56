"""The stopping rules that the user sets: `max_evals`, `max_steps` and `target`."""

from jax import Array

from jaxstoch.core.evaluations import infeasibility
from jaxstoch.core.status import Status, has
from jaxstoch.run.single.config import RunConfig
from jaxstoch.run.single.state import Run


def allow_step(config: RunConfig, run: Run, batch: Array | int) -> Array:
    """Whether the run is to take another step, of `batch` evaluations."""
    running = has(run.state.status, Status.RUNNING) & (run.state.steps < config.max_steps)
    return running & allow_evaluations(config, run, batch)


def allow_evaluations(config: RunConfig, run: Run, count: Array | int) -> Array:
    """Whether `count` more fit in the budget, and are needed for the target."""
    affordable = run.state.evals <= config.max_evals - config.final_evals - count
    return affordable & ~reached_target(config, run)


def reached_target(config: RunConfig, run: Run) -> Array:
    state = run.state
    reached = (state.best_value if run.level is None else run.level) <= config.target
    if state.best_violation is None:
        return reached
    return reached & (infeasibility(state.best_value, state.best_violation) == 0)
