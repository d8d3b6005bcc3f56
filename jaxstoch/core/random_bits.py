"""Cheap random numbers of low resolution, for the choices that are made in every coordinate.

The rest of a step costs a few additions per coordinate, far less than a Threefry word for each. So
Threefry draws two seeds per array, and MurmurHash3's 32-bit finalizer spreads them over a counter.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxstoch.core import sampling
from jaxstoch.core.xla import no_inline


def draw_words(key: Array, count: int, *widths: int) -> list[Array]:
    """For each width, a `(count, width)` array of uniform 32-bit words."""
    seeds = sampling.integers(key, (len(widths), 2), 2**31 - 1).astype(jnp.uint32)
    return [_words(count * w)(seeds[i]).reshape(count, w) for i, w in enumerate(widths)]


def uniform(words: Array, dtype: DTypeLike) -> Array:
    """Uniform numbers in (0, 1), from the upper 23 bits."""
    return ((words >> np.uint32(9)).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-23


def uniform_pair(words: Array, dtype: DTypeLike) -> tuple[Array, Array]:
    """Two independent uniform numbers in (0, 1) from each word, of 16 bits each."""
    upper, lower = (
        (half.astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-16
        for half in (words >> np.uint32(16), words & np.uint32(0xFFFF))
    )
    return upper, lower


def integers(words: Array, count: int) -> Array:
    """Uniform int32 from 0 to `count` − 1."""
    return lax.rem(words, np.uint32(count)).astype(jnp.int32)


@functools.lru_cache(maxsize=256)
def _words(count: int) -> Callable[[Array], Array]:
    def mix(seeds: Array) -> Array:
        word = (lax.iota(jnp.uint32, count) + seeds[0]) * np.uint32(0x9E3779B1)
        word = (word ^ (word >> np.uint32(16)) ^ seeds[1]) * np.uint32(0x85EBCA6B)
        word = (word ^ (word >> np.uint32(13))) * np.uint32(0xC2B2AE35)
        return word ^ (word >> np.uint32(16))

    return no_inline(mix)
