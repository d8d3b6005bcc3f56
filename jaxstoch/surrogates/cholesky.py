"""The inverse of a Cholesky factor, for a matrix of which only some rows are in use."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core.arrays import is_numpy
from jaxstoch.core.linalg import matmul

_BLOCK = 16


def inverse_factor(matrix: Array, used: Array) -> Array:
    """L⁻¹, where LLᵀ = `matrix`; NaN if that is not positive definite.

    Where `used` is false, `matrix` must be as the identity, and the result is zero.
    """
    if is_numpy():
        return _in_numpy(matrix) * used[:, None]
    inverse = lax.platform_dependent(matrix, used, cpu=_in_blocks, default=lambda a, _: _whole(a))
    return jnp.where(used[:, None], inverse, 0)


def _whole(matrix: Array) -> Array:
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


def _in_numpy(matrix: Any) -> Any:
    """By halves, down to blocks for which LAPACK starts no threads."""
    if (half := len(matrix) // 2) <= _BLOCK:
        try:
            return np.linalg.inv(np.linalg.cholesky(matrix))
        except np.linalg.LinAlgError:
            return np.nan * matrix
    inverse = np.zeros_like(matrix)
    upper = inverse[:half, :half] = _in_numpy(matrix[:half, :half])
    side = matmul(matrix[half:, :half], upper.T)
    lower = inverse[half:, half:] = _in_numpy(matrix[half:, half:] - matmul(side, side.T))
    inverse[half:, :half] = -matmul(lower, matmul(side, upper))
    return inverse


def _in_blocks(matrix: Array, used: Array) -> Array:
    """Block elimination, which takes [A | I] to [Lᵀ | L⁻¹], and skips the blocks not in use.

    For a larger block than these, OpenBLAS starts threads that spin. They take the cores from the
    objective, and make a step several times as long when the machine is busy.
    """
    count = len(matrix)
    size = count + -count % _BLOCK
    identity = jnp.eye(size, dtype=matrix.dtype)
    active = jnp.any(jnp.pad(used, (0, size - count)).reshape(-1, _BLOCK), axis=1)
    passed = jnp.cumsum(active, dtype=jnp.int32)

    def eliminate(done: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, inverse = carry
        first = _BLOCK * jnp.sum(passed <= done, dtype=jnp.int32)
        rows = lax.dynamic_slice_in_dim(rest, first, _BLOCK)
        rows = matmul(_whole(lax.dynamic_slice_in_dim(rows, first, _BLOCK, axis=1)), rows)
        inverse = lax.dynamic_update_slice_in_dim(inverse, rows[:, size:], first, axis=0)
        return rest - matmul(rows[:, :size].T, rows), inverse

    both = jnp.concatenate([identity.at[:count, :count].set(matrix), identity], axis=1)
    return lax.fori_loop(jnp.int32(0), passed[-1], eliminate, (both, identity))[1][:count, :count]
