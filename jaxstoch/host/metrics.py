"""The `aux` of many evaluations, gathered on the host: as columns, and in a file."""

import collections
import contextlib
import itertools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxstoch.core.pytree import PyTree
from jaxstoch.problem import frameworks, models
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
    if not all(_fits(entry, given[-1]) for entry in given):
        return np.fromiter(map(models.unpack, entries), object, len(entries))
    return _stack(entries, given[-1])


def _fits(entry: PyTree, last: PyTree) -> bool:
    """Whether it may take the structure of `last`, which includes the settings of a model."""
    structures: list[Any] = [jax.tree.structure(entry), jax.tree.structure(last)]
    with contextlib.suppress(ValueError):  # Arrays in a structure cannot be compared.
        if structures[0] == structures[1]:
            return True
    if any(map(frameworks.is_model, jax.tree.leaves((entry, last), frameworks.is_model))):
        return False
    # A file gives the user's containers back as plain ones.
    return any(map(_is_plain, structures)) and _outline(entry) == _outline(last)


def _is_plain(structure: Any) -> bool:
    node = structure.node_data()
    plain = node is None or issubclass(node[0], dict | list | tuple | None)
    return plain and all(map(_is_plain, structure.children()))


def _stack(entries: list[PyTree], last: PyTree) -> PyTree:
    structure: Any = jax.tree.structure(last)
    none = [None] * structure.num_leaves
    rows = [none if e is None else [leaf for _, leaf in _named(e)] for e in entries]
    columns = {
        name: _column(each)
        for (name, _), each in zip(_named(last), zip(*rows, strict=True), strict=True)
    }
    return structure.unflatten(columns[_name(p)] for p, _ in jax.tree.leaves_with_path(last))


def to_file(entries: dict[int, PyTree]) -> list[Any]:
    """As plain containers of arrays: rows and their stacked entries, for each form."""
    groups = collections.defaultdict(list)
    for row, entry in entries.items():
        groups[tuple((name, np.shape(leaf)) for name, leaf in _named(entry))].append(row)
    stacks = (
        (rows, _stack([entries[r] for r in rows], entries[rows[-1]])) for rows in groups.values()
    )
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


def rebuilt(entry: PyTree, form: PyTree) -> PyTree:
    """An entry of `from_file`, with all but its arrays taken from `form`."""
    stored = dict(_named(entry))

    def filled(path: tuple[Any, ...], leaf: Any) -> Any:
        return stored[_name(path)] if hasattr(leaf, "shape") else leaf

    try:
        return jax.tree.map_with_path(filled, form)
    except KeyError:  # The objective has other metrics by now.
        return entry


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
