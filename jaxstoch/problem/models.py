"""Carries a model through compiled code, as the carry of a `Training` or as `aux`.

JAX takes only arrays, and would make two variables of one that two layers share.
"""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxstoch.core.pytree import Node, PyTree, static
from jaxstoch.problem import frameworks
from jaxstoch.problem.equivalence import by_value
from jaxstoch.problem.static_arguments import Constant, restore


class _Tie(Node):
    """A repeated use of an NNX variable. `number` is its index among the distinct variables."""

    number: int = static()


class _Key(Node):
    words: Any
    impl: Any = static()


def pack(tree: PyTree) -> PyTree:
    """`tree` with only arrays and numbers as leaves. Functions and layers' settings are static."""
    structure: Any
    leaves, structure = jax.tree.flatten(_tie(tree))

    def packed(leaf: Any, in_layer: bool) -> Any:
        is_data = hasattr(leaf, "shape") or (isinstance(leaf, numbers.Number) and not in_layer)
        return leaf if is_data else Constant(by_value(leaf))

    return structure.unflatten(map(packed, leaves, frameworks.within_layers(structure)))


def for_numpy(tree: PyTree) -> PyTree:
    """One `aux`, packed or not, in a form that NumPy can stack with others that differ from it."""

    def plain(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return _Key(jax.device_get(jax.random.key_data(leaf)), jax.random.key_impl(leaf))
        return leaf

    return jax.tree.map(plain, restore(_tie(tree)))


def kept(aux: PyTree) -> PyTree:
    """`for_numpy`, with a copy of each array that its owner may yet change, such as PyTorch's."""

    def copy(leaf: Any) -> Any:
        if hasattr(leaf, "detach"):
            leaf = leaf.detach().cpu()
            leaf = (leaf.float() if "bfloat" in str(leaf.dtype) else leaf).numpy()
        return leaf.copy() if isinstance(leaf, np.ndarray) else leaf

    return jax.tree.map(copy, for_numpy(aux))


def unpack(tree: PyTree) -> PyTree:
    """The inverse of `pack` and of `for_numpy`."""
    if not any(map(_is_packed, jax.tree.leaves(tree, _is_packed))):
        return tree
    tree = jax.tree.map(
        lambda n: jax.random.wrap_key_data(n.words, impl=n.impl) if isinstance(n, _Key) else n,
        restore(tree),
        is_leaf=lambda node: isinstance(node, _Key),
    )
    structure: Any
    nodes, structure = jax.tree.flatten(
        tree, lambda node: isinstance(node, _Tie) or frameworks.is_variable(node)
    )
    nodes = [jax.tree.map(_on_device, n) if frameworks.is_variable(n) else n for n in nodes]
    variables = list(filter(frameworks.is_variable, nodes))
    return structure.unflatten(variables[n.number] if isinstance(n, _Tie) else n for n in nodes)


def _is_packed(node: Any) -> bool:
    return isinstance(node, Constant | _Tie | _Key) or frameworks.is_variable(node)


def _on_device(leaf: Any) -> Any:
    """NNX would update a NumPy array in place, and cannot update a NumPy scalar."""
    numeric = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind not in "OUSMm"
    return jnp.asarray(leaf) if numeric else leaf


def _tie(tree: PyTree) -> PyTree:
    """`tree` with a `_Tie` for each use of a variable but the first."""
    seen: dict[int, int] = {}

    def once(node: Any) -> Any:
        if frameworks.is_variable(node):
            if id(node) in seen:
                return _Tie(seen[id(node)])
            seen[id(node)] = len(seen)
        return node

    return jax.tree.map(once, tree, is_leaf=frameworks.is_variable)
