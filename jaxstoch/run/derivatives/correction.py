"""Corrects an active set by the quadratic model of the problem.

`active_set.identify` weighs each force by itself. Where coordinates are coupled, the errors of the
others may outweigh a weak force, and then the wrong bound is taken for active. The model's minimum
is free of those errors. It changes one bound or inequality at a time, the one that is most wrong.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core.linalg import matmul
from jaxstoch.core.pytree import select
from jaxstoch.run.derivatives.active_set import ActiveSet, Linearization
from jaxstoch.run.derivatives.elimination import generalized_inverse, saddle_matrix, times
from jaxstoch.run.derivatives.problem import Problem
from jaxstoch.run.derivatives.scaling import normalized

_MOST_CHANGES = 12
_REACH = 0.1
"""The share of a coordinate's size over which the model is trusted."""


def corrected(
    problem: Problem,
    at: Linearization,
    unit: Array,
    hessian: Array,
    active: ActiveSet,
    multipliers: Array,
    converged: Array,
) -> tuple[ActiveSet, Array]:
    """The active set and the multipliers at the model's minimum.

    The given ones stay unless the run converged, and that minimum is near.
    """
    n, count = len(unit), len(at.rows)
    jacobian, factors = normalized(at.jacobian * unit[None])
    matrix = saddle_matrix(unit[:, None] * hessian * unit[None], jacobian)
    matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)
    gradient = jnp.concatenate([at.gradient * unit, at.constraints * factors])
    below, above = ((side - at.x) / unit for side in (problem.lower, problem.upper))
    movable = problem.continuous & (problem.lower < problem.upper)
    unequal = (np.arange(count) >= problem.sizes[0]) & jnp.any(jacobian != 0, axis=1)
    terms = jnp.max(jnp.abs(at.x) / unit) + jnp.sqrt(jnp.abs(at.value))
    noise = 8 * float(np.finfo(unit.dtype).eps) * terms

    Round = tuple[Array, Array, ActiveSet, Array]
    """Its number, whether it changed the set, the set, and the step with the multipliers."""

    def revise(carry: Round) -> Round:
        rounds, _, now, _ = carry
        unknown = jnp.concatenate([now.free, now.binding])
        inverse = generalized_inverse(jnp.where(unknown[:, None] & unknown[None], matrix, 0))
        # From the given multipliers, so that what the model leaves open stays as it was.
        held = jnp.where(now.at_lower, below, jnp.where(now.at_upper, above, 0))
        v = jnp.concatenate([held, jnp.where(now.binding, multipliers / factors, 0)])
        for _ in range(2):
            v -= times(inverse, jnp.where(unknown, gradient + times(matrix, v), 0))
        force, level = jnp.split(gradient + times(matrix, v), [n])
        step, pull = jnp.split(v, [n])

        # What is crossed counts by the force that it would take to hold it.
        compliance = jnp.maximum(jnp.diagonal(inverse)[:n], 1)
        crossed = jnp.maximum(below - step, step - above) / compliance
        of_bounds = jnp.where(now.free, crossed, jnp.where(now.at_lower, -force, force))
        slack = jnp.maximum(jnp.sum(matmul(jacobian, inverse[:n, :n]) * jacobian, axis=1), 1)
        of_rows = jnp.where(now.binding, -pull, level / slack)
        errors = jnp.concatenate([jnp.where(movable, of_bounds, 0), jnp.where(unequal, of_rows, 0)])
        worst = lax.iota(jnp.int32, n + count) == lax.argmax(errors, 0, np.int32)
        flips = worst & (errors > noise)
        lands = flips[:n] & now.free
        following = ActiveSet(
            jnp.where(flips[:n], lands & (step < below), now.at_lower),
            jnp.where(flips[:n], lands & (step > above), now.at_upper),
            now.free ^ flips[:n],
            now.binding ^ flips[n:],
        )
        return rounds + 1, jnp.any(flips), following, v

    # A coordinate that the optimizer has put on a bound stays there, unless a force says otherwise.
    low, high = active.free & (below == 0), active.free & (above == 0)
    first = ActiveSet(
        active.at_lower | low, active.at_upper | high, active.free & ~low & ~high, active.binding
    )
    start = jnp.int32(0), converged, first, jnp.zeros_like(gradient)
    _, unsettled, last, v = lax.while_loop(lambda c: c[1] & (c[0] <= _MOST_CHANGES), revise, start)
    trusted = converged & ~unsettled & jnp.all(jnp.abs(v[:n]) * unit <= _REACH * at.size)
    trusted &= jnp.any(jnp.concatenate(last) != jnp.concatenate(active))
    return select(trusted, (last, v[n:] * factors), (active, multipliers))
