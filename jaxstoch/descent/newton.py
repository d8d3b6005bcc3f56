"""Newton's method, made safe away from a minimum."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstoch.core import checks
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.linalg import matrix_function
from jaxstoch.descent import lines
from jaxstoch.descent.line_search_method import LineSearchMethod
from jaxstoch.problem.space import Space


class NewtonState(NamedTuple):
    line: lines.DescentState


class Newton(LineSearchMethod[NewtonState]):
    """Steps along −B⁻¹g, where B is the Hessian with its eigenvalues made positive.

    If the least eigenvalue is −δ, all below δ are raised to δ, so that the step leads away from a
    saddle or a maximum (Nocedal and Wright 2006, "Numerical Optimization", section 3.4). Where the
    Hessian is positive definite the step is Newton's own, and does not depend on the coordinates.

    Examples:
        >>> key, f = jax.random.key(0), js.functions.rosenbrock
        >>> result = js.minimize(key, f, jnp.zeros(2), js.Newton())
        >>> np.allclose(result.params, 1, atol=1e-3)
        True
    """

    derivatives = 2

    def start(self, key: Array, x: Array, space: Space) -> NewtonState:
        checks.fits_in_memory(self.name, space.n, space.dtype, instead="LBFGS")
        return NewtonState(lines.start(x, space))

    def update(
        self, method: NewtonState, draft: None, told: Evaluations, space: Space
    ) -> tuple[NewtonState, Array]:
        assert told.hessians is not None
        line, move = lines.process_evaluation(method.line, told, space)
        hessian = told.hessians[0] * line.unit[:, None] * line.unit[None]
        hessian = jnp.where(move.free[:, None] & move.free[None], hessian, 0)

        # Rows far smaller than the largest are scaled up, or rounding would take their eigenvalues.
        # The others are not: a step on a modified Hessian is safer in the user's units.
        rows = jnp.max(jnp.abs(hessian), axis=1)
        diagonal = jnp.maximum(jnp.abs(jnp.diagonal(hessian)), rows * (rows / jnp.max(rows)))
        diagonal = jnp.minimum(1000 * diagonal, jnp.max(diagonal))
        scaling = 1 / jnp.sqrt(jnp.where(diagonal > 0, diagonal, jnp.max(rows)))
        hessian = hessian * scaling[:, None] * scaling[None]
        # An evaluation that was not accepted brings the Hessian of another point.
        known = move.taken & jnp.all(jnp.isfinite(hessian))
        eps = space.eps
        step, eigenvalues = matrix_function(
            lambda values: 1 / jnp.maximum(values, jnp.maximum(-values[0], eps)),
            jnp.where(known, hessian, 0),
            scaling * move.grad,
        )
        step, least = -scaling * step, eigenvalues[0]
        # Without a minimum, the quadratic model says nothing of how far to go.
        trusted = jnp.max(jnp.abs(move.steepest)) / jnp.max(jnp.abs(step))
        step = step * jnp.where(least < -(space.eps**0.5), jnp.minimum(trusted, 1), 1)

        step = jnp.where(known & jnp.all(jnp.isfinite(step)), step, move.steepest)
        return NewtonState(lines.set_direction(line, move, step, space)), move.status
