"""Pareto dominance, and non-dominated sorting."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core.arrays import AnyArray, is_numpy, xp
from jaxstoch.core.evaluations import infeasibility

_BLOCK = 256
"""All pairs are compared for this many points at a time, so that memory is linear."""


def in_blocks(fn: Callable[..., Any], *rows: AnyArray) -> Any:
    """`fn(*rows)`, which gives a result for each row, on a bounded number of rows at a time."""
    if (count := len(rows[0])) <= 2 * _BLOCK:
        return fn(*rows)
    if is_numpy():
        parts = [fn(*(a[i : i + _BLOCK] for a in rows)) for i in range(0, count, _BLOCK)]
        return jax.tree.map(lambda *own: np.concatenate(own), *parts)
    found = lax.map(lambda block: fn(*block), [_blocked(a, 0) for a in rows])
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], found)


def _blocked(rows: Array, filler: Any) -> Array:
    more = jnp.full((-len(rows) % _BLOCK, *rows.shape[1:]), filler, rows.dtype)
    return jnp.concatenate([rows, more]).reshape(-1, _BLOCK, *rows.shape[1:])


def no_worse(a: AnyArray, b: AnyArray) -> AnyArray:
    """At [i, j], whether `a[i]` is as good as `b[j]` in every objective. False for a NaN."""
    return functools.reduce(operator.and_, (u[:, None] <= v[None] for u, v in _columns(a, b)))


def dominates(a: AnyArray, b: AnyArray) -> AnyArray:
    """Likewise, and better in one."""
    better = functools.reduce(operator.or_, (u[:, None] < v[None] for u, v in _columns(a, b)))
    return no_worse(a, b) & better


def _columns(a: AnyArray, b: AnyArray) -> list[tuple[AnyArray, AnyArray]]:
    return [(a[:, j], b[:, j]) for j in range(a.shape[1])]


def dominators(values: AnyArray, rivals: AnyArray) -> AnyArray:
    """For each point, how many of the rivals dominate it."""
    return in_blocks(lambda own: xp.sum(dominates(rivals, own), axis=0, dtype=np.int32), values)


def is_optimal(values: AnyArray, violations: AnyArray | None = None) -> AnyArray:
    """Which points are the most nearly feasible, and dominated by no other of those.

    A point with NaN or +inf in any objective has failed, and never is.
    """
    missed = shortfall(values, violations)
    eligible = (missed == xp.min(missed, initial=np.inf)) & (missed < np.inf)
    values = xp.where(eligible[:, None], values, np.nan)
    if not is_numpy():
        return eligible & (dominators(values, values) == 0)
    # In this order no point dominates an earlier one, so only the front so far has to be met.
    order, front = np.lexsort(values.T)[: eligible.sum()], np.zeros(0, int)
    for block in np.array_split(order, len(order) // _BLOCK + 1):
        rivals = values[np.concatenate([front, block])]
        front = np.concatenate([front, block[dominators(values[block], rivals) == 0]])
    return np.isin(np.arange(len(values)), front)


def shortfall(values: AnyArray, violations: AnyArray | None) -> AnyArray:
    """`infeasibility`: zero for a feasible point, and inf for one that has failed."""
    level = xp.where(xp.all(values < np.inf, axis=-1), 0, np.inf).astype(values.dtype)
    return level if violations is None else infeasibility(level, violations)


def fronts(values: Array, needed: int | Array | None = None) -> Array:
    """The number of each point's front, from 0. Of equal points, the first dominates the others.

    A point lies one front behind the last of those that dominate it. Once the first fronts hold
    `needed` points, the others may all be given the next number. A row of NaN is in front 0.
    """
    count = len(values)
    if count <= _BLOCK:
        return _peeled(values, count if needed is None else needed)
    order = jnp.lexsort(values.T)
    blocks, index = _blocked(values[order], np.nan), lax.iota(jnp.int32, count + -count % _BLOCK)

    def one(numbers: Array, block: Array) -> tuple[Array, None]:
        def from_earlier(other: Array, least: Array) -> Array:
            behind = jnp.where(no_worse(blocks[other], blocks[block]), numbers[other, :, None], -1)
            return jnp.maximum(least, jnp.max(behind, axis=0) + 1)

        least = lax.fori_loop(jnp.int32(0), block, from_earlier, jnp.zeros(_BLOCK, jnp.int32))
        return numbers.at[block].set(_within_block(blocks[block], least)), None

    numbers = lax.scan(one, 0 * index.reshape(-1, _BLOCK), index[: len(blocks)])[0]
    return jnp.zeros(count, jnp.int32).at[order].set(numbers.ravel()[:count])


def _ahead(values: Array) -> Array:
    """At [i, j], whether point i dominates point j, or equals it and comes first."""
    index = lax.iota(jnp.int32, len(values))
    return dominates(values, values) | (no_worse(values, values) & (index[:, None] < index[None]))


def _peeled(values: Array, needed: int | Array) -> Array:
    """Takes off one front after another, with each point's dominators as a mask of bits."""
    count, real = len(values), ~jnp.isnan(values[:, 0])
    rivals = packed(_ahead(jnp.pad(values, ((0, -count % 32), (0, 0)), constant_values=np.nan)))

    def peel(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        numbers, left = carry
        left = jnp.any(rivals[:, :count] & packed(left)[:, None] != 0, axis=0)
        return numbers + left.astype(jnp.int32), left

    def goes_on(carry: tuple[Array, Array]) -> Array:
        return jnp.any(carry[1]) & (jnp.sum(real & ~carry[1], dtype=jnp.int32) < needed)

    return lax.while_loop(goes_on, peel, (jnp.zeros(count, jnp.int32), real))[0]


def packed(flags: Array) -> Array:
    """With the first axis as the bits of 32-bit words."""
    flags = jnp.pad(flags, [(0, -len(flags) % 32)] + [(0, 0)] * (flags.ndim - 1))
    flags = flags.reshape(-1, 32, *flags.shape[1:]).astype(jnp.uint32)
    return jnp.sum(flags << lax.broadcasted_iota(jnp.uint32, flags.shape, 1), 1, jnp.uint32)


def _within_block(values: Array, least: Array) -> Array:
    """After t rounds, the points of the first t fronts have their numbers."""
    ahead = _ahead(values)

    def once(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        new = jnp.maximum(least, jnp.max(jnp.where(ahead, carry[0][:, None] + 1, 0), axis=0))
        return new, jnp.any(new != carry[0])

    return lax.while_loop(lambda carry: carry[1], once, (least, jnp.bool_(True)))[0]


def normalized(values: AnyArray, rows: AnyArray) -> AnyArray:
    """With each objective running from 0 to 1 over these rows, so that its unit is lost."""
    # Halves cannot overflow, and they keep −inf from making NaN of the others.
    halves = xp.maximum(values, float(np.finfo(values.dtype).min)) / 2
    low = xp.min(halves, axis=0, where=rows[:, None], initial=np.inf, keepdims=True)
    width = xp.max(halves, axis=0, where=rows[:, None], initial=-np.inf, keepdims=True) - low
    return (halves - low) / xp.where(width > 0, width, 1)


def balanced(values: AnyArray, front: AnyArray) -> AnyArray:
    """The row of the front whose worst objective is best, each as a share of its range there."""
    shares = normalized(values, front)
    worst = xp.max(shares, axis=1) + xp.sum(shares, axis=1) / 1000
    return xp.argmin(xp.where(front, worst, np.inf)).astype(np.int32)
