"""Converts between pytrees and `Stored` trees, which refer to no Python class or module."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxstoch.core.pytree import Node, PyTree


@dataclasses.dataclass
class Stored:
    """An inner node of a stored tree. Its leaves are arrays."""

    kind: str
    """The name of the node's class. It only breaks ties, so a class may move or be renamed."""
    children: dict[str, Any]
    facts: dict[str, Any] = dataclasses.field(default_factory=dict)
    """See `Node.facts`."""

    def walk(self) -> Iterator["Stored"]:
        """This node and all inner nodes below it."""
        yield self
        for child in self.children.values():
            if isinstance(child, Stored):
                yield from child.walk()


class MismatchError(Exception):
    """A stored tree does not have the form that was asked for."""


def store(tree: PyTree) -> Any:
    """`tree` as `Stored` nodes around the same leaves."""
    if (opened := children_of(tree)) is None:
        return tree
    children = {name: store(child) for name, child in opened[0].items()}
    return Stored(type(tree).__name__, children, tree.facts() if isinstance(tree, Node) else {})


def restore(stored: Any, like: PyTree, where: str = "state") -> PyTree:
    """The inverse of `store`, checked against `like`. A `...` in `like` accepts any form."""
    if not isinstance(stored, Stored):
        return stored if like is ... else _checked_leaf(stored, like, where)
    if like is ...:
        return _build(stored.kind, {k: restore(v, ..., k) for k, v in stored.children.items()})
    if isinstance(like, Node):
        like = like.template(stored.facts)
        for fact, value in like.facts().items():
            if stored.facts.get(fact) != value:
                raise MismatchError(f"its {fact} is {stored.facts.get(fact)}, not {value}")
    found = sorted(stored.children) or None
    if (opened := children_of(like)) is None:
        raise MismatchError(f"{where} holds {found}, not an array")
    wanted, structure = opened
    if isinstance(like, Node) or hasattr(like, "_fields"):
        # A field that only a newer feature fills is `None` in older files, which do not name it.
        unused = {name: store(None) for name, own in wanted.items() if own is None or own is ...}
        stored = dataclasses.replace(stored, children=unused | stored.children)
    if wanted.keys() != stored.children.keys():
        raise MismatchError(f"{where} holds {found}, not {sorted(wanted) or None}")
    return structure.unflatten(
        restore(stored.children[name], child, f"{where}.{name}") for name, child in wanted.items()
    )


def children_of(node: Any) -> tuple[dict[str, Any], Any] | None:
    """A node's children by name, and its structure; `None` for a leaf."""
    first = iter([False])
    pairs, structure = jax.tree.flatten_with_path(node, is_leaf=lambda _: next(first, True))
    if pairs and not pairs[0][0]:
        return None
    return {jax.tree_util.keystr(path, simple=True): child for path, child in pairs}, structure


def _checked_leaf(array: Any, like: Any, where: str) -> Any:
    found = f"{array.dtype}{list(array.shape)}"
    if children_of(like) is not None:
        raise MismatchError(f"{where} is {found}, not {like!r}")
    form = like if hasattr(like, "dtype") else np.asarray(like)
    if (array.shape, array.dtype) != (form.shape, form.dtype):
        raise MismatchError(f"{where} is {found}, not {form.dtype}{list(form.shape)}")
    return array


def _build(kind: str, children: dict[str, Any]) -> Any:
    """A plain container, or the imported named tuple with these fields. A file can run no code."""
    if kind == "dict":
        return children
    plain: dict[str, Any] = {"NoneType": lambda _: None, "tuple": tuple, "list": list}
    if kind in plain:
        return plain[kind](children.values())
    fitting = [cls for cls in _subclasses(tuple) if getattr(cls, "_fields", 0) == tuple(children)]
    named = [cls for cls in _subclasses(tuple) if cls.__name__ == kind and _fits(cls, children)]
    if not named and len(fitting) != 1:
        raise MismatchError(f"it holds a {kind} with {list(children)}, which is not known here")
    # The last is the latest definition, as after a notebook's cell has run again.
    cls = (named or fitting)[-1]
    return tuple.__new__(cls, map(children.get, cls._fields))


def _fits(cls: Any, children: dict[str, Any]) -> bool:
    """Whether a named tuple has these fields, and after them only optional ones."""
    if (fields := getattr(cls, "_fields", None)) is None:
        return False
    optional = all(cls._field_defaults.get(name, 0) is None for name in fields[len(children) :])
    return fields[: len(children)] == tuple(children) and optional


def _subclasses(cls: type[tuple[Any, ...]]) -> Iterator[Any]:
    for subclass in cls.__subclasses__():
        yield subclass
        yield from _subclasses(subclass)
