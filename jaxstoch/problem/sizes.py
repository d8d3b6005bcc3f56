"""What a start says of the sizes of the parameters, where the user gave no `scale`."""

import itertools

import jax
import numpy as np
from jax import Array

from jaxstoch.core.arrays import is_numpy, xlax, xp
from jaxstoch.problem.layout import Layout

_LARGE = 32
"""A leaf with this many entries may hold many of one kind, such as a layer's weights."""
_NETWORK = 200
"""Beyond this many parameters, a large leaf scattered about zero is taken for initial weights.
Their size was chosen with care, and a step that long in all of them would undo the start."""
_FEW_BLOCKS = 8
"""Beyond this many runs of equally large leaves, `_over_leaves` takes one scatter."""


def from_start(x: Array, layout: Layout) -> tuple[Array, Array]:
    """Each parameter's size, and a first step that suits it. Zero where the start tells nothing."""
    x, counts = xlax.stop_gradient(x), [leaf.size for leaf in layout.leaves if leaf.size]
    entries = xp.abs(x)
    largest = _over_leaves("max", entries, counts)
    if max(counts) < _LARGE:
        return _of_entries(entries, largest)

    rms, alike, scattered = _statistics(x, largest, counts)
    size, step = _of_entries(xp.where(alike, rms, entries), xp.where(alike, rms, largest))
    if layout.size <= _NETWORK:
        return size, step
    # All these steps together are then as long as three weights.
    weights = xp.where(alike & scattered, rms * (3 / layout.size**0.5), 0)
    # Zeros beside weights, such as biases, take the step of those.
    return size, xp.where(size > 0, xp.where(weights > 0, weights, step), xp.max(weights))


def _statistics(x: Array, largest: Array, counts: list[int]) -> tuple[Array, Array, Array]:
    """For each entry, three statistics of its leaf.

    They are the root mean square; whether the leaf is large, with entries typically of that size;
    and whether it is centred on zero.
    """

    def total(values: Array) -> Array:
        return _over_leaves("sum", values, counts)

    shares = x / xp.where(largest > 0, largest, 1)  # Keeps the squares in range.
    count = total(xp.ones(x.shape, xp.int32))
    rms = xp.sqrt(total(shares**2) / count.astype(x.dtype))
    typical, nonzero = (total((xp.abs(shares) > low).astype(xp.int32)) for low in (rms / 20, 0))
    alike = (count >= _LARGE) & (2 * typical > nonzero)
    return rms * largest, alike, xp.abs(total(shares) / count.astype(x.dtype)) < rms / 2


def _of_entries(entries: Array, largest: Array) -> tuple[Array, Array]:
    """Each entry's own magnitude, and a quarter of that; but at least 1 among ordinary numbers.

    In a start such as (1.3, 0.02, −0.7), the small entry is more likely chance than a unit.
    """
    ordinary = (largest > 0.1) & (largest < 100) & (entries > largest / 1000)
    least = ordinary.astype(entries.dtype)
    return xp.maximum(entries, least), xp.maximum(entries / 4, least)


def _over_leaves(reduction: str, values: Array, counts: list[int]) -> Array:
    """For each entry, the "max" or "sum" of `values` over its leaf, given the leaves' sizes.

    Neighbours of one size form the rows of a block. Each block adds to the program, so many are
    left to one scatter, which is slower to run and needs an index for every entry.
    """
    blocks = [(len(list(same)), size) for size, same in itertools.groupby(counts)]
    if len(blocks) > _FEW_BLOCKS and not is_numpy():
        leaf = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
        reduce = getattr(jax.ops, f"segment_{reduction}")
        return reduce(values, leaf, len(counts), indices_are_sorted=True)[leaf]
    parts = xlax.split(values, [rows * size for rows, size in blocks])
    found = (
        xp.repeat(getattr(xp, reduction)(part.reshape(shape), axis=1), shape[1])
        for part, shape in zip(parts, blocks, strict=True)
    )
    return xp.concatenate(list(found)).astype(values.dtype)
