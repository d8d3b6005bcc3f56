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
    layout, integers = space.layout, space.layout.mask(Integer)
    value, (lowest, highest) = layout.whole_numbers(x), layout.integer_ranges()
    up, down = jnp.minimum(value, highest - 1) + 1, jnp.maximum(value - 1, lowest)
    raised, lowered = (jnp.where(integers, _encoded(each, layout), 1) for each in (up, down))
    moves = _moves(space.layout)
    move = jnp.asarray(moves)[number % len(moves)]
    # Halving keeps each choice, and lets any option that is set to 1 win.
    rest = jnp.where(space.layout.mask(Choice), x / 2, x)
    moved = lax.iota(jnp.int32, space.n) == move % space.n
    return jnp.where(moved, jnp.concatenate([raised, lowered])[move], rest)


def _encoded(value: Array, layout: Layout) -> Array:
    """The logarithm of a large integer may round into the cell of the next, and is moved back."""
    x = value.astype(layout.dtype)
    if not (logs := layout.logarithmic() & layout.mask(Integer)).any():
        return x
    x = jnp.where(logs, jnp.log(x), x)
    error = (value - layout.whole_numbers(x)).astype(layout.dtype)
    return jnp.where(logs, jnp.nextafter(x, x + error), x)


def _moves(layout: Layout) -> np.ndarray:
    """The coordinates that can rise, then those that can fall, each plus n."""
    masks = layout.mask(Integer, Choice), layout.mask(Integer)
    return np.flatnonzero(np.concatenate(masks)).astype(np.int32)
