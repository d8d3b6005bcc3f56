"""Where the runs of a multistart begin."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import checks
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import is_traced
from jaxstoch.problem.bounds import Bounds


def read_starts(starts: Any, bounds: Bounds) -> tuple[int, Array | None]:
    """How many runs there are, and their flat starts if the user gave them."""
    layout = bounds.layout
    if isinstance(starts, numbers.Number) or getattr(starts, "shape", None) == ():
        count: Any = starts
        if not is_traced(count) and isinstance(count, np.ndarray | Array):
            count = count.item()
        checks.size("starts", count, at_most=checks.MAX_SIZE)
        return int(count), None
    xp: Any = jnp if is_traced(starts) else np
    if isinstance(starts, list | tuple) and jax.tree_util.treedef_is_leaf(layout.structure):
        starts = xp.asarray(starts)
    elif getattr(starts, "shape", ())[1:] == (layout.size,) and not any(layout.shapes):
        starts = layout.reveal(list(starts.T), bounds.held, starts.shape[:1])  # Rows of numbers.
    leading = np.shape(layout.searched("starts", starts)[0])[:1]
    if leading in ((), (0,)):
        raise ValueError(
            f"starts must be a count, or like params with a leading axis of runs; got {starts!r}."
        )
    stack = layout.encode(starts, "starts", leading)
    bounds.check_start(stack, "starts")
    return len(stack), stack


def draw_start(optimizer: Optimizer, key: Array, x: Array, bounds: Bounds) -> Array:
    """The start of a run other than the first."""
    if optimizer.keeps_integers:
        return x  # Only the user's transition knows which other states are valid.
    x, space = bounds.around(x, optimizer.cast(x.dtype).first_step)
    return space.draw(key, x)
