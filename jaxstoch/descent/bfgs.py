"""The quasi-Newton method of Broyden, Fletcher, Goldfarb and Shanno."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstoch.core import checks
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.linalg import matmul
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.problem.space import Space
from jaxstoch.descent import lines


class BFGSState(NamedTuple):
    line: lines.Line
    inverse_hessian: Array  # H
    informed: Array
    """Whether H has been updated since the last restart. If not, it is ignored."""


class BFGS(Optimizer):
    """Steps along −Hg, with an inverse Hessian H that is learned from the gradients.

    After a step s that changed the gradient by y, with ρ = 1 / sᵀy:

        H ← (I − ρsyᵀ) τH (I − ρysᵀ) + ρssᵀ

    This is algorithm 6.1 of Nocedal and Wright 2006, "Numerical Optimization". The update corrects
    an H that is too small only slowly, so τ = max(1, sᵀy / yᵀHy) enlarges it first (Al-Baali 1998,
    "Numerical experience with a class of self-scaling quasi-Newton algorithms").

    Args:
        sigma: The length of the first trial step, in parameter units times `scale`. By default a
            quarter of the box, else `scale`, else 1.
    """

    sigma: float | None = None

    derivatives = 1
    asks_start = asks_estimate = True

    def batch(self, n: int) -> int:
        return 1

    def start(self, key: Array, x: Array, space: Space) -> BFGSState:
        checks.fits_in_memory(self.name, space.n, space.dtype, instead="LBFGS")
        identity = jnp.eye(space.n, dtype=space.dtype)
        return BFGSState(lines.start(x, space), identity, jnp.zeros((), bool))

    def propose(self, key: Array, method: BFGSState, space: Space) -> tuple[Array, None]:
        return lines.propose(method.line)

    def update(
        self, method: BFGSState, draft: None, told: Evaluations, space: Space
    ) -> tuple[BFGSState, Array]:
        line, move = lines.advance(method.line, told, space)
        s, y, learns = move.step, move.change, move.curved

        first = lines.inverse_curvature(move)  # H₀, eq. 6.20.
        mapped = jnp.where(method.informed, matmul(method.inverse_hessian, y), first * y)
        ratio = jnp.sum(y * mapped) / move.curvature
        growth = jnp.maximum(1, 1 / ratio)  # τ

        # Eq. 6.17, multiplied out as τH + uvᵀ + vuᵀ.
        u, v = s / move.curvature, (1 + growth * ratio) / 2 * s - growth * mapped
        learns &= (ratio > 0) & jnp.all(jnp.isfinite(u * v))
        u, v = jnp.where(learns, u, 0), jnp.where(learns, v, 0)
        kept = jnp.where(learns, jnp.where(method.informed, growth, 0), 1)
        diagonal = jnp.where(learns & ~method.informed, first, 0)
        inverse_hessian = (
            kept * method.inverse_hessian
            + diagonal * jnp.eye(space.n, dtype=space.dtype)
            + (u[:, None] * v[None] + v[:, None] * u[None])
        )
        informed = (method.informed | learns) & ~move.restarts

        step = jnp.where(informed, -matmul(inverse_hessian, move.grad), move.steepest)
        return BFGSState(lines.aim(line, move, step, space), inverse_hessian, informed), move.status

    def estimate(self, method: BFGSState, space: Space) -> Array:
        return method.line.x

    def spread(self, method: BFGSState, space: Space) -> Array:
        return lines.spread(method.line)
