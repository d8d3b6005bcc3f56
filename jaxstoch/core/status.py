"""Why a run stopped."""

import enum

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike


class Status(enum.IntEnum):
    """The state of a run. Only `CONVERGED` and `TARGET` are success.

    Examples:
        >>> key, f = jax.random.key(0), js.functions.rosenbrock
        >>> result = js.minimize(key, f, jnp.zeros(2), js.CMAES(), max_steps=3)
        >>> js.Status(int(result.status)).name
        'BUDGET'
    """

    RUNNING = 0
    CONVERGED = 1
    TARGET = 2
    BUDGET = 3
    STALLED = 4
    DIVERGED = 5
    NO_FINITE_VALUE = 6
    INFEASIBLE = 7
    INTERRUPTED = 8


MESSAGES = {
    Status.RUNNING: "The run has not ended.",
    Status.CONVERGED: "Converged to a minimum, which may be a local one.",
    Status.TARGET: "Reached the target value.",
    Status.BUDGET: "Used up the budget. Raise the limit to go on.",
    Status.STALLED: (
        "Stopped making progress without converging: the objective may be flat, noisy or too "
        "ill-conditioned here. Try a larger sigma or population, a scale, or float64."
    ),
    Status.DIVERGED: (
        "The objective seems to have no minimum. Check its sign, or give lower and upper."
    ),
    Status.NO_FINITE_VALUE: (
        "The objective was NaN or inf at every point tried. Start where it is finite, or "
        "give lower and upper."
    ),
    Status.INFEASIBLE: (
        "Found no point that meets the constraints. Check that they can be met, scale them to "
        "about 1, or raise the budget."
    ),
    Status.INTERRUPTED: "Interrupted. This is the best point so far.",
}


def first_of(*rules: tuple[ArrayLike, ArrayLike]) -> jax.Array:
    """The status of the first `(condition, status)` that holds, else `RUNNING`."""
    status = jnp.zeros((), jnp.int32)
    for condition, outcome in reversed(rules):
        status = jnp.where(
            condition, np.int32(outcome) if isinstance(outcome, int) else outcome, status
        )
    return status


def has(status: jax.Array, *outcomes: Status) -> jax.Array:
    """Whether `status` is one of `outcomes`; unlike `==`, valid under strict dtype promotion."""
    found = status == int(outcomes[0])
    for outcome in outcomes[1:]:
        found |= status == int(outcome)
    return found
