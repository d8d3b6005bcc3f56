"""Products in full precision, and reductions, in the forms that are fastest for their shapes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core.arrays import is_numpy
from jaxstoch.core.xla import UNCHECKED, WIDE_SUMS_STALL, for_cpu, no_inline, with_batched_form

Product = Callable[[Array, Array], Array]

_TINY = 4096
"""Below this many multiplications, the call of a CPU library takes longer than the product."""
_FEW = 16
"""Up to this many outer products are a plain sum."""
_MANY = 128
"""From this many on, transposing long rows costs more than it saves in the product."""
_SHORT = 32
"""XLA sums a longer vector in blocks, which is more exact, if it has the kernel to itself."""
_WIDE = 8192
"""Where `WIDE_SUMS_STALL`, longer rows than this are summed by a product."""
_THREADED = 64**3
"""Beyond this many multiplications, OpenBLAS starts its threads."""


def matmul(a: Array, b: Array) -> Array:
    """`a @ b`. GPUs would otherwise round the inputs to 10 bits.

    A product with a vector is a sum, which on a CPU is several times as fast at this precision.
    """
    if is_numpy():
        return _on_one_thread(a, b)
    if a.ndim == 1 and b.ndim == 2:
        return combine(a, b)
    if a.ndim == b.ndim == 2:
        return _summed(a, b) if a.size * b.shape[1] < _TINY else _matrix_product(a, b)
    if b.ndim == 1 and a.ndim <= 2:
        return total(a * jnp.broadcast_to(b, a.shape), axis=-1)
    return _product(a, b)


def _on_one_thread(a: Any, b: Any) -> Any:
    """NumPy's product, in strips too small for OpenBLAS to start its threads.

    They spin, and so make a small product many times as slow while trials keep the cores busy.
    """
    rows = _THREADED // max(b.size, 1)
    if a.ndim == 1 or not 4 <= rows < len(a):
        return a @ b
    return np.concatenate([a[first : first + rows] @ b for first in range(0, len(a), rows)])


def outer_sum(a: Array, b: Array) -> Array:
    """`a.T @ b`, the sum of the rows' outer products, for adding to a matrix."""
    if _MANY <= len(a) <= a.shape[1]:
        return _transposed_product(a, b)
    return _few_outer_products(a.T, b) if len(a) <= _FEW else matmul(a.T, b)


def total(terms: Array, axis: int = 0) -> Array:
    """The sum along an axis. A short one stays in the kernel that makes and uses it."""
    if axis == 0 and _would_stall(terms):
        return _product(jnp.ones(len(terms), terms.dtype), terms)
    if terms.shape[axis] > _SHORT:
        return jnp.sum(terms, axis=axis)
    return _short_sum(terms, axis % terms.ndim)


def _would_stall(rows: Array) -> bool:
    return WIDE_SUMS_STALL and rows.ndim == 2 and len(rows) > _SHORT and rows.shape[1] > _WIDE


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _short_sum(terms: Array, axis: int) -> Array:
    # On a CPU, XLA hands a sum that it recognizes to a library, which is slow on short rows.
    return lax.reduce(terms, np.zeros((), terms.dtype), lambda a, b: a - (-b), (axis,))


_short_sum.defjvp(lambda axis, x, dx: (_short_sum(x[0], axis), jnp.sum(dx[0], axis=axis)))


def apply(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector`, as a sum that fuses with its neighbours, under `vmap` too."""
    return total(matrix * vector[None], axis=1)


def combine(weights: Array, matrix: Array) -> Array:
    """`weights @ matrix`, as a sum that fuses like that of `apply`."""
    return _product(weights, matrix) if _would_stall(matrix) else total(weights[:, None] * matrix)


def row_of(array: Array, index: Array, axis: int = 0) -> Array:
    """`array[index]` along an axis, for a traced index that is not negative."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def norm(vector: Array) -> Array:
    """The Euclidean norm along the first axis."""
    return jnp.sqrt(total(vector * vector))


def invert(matrix: Array) -> Array:
    """The inverse. On a CPU, a small one needs no LAPACK, so a run can compile to one kernel.

    That takes two fifths off a step of `TrustRegion` in 5 dimensions.
    """
    if len(matrix) > _SHORT:
        return jnp.linalg.inv(matrix)
    return for_cpu(_gauss_jordan, jnp.linalg.inv)(matrix)


def _gauss_jordan(matrix: Array) -> Array:
    """Gauss-Jordan inversion with partial pivoting. The rows are put in order only at the end."""
    # Rows that fill whole vector registers take less than half the time.
    matrix = jnp.pad(matrix, ((0, 0), (0, -len(matrix) % 8)))
    index, across = (lax.iota(jnp.int32, length) for length in matrix.shape)

    def exchange(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        matrix, pivots, turns = carry
        column, own = row_of(matrix, k, axis=1), across == k
        p = lax.argmax(jnp.where(turns < 0, jnp.abs(column), -1), 0, np.int32)
        row = (jnp.where(own, 1, row_of(matrix, p)) / row_of(column, p))[None]
        others = jnp.where(own[None], 0, matrix) - column[:, None] * row
        matrix = jnp.where((index == p)[:, None], row, others)
        return matrix, jnp.where(index == k, p, pivots), jnp.where(index == p, k, turns)

    first = matrix, index, jnp.full_like(index, -1)
    matrix, pivots, turns = lax.fori_loop(np.int32(0), np.int32(len(matrix)), exchange, first)
    return matrix.at[pivots].get(**UNCHECKED).at[:, turns].get(**UNCHECKED)


def sums(*terms: Array) -> list[Array]:
    """The sum of each of several vectors of one length.

    Short ones share a kernel, which compiles sooner than one for each.
    """
    return _together(False, terms)


def maxima(*terms: Array) -> list[Array]:
    """The largest entry of each of several vectors of one length; of a mask, whether any is set."""
    return _together(True, terms)


def _one_by_one(largest: bool, terms: tuple[Array, ...]) -> list[Array]:
    return [(jnp.max if largest else jnp.sum)(each, axis=0) for each in terms]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _together(largest: bool, terms: tuple[Array, ...]) -> list[Array]:
    if len(terms[0]) > _SHORT:
        return _one_by_one(largest, terms)
    first = [np.array(-np.inf if largest and t.dtype != bool else 0, t.dtype) for t in terms]
    merge = lax.max if largest else lax.add
    return lax.reduce(list(terms), first, lambda a, b: list(map(merge, a, b)), (0,))


_together.defjvp(lambda largest, *given: jax.jvp(functools.partial(_one_by_one, largest), *given))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def matrix_function(
    fn: Callable[[Array], Array], matrix: Array, vector: Array | None = None
) -> tuple[Array, Array]:
    """The function `fn` of a symmetric matrix, times `vector` if given; and the eigenvalues.

    Unlike the eigenvectors, this has a derivative where eigenvalues are equal, as in the identity.
    JAX keeps `fn`, which therefore must close over nothing traced, not even a `Space`.
    """
    values, axes = jnp.linalg.eigh(matrix)
    if vector is None:
        return matmul(axes * fn(values)[None], axes.T), values
    return matmul(axes, fn(values) * matmul(vector, axes)), values


@matrix_function.defjvp
def _matrix_function_jvp(fn: Callable[[Array], Array], given: Any, changes: Any) -> Any:
    """By divided differences: Higham 2008, "Functions of Matrices", theorem 3.11."""
    (matrix, vector), (matrix_change, vector_change) = given, changes
    values, axes = jnp.linalg.eigh(matrix)
    rotated = _product(axes.T, _product((matrix_change + matrix_change.T) / 2, axes))
    mapped, mapped_change = jax.jvp(fn, (values,), (jnp.diagonal(rotated),))
    slopes, gaps = jnp.diagonal(jax.jacfwd(fn)(values)), values[:, None] - values[None]
    close = jnp.abs(gaps) <= float(jnp.finfo(values.dtype).eps) ** 0.5 * jnp.abs(values)[None]
    quotients = (mapped[:, None] - mapped[None]) / jnp.where(close, 1, gaps)
    quotients = jnp.where(close, (slopes[:, None] + slopes[None]) / 2, quotients)
    inner = jnp.where(jnp.eye(len(values), dtype=bool), mapped_change[None], quotients * rotated)
    result, change = _product(axes * mapped[None], axes.T), _product(axes, _product(inner, axes.T))
    if vector is not None:
        change = _product(change, vector) + _product(result, vector_change)
        result = matmul(axes, mapped * matmul(vector, axes))
    return (result, values), (change, jnp.diagonal(rotated))


def _product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


# Left alone, XLA folds a transpose into the product and then picks a kernel several times slower.
_matrix_product = no_inline(_product)
_transposed_product = no_inline(
    lambda a, b: lax.dot_general(a, b, (((0,), (0,)), ((), ())), precision=lax.Precision.HIGHEST)
)


def _summed(a: Array, b: Array) -> Array:
    return total(a[:, :, None] * b[None], axis=1)


def _either(alone: Product, in_batches: Product) -> Product:
    """A product that takes another form under `vmap`."""
    mapped = with_batched_form(alone, in_batches)
    product = jax.custom_jvp(lambda a, b: mapped(a, b))
    product.defjvps(lambda da, _, a, b: _product(da, b), lambda db, _, a, b: _product(a, db))
    return product


# A batch of matrices outgrows the cache, and then a pass over it costs more than the arithmetic.
_few_outer_products = _either(matmul, for_cpu(_summed, _product))
