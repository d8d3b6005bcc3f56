"""Examines the point of one run: its active set, its KKT matrix, and whether it is stationary."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstoch.run.derivatives import active_set, scaling
from jaxstoch.run.derivatives.conditions import Conditions
from jaxstoch.run.derivatives.elimination import MOST_ROWS
from jaxstoch.run.derivatives.problem import Expansion, Problem, as_matrix
from jaxstoch.run.derivatives.systems import DenseSystem, MatrixFreeSystem, System


class Analysis(NamedTuple):
    conditions: Conditions
    z: Array
    """The point and its multipliers."""
    system: System
    holds: Array
    """Whether the conditions can be said to hold there."""


def analyze(problem: Problem, x: Array, size: Array, guess: Array, converged: Array) -> Analysis:
    """The conditions at `x`, and their linear system.

    Args:
        problem: Without derivatives, like the other arguments.
        x: The point that the run returned.
        size: The typical size of each coordinate.
        guess: The optimizer's multipliers.
        converged: If not, `x` is taken for the minimum as it is.
    """
    guess = jnp.where(jnp.isfinite(guess), guess, 0)
    first = Expansion.of(lambda x: problem.lagrangian(x, guess), x)
    at = active_set.linearize(problem, x, size, guess, first)
    dense = len(x) + len(at.rows) <= MOST_ROWS
    if dense:
        hessian = as_matrix(first.hessian_times, len(x), x.dtype)
        diagonal = jnp.diagonal(hessian)
    else:
        diagonal = scaling.estimate_diagonal(first.hessian_times, size)
    unit = scaling.units(diagonal, at.gradient, at.jacobian, size)
    active, multipliers = active_set.identify(problem, at, unit, converged)

    conditions, z = Conditions(problem, active, at.rows), jnp.concatenate([x, multipliers])
    used = active.binding[:, None] & active.free[None]
    jacobian, factors = scaling.normalized(jnp.where(used, at.jacobian * unit[None], 0))
    unknown, unit = conditions.unknown, jnp.concatenate([unit, factors])
    here = conditions.expand(z) if problem.constraints else first
    system: System
    if dense:
        if problem.constraints:
            hessian = as_matrix(here.hessian_times, len(z), x.dtype)[: len(x), : len(x)]
        system = DenseSystem.of(unknown, unit, jacobian, hessian)
    else:
        system = MatrixFreeSystem.of(unknown, unit, jacobian, here)

    residual = jnp.where(unknown, unit * here.gradient, 0)
    step = unit * system.inverse(jnp.where(converged, residual, 0), rough=True)
    refined = z - jnp.where(jnp.isfinite(step), step, 0)
    if problem.bounded:
        refined = refined.at[: len(x)].set(
            jnp.clip(refined[: len(x)], problem.lower, problem.upper)
        )
    system = system.replace(refined=conditions.expand(refined))
    holds = jnp.all(jnp.isfinite(residual)) & ~(converged & _at_kink(system, residual, at))
    return Analysis(conditions, z, system, holds)


def _at_kink(system: System, residual: Array, at: active_set.Linearization) -> Array:
    """Whether the gradient is far from zero, and a Newton step does not bring it nearer.

    That is so at the minimum of |x|, where the derivatives of `f` say nothing of the solution's.
    """
    n = len(at.x)
    unit = system.unit[:n]
    before, after = residual[:n], unit * system.refined.gradient[:n]
    noise = system.eps**0.5 * (jnp.max(jnp.abs(at.x) / unit) + jnp.sqrt(jnp.abs(at.value)))
    small = system.eps ** (1 / 3) * at.size / unit + noise
    was, stays = (jnp.max(jnp.abs(each) / small) for each in (before, after))
    return (was > 1) & ~(stays <= jnp.maximum(was / 2, 1))
