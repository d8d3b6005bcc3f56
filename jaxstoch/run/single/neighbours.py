"""The points that differ from one by a single move in one `Integer` or `Choice`.

Samples try these only now and then, so a run tries them all before it claims a minimum.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.problem.domains import Choice, Integer
from jaxstoch.core.problem.layout import Layout
from jaxstoch.core.problem.space import Space


class Poll(NamedTuple):
    """A run's round of the neighbours of its best point."""

    tried: Array
    """How many have been no better, since the last one that was."""
    gained: Array
    """Whether any was better."""


def new_poll() -> Poll:
    return Poll(jnp.int32(0), jnp.bool_(False))


def count(layout: Layout) -> int:
    return len(_moves(layout))


def around(x: Array, turn: Array, batch: int, space: Space) -> Array:
    """`batch` neighbours of `x`. Successive turns go through all of them, round and round."""
    raised = lowered = jnp.ones_like(x)
    for part, domain in space.layout.domains():
        if isinstance(domain, Integer):
            value = domain.decode(x[part], space.dtype)
            up, down = jnp.minimum(value, domain.high - 1) + 1, jnp.maximum(value - 1, domain.low)
            raised = raised.at[part].set(domain.encode(up, ()).astype(x.dtype))
            lowered = lowered.at[part].set(domain.encode(down, ()).astype(x.dtype))
    moves = _moves(space.layout)
    first = turn % len(moves) * (batch % len(moves))
    chosen = jnp.asarray(moves)[(first + np.arange(batch, dtype=np.int32)) % len(moves)]
    # Halving keeps each choice, and lets any option that is set to 1 win.
    rest = jnp.where(space.layout.mask(Choice), x / 2, x)
    moved = chosen[:, None] % space.n == np.arange(space.n, dtype=np.int32)[None]
    values = jnp.concatenate([raised, lowered])[chosen]
    return space.clip(jnp.where(moved, values[:, None], rest[None]))


def _moves(layout: Layout) -> np.ndarray:
    """The coordinates that can rise, then those that can fall, each plus n."""
    masks = layout.mask(Integer, Choice), layout.mask(Integer)
    return np.flatnonzero(np.concatenate(masks)).astype(np.int32)
