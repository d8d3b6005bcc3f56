"""The inverse of a Cholesky factor, for a matrix of which only some rows are in use."""

import jax.numpy as jnp
from jax import Array, lax

from jaxstoch.core.linalg import matmul

_BLOCK = 16


def inverse_factor(matrix: Array, used: Array) -> Array:
    """L⁻¹, where LLᵀ = `matrix`; NaN if that is not positive definite.

    Where `used` is false, `matrix` must be as the identity, and the result is zero.
    """
    inverse = lax.platform_dependent(matrix, used, cpu=_in_blocks, default=lambda a, _: _whole(a))
    return jnp.where(used[:, None], inverse, 0)


def _whole(matrix: Array) -> Array:
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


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
