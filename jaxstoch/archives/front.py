"""The best trade-offs that a run has seen, in a fixed amount of memory."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.archives.trials import Trials
from jaxstoch.core.arrays import xp
from jaxstoch.core.pytree import Node
from jaxstoch.pareto import dominance
from jaxstoch.problem.layout import Layout

_CAPACITY, _MOST_ENTRIES = 512, 2**22
_FILLING = 0.9
"""The share of the rows that should lie in cells of their own."""


class Archive(Node):
    """The points that no other dominates. Until one is feasible, those that come nearest.

    When they are too many, points that share a cell of a grid are dropped, the newest first
    (Knowles and Corne 2003, "Properties of an adaptive archiving algorithm"). That takes linear
    time, where crowding distances would cost more than the rest of a step.
    """

    x: Array
    values: Array
    """NaN in a row that is free."""
    violations: Array | None
    resolution: Array
    """The cells along each objective. It adapts, since a front may be a curve or a surface."""

    @classmethod
    def empty(cls, batch: int, x: Array, objectives: int, constrained: bool) -> Self:
        """With a row for each of `batch` points at least."""
        rows = max(min(_CAPACITY, _MOST_ENTRIES // len(x)), batch, 16)
        values = xp.full((rows, objectives), np.nan, x.dtype)
        resolution = xp.asarray(rows ** (1 / (objectives - 1)), x.dtype)
        violations = xp.zeros(rows, x.dtype) if constrained else None
        return cls(xp.tile(x[None], (rows, 1)), values, violations, resolution)

    @property
    def used(self) -> Array:
        return ~jnp.isnan(self.values[..., 0])

    def add(self, x: Array, values: Array, violations: Array | None) -> Self:
        """Take in evaluated points. Of those with equal values, the first stays."""
        rows, index = len(self.values), lax.iota(jnp.int32, len(values))
        both = jnp.concatenate([self.values, lax.stop_gradient(values)])
        misses = None if violations is None else jnp.concatenate([self.violations, violations])  # type: ignore[list-item]
        missed = dominance.shortfall(both, misses)
        eligible = (missed == jnp.min(missed)) & (missed < np.inf)
        old, new = jnp.split(jnp.where(eligible[:, None], both, np.nan), [rows])

        def is_covered(own: Array, own_index: Array) -> Array:
            earlier = dominance.no_worse(new, own) & (index[:, None] < own_index[None])
            return _any(dominance.no_worse(old, own)) | _any(
                dominance.dominates(new, own) | earlier
            )

        covered = dominance.in_blocks(is_covered, new, index)
        # None of these equals an old point. Whole groups of 32 rows are reduced faster.
        better = jnp.where(covered[:, None], np.nan, new)
        better = jnp.pad(better, ((0, -len(new) % 32), (0, 0)), constant_values=np.nan)
        beaten = dominance.in_blocks(lambda own: _any(dominance.no_worse(better, own)), old)
        kept, resolution = self._thinned(both, eligible & ~jnp.concatenate([beaten, covered]))

        # The i-th newcomer takes the i-th free row.
        stays, enters = jnp.split(kept, [rows])
        free = jnp.where(stays, rows, _before(~stays))
        places = jnp.zeros_like(index).at[free].set(lax.iota(jnp.int32, rows), mode="drop")
        places = jnp.where(enters, places[_before(enters)], rows)

        def entered(column: Any, more: Any) -> Any:
            return None if column is None else column.at[places].set(more, mode="drop")

        return self.replace(
            x=entered(self.x, x),
            values=entered(jnp.where(stays[:, None], self.values, np.nan), values),
            violations=entered(self.violations, violations),
            resolution=resolution,
        )

    def _thinned(self, values: Array, alive: Array) -> tuple[Array, Array]:
        """Which of the `alive` points to keep in the rows, and the next resolution."""
        (count, objectives), rows = values.shape, len(self.values)
        index, shares = lax.iota(jnp.int32, count), dominance.normalized(values, alive)
        factors = np.random.default_rng(0).integers(2**32, size=objectives, dtype=np.uint32) | 1
        cells = jnp.sum((shares * self.resolution).astype(jnp.uint32) * factors[None], axis=1)
        bits = (4 * count).bit_length()
        slots = jnp.where(alive, (cells >> np.uint32(32 - bits)).astype(jnp.int32), 1 << bits)
        first = jnp.full(1 << bits, count, jnp.int32).at[slots].min(index, mode="drop")
        first = first.at[slots].get(mode="clip")
        is_second = alive & (first < index) & (cells.at[first].get(mode="clip") == cells)

        # The best point in each objective stays, and the others go only if those do not suffice.
        ends = jnp.argmin(jnp.where(alive[:, None], values, np.inf), axis=0).astype(jnp.int32)
        inner = alive & ~jnp.any(index[None] == ends[:, None], axis=0)
        crowded, living = inner & is_second, jnp.sum(alive, dtype=jnp.int32)
        turns = _before(jnp.concatenate([inner & ~crowded, crowded])).reshape(2, count)
        turn = jnp.sum(inner, dtype=jnp.int32) - jnp.where(crowded, turns[1], turns[0])
        filling = (living - jnp.sum(crowded, dtype=jnp.int32)).astype(values.dtype) / (
            _FILLING * rows
        )
        change = jnp.where(living > rows, jnp.maximum(filling, 0.5) ** (-1 / objectives), 1)
        return alive & ~(inner & (turn <= living - rows)), jnp.clip(
            self.resolution * change, 1, 1e6
        )

    def balanced(self) -> Array:
        """The row of the point that a result shows."""
        return dominance.balanced(self.values, self.used)

    def as_trials(self, layout: Layout) -> Trials:
        """With `done` marking the feasible points."""
        done = (
            dominance.shortfall(jnp.where(self.used[..., None], 0, self.values), self.violations)
            == 0
        )
        values = jnp.where(done[..., None], self.values, np.nan)
        failure = jnp.full(done.shape, -1, jnp.int32)
        return Trials(
            self.x, values, None, None, self.violations, done, failure, layout, on_front=done
        )


def _before(flags: Array) -> Array:
    """How many of the earlier flags are set. Counting bits is far quicker than `cumsum`."""
    words = dominance.packed(flags)
    counts = lax.population_count(words)
    lower = (np.uint32(1) << np.arange(32, dtype=np.uint32))[None] - np.uint32(1)
    found = (jnp.cumsum(counts) - counts)[:, None] + lax.population_count(words[:, None] & lower)
    return found.ravel()[: len(flags)].astype(jnp.int32)


def _any(pairs: Array) -> Array:
    return jnp.any(pairs, axis=0)
