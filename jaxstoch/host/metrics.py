"""The `aux` of many evaluations, gathered on the host: as columns, and in a file."""

import collections
import itertools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxstoch.core.pytree import PyTree
from jaxstoch.storage import trees
from jaxstoch.storage.trees import Stored


class Text(NamedTuple):
    """Strings as a file can hold them."""

    code_points: np.ndarray


def blank(form: Any) -> Any:
    """What stands in for an array that no trial gave: NaN, or else zero."""
    if jnp.issubdtype(form.dtype, jnp.inexact):
        return np.full(form.shape, np.nan, form.dtype)
    keyed = jax.dtypes.issubdtype(form.dtype, jax.dtypes.prng_key)
    return (jnp if keyed else np).zeros(form.shape, form.dtype)


def stacked(entries: list[PyTree]) -> PyTree:
    """With a leading axis, and blanks for `None`. What differs in form is an array of objects."""
    given = [entry for entry in entries if entry is not None]
    if not given:
        return None
    structure: Any = jax.tree.structure(given[-1])
    if any(_outline(entry) != _outline(given[-1]) for entry in given):
        return np.fromiter(entries, object, len(entries))
    none = [None] * structure.num_leaves
    rows = [none if e is None else [leaf for _, leaf in _named(e)] for e in entries]
    columns = {
        name: _column(each)
        for (name, _), each in zip(_named(given[-1]), zip(*rows, strict=True), strict=True)
    }
    return structure.unflatten(columns[_name(p)] for p, _ in jax.tree.leaves_with_path(given[-1]))


def to_file(entries: dict[int, PyTree]) -> list[Any]:
    """As plain containers of arrays: rows and their stacked entries, for each form."""
    groups = collections.defaultdict(list)
    for row, entry in entries.items():
        groups[tuple((name, np.shape(leaf)) for name, leaf in _named(entry))].append(row)
    stacks = ((rows, stacked([entries[row] for row in rows])) for rows in groups.values())
    return [(np.array(rows), _plain(trees.store(stack))) for rows, stack in stacks]


class Stacks:
    """`to_file` for entries that are only added to. It stacks each of them once."""

    def __init__(self) -> None:
        self._count = 0
        self._groups: dict[Any, Any] = {}

    def to_file(self, entries: dict[int, PyTree]) -> list[Any]:
        for group in to_file(dict(itertools.islice(entries.items(), self._count, None))):
            leaves, structure = jax.tree.flatten(group, is_leaf=_is_text)
            shapes = (
                a.code_points.shape[1:-1] if _is_text(a) else (a.dtype, a.shape[1:]) for a in leaves
            )
            if (form := (structure, *shapes)) in self._groups:
                group = jax.tree.map(_joined, self._groups[form], group, is_leaf=_is_text)
            self._groups[form] = group
        self._count = len(entries)
        return list(self._groups.values())


def _is_text(node: Any) -> bool:
    return isinstance(node, Text)


def _joined(*parts: Any) -> Any:
    if not _is_text(parts[0]):
        return np.concatenate(parts)
    strings = [part.code_points.view(f"U{part.code_points.shape[-1]}") for part in parts]
    return Text(np.concatenate(strings).view(np.uint32))


def from_file(groups: list[Any]) -> dict[int, PyTree]:
    """The inverse of `to_file`, but for containers of the user's own, which have become dicts."""

    def decoded(leaf: Any) -> Any:
        if not isinstance(leaf, Text):
            return leaf
        return leaf.code_points.view(f"U{leaf.code_points.shape[-1]}")[..., 0].astype(object)

    entries = {}
    for rows, stack in groups:
        stack = jax.tree.map(decoded, stack, is_leaf=_is_text)
        for index, row in enumerate(rows.tolist()):
            entries[row] = jax.tree.map(operator.itemgetter(index), stack)
    return entries


def _plain(node: Any) -> Any:
    if not isinstance(node, Stored):
        if node.dtype.kind not in "OU":
            return node
        return Text(np.ascontiguousarray(node.astype(str)[..., None]).view(np.uint32))
    children = {name: _plain(child) for name, child in node.children.items()}
    kinds: dict[str, Any] = {"tuple": tuple, "list": list, "NoneType": lambda _: None}
    return kinds[node.kind](children.values()) if node.kind in kinds else children


def _name(path: tuple[Any, ...]) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="/")


def _named(entry: PyTree) -> list[tuple[str, Any]]:
    """The leaves by name, which an entry keeps in a file."""
    pairs = ((_name(path), leaf) for path, leaf in jax.tree.leaves_with_path(entry))
    return sorted(pairs, key=operator.itemgetter(0))


def _outline(entry: PyTree) -> list[str]:
    return [name for name, _ in _named(entry)]


def _column(leaves: tuple[Any, ...]) -> np.ndarray:
    given = [np.asarray(leaf) for leaf in leaves if leaf is not None]
    if len({a.shape for a in given}) > 1 or any(a.dtype.kind in "OUSMm" for a in given):
        if given[0].shape and len(given) == len(leaves) and len({a.shape for a in given}) == 1:
            return np.stack(given)
        return np.fromiter(leaves, object, len(leaves))
    return np.stack([blank(given[0]) if leaf is None else np.asarray(leaf) for leaf in leaves])
