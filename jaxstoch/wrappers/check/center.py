"""The point that is examined, and the function by which others are compared with it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.evaluations import Duals, Evaluations, beats
from jaxstoch.core.state import State
from jaxstoch.problem.space import Space
from jaxstoch.run.config import RunConfig
from jaxstoch.run.state import Run
from jaxstoch.wrappers.check.significance import Thresholds, length_to, near_zero
from jaxstoch.wrappers.lagrangian import merits


class Center(NamedTuple):
    """With constraints, values are those of the run's augmented Lagrangian."""

    x: Array
    value: Array
    duals: Duals | None
    noise: Array
    negligible: Array
    """For each coordinate that stands for zero, the move that does not count; else 0."""
    lowest_x: Array
    """Where the run is to go on from, if a way down is found."""
    lowest: Array

    @classmethod
    def at(cls, x: Array, config: RunConfig, run: Run) -> "Center":
        inf = jnp.full((), np.inf, x.dtype)
        duals = config.optimizer.duals(run.state.method)
        return cls(x, inf, duals, jnp.zeros_like(inf), near_zero(x, run.state.space), x, inf)

    def merits(self, told: Evaluations, space: Space) -> Evaluations:
        return told if self.duals is None else merits(self.duals, told, space)

    def thresholds(self, direction: Array, run: Run) -> Thresholds:
        space = run.state.space
        fall = jnp.nan_to_num(jnp.abs(run.start_value - self.value), nan=np.inf, posinf=np.inf)
        accuracy = space.eps**0.4
        shortest = length_to(8 * space.eps * jnp.abs(self.x), direction)
        short = length_to(accuracy * jnp.abs(self.x) + self.negligible, direction)
        return Thresholds(self.noise, accuracy * fall, shortest, short)

    def is_beaten(self, value: Array, violation: Array | None, state: State) -> Array:
        """Whether the run's best point beats the center, where the objective is `value`."""
        margin = self.duals.slack + 8 * state.space.eps * jnp.abs(value) if self.duals else 0
        return beats(state.best_value, state.best_violation, value - margin, violation)

    def noting(self, x: Array, value: Array) -> "Center":
        lowest_x = jnp.where(value < self.lowest, x, self.lowest_x)
        return self._replace(lowest_x=lowest_x, lowest=jnp.minimum(value, self.lowest))


def key_of_probes(run: Run) -> Array:
    """One key for all, so that a stochastic objective is examined as one function."""
    return run.key_for(-(2**30))
