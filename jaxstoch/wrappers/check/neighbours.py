"""The points that differ from one by a single move in one `Integer` or `Choice`."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.problem.domains import Choice, Integer
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.space import Space


def count(layout: Layout) -> int:
    return len(_moves(layout))


def neighbour(x: Array, number: Array, space: Space) -> Array:
    """One neighbour of `x`. Successive numbers go through all of them, round and round."""
    raised = lowered = jnp.ones_like(x)
    for part, domain in space.layout.domains():
        if isinstance(domain, Integer):
            value = domain.decode(x[part], space.dtype)
            up, down = jnp.minimum(value, domain.high - 1) + 1, jnp.maximum(value - 1, domain.low)
            raised = raised.at[part].set(_encoded(up, domain, space))
            lowered = lowered.at[part].set(_encoded(down, domain, space))
    moves = _moves(space.layout)
    move = jnp.asarray(moves)[number % len(moves)]
    # Halving keeps each choice, and lets any option that is set to 1 win.
    rest = jnp.where(space.layout.mask(Choice), x / 2, x)
    moved = lax.iota(jnp.int32, space.n) == move % space.n
    return jnp.where(moved, jnp.concatenate([raised, lowered])[move], rest)


def _encoded(value: Array, domain: Integer, space: Space) -> Array:
    """The logarithm of a large integer may round into the cell of the next, and is moved back."""
    x = domain.encode(value, ()).astype(space.dtype)
    error = (value - domain.decode(x, space.dtype)).reshape(-1).astype(space.dtype)
    return jnp.nextafter(x, x + error) if domain.log else x


def _moves(layout: Layout) -> np.ndarray:
    """The coordinates that can rise, then those that can fall, each plus n."""
    masks = layout.mask(Integer, Choice), layout.mask(Integer)
    return np.flatnonzero(np.concatenate(masks)).astype(np.int32)
