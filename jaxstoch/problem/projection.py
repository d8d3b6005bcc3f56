"""Moves candidates onto the equalities, for the methods of several objectives.

Such methods only rank their points, feasible ones first, and no random move keeps to an equality.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core import debugging
from jaxstoch.core.linalg import apply, combine, invert, matmul
from jaxstoch.problem.constraints import Constraints, TracedConstraint
from jaxstoch.problem.domains import Choice, Integer
from jaxstoch.problem.slopes import needs_guard, with_jacobians
from jaxstoch.problem.space import Space
from jaxstoch.problem.tracing import full_precision

_ITERATIONS = 8


def projected(points: Array, constraints: Constraints | None, space: Space) -> Array:
    """The points after minimum-norm Gauss-Newton steps. A coordinate that meets a bound stays."""
    equality = constraints and constraints.equality
    if space.objectives == 1 or not isinstance(equality, TracedConstraint):
        return points
    units = jnp.where(space.layout.mask(Integer, Choice), 0, space.step)

    def move(x: Array, free: Array, misses: Array, jacobian: Array) -> tuple[Array, Array]:
        rows = jacobian * jnp.where(free, units, 0)[None]
        lengths = jnp.linalg.norm(rows, axis=1)
        lengths = jnp.where(lengths > 0, lengths, np.inf)
        rows /= lengths[:, None]
        gram = matmul(rows, rows.T) + 16 * space.eps * jnp.eye(len(rows), dtype=space.dtype)
        wanted = x - units * combine(apply(invert(gram), misses / lengths), rows)
        wanted = jnp.where(jnp.all(jnp.isfinite(wanted)), wanted, x)
        return space.clip(wanted), free & (space.clip(wanted) == wanted)

    def once(_: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        with full_precision(), debugging.users_code():
            found = with_jacobians(jax.vmap(equality), now[0], needs_guard(equality.traced))
        return jax.vmap(move)(*now, *found)

    return lax.fori_loop(0, _ITERATIONS, once, (points, jnp.ones(points.shape, bool)))[0]
