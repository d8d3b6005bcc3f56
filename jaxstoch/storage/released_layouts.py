"""Opens files from releases that searched more: masks and counters, or NNX's plain arrays.

Such a file has more coordinates than the same `params` have today, and no migration could take them
out of a covariance. So it keeps its own layout, and its run goes on as it began.
"""

from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from jaxstoch.core.pytree import Node, PyTree
from jaxstoch.problem.layout import Layout
from jaxstoch.storage.trees import Stored


def released_layout(
    layout: Layout, forms: Collection[Any]
) -> tuple[Layout, dict[str, bool]] | None:
    """An earlier layout of the same `params` that a file describes, and the rule that reads it."""
    if layout.frame is None or layout.describe() in forms:
        return None
    searched = [leaf.domain or np.zeros(leaf.shape, leaf.dtype) for leaf in layout.leaves]
    params = layout.frame.around(searched, layout.frame.zeros(), (), marked=True)
    for rule in ({"all_numbers": True}, {"plain_arrays": True}):
        if (released := Layout.read(params, **rule)[0]).describe() in forms:
            return released, rule
    return None


def template_for(stored: Stored, like: PyTree) -> PyTree:
    """`like`, changed to accept `stored` if that has a released layout of its `params`."""
    forms = {node.facts.get("params") for node in stored.walk()}

    def has_layout(node: Any) -> bool:
        return isinstance(node, Node) and "layout" in vars(node)

    def blank(node: Any) -> Any:
        """The shapes are the file's. `None` may stand for a mask in an optax transform's state."""
        if not has_layout(node):
            return ...
        layout, held = node.layout, node.held
        if found := released_layout(layout, forms):
            layout, held = found[0], node.layout.frame.shared_with(found[0].frame, held)
        node = jax.tree.map(lambda _: ..., node, is_leaf=lambda n: n is None)
        return node.replace(layout=layout, held=held)

    nodes = filter(has_layout, jax.tree.leaves(like, has_layout))
    if not any(released_layout(node.layout, forms) for node in nodes):
        return like
    return jax.tree.map(blank, like, is_leaf=lambda n: n is None or has_layout(n))
