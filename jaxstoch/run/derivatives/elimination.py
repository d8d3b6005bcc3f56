"""A generalized inverse of a small symmetric matrix, which may be indefinite or singular."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

MOST_ROWS = 256
"""Up to this size a matrix is formed and inverted."""


def generalized_inverse(matrix: Array, margin: float = 1) -> Array:
    """A matrix G with AGA = A, for an A whose largest entries are about 1.

    Gauss-Jordan elimination with complete pivoting, which stops where only rounding error is
    left, or `margin` times that. It calls no LAPACK, which takes a batch one matrix at a time, and
    may deadlock on it.
    """
    count = len(matrix)
    least = margin * float(np.finfo(matrix.dtype).eps) ** 0.85
    if count > MOST_ROWS:
        return jnp.linalg.pinv(matrix, rtol=least, hermitian=True)
    index = lax.iota(jnp.int32, count)

    def first_largest(sizes: Array) -> Array:
        return jnp.min(jnp.where(sizes == jnp.max(sizes), index, count - 1))

    def exchange(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """In the tableau of y = Ax, let one xⱼ and one yᵢ change places (Stiefel 1963, ch. 1)."""
        tableau, row_of, column_of = carry
        sizes = jnp.where((column_of < 0)[:, None] & (row_of < 0)[None], jnp.abs(tableau), 0)
        i = first_largest(jnp.max(sizes, axis=1))
        row = tableau[i]
        j = first_largest(jnp.where(row_of < 0, jnp.abs(row), 0))
        usable = (jnp.abs(row[j]) > least) & (column_of[i] < 0) & (row_of[j] < 0)
        in_row, in_column = usable & (index == i), usable & (index == j)
        row = jnp.where(usable, jnp.where(in_column, 1, -row) / row[j], 0)
        column = jnp.where(in_row, 1, tableau[:, j])
        rest = jnp.where(in_row[:, None] | in_column[None], 0, tableau)
        return (
            rest + column[:, None] * row[None],
            jnp.where(in_column, i, row_of),
            jnp.where(in_row, j, column_of),
        )

    unused = jnp.full(count, -1, jnp.int32)
    tableau, row_of, column_of = lax.fori_loop(0, count, exchange, (matrix, unused, unused))
    # Row `row_of[j]` now gives xⱼ, and column `column_of[i]` takes yᵢ.
    inverse = tableau[row_of][:, column_of]
    return jnp.where((row_of >= 0)[:, None] & (column_of >= 0)[None], inverse, 0)


def saddle_matrix(hessian: Array, jacobian: Array) -> Array:
    """The KKT matrix [[H, Aᵀ], [A, 0]]."""
    if not (count := len(jacobian)):
        return hessian
    return jnp.block([[hessian, jacobian.T], [jacobian, jnp.zeros((count, count), hessian.dtype)]])


def times(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector`, in a form that stays one loop under `vmap`."""
    return jnp.sum(matrix * vector[None], axis=1)
