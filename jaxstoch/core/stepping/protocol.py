"""Checks, while a step is traced, that an algorithm's hooks return what the core relies on."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxstoch.core.pytree import PyTree


def require(owner: str, what: str, found: PyTree, like: PyTree) -> None:
    """Raise unless `found` has the structure, shapes and dtypes of `like`."""
    found, like = jax.tree.map(_form, (found, like))
    if jax.tree.flatten(found) == jax.tree.flatten(like):
        return
    import chex  # It takes as long to import as all of this package.

    try:
        chex.assert_trees_all_equal_structs(found, like)
        chex.assert_trees_all_equal_shapes(found, like)
        chex.assert_trees_all_equal_dtypes(found, like)
    except AssertionError as error:
        raise TypeError(f"{owner}.{what}. {error}") from None


def _form(leaf: Any) -> jax.ShapeDtypeStruct:
    leaf = leaf if hasattr(leaf, "dtype") else jnp.asarray(leaf)
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)
