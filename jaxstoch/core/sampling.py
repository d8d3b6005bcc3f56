"""Random numbers, several times faster on CPU than those of `jax.random`.

The generator is JAX's own, Threefry-2x32 (Salmon et al. 2011, "Parallel random numbers: as easy
as 1, 2, 3"), and gives the same bits. JAX runs its rounds as a loop on CPU; written out, they
fuse with what follows into one vectorized kernel.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxstoch.core.arrays import AnyArray, is_numpy, xlax, xp
from jaxstoch.core.xla import no_inline

Shape = tuple[int, ...]

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_LONG_ROW = 256
"""A kernel over shorter rows than this vectorizes badly, and is better made flat."""

# Chebyshev fits of sin(πt/2) / t and cos(πt/2) / (1 − t²) as polynomials in t², highest power
# first, exact to float32 for |t| ≤ 1. XLA's own sine does not vectorize on CPU.
_SINE = (0.000151671704, -0.00467414384, 0.0796899183, -0.64596376, 1.57079632)
_COSINE = (2.36006895e-05, -0.000893535501, 0.0199686062, -0.233700506, 0.999999999)


def _rounds(
    k0: Array, k1: Array, counter: Array, high_word: Array | None = None
) -> tuple[Array, Array]:
    schedule = (k0, k1, k0 ^ k1 ^ np.uint32(0x1BD11BDA))
    a, b = k0 if high_word is None else high_word + k0, counter + k1
    for done in range(1, 21):
        shift = _ROTATIONS[(done - 1) % 8]
        a = xlax.add(a, b)
        left = xlax.shift_left(b, np.uint32(shift))
        b = xlax.bitwise_xor(
            a, xlax.bitwise_or(left, xlax.shift_right_logical(b, np.uint32(32 - shift)))
        )
        if done % 4 == 0:
            j = done // 4
            a, b = a + schedule[j % 3], b + (schedule[(j + 1) % 3] + np.uint32(j))
    return a, b


_threefry = jax.jit(_rounds)
"""Traced once, not once a call: that is most of the time to compile a step."""


def _words(key: Array) -> tuple[Array, Array]:
    data = jax.random.key_data(key)
    if data.shape != (2,):
        # Wider keys repeat their words, so a plain xor would cancel them.
        data = _paired(*_threefry(*_threefry(data[0], data[1], data[2]), data[3]))
    return data[0], data[1]


def _paired(a: Array, b: Array) -> Array:
    """`stack([a, b], axis=-1)`, in a form that keeps one hash out of the kernel of the next.

    XLA sees through a stack. It then repeats the hash of a single key inside a loop over many
    counters, and for 16 or more of those JAX 0.10's older code generator never finishes.
    """
    is_first = lax.broadcasted_iota(jnp.int32, (*a.shape, 2), a.ndim) == 0
    return jnp.where(is_first, a[..., None], b[..., None])


def fold_in(key: Array, data: ArrayLike) -> Array:
    """A new key for each whole number in `data`, as `jax.random.fold_in` gives."""
    if is_numpy():
        return xp.stack(_rounds(key[0], key[1], xp.asarray(data).astype(np.uint32)), axis=-1)
    return from_words(_hashed(key, jnp.asarray(data).astype(jnp.uint32)))


@no_inline  # Or XLA compiles the hash anew for each word of each key that is used.
def _hashed(key: Array, data: Array) -> Array:
    return _paired(*_threefry(*_words(key), data))


def from_words(words: AnyArray) -> Array:
    """The key whose `jax.random.key_data` this is, for a key from `fold_in` or `split`."""
    return words if is_numpy() else jax.random.wrap_key_data(words, impl="threefry2x32")


def to_words(key: Array) -> Array:
    """The inverse of `from_words`. In NumPy, a key is its two words."""
    return key if is_numpy() else jax.random.key_data(key)


def for_numpy(key: Array) -> np.ndarray:
    """The two words that stand for a JAX key of any kind within `in_numpy`."""
    data = np.asarray(jax.random.key_data(key))
    return data if data.shape == (2,) else np.array(_words(key))


def split(key: AnyArray, count: int = 2) -> Array:
    """`count` new keys. Key i does not depend on `count`, and equals `fold_in(key, i)`."""
    return fold_in(key, xlax.iota(jnp.uint32, count))


def bits(key: Array, shape: Shape = ()) -> Array:
    """Uniform 32-bit words."""
    a, b = _threefry(*_words(key), lax.iota(jnp.uint32, math.prod(shape)))
    return (a ^ b).reshape(shape)


def uniform(key: Array, shape: Shape, dtype: DTypeLike) -> Array:
    """Uniform numbers in the open interval (0, 1)."""
    if is_numpy():
        a, b = _rounds(key[0], key[1], xlax.iota(np.uint32, math.prod(shape)))
        return _open_unit(a ^ b, dtype).reshape(shape)
    return _sampler(_open_unit, math.prod(shape), np.dtype(dtype))(key).reshape(shape)


def normal(key: Array, shape: Shape, dtype: DTypeLike) -> Array:
    """Standard normal numbers, within ±6.7 and never 0. Both precisions get the same ones."""
    return _normal_sampler(math.prod(shape), np.dtype(dtype))(key).reshape(shape)


def normal_rows(key: Array, first: ArrayLike, count: int, n: int, dtype: DTypeLike) -> Array:
    """`count` rows of an endless matrix of standard normal numbers, from row `first` on.

    A row depends on the key and its number alone, so any part can be drawn again by itself.
    """
    return _row_sampler(count, n, np.dtype(dtype))(key, jnp.asarray(first).astype(jnp.uint32))


def integers(key: Array, shape: Shape, count: ArrayLike) -> Array:
    """Uniform int32 from 0 to `count` − 1."""
    words = _sampler(jnp.asarray, math.prod(shape), np.dtype(np.uint32))(key).reshape(shape)
    return lax.rem(words, jnp.asarray(count).astype(jnp.uint32)).astype(jnp.int32)


def to_normal(pairs: Array) -> Array:
    """Two normal numbers from each of the `polar_pairs`, along a new axis before the last.

    Box and Muller 1958, "A note on the generation of random normal deviates".
    """
    radius, angle = pairs.real[..., None, :], pairs.imag[..., None, :]
    t = 1 - 2 * jnp.abs(angle)
    shape = (*pairs.shape[:-1], 2, pairs.shape[-1])
    # A concatenation would be a kernel of its own, and so would each of its parts.
    return jnp.where(
        lax.broadcasted_iota(jnp.int32, shape, pairs.ndim - 1) == 0,
        radius * t * _polynomial(_SINE, t * t),
        jnp.copysign(radius, angle) * (1 - t) * (1 + t) * _polynomial(_COSINE, t * t),
    )


def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    value = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        value = value * x + coefficient
    return value


def polar_pairs(a: Array, b: Array) -> Array:
    """From two words, a radius and an angle in units of π. In the tails, all bits count.

    They travel as one complex number, which is the only way for a CPU kernel to write two results.
    """
    near_one = np.float32(1 - 2.0**-24)
    first = ((a >> np.uint32(1)).astype(jnp.int32).astype(jnp.float32) + 0.5) * (near_one * 2**-31)
    return lax.complex(jnp.sqrt(-2 * jnp.log(first)), 2 * _open_unit(b, jnp.float32) - 1)


def _open_unit(words: Array, dtype: DTypeLike) -> Array:
    # The midpoints of equal cells, which are exact in `dtype`, and never 0 or 1.
    kept = 31 if np.dtype(dtype) == np.float64 else 23
    cell = (words >> np.uint32(32 - kept)).astype(jnp.int32).astype(dtype)
    return (cell + 0.5) * 2.0**-kept


@functools.lru_cache(maxsize=256)
def _sampler(shaping: Callable[..., Array], count: int, dtype: np.dtype) -> Callable[..., Array]:
    """One flat kernel, which vectorizes however short the rows of the final shape are."""
    return no_inline(lambda key: shaping(bits(key, (count,)), dtype))


@functools.lru_cache(maxsize=256)
def _normal_sampler(count: int, dtype: np.dtype) -> Callable[[Array], Array]:
    """The hash is a kernel of its own, or `to_normal` would repeat it for both of each pair."""

    @no_inline
    def draw(key: Array) -> Array:
        return polar_pairs(*_threefry(*_words(key), lax.iota(jnp.uint32, (count + 1) // 2)))

    return lambda key: _to_normal(dtype)(draw(key)).ravel()[:count]


@functools.cache
def _to_normal(dtype: np.dtype) -> Callable[[Array], Array]:
    return no_inline(lambda pairs: to_normal(pairs).astype(dtype))


@functools.lru_cache(maxsize=256)
def _row_sampler(count: int, n: int, dtype: np.dtype) -> Callable[[Array, Array], Array]:
    """The row's number is the high word of the counter. `fold_in` has 0 there."""
    half = (n + 1) // 2

    @no_inline
    def draw(key: Array, first: Array) -> Array:
        if half < _LONG_ROW:
            index = lax.iota(jnp.uint32, count * half)
            row = lax.div(index, np.uint32(half))
            column = index - row * np.uint32(half)
        else:
            row, column = (lax.broadcasted_iota(jnp.uint32, (count, half), axis) for axis in (0, 1))
        return polar_pairs(*_threefry(*_words(key), column, row + first + np.uint32(1)))

    def rows(key: Array, first: Array) -> Array:
        pairs = draw(key, first).reshape(count, half)
        return _to_normal(dtype)(pairs).reshape(count, 2 * half)[:, :n]

    return rows
