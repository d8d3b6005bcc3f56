"""Applies a user's `transition` to the pytree of parameters, and keeps its integers exact."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.pytree import PyTree
from jaxstoch.problem.space import Space

Transition = Callable[[Array, PyTree], PyTree]


def integer_mask(space: Space) -> np.ndarray:
    """Which coordinates are integers or booleans."""
    leaves = space.layout.leaves
    return np.repeat([leaf.dtype.kind in "biu" for leaf in leaves], [leaf.size for leaf in leaves])


def within_bounds(x: Array, space: Space) -> Array:
    """Clip integers to whole bounds. At a fractional one, decoding would round them outside."""
    if not space.bounded:
        return x
    return jnp.where(
        integer_mask(space), jnp.clip(x, jnp.ceil(space.lower), jnp.floor(space.upper)), x
    )


def is_exact(x: Array, space: Space) -> Array:
    """Whether `x` is finite, and its integers are unchanged by decoding and encoding."""
    survives = space.layout.encode(space.layout.decode(x, space.held)) == x
    distinct = jnp.abs(x) < 2 / space.eps  # From here on, two integers round to one float.
    return jnp.all(jnp.where(integer_mask(space), survives & distinct, jnp.isfinite(x)))


def neighbour(transition: Transition, key: Array, x: Array, space: Space) -> tuple[Array, Array]:
    """One move from `x`, and whether it is exact. If it is not, `x` stands in for it."""
    layout = space.layout
    moved = transition(key, layout.decode(x, space.held))
    flat = layout.encode(moved, "the result of transition")
    for path, leaf, value in zip(
        layout.paths, layout.leaves, layout.searched("", moved), strict=True
    ):
        found = jnp.result_type(value)
        if leaf.dtype.kind in "biu" and jnp.issubdtype(found, jnp.floating):
            raise TypeError(
                f"transition returned {found} where params{jax.tree_util.keystr(path)} holds "
                f"{leaf.dtype}. Return integers, or for real parameters write the start with "
                "floats, such as 0.0."
            )
    flat = within_bounds(jnp.asarray(flat), space)
    exact = is_exact(flat, space) & is_exact(x, space)
    return jnp.where(exact, flat, x), exact
