"""The quasi-Newton method of Broyden, Fletcher, Goldfarb and Shanno."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstoch.core import checks
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.linalg import matmul
from jaxstoch.core.pytree import Scalar, when
from jaxstoch.core.warm_starts import Move
from jaxstoch.descent import lines
from jaxstoch.descent.line_search_method import LineSearchMethod
from jaxstoch.problem.space import Space


class BFGSState(NamedTuple):
    line: lines.DescentState
    inverse_hessian: Array  # H
    initialized: Array
    """Whether H has been updated since the last restart. If not, it is ignored."""


class BFGS(LineSearchMethod[BFGSState]):
    """Steps along −Hg, with an inverse Hessian H that is learned from the gradients.

    After a step s that changed the gradient by y, with ρ = 1 / sᵀy:

        H ← (I − ρsyᵀ) τH (I − ρysᵀ) + ρssᵀ

    This is algorithm 6.1 of Nocedal and Wright 2006, "Numerical Optimization". The update corrects
    an H that is too small only slowly, so τ = max(1, sᵀy / yᵀHy) enlarges it first (Al-Baali 1998,
    "Numerical experience with a class of self-scaling quasi-Newton algorithms").

    Args:
        sigma: The length of the first trial step, in parameter units times `scale`. By default it
            follows the bounds, `scale` or the start.

    Examples:
        >>> key, f = jax.random.key(0), js.functions.rosenbrock
        >>> result = js.minimize(key, f, jnp.zeros(2), js.BFGS())
        >>> np.allclose(result.params, 1, atol=1e-3)
        True
    """

    sigma: Scalar | None = None

    def start(self, key: Array, x: Array, space: Space) -> BFGSState:
        checks.fits_in_memory(self.name, space.n, space.dtype, instead="LBFGS")
        identity = jnp.eye(space.n, dtype=space.dtype)
        return BFGSState(lines.start(x, space), identity, jnp.zeros((), bool))

    def update(
        self, method: BFGSState, draft: None, told: Evaluations, space: Space
    ) -> tuple[BFGSState, Array]:
        line, move = lines.process_evaluation(method.line, told, space)
        learned = method.inverse_hessian, method.initialized
        inverse_hessian, initialized = when(
            move.has_curvature, lambda learned: _updated(*learned, move), learned
        )
        initialized &= ~move.restarts
        step = jnp.where(initialized, -matmul(inverse_hessian, move.grad), move.steepest)
        return BFGSState(
            lines.set_direction(line, move, step, space), inverse_hessian, initialized
        ), move.status

    def reopen(self, key: Array, method: BFGSState, move: Move, space: Space) -> BFGSState:
        kept = method.initialized & jnp.all(jnp.isfinite(method.inverse_hessian))
        matrix = jnp.where(kept, method.inverse_hessian, jnp.eye(space.n, dtype=space.dtype))
        return BFGSState(lines.reopen(method.line, move, kept, space), matrix, kept)


def _updated(matrix: Array, initialized: Array, move: lines.StepInfo) -> tuple[Array, Array]:
    """H after a step, and whether it is in use."""
    s, y = move.step, move.change
    first = lines.inverse_curvature(move)  # H₀, eq. 6.20.
    mapped = jnp.where(initialized, matmul(matrix, y), first * y)
    ratio = jnp.sum(y * mapped) / move.curvature
    tau = jnp.maximum(1, 1 / ratio)

    # Eq. 6.17, multiplied out as τH + uvᵀ + vuᵀ.
    u, v = s / move.curvature, (1 + tau * ratio) / 2 * s - tau * mapped
    sound = (ratio > 0) & jnp.all(jnp.isfinite(u * v))
    scaled = jnp.where(initialized, tau * matrix, first * jnp.eye(len(s), dtype=s.dtype))
    updated = scaled + (u[:, None] * v[None] + v[:, None] * u[None])
    return jnp.where(sound, updated, matrix), initialized | sound
