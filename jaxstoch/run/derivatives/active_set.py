"""Finds which bounds and constraints hold a solution in place, and their multipliers.

A solution is inexact: it may lie just off an active bound, or close to an inactive one. So
distance alone cannot decide. A bound or a constraint is active if the force on it, its multiplier,
would carry the point across the gap. That is the test of the primal-dual active set method
(Hintermüller, Ito and Kunisch 2002), here in the units of `scaling.units`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core.linalg import matmul
from jaxstoch.run.derivatives.elimination import generalized_inverse, times
from jaxstoch.run.derivatives.problem import Expansion, Problem, as_matrix
from jaxstoch.run.derivatives.scaling import normalized

_SPARE = 8
"""Of many inequalities, this many more than there are coordinates may be active."""
_ROUNDS = 10


class ActiveSet(NamedTuple):
    at_lower: Array
    at_upper: Array
    free: Array
    """The continuous coordinates that are at neither."""
    binding: Array
    """For each of `Linearization.rows`, whether it is active."""


class Linearization(NamedTuple):
    """A problem to first order at a run's point."""

    x: Array
    size: Array
    """The typical size of each coordinate."""
    value: Array
    gradient: Array
    rows: Array
    """The numbers of the constraints that may be active, equalities first. The fields below are
    for these rows alone."""
    constraints: Array
    jacobian: Array
    multipliers: Array
    """The optimizer's, which are only a first guess."""


def linearize(
    problem: Problem, x: Array, size: Array, multipliers: Array, lagrangian: Expansion
) -> Linearization:
    """The problem at `x`, from an expansion of its `lagrangian` with these `multipliers`."""
    value, gradient = lagrangian.value, lagrangian.gradient
    values, pull_back = jax.vjp(problem.constraint_values, x)
    count = len(values)
    jacobian = jnp.zeros((0, len(x)), x.dtype)
    if count:
        jacobian = as_matrix(lambda row: pull_back(row)[0], count, x.dtype)
        gradient -= times(jacobian.T, multipliers)
        jacobian = jnp.where(problem.continuous[None], jacobian, 0)
    rows = candidates(values, jacobian, size, problem.sizes[0])
    of_rows = values[rows], jacobian[rows], multipliers[rows]
    return Linearization(x, size, value, gradient, rows, *of_rows)


def candidates(values: Array, jacobian: Array, size: Array, equalities: int) -> Array:
    """The numbers of the constraints that may be active: of many inequalities, the nearest."""
    rows, most = lax.iota(jnp.int32, len(values)), equalities + len(size) + _SPARE
    if len(values) <= most:
        return rows
    nearness = values * normalized(jacobian * size[None])[1]
    return lax.top_k(jnp.where(rows < equalities, np.inf, nearness), most)[1]


def identify(
    problem: Problem, at: Linearization, unit: Array, converged: Array
) -> tuple[ActiveSet, Array]:
    """The active set, and the multipliers of `at.rows` that best cancel the gradient with it."""
    continuous = problem.continuous
    jacobian, factors = normalized(at.jacobian * unit[None])
    gradient, gaps = at.gradient * unit, -at.constraints * factors
    equality = np.arange(len(gaps)) < problem.sizes[0]
    # A constraint on discrete leaves alone exerts no force.
    exerts = jnp.any(jacobian != 0, axis=1)
    reach = jnp.where(converged, 1e-3, 1e-2) * (at.size / unit)
    negligible = float(np.finfo(unit.dtype).eps) ** 0.75 * jnp.abs(at.value)

    def holds(force: Array, gap: Array, reach: Array) -> Array:
        # A force far from its bound belongs to a run that was cut short, or to a kink.
        return (force > gap) & ((gap <= reach) | (force * gap <= negligible))

    def forces(multipliers: Array) -> Array:
        return gradient + times(jacobian.T, multipliers)

    def choose(multipliers: Array, step: Array) -> ActiveSet:
        at_lower = at_upper = jnp.zeros(len(unit), bool)
        if problem.bounded:
            force, pinned = forces(multipliers), problem.lower == problem.upper
            at_upper = continuous & holds(-force, (problem.upper - at.x) / unit, reach)
            at_lower = continuous & holds(force, (at.x - problem.lower) / unit, reach)
            at_lower |= continuous & pinned & ~at_upper
        pull = multipliers + times(jacobian, step)
        binding = exerts & (equality | holds(pull, gaps, times(jnp.abs(jacobian), reach)))
        return ActiveSet(at_lower, at_upper, continuous & ~at_lower & ~at_upper, binding)

    def fit(active: ActiveSet, multipliers: Array) -> Array:
        """By least squares, as a correction, so that what it leaves open stays as it was."""
        multipliers = jnp.where(active.binding, multipliers, 0)
        rows, factors = normalized(
            jnp.where(active.binding[:, None] & active.free[None], jacobian, 0)
        )
        inverse = generalized_inverse(matmul(rows, rows.T))
        for _ in range(2):  # The second pass wins back what the normal equations lose.
            left = jnp.where(active.free, forces(multipliers), 0)
            multipliers -= factors * times(inverse, times(rows, left))
        return multipliers

    Round = tuple[Array, ActiveSet, Array, ActiveSet]

    def revise(carry: Round) -> Round:
        count, _, multipliers, active = carry
        multipliers = fit(active, multipliers)
        step = jnp.where(active.free, -forces(multipliers), 0)
        return count + 1, active, multipliers, choose(multipliers, step)

    def unsettled(carry: Round) -> Array:
        count, old, _, new = carry
        changed = jnp.any(jnp.concatenate(old) != jnp.concatenate(new))
        return (count == 0) | (changed & (count < _ROUNDS))

    multipliers = jnp.where(exerts, at.multipliers / factors, 0)
    active = choose(multipliers, jnp.zeros_like(unit))
    if len(gaps):
        first = jnp.int32(0), active, multipliers, active
        _, active, multipliers, _ = lax.while_loop(unsettled, revise, first)
    return active, multipliers * factors
