"""Cuts a vector into many parts, in a way that keeps the compile time low."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxstoch.core.jaxprs import rule_adds_nothing
from jaxstoch.core.xla import in_separate_kernels, no_inline

_MANY, _VERY_MANY = 32, 128


def split(x: Array, sizes: tuple[int, ...]) -> Sequence[Array]:
    """Parts of the last axis of `x`.

    Their derivative is one concatenation, where that of each slice would be a whole vector.
    """
    if len(sizes) < _MANY:
        return lax.split(x, sizes, x.ndim - 1)
    return _at_hidden_offsets(x, sizes)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
@rule_adds_nothing
def _at_hidden_offsets(x: Array, sizes: tuple[int, ...]) -> list[Array]:
    """XLA compiles equal kernels once, but those that read at different known offsets differ.

    With the offsets as data, the gradient of a sum over 300 leaves compiles in 1.8 s, not 8.6.
    """
    if len(sizes) >= _VERY_MANY:
        x = in_separate_kernels(x)  # At 1,000 leaves it then compiles in 8 s, not 54.
    starts = no_inline(lambda: list(np.cumsum([0, *sizes[:-1]], dtype=np.uint32)))()
    return [lax.dynamic_slice_in_dim(x, *part, axis=-1) for part in zip(starts, sizes, strict=True)]


@_at_hidden_offsets.defjvp
def _tangent(sizes: tuple[int, ...], primals: tuple[Array], tangents: tuple[Array]) -> Any:
    (x,), (tangent,) = primals, tangents
    return _at_hidden_offsets(x, sizes), list(lax.split(tangent, sizes, x.ndim - 1))
