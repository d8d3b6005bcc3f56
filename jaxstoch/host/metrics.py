"""The `aux` of many evaluations, gathered on the host: as columns, and from a file."""

import contextlib
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxstoch.core.pytree import PyTree
from jaxstoch.problem import frameworks, models


class Text(NamedTuple):
    """Strings as a released checkpoint holds them."""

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


def _is_text(node: Any) -> bool:
    return isinstance(node, Text)


def from_file(groups: list[Any]) -> dict[int, PyTree]:
    """By row, from a released checkpoint, which stacks the entries of each form."""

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
    """An entry from a file, with all but its arrays taken from `form`."""
    stored = dict(_named(entry))

    def filled(path: tuple[Any, ...], leaf: Any) -> Any:
        return stored[_name(path)] if hasattr(leaf, "shape") else leaf

    try:
        return jax.tree.map_with_path(filled, form)
    except KeyError:  # The objective has other metrics by now.
        return entry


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
