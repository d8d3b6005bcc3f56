"""The QR factorization of a linear least-squares problem, and solves with its triangle.

Small problems use modified Gram-Schmidt. With the right-hand side as a last column, that is as
stable as Householder's method (Björck 1967, "Solving linear least squares problems by Gram-Schmidt
orthogonalization"). Unlike LAPACK, it can be compiled into one kernel with the rest of a run.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core.linalg import apply, norm, row_of

_FEW_COLUMNS, _FEW_ROWS = 8, 1000
"""Larger problems go to LAPACK."""


def factorize_scaled(matrix: Array, rhs: Array, wanted: Array) -> tuple[Array, Array, Array]:
    """The largest magnitude in each `wanted` column, and `factorize` for the columns over those.

    Scaled so, the squares stay in range in any units. The other columns count as zero. So does one
    that is not finite, which its magnitude shows.
    """
    largest = jnp.where(wanted, jnp.max(jnp.abs(lax.stop_gradient(matrix)), axis=0), 0)
    counts = (largest > np.finfo(matrix.dtype).tiny) & (largest < np.inf)
    columns = jnp.where(counts[:, None], matrix.T * (1 / largest)[:, None], 0)
    return largest, *factorize(jnp.concatenate([columns, rhs[None]]), True)


def factorize(columns: Array, truncate: bool) -> tuple[Array, Array]:
    """R and Qᵀb, where QR has these columns but the last, which is b. All must be safe to square.

    With `truncate`, a column that is a combination of earlier ones, up to rounding, gets a row of
    zeros. Rounding would otherwise give it a direction of its own, and a huge step along that.
    """
    n, m = len(columns) - 1, columns.shape[1]
    # The share of a dependent column that rounding leaves.
    tolerance = truncate * 4 * min(m, _FEW_ROWS) ** 0.5 * float(np.finfo(columns.dtype).eps)
    if m < n or (n <= _FEW_COLUMNS and m <= _FEW_ROWS):
        return _gram_schmidt(columns, tolerance, n)
    return _householder(columns, tolerance)


@functools.partial(jax.jit, static_argnames="transposed")
def solve(triangle: Array, rhs: Array, transposed: bool = False) -> Array:
    """R⁻¹`rhs`, or R⁻ᵀ`rhs`, for an upper triangle R of full rank."""
    n = len(rhs)
    if n > _FEW_COLUMNS:
        return jax.scipy.linalg.solve_triangular(triangle, rhs, trans=int(transposed))
    # Written out, it compiles as fast as a loop, which would slow a small fit by a fifth.
    matrix = triangle.T if transposed else triangle
    found: dict[int, Array] = {}
    for i in range(n) if transposed else reversed(range(n)):
        rest = rhs[i]
        for j, entry in found.items():
            rest -= matrix[i, j] * entry
        found[i] = rest / matrix[i, i]
    return jnp.stack([found[i] for i in range(n)])


def _gram_schmidt(columns: Array, tolerance: float, turns: Array | int) -> tuple[Array, Array]:
    n, m = len(columns) - 1, columns.shape[1]

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (columns, rows), index = carry, lax.iota(k.dtype, n + 1)
        pivot = row_of(columns, k)
        products = apply(columns, pivot)
        left = row_of(products, k)
        taken = jnp.sum(row_of(rows, k, axis=1) ** 2) if tolerance else 0
        independent = left > tolerance**2 * taken
        if m < n:
            independent &= jnp.sum(jnp.diagonal(rows) > 0, dtype=jnp.int32) < m
        inverse = jnp.where(independent, lax.rsqrt(jnp.where(independent, left, 1)), 0)
        row = jnp.where(index >= k, products * inverse, 0)
        rows = jnp.where(index[:n, None] == k, row[None], rows)
        return columns - (row * inverse)[:, None] * pivot[None], rows

    first = columns, jnp.zeros((n, n + 1), columns.dtype)
    rows = lax.fori_loop(0, turns, eliminate, first)[1]
    return rows[:, :n], rows[:, n]


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _householder(columns: Array, tolerance: float) -> tuple[Array, Array]:
    n = len(columns) - 1
    both = jnp.linalg.qr(columns.T, mode="r")[:n]
    both = jnp.where(jnp.diagonal(both)[:, None] < 0, -both, both)
    triangle, projection = both[:, :n], both[:, n]
    if not tolerance:
        return triangle, projection
    # LAPACK cannot skip a column. Unlike a `cond`, a loop of no turns costs nothing under `vmap`.
    deficient = jnp.any(jnp.diagonal(triangle) <= tolerance * norm(triangle))
    again = _gram_schmidt(both.T, tolerance, jnp.where(deficient, n, 0))
    return jnp.where(deficient, again[0], triangle), jnp.where(deficient, again[1], projection)


@_householder.defjvp
def _householder_jvp(tolerance: float, primals: Any, tangents: Any) -> Any:
    """The derivative that JAX has for QR needs full rank."""
    return jax.jvp(lambda a: _gram_schmidt(a, tolerance, len(a) - 1), primals, tangents)
