"""The linear system of a least-squares fit, solved without forming JᵀJ from the Jacobian J.

That product would square the condition number. So the residuals r are unknowns beside the point
and the multipliers (Björck 1967, "Iterative refinement of linear least squares solutions I"):

    ⎡ S   Aᵀ  2Jᵀ ⎤    S holds the second derivatives of the residuals and of the constraints,
    ⎢ A   0    0  ⎥    and A the slopes of the constraints.
    ⎣ 2J  0   −2I ⎦

They are eliminated in a basis T for which the columns of JT are nearly orthogonal.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core.linalg import matmul
from jaxstoch.run.derivatives.conditions import Conditions
from jaxstoch.run.derivatives.elimination import generalized_inverse, saddle_matrix, times
from jaxstoch.run.derivatives.problem import as_matrix
from jaxstoch.run.derivatives.scaling import normalized
from jaxstoch.run.derivatives.systems import DenseSystem, generic


class FitSystem(DenseSystem):
    """The system with the residuals eliminated, and the point in the basis T."""

    basis: Array
    """The columns of T, as rows."""
    images: Array
    """The columns of JT, as rows."""

    @classmethod
    def at(cls, conditions: Conditions, z: Array, unit: Array, jacobian: Array) -> "FitSystem":
        """`jacobian` is A, in `unit`s. The caller sets `refined`."""
        count, n = jacobian.shape
        unknown, own = conditions.unknown, jnp.where(conditions.active.free, unit[:n], 0)

        def rows(z: Array) -> Array:
            product = conditions.expand(z).hessian_times
            found = as_matrix(lambda v: product(jnp.pad(v, (0, len(z) - n))), n, z.dtype)
            return jnp.where(unknown[:n, None], own[:, None] * found, 0)

        # The terms of S may cancel. With random signs they show how large its rounding error is.
        scrambled = z.at[n:].multiply(generic(z[n:]) / 16)
        both = jax.vmap(rows)(jnp.stack([z, scrambled]))
        second = jnp.where(unknown[None, None, :n], both[:, :, :n] * own[None, None], 0)
        columns = jnp.concatenate([both[0, :, n + count :] / 2**0.5, jacobian.T], axis=1)

        # Damping keeps TᵀST within 1, and a column of rounding errors from passing for a real one.
        squares = jnp.sum(columns**2, axis=1)
        least = float(np.finfo(z.dtype).eps) * jnp.where(squares > 0, squares, 1)
        damping = jnp.sqrt(least + jnp.sum(jnp.abs(second), axis=(0, 2)))
        stacked = _orthonormal(jnp.concatenate([columns, jnp.diag(damping)], axis=1))
        images, normals, basis = jnp.split(stacked, [len(z) - n - count, len(z) - n], axis=1)
        basis = jnp.where(unknown[None, :n], basis / damping[None], 0)

        hessian = matmul(images, images.T) + matmul(matmul(basis, second[0]), basis.T)
        normals, factors = normalized(normals.T)
        matrix, unit = saddle_matrix(hessian, normals), unit.at[n:].multiply(factors)
        inverse = generalized_inverse(matrix, margin=64)
        return cls(unknown, unit, None, matrix, inverse, basis * own[None], images / 2**0.5)

    def inward(self, b: Array) -> Array:
        n, known = len(self.basis), len(self.unit)
        point = times(self.basis, jnp.where(self.unknown[:n], b[:n], 0))
        return super().inward(b[:known]).at[:n].set(point + times(self.images, b[known:]))

    def outward(self, v: Array) -> Array:
        n = len(self.basis)
        point = jnp.where(self.unknown[:n], times(self.basis.T, v[:n]), 0)
        return jnp.concatenate([point, super().outward(v)[n:], times(self.images.T, v[:n])])

    @jax.jit
    def solve(self, b: Array) -> Array:
        known = len(self.unit)
        return super().solve(b).at[known:].add(-b[known:] / 2)


def _orthonormal(rows: Array) -> Array:
    """Modified Gram-Schmidt, for independent rows."""
    index = lax.iota(jnp.int32, len(rows))

    def eliminate(rows: Array, k: Array) -> tuple[Array, None]:
        pivot = rows[k] / jnp.linalg.norm(rows[k])
        rows -= jnp.where(index > k, times(rows, pivot), 0)[:, None] * pivot[None]
        return rows.at[k].set(pivot), None

    return lax.scan(eliminate, rows, index)[0]
