"""The stopping rules that the user sets: `max_evals`, `max_steps` and `target`."""

from jax import Array

from jaxstoch.core.evaluations import infeasibility
from jaxstoch.core.status import Status, has
from jaxstoch.run.config import RunConfig
from jaxstoch.run.state import Run


def allow_step(config: RunConfig, run: Run, batch: Array | int) -> Array:
    """Whether the run is to take another step, of `batch` evaluations."""
    running = has(run.state.status, Status.RUNNING) & (run.state.steps < config.max_steps)
    affordable = run.state.evals <= config.max_evals - config.final_evals - batch
    return running & affordable & ~reached_target(config, run)


def allow_probes(config: RunConfig, run: Run, count: int) -> Array:
    """Whether the run may spend `count` evaluations on examining its answer."""
    affordable = run.state.evals <= config.hard_cap - config.final_evals - count
    return affordable & ~reached_target(config, run)


def reached_target(config: RunConfig, run: Run) -> Array:
    """Whether a feasible best value, or with noise the moving average, has met the target."""
    state = run.state
    reached = (state.best_value if run.level is None else run.level) <= config.target
    if state.best_violation is None:
        return reached
    return reached & (infeasibility(state.best_value, state.best_violation) == 0)
