"""Examines the point of one run: its active set, its KKT matrix, and whether it is stationary."""

import jax.numpy as jnp
from jax import Array

from jaxstoch.run.derivatives import active_set, scaling
from jaxstoch.run.derivatives.conditions import Conditions
from jaxstoch.run.derivatives.elimination import MOST_ROWS, times
from jaxstoch.run.derivatives.problem import Problem, as_matrix, hessian_product
from jaxstoch.run.derivatives.systems import DenseSystem, MatrixFreeSystem, Product, System


def analyze(
    problem: Problem, x: Array, size: Array, guess: Array, converged: Array
) -> tuple[System, Array]:
    """The linear system at `x`, and whether the conditions can be said to hold there.

    Args:
        problem: Without derivatives, like the other arguments.
        x: The point that the run returned.
        size: The typical size of each coordinate.
        guess: The optimizer's multipliers.
        converged: If not, `x` is taken for the minimum as it is.
    """
    at = active_set.linearize(problem, x, size, guess)
    dense = len(x) + len(at.rows) <= MOST_ROWS

    def product(multipliers: Array) -> Product:
        return hessian_product(lambda x: problem.lagrangian(x, multipliers), x)

    if dense:
        hessian = as_matrix(product(guess), len(x), x.dtype)
        diagonal = jnp.diagonal(hessian)
    else:
        diagonal = scaling.estimate_diagonal(product(guess), size)
    unit = scaling.units(diagonal, at.gradient, at.jacobian, size)
    active, multipliers = active_set.identify(problem, at, unit, converged)

    conditions, z = Conditions(problem, active, at.rows), jnp.concatenate([x, multipliers])
    used = active.binding[:, None] & active.free[None]
    jacobian, factors = scaling.normalized(jnp.where(used, at.jacobian * unit[None], 0))
    unit = jnp.concatenate([unit, factors])
    system: System
    if dense:
        if problem.constraints:
            hessian = as_matrix(product(conditions.multipliers(z)), len(x), x.dtype)
        system = DenseSystem.of(conditions, z, unit, jacobian, hessian)
    else:
        system = MatrixFreeSystem.of(conditions, z, unit, jacobian)

    forces = at.gradient + times(jnp.where(used, at.jacobian, 0).T, multipliers)
    residual = jnp.where(conditions.unknown, unit * jnp.concatenate([forces, at.constraints]), 0)
    system = _refined(system, jnp.where(converged, residual, 0))
    at_kink = converged & _at_kink(system, residual, at)
    return system, jnp.all(jnp.isfinite(residual)) & ~at_kink


def _refined(system: System, residual: Array) -> System:
    problem, n = system.conditions.problem, len(system.conditions.active.free)
    step = system.unit * system.inverse(residual, rough=True)
    z = system.z - jnp.where(jnp.isfinite(step), step, 0)
    x = jnp.clip(z[:n], problem.lower, problem.upper) if problem.bounded else z[:n]
    return system.replace(refined=jnp.concatenate([x, z[n:]]))


def _at_kink(system: System, residual: Array, at: active_set.Linearization) -> Array:
    """Whether the gradient is far from zero, and a Newton step does not bring it nearer.

    That is so at the minimum of |x|, where the derivatives of `f` say nothing of the solution's.
    """
    n = len(at.x)
    unit = system.unit[:n]
    before, after = residual[:n], unit * system.conditions.residual(system.refined)[:n]
    noise = system.eps**0.5 * (jnp.max(jnp.abs(at.x) / unit) + jnp.sqrt(jnp.abs(at.value)))
    small = system.eps ** (1 / 3) * at.size / unit + noise
    was, stays = (jnp.max(jnp.abs(each) / small) for each in (before, after))
    return (was > 1) & ~(stays <= jnp.maximum(was / 2, 1))
