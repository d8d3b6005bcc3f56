"""Pytrees with a leading axis, as the named columns of a table."""

import collections
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxstoch.core.pytree import PyTree
from jaxstoch.problem import nesting
from jaxstoch.problem.layout import Layout

_MOST_COLUMNS = 100
"""A larger array, such as a model's weights, stays whole in one column."""


def parameter_columns(layout: Layout, x: Any, present: np.ndarray) -> dict[str, np.ndarray]:
    """The columns of flat points, with a gap where a leaf is not `present`.

    The options of a nested `Choice` share the columns for what they hold under one name.
    """
    values = layout.revealed(layout.numeric(x))
    if present.all() and not layout.nested:
        return columns(layout.structure.unflatten(values), "params")
    found: dict[str, np.ndarray] = {}
    for path, column, rows in _parts(layout, values, present):
        for name, own in entries(name_of(nesting.outer(path), "params"), _for_pandas(column)):
            if name not in found and rows.all():
                found[name] = own
                continue
            numeric = own.dtype.kind in "iuf" and (
                name not in found or found[name].dtype.kind == "f"
            )
            earlier = found.get(name, np.full(len(own), np.nan, np.float32 if numeric else object))
            found[name] = np.where(rows, own if numeric else own.astype(object), earlier)
    return found


def leaf_names(layout: Layout) -> list[str]:
    """As in a table, but with the option added where several hold the same name."""
    # A nested choice goes by a constant that labels all its options, such as "model".
    tags = collections.defaultdict(list)
    for path, value in nesting.constants(layout.outline):
        choice, label = list(nesting.enclosing(path))[-1]
        tags[choice, nesting.outer(path)].append(nesting.words(value) == label)
    sizes = {path: leaf.size for path, leaf in zip(layout.paths, layout.leaves, strict=True)}
    tagged = {choice: tag for (choice, tag), own in tags.items() if sum(own) == sizes[choice]}
    names = [name_of(tagged.get(path, nesting.outer(path)), "params") for path in layout.paths]
    counts = collections.Counter(names)
    within = (", ".join(label for _, label in nesting.enclosing(path)) for path in layout.paths)
    pairs = zip(names, within, strict=True)
    return nesting.numbered(f"{n} ({own})" if counts[n] > 1 and own else n for n, own in pairs)


def _parts(layout: Layout, values: list[Any], present: np.ndarray) -> Iterator[tuple[Any, ...]]:
    """Each leaf and each constant of an option: its path, its column, and the rows that have it."""
    constants = nesting.constants(layout.outline)
    for path, column, rows in zip(layout.paths, values, present.T, strict=True):
        if path[-1:] != (nesting.Branch(None),):
            yield path, column, rows
            continue
        for place, value in constants:
            choice, label = list(nesting.enclosing(place))[-1]
            if choice == path and value is not None:
                repeated = np.fromiter([value] * len(rows), object, len(rows))
                number = isinstance(value, int | float) and not isinstance(value, bool)
                yield (
                    place,
                    np.full(len(rows), value) if number else repeated,
                    rows & (column == label),
                )


def columns(tree: PyTree, root: str) -> dict[str, np.ndarray]:
    """A vector for each entry of a pytree with a leading axis, named as in `layers.0.width`."""
    found: dict[str, np.ndarray] = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        if not hasattr(leaf, "shape") or jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            continue
        name, rows = name_of(path, root), _for_pandas(leaf)
        if name in found:  # As "a.b" and {"a": {"b": ...}} would be.
            name = root + jax.tree_util.keystr(path)
        found |= entries(name, rows)
    return found


def entries(
    name: str, rows: np.ndarray, most: float = _MOST_COLUMNS
) -> Iterator[tuple[str, np.ndarray]]:
    """The columns of one array."""
    if rows[0:1].size > most:
        yield name, np.fromiter(rows, object, len(rows))
        return
    for place in np.ndindex(rows.shape[1:]):
        yield f"{name}{list(place) or ''}", rows[(slice(None), *place)]


def _for_pandas(column: Any) -> np.ndarray:
    """In a type that pandas can sort and group by, as it cannot bfloat16 and its like."""
    column = np.asarray(column)
    if jnp.issubdtype(column.dtype, jnp.floating) and column.itemsize < 4:
        return column.astype(np.float32)
    small = jnp.issubdtype(column.dtype, jnp.integer) and column.dtype.kind not in "ium"
    return column.astype(np.int8) if small else column


def name_of(path: tuple[Any, ...], root: str) -> str:
    """The keys of a leaf, led by `root` unless they begin with a name."""
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    return name if name[:1].isalpha() or name[:1] == "_" else f"{root}.{name}".rstrip(".")
