"""Reads a setting for each coordinate, such as a bound: a number, or a prefix of `params`."""

import textwrap
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.pytree import PyTree, is_traced
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.leaves import Leaf


def spread_over(layout: Layout, name: str, prefix: PyTree, default: float) -> Any:
    """A flat vector. A real number for a complex leaf applies to both its parts."""
    if prefix is None:
        return np.full(layout.size, default, layout.dtype)
    values: list[Any] = []
    _broadcast(name, "", prefix, layout.outline, default, values)
    return layout.join(values, ())


def _broadcast(
    name: str, path: str, prefix: PyTree, like: PyTree, default: float, out: list[Any]
) -> None:
    """Append to `out` the part of `prefix` that applies to each `Leaf` of `like`."""
    if like is None:  # A held part has no bounds.
        return
    xp: Any = jnp if is_traced(prefix) else np
    structure: Any
    try:
        if isinstance(like, Leaf) and isinstance(prefix, list | tuple):
            prefix = xp.asarray([default if p is None else p for p in prefix])
        elif isinstance(like, list | tuple) and isinstance(
            prefix, list | tuple | np.ndarray | Array
        ):
            # For a list of numbers, any sequence with one entry each will do.
            numbers = all(part is None or _shape(part) == () for part in like)
            if isinstance(prefix, list | tuple) or (numbers and prefix.ndim == 1):
                like, prefix = list(like), list(prefix)
        children, structure = jax.tree.flatten_with_path(
            prefix, is_leaf=lambda p: p is None or p is not prefix
        )
        if jax.tree_util.treedef_is_leaf(structure) and children:
            value = default if prefix is None else prefix
            out.extend(_for_leaf(name + path, value, leaf, xp) for leaf in jax.tree.leaves(like))
            return
        parts = structure.flatten_up_to(like)
    except ValueError as error:
        forms = jax.tree.map(_shape, like), prefix
        shapes, given = (textwrap.shorten(repr(each), 200) for each in forms)
        raise ValueError(
            f"{name}{path} must be a number or match params{path}, which has the shapes "
            f"{shapes}; got {given}."
        ) from error
    for (key, child), part in zip(children, parts, strict=True):
        _broadcast(name, path + jax.tree_util.keystr(key), child, part, default, out)


def _shape(leaf: Any) -> tuple[int, ...] | None:
    if not isinstance(leaf, Leaf):
        return None
    return leaf.shape if leaf.is_complex else leaf.real_shape


def _for_leaf(name: str, value: Any, leaf: Leaf, xp: Any) -> Any:
    leaf.check_value(name, value)
    value = xp.broadcast_to(value, _shape(leaf))
    if not leaf.is_complex or np.iscomplexobj(value):
        return value
    return leaf.decode(xp.repeat(value.ravel(), 2))
