"""Reads the points that a user gives to a sweep or a study. A missing parameter has its start."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxstoch.core.arrays import in_numpy
from jaxstoch.core.pytree import PyTree, is_traced
from jaxstoch.problem import frameworks, nesting
from jaxstoch.problem.bounds import warn
from jaxstoch.problem.domains import Choice, Integer
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.leaves import Leaf
from jaxstoch.storage.trees import children_of
from jaxstoch.study.parameters import labels_of

MISSING: Any = type("Missing", (), {"__repr__": lambda self: "nothing"})()

Lookup = Callable[[nesting.Path, tuple[int, ...]], Any]
"""What a point has at a path, where a value of some shape is expected; or `MISSING`."""


def read_first(first: Any, layout: Layout, start: Any) -> Any:
    """A row for each of the points to try first."""
    if first is not None and not isinstance(first, list | tuple):
        raise TypeError(f"first must be a list of points, got {first!r}. Write first=[point].")
    rows = [np.zeros((0, layout.size), layout.dtype)]
    rows += [read_point(f"first[{i}]", point, layout, start) for i, point in enumerate(first or ())]
    return (jnp if is_traced(rows) else np).concatenate(rows)


def read_point(name: str, point: PyTree, layout: Layout, start: Any) -> Any:
    """A point that must lie in the space, as a flat batch of one."""
    x, inside = encode(layout, name, by_leaf([_leaves(layout, name, point)], layout), 1, start)
    if not is_traced(inside) and not inside.all():
        leaf = layout.leaves[int(np.argmin(inside))]
        raise ValueError(
            f"{name} is {point!r}, whose {layout.name_of(leaf.where[0])} is not in "
            f"{leaf.domain or 'the finite numbers'}. Change the point, or widen the space."
        )
    return x


def read_points(points: Any, count: int, layout: Layout, start: Any) -> tuple[Any, Any]:
    """The flat known points, and which of them lie in the space."""
    x, inside = encode(layout, "known", _columns(layout, points, count), count, start)
    return x, inside.all(axis=0)


def by_leaf(rows: list[list[Any]], layout: Layout) -> list[Any]:
    """Rows with an entry for each leaf, as a column for each leaf."""
    return [[row[i] for row in rows] for i in range(len(layout.leaves))]


def looked_up(layout: Layout, lookup: Lookup, gaps_are_none: bool = False) -> list[Any]:
    """What a point has for each leaf. Of a nested `Choice` it takes the option that fits best."""

    def fits(path: nesting.Path, option: PyTree) -> int:
        score = 0
        for inner, constant in nesting.constants(option):
            if nesting.outer(inner) == inner:
                found = lookup(
                    path + inner, np.shape(constant) if hasattr(constant, "shape") else ()
                )
                if found is not MISSING and not _is_option(found, constant):
                    return -1
                score += 100 * (found is not MISSING or (gaps_are_none and constant is None))
        for inner, leaf in jax.tree.leaves_with_path(option):
            found = lookup(path + nesting.outer(inner), leaf.shape)
            score += found is not MISSING and not isinstance(found, Mapping)
        return score

    def read(path: nesting.Path, node: Any) -> list[Any]:
        if not nesting.is_nest(node):
            found, options = lookup(path, node.shape), getattr(node.domain, "options", ())
            is_none = found is MISSING and gaps_are_none and any(o is None for o in options)
            return [None if is_none else found]
        scores = {label: fits(path, option) for label, option in node.options.items()}
        chosen = max(scores, key=scores.__getitem__)
        found = [chosen if scores[chosen] > 0 else MISSING if min(scores.values()) == 0 else None]
        for label, option in node.options.items():
            found += (
                within(path, option)
                if label == chosen
                else [MISSING] * len(jax.tree.leaves(option))
            )
        return found

    def within(path: nesting.Path, tree: PyTree) -> list[Any]:
        pairs = jax.tree.leaves_with_path(tree, nesting.is_nest)
        return [value for inner, node in pairs for value in read(path + inner, node)]

    return within((), layout.outline)


def _is_option(value: Any, option: Any) -> bool:
    return Choice([option]).index(value) == 0 or (
        isinstance(value, str) and value == nesting.words(option)
    )


def _columns(layout: Layout, points: Any, count: int) -> list[Any]:
    """A column for each leaf, from a list of points or from one pytree of columns."""
    listed = isinstance(points, list | tuple) or getattr(points, "dtype", None) == np.dtype(object)
    if layout.nested and not listed:
        raise TypeError("known must list its points one by one, as a Choice holds parameters.")
    if not listed or layout.structure.num_nodes == 1:
        return _leaves(layout, "known", points)
    columns = None
    with contextlib.suppress(ValueError, TypeError):
        found = layout.searched("known", points)
        if all(len(column) == count for column in found):
            columns = found
    try:
        rows = [_leaves(layout, f"known[0][{i}]", point) for i, point in enumerate(points)]
    except ValueError:
        if columns is None:
            raise
        return columns
    if columns is None:
        return by_leaf(rows, layout)
    if len(rows) == count > 1:
        warn(
            "known could hold a list for each point, or one for each parameter, and is read as "
            "the latter. To leave no doubt, give an array for each parameter, or make space a dict."
        )
    return columns


def _leaves(layout: Layout, name: str, tree: PyTree) -> list[Any]:
    """What a point has for each leaf. It may leave out keys of dicts, but have no others."""
    with contextlib.suppress(ValueError, TypeError):
        return layout.searched(name, tree)
    paths = [*layout.paths, *(path for path, _ in nesting.constants(layout.outline))]
    words = {_words(nesting.outer(path)) for path in paths}
    held = set(layout.frame.values(layout.frame.zeros())) if layout.frame else set()
    for path, _ in jax.tree.leaves_with_path(tree, lambda node: node is None):
        stems = [path[:depth] for depth in range(len(path) + 1)]
        if not any(
            _words(s) in words or f"params.{frameworks.plain_path(s)}" in held for s in stems
        ):
            raise ValueError(
                f"{name} must have the structure of space, but has {name}"
                f"{jax.tree_util.keystr(path)}, which is no parameter."
            )

    def lookup(path: nesting.Path, shape: tuple[int, ...]) -> Any:
        node = tree
        for key in _words(path):
            if key not in (children := (children_of(node) or ({},))[0]):
                if isinstance(node, list | tuple) and not layout.nested:
                    raise ValueError(f"{name} must have the structure of space, but is too short.")
                return MISSING
            node = children[key]
        return node

    return looked_up(layout, lookup)


def _words(path: nesting.Path) -> tuple[str, ...]:
    return tuple(jax.tree_util.keystr((key,), simple=True) for key in path)


def encode(
    layout: Layout, name: str, columns: list[Any], count: int, start: Any
) -> tuple[Any, Any]:
    """Flat points from a column for each leaf, and for each leaf which of its values are valid."""
    parts, valid = [], []
    lib: Any = jnp if is_traced((columns, start)) else np
    for leaf, column in zip(layout.leaves, columns, strict=True):
        column = [MISSING] * count if column is MISSING else column
        if not hasattr(column, "__len__") or len(column) != count:
            raise ValueError(
                f"{name} must have {count} entries for {layout.name_of(leaf.where[0])}, one for "
                f"each value; got {column!r}."
            )
        gaps = np.array(
            [v is MISSING for v in column] if isinstance(column, list) else [False] * count, bool
        )
        if gaps.any():
            filler = (
                leaf.domain.options[0] if isinstance(leaf.domain, Choice) else np.zeros(leaf.shape)
            )
            column = [filler if value is MISSING else value for value in column]
        try:
            part, inside = _encode_leaf(leaf, column, count, layout.dtype)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} must hold numbers of shape {leaf.shape} for "
                f"{layout.name_of(leaf.where[0])}; got {column!r}."
            ) from error
        parts.append(lib.where(gaps[:, None], start[None, leaf.part], part.astype(layout.dtype)))
        valid.append(inside | gaps)
    x, inside = lib.concatenate(parts, axis=1), lib.stack(valid)
    if layout.conditions:  # Whatever a point has for an inactive parameter is of no account.
        with contextlib.nullcontext() if lib is jnp else in_numpy():
            inside |= ~layout.conditions.active(x).T
    return x, inside


def _encode_leaf(leaf: Leaf, column: Any, count: int, dtype: np.dtype) -> tuple[Any, Any]:
    domain, traced = leaf.domain, is_traced(column)
    lib: Any = jnp if traced else np
    if isinstance(domain, Choice):
        if traced:
            x = 2 * domain.encode(jnp.asarray(column), (count,)) - 0.5
        else:
            column = np.asarray(column) if isinstance(column, jax.Array) else column
            indices = np.array([_index(domain, value) for value in column], object)
            x = 1.0 * (indices[:, None] == np.arange(domain.size)[None])
        return x, x.max(axis=1) > 0.5
    values = (
        leaf.flat(column, (count,), dtype, lib) if leaf.is_complex else lib.asarray(column, float)
    )
    values = values.reshape(count, leaf.size)
    if domain is None:
        return values, lib.isfinite(values).all(axis=1)
    # An end of the range may have been rounded to the precision of the search.
    slack = 0 if isinstance(domain, Integer) else float(np.finfo(dtype).eps)
    low, high = domain.low - slack * abs(domain.low), domain.high + slack * abs(domain.high)
    inside = (low <= values) & (values <= high)
    if isinstance(domain, Integer):
        inside &= values == lib.round(values)
    return domain.encode(lib.where(inside, values, domain.low), (count,)), inside.all(axis=1)


def _index(domain: Choice, value: Any) -> int | None:
    """A table that was read from a file has the label of an option that is an object."""
    if (index := domain.index(value)) is None and isinstance(value, str) and domain.table is None:
        labels = labels_of(domain)
        return labels.index(value) if value in labels else None
    return index
