"""Ranks of objective values. The values hold no NaN: the core has made those +inf."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core.xla import UNCHECKED, for_cpu, no_inline

# Up to this many values, comparing all pairs is faster than sorting them.
_PAIRWISE = 128
_BLOCK = 32
"""The merge sort begins with runs of this length, which are ranked by comparing all pairs."""


def ranks(values: Array) -> Array:
    """The place of each value, 0 for the lowest. Ties go to the earlier one."""
    if len(values) <= _PAIRWISE:
        return _count_ahead(values[None])[0]
    return for_cpu(_merged, lambda v: _invert(jnp.argsort(v).astype(jnp.int32)))(values)


def order(values: Array) -> Array:
    """The indices that sort the values, lowest first: the inverse of `ranks`."""
    return _invert(ranks(values))


def by_rank(table: np.ndarray, places: Array, dtype: np.dtype) -> Array:
    """`table[places]`. Fused with this lookup, the ranking before it would not vectorize."""
    return _look_up(jnp.asarray(table, dtype), places)


_look_up = no_inline(lambda table, places: table.at[places].get(**UNCHECKED))


def median(values: Array) -> Array:
    """The middle value; of two, the lower."""
    return jnp.min(jnp.where(ranks(values) == (len(values) - 1) // 2, values, jnp.inf))


def _count_ahead(rows: Array) -> Array:
    """The ranks within each row, by comparing all pairs."""
    index = lax.iota(jnp.int32, rows.shape[1])
    other, own = rows[:, :, None], rows[:, None, :]
    ahead = (other < own) | ((other == own) & (index[:, None] < index[None, :])[None])
    return jnp.sum(ahead, axis=1, dtype=jnp.int32)


def _merged(values: Array) -> Array:
    """A merge sort in array operations; XLA's CPU sort makes a function call a comparison."""
    padded = jnp.pad(values, (0, -len(values) % _BLOCK), constant_values=jnp.inf)
    count = len(padded)
    levels = (count - 1).bit_length()
    index = lax.iota(jnp.int32, count)

    def merge(level: Array, places: Array) -> Array:
        # Runs of `width` values are sorted. Each value counts those of the neighbouring run that
        # come before it, by bisection, and moves up by as many.
        width = 1 << level
        runs = _place(places, padded, jnp.full(1 << levels, jnp.inf, values.dtype))
        first, second = (index & -width) ^ width, (index & width) > 0

        def bisect(halvings: Array, passed: Array) -> Array:
            stride = jnp.maximum(width >> (halvings + 1), 1)
            other = runs.at[passed + (stride - 1)].get(**UNCHECKED)
            return jnp.where(
                (other < padded) | (second & (other == padded)), passed + stride, passed
            )

        return (places & ~width) + lax.fori_loop(jnp.int32(0), level + 1, bisect, first) - first

    places = _count_ahead(padded.reshape(-1, _BLOCK)).reshape(-1) + (index & -_BLOCK)
    start = jnp.int32(_BLOCK.bit_length() - 1)
    return lax.fori_loop(start, jnp.int32(levels), merge, places)[: len(values)]


def _invert(permutation: Array) -> Array:
    index = lax.iota(jnp.int32, len(permutation))
    if len(index) > _BLOCK:
        return _place(permutation, index, jnp.zeros_like(index))
    hits = permutation[:, None] == index[None, :]
    return jnp.sum(jnp.where(hits, index[:, None], 0), axis=0, dtype=jnp.int32)


def _place(places: Array, items: Array, into: Array) -> Array:
    return into.at[places].set(items, unique_indices=True, **UNCHECKED)
