"""Adds the update of a step to the factor Aᵀ of `CMAES`: at once, or if it is large, in turns.

A pass over a large matrix costs more than the arithmetic of one step's few outer products. So
those of the last k steps are kept, and each step adds them all to one k-th of the coordinates.
The factor then lags by at most k steps, as the eigendecomposition does in Hansen 2016
(arXiv:1604.00772), appendix B.2. The learning rates at these sizes are below 1e-3.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core.linalg import norm, outer_sum

_LARGE = 400
"""From this dimension on, the factor is updated in turns."""
_ROWS = 200
"""The outer products that are kept. Files hold arrays of these sizes."""
_FEWEST_TURNS, _MOST_TURNS = 3, 8


class Update(NamedTuple):
    """Aᵀ ← (1 − decay) Aᵀ + normalsᵀ steps + whitened_path pathᵀ"""

    decay: Array | float
    normals: Array
    steps: Array
    whitened_path: Array
    path: Array


class Backlog(NamedTuple):
    """The last updates, in a ring. Each is added to every coordinate once."""

    normals: Array
    steps: Array
    decay: Array
    """For each coordinate, the sum since its last turn."""
    turn: Array


class Updated(NamedTuple):
    factor: Array
    row_norms: Array
    backlog: Backlog | None
    divisor: Array
    """What each row of A was divided by: its former norm, if this was its turn."""
    growth: Array
    """By how much the update lengthened each row."""


def empty_backlog(n: int, dtype: np.dtype) -> Backlog | None:
    if n < _LARGE:
        return None
    rows = jnp.zeros((_ROWS, n), dtype)
    return Backlog(rows, rows, jnp.zeros(n, dtype), jnp.int32(0))


def apply(factor: Array, row_norms: Array, backlog: Backlog | None, update: Update) -> Updated:
    """Add `update` to the factor. The rows of A are normalized one update late, to save a pass."""
    turns = min(_ROWS // (len(update.steps) + 1), _MOST_TURNS)
    if backlog is not None and turns >= _FEWEST_TURNS:
        return _in_turns(factor, row_norms, backlog, update, turns)
    factor = (
        (1 - update.decay) * factor
        + update.whitened_path[:, None] * update.path[None]
        + outer_sum(update.normals, update.steps)
    ) * (1 / row_norms)[None]
    growth = norm(factor)
    return Updated(factor, growth, backlog, row_norms, growth)


def _in_turns(
    factor: Array, row_norms: Array, backlog: Backlog, update: Update, turns: int
) -> Updated:
    n, count, turn = len(factor), len(update.steps) + 1, backlog.turn % turns
    normals, steps = (
        lax.dynamic_update_slice_in_dim(kept, jnp.concatenate([rows, last[None]]), turn * count, 0)
        for kept, rows, last in (
            (backlog.normals, update.normals, update.whitened_path),
            (backlog.steps, update.steps, update.path),
        )
    )
    width = -(-n // turns)
    first = jnp.minimum(turn * width, n - width)  # The last block reaches back, to be as wide.
    due = lax.iota(jnp.int32, n) // width == turn
    decay, divisor = backlog.decay + update.decay, jnp.where(due, row_norms, 1)

    def block(whole: Array) -> Array:
        return lax.dynamic_slice_in_dim(whole, first, width, whole.ndim - 1)

    kept, added = jnp.where(due, 1 - decay, 1) / divisor, jnp.where(due, 1 / divisor, 0)
    used = slice(turns * count)
    change = outer_sum(normals[used], block(steps[used]) * block(added)[None])
    columns = block(kept)[None] * block(factor) + change
    factor = lax.dynamic_update_slice_in_dim(factor, columns, first, 1)
    norms = lax.dynamic_update_slice_in_dim(row_norms, norm(columns), first, 0)
    backlog = Backlog(normals, steps, jnp.where(due, 0, decay), turn + 1)
    return Updated(
        factor, jnp.where(due, norms, row_norms), backlog, divisor, jnp.where(due, norms, 1)
    )
