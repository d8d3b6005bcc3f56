"""Opens files from the release that searched every numeric leaf, masks and counters too.

Such a file has more coordinates than the same `params` have today, and no migration could take them
out of a covariance. So it keeps its own layout, and its run goes on as it began.
"""

from typing import Any

import jax
import numpy as np

from jaxstoch.core.pytree import Node, PyTree
from jaxstoch.problem.layout import Layout
from jaxstoch.storage.trees import Stored


def released_layout(layout: Layout) -> Layout | None:
    """The layout that the same `params` had in that release, if it was another."""
    if layout.frame is None or layout.frame.has_fixed:
        return None
    searched = [leaf.domain or np.zeros(leaf.shape, leaf.dtype) for leaf in layout.leaves]
    params = layout.frame.around(searched, layout.frame.zeros(), ())
    released = Layout.read(params, all_numbers=True)[0]
    return released if released.frame is None else None


def template_for(stored: Stored, like: PyTree) -> PyTree:
    """`like`, changed to accept `stored` if that has the released layout of its `params`."""
    forms = {node.facts.get("params") for node in stored.walk()}
    found = []

    def has_layout(node: Any) -> bool:
        return isinstance(node, Node) and "layout" in vars(node)

    def changed(node: Any) -> Any:
        if not has_layout(node) or node.layout.describe() in forms:
            return node
        if (released := released_layout(node.layout)) and released.describe() in forms:
            found.append(released)
            return node.replace(layout=released, held=())
        return node

    template = jax.tree.map(changed, like, is_leaf=has_layout)
    # The shapes are the file's. `None` may stand for a mask in the state of an optax transform.
    return jax.tree.map(lambda _: ..., template, is_leaf=lambda n: n is None) if found else like
