"""Matrix products in full precision, in the form that is fastest for their shapes."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxstoch.core.kernels import apart

_TINY = 4096
"""Below this many multiplications, the call of a CPU library takes longer than the product."""


def matmul(a: Array, b: Array) -> Array:
    """`a @ b`. GPUs would otherwise round the inputs to 10 bits."""
    if a.ndim <= 2 and b.ndim == 2 and a.size * b.shape[1] < _TINY:
        return _tiny_product(a, b)
    return _library_product(a, b)


def _product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


# Left alone, XLA folds a transpose into the product and then picks a kernel several times slower.
_matrix_product = apart(_product)


def _library_product(a: Array, b: Array) -> Array:
    return _matrix_product(a, b) if a.ndim == b.ndim == 2 else _product(a, b)


@jax.custom_batching.custom_vmap
def _summed(a: Array, b: Array) -> Array:
    def on_cpu(a: Array, b: Array) -> Array:
        return jnp.sum(a[..., None] * (b[None] if a.ndim == 2 else b), axis=-2)

    return lax.platform_dependent(a, b, cpu=on_cpu, default=_product)


@_summed.def_vmap
def _many(count: int, batched: list[bool], a: Array, b: Array) -> tuple[Array, bool]:
    """A batch of tiny products is no longer tiny."""
    return jax.vmap(_library_product, [0 if each else None for each in batched])(a, b), True


# A `custom_vmap` has no reverse derivative of its own.
_tiny_product = jax.custom_jvp(lambda a, b: _summed(a, b))
_tiny_product.defjvps(lambda da, _, a, b: _product(da, b), lambda db, _, a, b: _product(a, db))
