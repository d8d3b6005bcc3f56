"""The point that is examined, and the function by which others are compared with it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.evaluations import Duals, Evaluations, beats
from jaxstoch.core.state import State, tie_margin
from jaxstoch.core.tolerance import Tolerance, accuracy
from jaxstoch.problem.space import Space
from jaxstoch.wrappers.check.significance import Thresholds, length_to, near_zero
from jaxstoch.wrappers.lagrangian import merits


class Claim(NamedTuple):
    """What the check knows of the run whose convergence it examines."""

    state: State
    start_value: Array
    has_gradient: bool
    has_exact_slopes: bool
    """Whether the slopes of the objective and of any constraints can stand in for probes."""
    stochastic: bool
    follows_slopes: bool
    """Whether the run returns its estimate, where that ties with the best point."""
    tolerance: Tolerance | None = None

    @property
    def space(self) -> Space:
        return self.state.space


class Center(NamedTuple):
    """The point examined. With constraints, values are those of the run's augmented Lagrangian."""

    x: Array
    value: Array
    duals: Duals | None
    noise: Array
    large_gain: Array
    """A gain that counts however short the move: a share of the whole run's."""
    negligible: Array
    """For each coordinate that stands for zero, the move that does not count; else 0."""
    lowest_x: Array
    """Where the run is to go on from, if a way down is found."""
    lowest: Array
    allowed: Array | None = None
    """With a tolerance, the move of each coordinate that does not count, whatever it gains."""

    @classmethod
    def at(cls, x: Array, duals: Duals | None, claim: Claim) -> "Center":
        inf, space = jnp.full((), np.inf, x.dtype), claim.space
        # Half, as the errors along several lines add up.
        allowed = claim.tolerance and claim.tolerance.allowed(x, space) / 2
        return cls(x, inf, duals, jnp.zeros_like(inf), inf, near_zero(x, space), x, inf, allowed)

    def merits(self, told: Evaluations, space: Space) -> Evaluations:
        return told if self.duals is None else merits(self.duals, told, space)

    def evaluated(self, value: Array, claim: Claim) -> "Center":
        fall = jnp.nan_to_num(jnp.abs(claim.start_value - value), nan=np.inf, posinf=np.inf)
        return self._replace(value=value, lowest=value, large_gain=accuracy(claim.space) * fall)

    def thresholds(self, direction: Array, space: Space) -> Thresholds:
        shortest = length_to(8 * space.eps * jnp.abs(self.x), direction)
        if self.allowed is not None:
            short = length_to(self.allowed + self.negligible, direction)
            return Thresholds(self.noise, jnp.full_like(short, np.inf), shortest, short)
        short = length_to(accuracy(space) * jnp.abs(self.x) + self.negligible, direction)
        return Thresholds(self.noise, self.large_gain, shortest, short)

    def is_beaten(self, value: Array, violation: Array | None, claim: Claim) -> Array:
        """Whether the run's best point beats the center, where the objective is `value`."""
        state = claim.state
        margin = tie_margin(state, self.x, value) if claim.follows_slopes else 0
        if self.duals:
            margin = self.duals.slack(state.best_violation) + 8 * state.space.eps * jnp.abs(value)
        return beats(state.best_value, state.best_violation, value - margin, violation)

    def noting(self, x: Array, value: Array) -> "Center":
        lowest_x = jnp.where(value < self.lowest, x, self.lowest_x)
        return self._replace(lowest_x=lowest_x, lowest=jnp.minimum(value, self.lowest))
