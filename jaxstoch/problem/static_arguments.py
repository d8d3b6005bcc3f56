"""Carries through `jit` those arguments of a user's function that are not arrays."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxstoch.core.pytree import Node, is_traced, static
from jaxstoch.problem.equivalence import Identity, by_value


class Constant(Node):
    """Carries through `jit` an argument that is not an array."""

    value: Any = static()


def traceable(args: tuple[Any, ...]) -> tuple[Any, ...]:
    """Arguments of a traced function, with all that JAX cannot hold made static."""

    def carried(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "OUSMm":
            return Constant(Identity(leaf))
        if isinstance(leaf, Array | np.ndarray | np.generic | int | float | complex):
            return leaf
        return Constant(by_value(leaf))

    plain = all(type(arg) in (int, float) or isinstance(arg, Array) for arg in args)
    return args if plain else jax.tree.map(carried, args)


def untouched(args: tuple[Any, ...]) -> tuple[Any, ...]:
    """Arguments of a callback. Only JAX's own arrays pass through the device."""

    def carried(value: Any) -> Any:
        return value if isinstance(value, Array) else Constant(Identity(value))

    return tuple(jax.tree.map(carried, arg) if is_traced(arg) else carried(arg) for arg in args)


def restore(args: Any) -> Any:
    """The inverse of `traceable` and `untouched`."""

    def original(leaf: Any) -> Any:
        leaf = leaf.value if isinstance(leaf, Constant) else leaf
        return leaf.value if isinstance(leaf, Identity) else leaf

    return jax.tree.map(original, args, is_leaf=lambda leaf: isinstance(leaf, Constant))
