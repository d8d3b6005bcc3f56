"""The choice of a step length along a line, one trial at a time.

This is the strong-Wolfe search of Nocedal and Wright 2006, "Numerical Optimization", algorithms
3.5 and 3.6, with the interpolation of Moré and Thuente 1994. All of it is scalar arithmetic.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxstoch.core.pytree import branch, select

_PATIENCE = 8
"""The number of zoom trials after which sufficient decrease alone is accepted, because at a kink
the curvature condition cannot be met."""


class Trial(NamedTuple):
    """A point on the line."""

    length: Array
    value_change: Array
    """The value there less that at the origin; inf if it, or its gradient, is not finite."""
    slope: Array


class LineSearch(NamedTuple):
    """An acceptable length lies between `low` and `high`."""

    length: Array
    """The length to try next."""
    slope: Array
    """The slope at the origin, which is negative."""
    breakpoint_length: Array
    """The length at which the line meets a bound, and bends to follow it."""
    low: Trial
    high: Trial
    """Its length is inf until a trial has gone too far."""
    trials: Array
    """The number of trials since a minimum was bracketed."""


def begin(length: Array, slope: Array, breakpoint_length: Array) -> LineSearch:
    """A search that will try `length` first."""
    zero, inf = jnp.zeros_like(length), jnp.full_like(length, np.inf)
    low, high = Trial(zero, zero, slope), Trial(inf, inf, zero)
    return LineSearch(length, slope, breakpoint_length, low, high, jnp.zeros((), jnp.int32))


def backtrack(
    search: LineSearch, trial: Trial, decreased: Array, shrink: ArrayLike
) -> tuple[LineSearch, Array]:
    """Armijo backtracking. Return the updated search, and whether to accept `trial`."""
    length = trial.length * shrink
    return search._replace(length=length, high=trial, trials=search.trials + 1), decreased


def strong_wolfe(
    search: LineSearch, trial: Trial, decreased: Array, curvature: ArrayLike
) -> tuple[LineSearch, Array]:
    """One step of bracketing or zoom. Return the updated search, and whether to accept `trial`.

    Args:
        search: The search so far.
        trial: What was found at `search.length`.
        decreased: Whether it meets Armijo's condition.
        curvature: The constant c₂ of the curvature condition.
    """
    allowed = -search.slope * curvature
    steep, past_breakpoint = trial.slope < -allowed, trial.length >= search.breakpoint_length
    curvature_met = ~steep & (trial.slope <= allowed)
    # Past a bound the minimum may be a kink, so only a steep slope is reason to go on.
    acceptable = (
        curvature_met
        | (past_breakpoint & (~steep | (search.trials > 0)))
        | (search.trials >= _PATIENCE)
    )

    too_far = ~decreased | (trial.value_change > search.low.value_change) | (trial.slope > 0)
    low, high = branch(too_far, lambda: (search.low, trial), lambda: (trial, search.high))
    bracketed = high.length < np.inf
    trials = search.trials + bracketed.astype(jnp.int32)

    near, far = select(bracketed, low, search.low), select(bracketed, high, trial)
    cubic, parabola = _minimizers(near, far)
    extrapolated = jnp.where(cubic > 1, jnp.clip(cubic, 1.1, 100), 5)
    # A cubic shrinks too slowly from a far end that is very high.
    interpolated = jnp.where(
        (far.value_change > near.value_change) & (parabola < cubic), (cubic + parabola) / 2, cubic
    )
    interpolated = jnp.where((interpolated >= 0) & (far.value_change < np.inf), interpolated, 0.25)
    interpolated = jnp.minimum(
        jnp.where(too_far, interpolated.clip(1e-3), interpolated.clip(0.1)), 0.9
    )
    length = near.length + jnp.where(bracketed, interpolated, extrapolated) * (
        far.length - near.length
    )

    # Landing on the bound makes it active; stopping just short of it would jam the next search.
    straddles = (
        bracketed
        & (low.length < search.breakpoint_length)
        & (search.breakpoint_length < high.length)
    )
    length = jnp.where(
        straddles & ((trials > 2) | (length < search.breakpoint_length)),
        search.breakpoint_length,
        length,
    )
    length = jnp.where((trials >= _PATIENCE) & (low.length > 0), low.length, length)
    return LineSearch(
        length, search.slope, search.breakpoint_length, low, high, trials
    ), decreased & acceptable


def _minimizers(near: Trial, far: Trial) -> tuple[Array, Array]:
    """The minimizers of the interpolating cubic and parabola, with `near` at 0 and `far` at 1.

    The cubic's is NaN or negative if it has none ahead.
    """
    chord = (far.value_change - near.value_change) / (far.length - near.length)
    size = jnp.maximum(jnp.abs(chord), jnp.maximum(jnp.abs(near.slope), jnp.abs(far.slope)))
    first, last, chord = near.slope / size, far.slope / size, chord / size  # Squares stay finite.
    square, cube = 3 * chord - 2 * first - last, first + last - 2 * chord
    cubic = -first / (square + jnp.sqrt(square * square - 3 * cube * first))
    return cubic, first / (2 * (first - chord))
