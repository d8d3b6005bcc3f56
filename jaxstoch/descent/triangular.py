"""The QR factorization of a linear least-squares problem, and solves with its triangle.

Small problems are written out, as modified Gram-Schmidt. With the right-hand side as a last column,
that is as stable as Householder's method (Björck 1967, "Solving linear least squares problems by
Gram-Schmidt orthogonalization"). Under `vmap` it is several times as fast as calls of LAPACK.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core.linalg import matmul
from jaxstoch.core.xla import no_inline

_FEW_COLUMNS = 8
"""Beyond this, the written-out form takes too long to compile."""
_FEW_ROWS = 1000
"""Beyond this, its running sums lose too many digits."""


def total(terms: Array, axis: int = 0) -> Array:
    """The sum along an axis. Written out, a short one fuses with the arithmetic around it."""
    if terms.shape[axis] > _FEW_COLUMNS:
        return jnp.sum(terms, axis)
    return functools.reduce(lax.add, jnp.unstack(terms, axis=axis))


def times(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector`."""
    return total(matrix * vector[None], axis=1)


def norm(vector: Array) -> Array:
    """The Euclidean norm along the first axis, with a derivative of 0 at the origin."""
    squares = total(vector * vector)
    return jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)


def factorize_scaled(matrix: Array, rhs: Array, wanted: Array) -> tuple[Array, Array, Array]:
    """The largest magnitude in each `wanted` column, and `factorize` for the columns over those.

    Scaled so, the squares stay in range in any units. The other columns count as zero. So does one
    that is not finite, which its magnitude shows.
    """
    if _is_small(*matrix.shape):
        return _factorize_few(jnp.unstack(matrix, axis=1), rhs, wanted)
    largest = jnp.max(jnp.abs(lax.stop_gradient(matrix)), axis=0)
    columns = _scaled(matrix.T, largest[:, None], wanted[:, None])
    return jnp.where(wanted, largest, 0), *factorize(columns, rhs, True)


@no_inline  # Or XLA would compute the columns anew in every pass over them.
def _factorize_few(columns: list[Array], rhs: Array, wanted: Array) -> tuple[Array, Array, Array]:
    largest = _reduce_together([jnp.abs(lax.stop_gradient(c)) for c in columns], lax.max)
    columns = list(map(_scaled, columns, largest, jnp.unstack(wanted)))
    return jnp.where(wanted, jnp.stack(largest), 0), *factorize(columns, rhs, True)


def _scaled(column: Array, largest: Array, wanted: Array) -> Array:
    counts = wanted & (largest > np.finfo(column.dtype).tiny) & (largest < np.inf)
    return jnp.where(counts, column, 0) * (1 / jnp.where(counts, largest, 1))


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def factorize(columns: Array | list[Array], rhs: Array, truncate: bool) -> tuple[Array, Array]:
    """R and Qᵀ`rhs`, where QR has these columns. Their entries must be safe to square.

    With `truncate`, a column that is a combination of earlier ones, up to rounding, gets a row of
    zeros. Rounding would otherwise give it a direction of its own, and a huge step along that.
    """
    m, n, tolerance = len(rhs), len(columns), truncate * _tolerance(rhs)
    if _is_small(m, n):
        return _written_out(list(columns), rhs, tolerance)
    if m < n:
        return _in_a_loop(columns, rhs, tolerance, n)
    both = jnp.linalg.qr(jnp.concatenate([jnp.asarray(columns), rhs[None]]).T, mode="r")[:n]
    both = jnp.where(jnp.diagonal(both)[:, None] < 0, -both, both)
    triangle, projection = both[:, :n], both[:, n]
    if not truncate:
        return triangle, projection
    # LAPACK cannot skip a column. Unlike a `cond`, a loop of no turns costs nothing under `vmap`.
    deficient = jnp.any(jnp.diagonal(triangle) <= tolerance * norm(triangle))
    again = _in_a_loop(triangle.T, projection, tolerance, jnp.where(deficient, n, 0))
    return jnp.where(deficient, again[0], triangle), jnp.where(deficient, again[1], projection)


@factorize.defjvp
def _factorize_jvp(truncate: bool, primals: Any, tangents: Any) -> Any:
    """The derivative that JAX has for QR needs full rank."""
    n, tolerance = len(primals[0]), truncate * _tolerance(primals[1])
    return jax.jvp(lambda a, b: _in_a_loop(a, b, tolerance, n), primals, tangents)


def solve(triangle: Array, rhs: Array, transposed: bool = False) -> Array:
    """R⁻¹`rhs`, or R⁻ᵀ`rhs`, for an upper triangle R of full rank."""
    n = len(rhs)
    if n > _FEW_COLUMNS:
        return jax.scipy.linalg.solve_triangular(triangle, rhs, trans=int(transposed))
    matrix = triangle.T if transposed else triangle
    found: dict[int, Array] = {}
    for i in range(n) if transposed else reversed(range(n)):
        rest = rhs[i]
        for j, entry in found.items():
            rest -= matrix[i, j] * entry
        found[i] = rest / matrix[i, i]
    return jnp.stack([found[i] for i in range(n)])


def _is_small(m: int, n: int) -> bool:
    return n <= _FEW_COLUMNS and m <= _FEW_ROWS


def _tolerance(column: Array) -> float:
    """The share of a dependent column that rounding leaves."""
    return 4 * min(len(column), _FEW_ROWS) ** 0.5 * float(np.finfo(column.dtype).eps)


def _reduce_together(vectors: Sequence[Array], operation: Callable[..., Array]) -> Sequence[Array]:
    """Reduce all in one pass, from 0. One by one, each would wait for its own running result."""
    zeros = [np.zeros((), vectors[0].dtype)] * len(vectors)
    return lax.reduce(list(vectors), zeros, lambda a, b: list(map(operation, a, b)), (0,))


def _inverse_length(left: Array, taken: Array, tolerance: float, allowed: Array | bool) -> Array:
    """1 / √`left` for a column of which that much is left, squared; 0 if it is to be skipped."""
    independent = (left > tolerance**2 * taken) & allowed
    return jnp.where(independent, lax.rsqrt(jnp.where(independent, left, 1)), 0)


def _written_out(columns: list[Array], rhs: Array, tolerance: float) -> tuple[Array, Array]:
    m, n, zero, columns = len(rhs), len(columns), jnp.zeros((), rhs.dtype), [*columns, rhs]
    rows: list[list[Array]] = []
    for k in range(n):
        pivot, *later = columns
        products = _reduce_together([pivot * column for column in columns], lax.add)
        allowed = k < m or sum((row[i] > 0).astype(jnp.int32) for i, row in enumerate(rows)) < m
        taken = sum((row[k] ** 2 for row in rows), zero)
        inverse = _inverse_length(products[0], taken, tolerance, allowed)
        rows.append([zero] * k + [product * inverse for product in products])
        columns = [c - r * inverse * pivot for c, r in zip(later, rows[k][k + 1 :], strict=True)]
    return jnp.stack([jnp.stack(row[:n]) for row in rows]), jnp.stack([row[n] for row in rows])


def _in_a_loop(
    given: Array | list[Array], rhs: Array, tolerance: float, turns: Array | int
) -> tuple[Array, Array]:
    """The same, in a program of one size for any n."""
    m, n = len(rhs), len(given)

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, rows = carry
        products = matmul(columns, columns[k])
        allowed = jnp.sum(jnp.diagonal(rows) > 0, dtype=jnp.int32) < m
        inverse = _inverse_length(products[k], jnp.sum(rows[:, k] ** 2), tolerance, allowed)
        row = jnp.where(lax.iota(k.dtype, n + 1) >= k, products * inverse, 0)
        return columns - (row * inverse)[:, None] * columns[k][None], rows.at[k].set(row)

    first = jnp.concatenate([jnp.asarray(given), rhs[None]]), jnp.zeros((n, n + 1), rhs.dtype)
    rows = lax.fori_loop(0, turns, eliminate, first)[1]
    return rows[:, :n], rows[:, n]
