"""Reads the `first` and `known` points of a sweep."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxstoch.archives.trials import Trials
from jaxstoch.core.pytree import PyTree, is_traced
from jaxstoch.problem.bounds import warn
from jaxstoch.problem.domains import Choice, Integer
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.leaves import Leaf


def read_first(first: Any, layout: Layout) -> Any:
    """A row for each of the points to try first."""
    if first is not None and not isinstance(first, list | tuple):
        raise TypeError(f"first must be a list of points, got {first!r}. Write first=[point].")
    rows = [np.zeros((0, layout.size), layout.dtype)]
    for number, point in enumerate(first or ()):
        name = f"first[{number}]"
        x, inside = _encode(layout, name, [[value] for value in _leaves(layout, name, point)], 1)
        if not is_traced(inside) and not inside.all():
            leaf = layout.leaves[int(np.argmin(inside))]
            raise ValueError(
                f"{name} is {point!r}, whose {layout.name_of(leaf.where[0])} is not in "
                f"{leaf.domain or 'the finite numbers'}. Change the point, or widen the space."
            )
        rows.append(x)
    return (jnp if is_traced(rows) else np).concatenate(rows)


def read_known(known: Any, layout: Layout) -> tuple[Any, Any, Any]:
    """The flat known points, their values, and which of them lie in the space."""
    done: Any
    if isinstance(known, Trials):
        points, values, done = known.params, known.value, known.done
    elif isinstance(known, tuple | list) and len(known) == 2:
        (points, values), done = known, True
    else:
        raise TypeError(
            f"known must be result.trials or (points, values), got a {type(known).__name__}."
        )
    xp: Any = jnp if is_traced((points, values)) else np
    try:
        with np.errstate(over="ignore"):
            values = xp.asarray(values, layout.dtype)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"known must be (points, values), with a number for each point; its values are "
            f"{values!r}. Write known=([point, ...], [value, ...])."
        ) from error
    if values.ndim != 1:
        raise ValueError(f"known must have one value for each point, got shape {values.shape}.")
    x, inside = _encode(layout, "known", _columns(layout, points, len(values)), len(values))
    inside = inside.all(axis=0) & done
    if isinstance(known, Trials) and known.layout == layout:
        x = known.x  # Without the rounding of a logarithm taken again.
    return x, values, inside


def _columns(layout: Layout, points: Any, count: int) -> list[Any]:
    """A column for each leaf, from a list of points or from one pytree of columns."""
    if not isinstance(points, list | tuple) or layout.structure.num_nodes == 1:
        return _leaves(layout, "known", points)
    columns = None
    with contextlib.suppress(ValueError, TypeError):
        found = _leaves(layout, "known", points)
        if all(len(column) == count for column in found):
            columns = found
    try:
        rows = [_leaves(layout, f"known[0][{i}]", point) for i, point in enumerate(points)]
    except ValueError:
        if columns is None:
            raise
        return columns
    if columns is None:
        return [[row[i] for row in rows] for i in range(len(layout.leaves))]
    if len(rows) == count > 1:
        warn(
            "known could hold a list for each point, or one for each parameter, and is read as "
            "the latter. To leave no doubt, give an array for each parameter, or make space a dict."
        )
    return columns


def _leaves(layout: Layout, name: str, tree: PyTree) -> list[Any]:
    try:
        return layout.searched(name, tree)
    except ValueError as error:
        cause = str(error).replace("structure of params", "structure of space")
        raise ValueError(f"{cause} Give every parameter.") from None


def _encode(layout: Layout, name: str, columns: list[Any], count: int) -> tuple[Any, Any]:
    """Flat points from a column for each leaf, and for each leaf which of its values are valid."""
    parts = []
    for leaf, column in zip(layout.leaves, columns, strict=True):
        if not hasattr(column, "__len__") or len(column) != count:
            raise ValueError(
                f"{name} must have {count} entries for {layout.name_of(leaf.where[0])}, one for "
                f"each value; got {column!r}."
            )
        try:
            parts.append(_encode_leaf(leaf, column, count, layout.dtype))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} must hold numbers of shape {leaf.shape} for "
                f"{layout.name_of(leaf.where[0])}; got {column!r}."
            ) from error
    xp: Any = jnp if is_traced(parts) else np
    x = xp.concatenate([part.astype(layout.dtype) for part, _ in parts], axis=1)
    return x, xp.stack([inside for _, inside in parts])


def _encode_leaf(leaf: Leaf, column: Any, count: int, dtype: np.dtype) -> tuple[Any, Any]:
    domain, traced = leaf.domain, is_traced(column)
    xp: Any = jnp if traced else np
    if isinstance(domain, Choice):
        if traced:
            x = domain.encode(jnp.asarray(column), (count,))
        else:
            column = np.asarray(column) if isinstance(column, jax.Array) else column
            indices = np.array([domain.index(value) for value in column], object)
            x = 0.25 + 0.5 * (indices[:, None] == np.arange(domain.size)[None])
        return x, x.max(axis=1) > 0.5
    values = (
        leaf.flat(column, (count,), dtype, xp) if leaf.is_complex else xp.asarray(column, float)
    )
    values = values.reshape(count, leaf.size)
    if domain is None:
        return values, xp.isfinite(values).all(axis=1)
    # An end of the range may have been rounded to the precision of the search.
    slack = 0 if isinstance(domain, Integer) else float(np.finfo(dtype).eps)
    low, high = domain.low - slack * abs(domain.low), domain.high + slack * abs(domain.high)
    inside = (low <= values) & (values <= high)
    if isinstance(domain, Integer):
        inside &= values == xp.round(values)
    return domain.encode(xp.where(inside, values, domain.low), (count,)), inside.all(axis=1)
