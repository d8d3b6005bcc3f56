"""Solves with the KKT matrix, and knows what a singular one leaves undetermined.

At an inexact point a singular matrix is only nearly so. In a curved valley of minima, or at the
minimum of x⁴, the least curvature is far above rounding error, and yet it measures only how far
the point is off. Such a curvature is known by this: one Newton step changes it by a large share.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.sparse.linalg import cg

from jaxstoch.core.linalg import matmul
from jaxstoch.core.pytree import Node, select
from jaxstoch.run.derivatives.elimination import (
    MOST_ROWS,
    generalized_inverse,
    saddle_matrix,
    times,
)
from jaxstoch.run.derivatives.problem import Expansion

_SHARE = 0.25
"""The large share meant above. The step takes 5/9 of the curvature of x⁴, and all of a valley's."""


class System(Node):
    """The KKT system Kv = b. Its vectors are in `unit`s, and are zero but for the unknowns."""

    unknown: Array
    unit: Array
    refined: Expansion | Any
    """The Lagrangian a Newton step further on, if the run converged; else at its point."""

    def product(self, v: Array) -> Array:
        """Kv."""
        raise NotImplementedError

    def inverse(self, b: Array, *, rough: bool = False) -> Array:
        """A solution of Kv = b if there is one. `b` is about 1, or if `rough` may be tiny."""
        raise NotImplementedError

    @property
    def eps(self) -> float:
        return float(np.finfo(self.unit.dtype).eps)

    def inward(self, b: Array) -> Array:
        """A right-hand side in the user's units, as the system has it."""
        return jnp.where(self.unknown, self.unit * b, 0)

    def outward(self, v: Array) -> Array:
        """A solution of the system, in the user's units."""
        return jnp.where(self.unknown, self.unit * v, 0)

    @jax.jit
    def solve(self, b: Array) -> Array:
        """A solution of Kv = b in the user's units; NaN if there is none, or if none was found."""
        b = self.inward(b)
        largest = jnp.max(jnp.abs(b))
        b /= jnp.where(largest > 0, largest, 1)
        v = self.inverse(b)
        image, length = self.product(v), jnp.linalg.norm(b)
        allowed = self.eps**0.35 * length + 32 * self.eps * jnp.linalg.norm(v)
        solved = jnp.linalg.norm(image - b) <= jnp.minimum(allowed, length / 10)
        change = jnp.sum(v * (self._scaled(self.refined, v) - image))
        steady = jnp.abs(change) <= _SHARE * jnp.maximum(jnp.abs(jnp.sum(v * b)), length**2)
        v = jnp.where(solved & steady, v * largest, np.nan)
        return self.outward(jnp.where(largest != 0, v, 0))

    def undetermined(self) -> Array:
        """Which unknowns differ between the solutions of one system."""

        def null_part(v: Array, _: None) -> tuple[Array, Array]:
            v -= self.inverse(self._scaled(self.refined, v))
            largest = jnp.max(jnp.abs(v))
            # Zero spares an iterative solver the second pass.
            return jnp.where(largest <= self.eps**0.5, 0, v / largest), largest

        # The first pass leaves the null space and a little error, the second the null space alone.
        first = jnp.where(self.unknown, generic(self.unit), 0)
        v, kept = jax.lax.scan(null_part, first, length=2)
        v = jnp.abs(self.outward(v)[: len(v)]) / self.unit
        regular = (kept[-1] <= _SHARE) | (v <= self.eps**0.35 * jnp.max(v))
        return self.unknown & ~regular

    def _scaled(self, at: Expansion, v: Array) -> Array:
        return self.inward(at.hessian_times(self.outward(v)))


class DenseSystem(System):
    """For few unknowns: the matrix is formed and inverted."""

    matrix: Array
    matrix_inverse: Array

    @classmethod
    def of(cls, unknown: Array, unit: Array, jacobian: Array, hessian: Array) -> "DenseSystem":
        """`jacobian` is in `unit`s and `hessian` is not. The caller sets `refined`."""
        free, own = unknown[: len(hessian)], unit[: len(hessian)]
        matrix = jnp.where(free[:, None] & free[None], own[:, None] * hessian * own[None], 0)
        matrix = saddle_matrix(matrix, jacobian)
        return cls(unknown, unit, None, matrix, generalized_inverse(matrix))

    def product(self, v: Array) -> Array:
        return times(self.matrix, v)

    def inverse(self, b: Array, *, rough: bool = False) -> Array:
        v = times(self.matrix_inverse, b)
        # An explicit inverse leaves a large residual, which one step of refinement removes.
        return v if rough else v + times(self.matrix_inverse, b - times(self.matrix, v))


class MatrixFreeSystem(System):
    """For many unknowns: conjugate gradients, in the null space of the active constraints.

    Nocedal and Wright 2006, "Numerical optimization", section 16.3.
    """

    here: Expansion
    jacobian: Array
    gram_inverse: Array

    @classmethod
    def of(
        cls, unknown: Array, unit: Array, jacobian: Array, here: Expansion
    ) -> "MatrixFreeSystem":
        """`jacobian` is in `unit`s. The caller sets `refined`."""
        gram = matmul(jacobian, jacobian.T)
        inverse = generalized_inverse(gram) if len(gram) else gram
        return cls(unknown, unit, None, here, jacobian, inverse)

    def product(self, v: Array) -> Array:
        return self._scaled(self.here, v)

    def inverse(self, b: Array, *, rough: bool = False) -> Array:
        count, n = self.jacobian.shape

        def hessian(v: Array) -> Array:
            return self.product(jnp.pad(v, (0, count)))[:n]

        def reaching(values: Array) -> Array:
            """The shortest move that changes the constraints by `values`."""
            return times(self.jacobian.T, times(self.gram_inverse, values))

        def along(v: Array) -> Array:
            return v - reaching(times(self.jacobian, v))

        # Damping keeps rounding error in the null space from growing without end.
        damping = self.eps**0.7 if rough else 0.0

        def reduced(v: Array) -> Array:
            tangent = along(v)
            return along(hessian(tangent)) + (v - tangent) + damping * v

        x = reaching(b[n:])
        left = b[:n] - hessian(x) if count else b
        if rough:
            x += cg(reduced, along(left), tol=1e-3, maxiter=4 * n)[0]
        else:
            x += in_stages(reduced, along(left), self.eps ** np.array([0.37, 0.7]))[0]
        if not count:
            return x
        multipliers = times(self.gram_inverse, times(self.jacobian, b[:n] - hessian(x)))
        return jnp.concatenate([x, multipliers])


def in_stages(
    product: Callable[[Array], Array], b: Array, tolerances: np.ndarray
) -> tuple[Array, Array]:
    """Conjugate gradients to each tolerance in turn, for a `b` of about 1.

    On a nearly singular matrix they can reach a good solution, and lose it in seeking a better. So
    this returns the best, with the length of its residual.
    """

    def stage(best: tuple[Array, Array], tolerance: Array) -> tuple[tuple[Array, Array], None]:
        v = cg(product, b, best[0], tol=tolerance, atol=tolerance, maxiter=4 * len(b))[0]
        error = jnp.linalg.norm(product(v) - b)
        return select(error < best[1], (v, error), best), None

    first: tuple[Array, Array] = jnp.zeros_like(b), jnp.linalg.norm(b)
    return jax.lax.scan(stage, first, jnp.asarray(tolerances, b.dtype))[0]


def generic(like: Array) -> Array:
    """A fixed vector that has a part in any subspace."""
    if len(like) <= MOST_ROWS:  # A constant compiles more quickly than a generator.
        return jnp.asarray(np.random.default_rng(0).normal(size=len(like)), like.dtype)
    return jax.random.normal(jax.random.key(0), like.shape, like.dtype)
