"""Examines the point of one run: its active set, its KKT matrix, and whether it is stationary."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstoch.run.derivatives import active_set, scaling
from jaxstoch.run.derivatives.conditions import Conditions
from jaxstoch.run.derivatives.correction import corrected
from jaxstoch.run.derivatives.elimination import MOST_ROWS
from jaxstoch.run.derivatives.fits import FitSystem
from jaxstoch.run.derivatives.kinks import at_kink
from jaxstoch.run.derivatives.problem import Expansion, Problem, as_matrix
from jaxstoch.run.derivatives.systems import DenseSystem, MatrixFreeSystem, System

_LARGEST_JACOBIAN = 1 << 25
"""The Jacobian of a fit is formed if it has at most this many entries."""


class Analysis(NamedTuple):
    conditions: Conditions
    z: Array
    """The unknowns of `conditions`."""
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
    if dense and (problem.bounded or problem.sizes[1]):
        active, multipliers = corrected(problem, at, unit, hessian, active, multipliers, converged)

    conditions, z = Conditions(problem, active, at.rows), jnp.concatenate([x, multipliers])
    used = active.binding[:, None] & active.free[None]
    jacobian, factors = scaling.normalized(jnp.where(used, at.jacobian * unit[None], 0))
    unknown, unit = conditions.unknown, jnp.concatenate([unit, factors])
    here = conditions.expand(z) if problem.constraints else first
    system: System
    gradient, residuals = here.gradient, problem.residuals(x)
    if dense and 0 < len(residuals) * len(x) <= _LARGEST_JACOBIAN:
        z, gradient = jnp.concatenate([z, residuals]), jnp.pad(gradient, (0, len(residuals)))
        system = FitSystem.at(conditions, z, unit, jacobian)
    elif dense:
        if problem.constraints:
            hessian = as_matrix(here.hessian_times, len(z), x.dtype)[: len(x), : len(x)]
        system = DenseSystem.of(unknown, unit, jacobian, hessian)
    else:
        system = MatrixFreeSystem.of(unknown, unit, jacobian, here)

    residual = jnp.where(unknown, unit * here.gradient, 0)
    step = system.inverse(jnp.where(converged, system.inward(gradient), 0), rough=True)
    step = system.outward(step)
    refined = z - jnp.where(jnp.isfinite(step), step, 0)
    if problem.bounded:
        refined = refined.at[: len(x)].set(
            jnp.clip(refined[: len(x)], problem.lower, problem.upper)
        )
    system = system.replace(refined=conditions.expand(refined))
    kinked = at_kink(conditions, z, system, residual[: len(x)], at, converged)
    return Analysis(conditions, z, system, jnp.all(jnp.isfinite(residual)) & ~kinked)
