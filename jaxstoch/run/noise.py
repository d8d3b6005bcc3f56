"""What a run does about a stochastic objective, where no single value can be trusted."""

import jax.numpy as jnp
from jax import Array

from jaxstoch.core.averages import RunningMoments, smoothed_median
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.status import Status, first_of, has
from jaxstoch.run.config import RunConfig
from jaxstoch.run.limits import reached_target
from jaxstoch.run.state import Run

_MEMORY = 32
"""About how many noisy values must average below the target."""


def track_level(level: Array | None, told: Evaluations) -> Array | None:
    """`Run.level` after a step."""
    if level is None:
        return None
    return smoothed_median(level, told.values, len(told.values) / _MEMORY)


def judge(
    config: RunConfig, run: Run, final: RunningMoments, value: Array, verdict: Array
) -> Array:
    """What remains of `verdict`, given fresh evaluations of the estimate and the reported value."""
    noise, eps, on_target = final.deviation, run.state.space.eps, reached_target(config, run)
    error = noise / jnp.sqrt(final.draws.astype(value.dtype))
    # Steps also shrink under random selection. Only noise that has died away, as noise that is a
    # share of the value does, leaves convergence believable.
    fall = jnp.nan_to_num(jnp.abs(run.start_value - value), posinf=0)
    quiet = (noise <= 8 * eps * jnp.abs(value) + min(eps, 1e-11) * fall) & (final.draws > 1)
    deceived = has(verdict, Status.CONVERGED) & ~(quiet | config.objective.shared_key)
    return first_of(
        (on_target & (value - 2 * error <= config.target), Status.TARGET),
        (deceived | on_target, Status.STALLED),
        (True, verdict),
    )
