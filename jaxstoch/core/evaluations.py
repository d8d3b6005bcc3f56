"""A batch of evaluated points, and which of two points is the better."""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.arrays import xlax, xp
from jaxstoch.core.xla import no_inline

if TYPE_CHECKING:
    from jaxstoch.core.tolerance import Tolerance
    from jaxstoch.problem.penalties import Penalty


class Evaluations(NamedTuple):
    """A batch of flat points, and what the objective returned at them."""

    points: Array
    """For a `SeededOptimizer` perhaps a `SeededPopulation`, of which only single rows are read."""
    values: Array
    """NaN has become +inf by the time an algorithm sees these. With several objectives, it sees the
    first here, and inf if any has failed."""
    grads: Array | None = None
    hessians: Array | None = None
    constraints: tuple[Array, ...] | None = None
    """The constraints' values, equalities first, then as many derivatives as the objective has."""
    violations: Array | None = None
    residuals: tuple[Array, ...] | None = None
    """For a method that `needs_residuals`: `(batch, m)` of them, then with `grads` their Jacobians
    `(batch, m, n)`. They may be rotated, differently in each batch, and may hold NaN."""
    differenced: bool | None = None
    """True if the derivatives are finite differences, and so no better than the values."""
    objectives: Array | None = None
    """With several objectives, a column for each. A point that has failed has inf in all."""
    penalty: "Penalty | None" = None
    """For a `proximal` method: the part of `values` that `grads` leave out."""
    tolerance: "Tolerance | None" = None
    """For a method that `heeds_tolerance`, if the user gave one."""

    @property
    def columns(self) -> Array:
        """A column for each objective, also if there is just one."""
        return self.values[..., None] if self.objectives is None else self.objectives


class Duals(NamedTuple):
    """The λ and ρ of an augmented Lagrangian f + λ·c + ½ρc², one of each for every constraint."""

    multipliers: Array
    penalties: Array

    def slack(self, violation: Array | None) -> Array:
        """What a point with that violation can gain by using up the tolerance of the constraints.

        The penalty term matters for constraints in tiny units, which even a far point meets within
        the tolerance.
        """
        tolerance = feasibility_tolerance(self.multipliers.dtype)
        missed = 0 if violation is None else jnp.minimum(violation, tolerance)
        penalty = jnp.min(self.penalties) * missed * missed
        return 2 * tolerance * jnp.sum(jnp.abs(self.multipliers)) + penalty


def nan_to_inf(told: Evaluations) -> Evaluations:
    """Make NaN rank last. Values with a column for each objective become the `objectives`."""
    told = told._replace(values=_nan_to_inf(told.values))
    return as_objectives(told) if told.values.ndim == 2 else told


def as_objectives(told: Evaluations) -> Evaluations:
    """Move values with a last axis over the objectives to `objectives`, and keep the first."""
    columns = xp.where(xp.all(told.values < np.inf, axis=-1, keepdims=True), told.values, np.inf)
    first = xp.where(xp.any(columns == -np.inf, axis=-1), -np.inf, columns[..., 0])
    return told._replace(values=first, objectives=columns)


# Not inlined, so that the objective is computed once. Copied into each user of its values, it may
# round differently in each, and a point then looks better than itself.
_nan_to_inf = no_inline(lambda values: jnp.where(jnp.isnan(values), np.inf, values))


def feasibility_tolerance(dtype: np.dtype) -> float:
    """How far a constraint may be missed, in its own units, by a point that counts as feasible."""
    return 1e-7 if dtype == np.float64 else 1e-4


def tolerances(magnitudes: Array) -> Array:
    """How far constraints of these magnitudes may be missed by a run that claims convergence.

    In tiny units every point counts as feasible, so there the tolerance is relative.
    """
    return feasibility_tolerance(magnitudes.dtype) * jnp.minimum(4 * magnitudes, 1)


def violations_of(constraints: Array) -> Array | None:
    """The largest positive entry of each row; `None` if there are no constraints."""
    if not constraints.shape[-1]:
        return None
    return xp.max(xp.where(xp.isnan(constraints), np.inf, constraints), axis=-1, initial=0)


def infeasibility(value: Array, violation: Array) -> Array:
    """What decides between points before their values do: zero for any that is feasible."""
    violation = xp.where(violation > feasibility_tolerance(value.dtype), violation, 0)
    return xp.where(value < np.inf, violation, np.inf)


def beats(
    value: Array, violation: Array | None, other: Array, its_violation: Array | None
) -> Array:
    """Whether one point is better than another: more nearly feasible, or else lower."""
    if violation is None or its_violation is None:
        return value < other
    own, its = infeasibility(value, violation), infeasibility(other, its_violation)
    return (own < its) | ((own == its) & (value < other))


def index_of_best(values: Array, violations: Array | None) -> Array:
    """The first of the points that no other `beats`."""
    if violations is not None:
        missed = infeasibility(values, violations)
        values = xp.where(missed == xp.min(missed), values, np.inf)
    index = xlax.iota(xp.int32, len(values))
    return xp.min(xp.where(values == xp.min(values), index, len(values) - 1))


def best_of(told: Evaluations) -> tuple[Array, Array, Array | None]:
    """The best point of a batch, its value and its violation."""
    index = index_of_best(told.values, told.violations)
    if told.violations is None:
        return told.points[index], jnp.min(told.values), None
    return told.points[index], told.values[index], told.violations[index]
