"""Why a run stopped."""

import enum

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxstoch.core.arrays import xp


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
        "ill-conditioned here. Try {}, a scale, or float64."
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


class Doubt(enum.IntEnum):
    """Why a run has stalled. Most are what the check has against a claim of convergence."""

    NONE = 0
    UNEXAMINED = 1
    WAY_DOWN = 2
    PLATEAU = 3
    KINK = 4
    NOISE = 5
    NO_SLOPE = 6


DOUBTS = {
    Doubt.WAY_DOWN: (
        "The optimizer stopped where a check still found lower points. The objective may be noisy, "
        "or too ill-conditioned for this optimizer. Try CMAES, BFGS, a scale, or float64."
    ),
    Doubt.PLATEAU: (
        "The optimizer stopped on a plateau: the value does not change over a long move of {}, so "
        "a lower one may lie beyond. Look for a term that has saturated or is lost in rounding, "
        "and try another start, bounds, or float64."
    ),
    Doubt.NOISE: (
        "The optimizer stopped at a lucky value: the objective changes as much over the last "
        "digits of params as over long moves. If it is noisy, try UncertaintyHandling(CMAES())."
    ),
    Doubt.KINK: (
        "The optimizer stopped at a kink in {}, where a check could not rule out a way down. "
        "Try CMAES, or smooth the objective."
    ),
    Doubt.NO_SLOPE: (
        "The gradient was NaN or inf at every point tried, though the value was finite. Replace "
        "any NaN in the data before computing with it, start elsewhere, or use an optimizer that "
        "needs no gradient, such as the default."
    ),
}


def first_of(*rules: tuple[ArrayLike, ArrayLike]) -> jax.Array:
    """The status of the first `(condition, status)` that holds, else `RUNNING`."""
    status = xp.zeros((), xp.int32)
    for condition, outcome in reversed(rules):
        status = xp.where(
            condition, np.int32(outcome) if isinstance(outcome, int) else outcome, status
        )
    return status


def has(status: jax.Array, *outcomes: enum.IntEnum) -> jax.Array:
    """Whether `status` is one of `outcomes`; unlike `==`, valid under strict dtype promotion."""
    found = status == int(outcomes[0])
    for outcome in outcomes[1:]:
        found |= status == int(outcome)
    return found
