"""The residuals of a least-squares objective: read, flattened and summed."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxstoch.core.pytree import PyTree, is_traced


def as_residuals(name: str, tree: PyTree, batch: tuple[int, ...], dtype: Any) -> Any:
    """A real vector for each point of `batch`, from a pytree whose leaves all lead with that."""
    xp: Any = jnp if is_traced(tree) else np
    parts = []
    for path, given in jax.tree.leaves_with_path(with_rows_stacked(name, tree, batch)):
        leaf = xp.asarray(given) if hasattr(given, "dtype") else np.asarray(given)
        if not jnp.issubdtype(leaf.dtype, jnp.number):
            raise TypeError(
                f"{name}{jax.tree_util.keystr(path)} must be numbers, got {given!r}. To return "
                "more than residuals, use Objective(f, residuals=True, has_aux=True)."
            )
        if leaf.shape[: len(batch)] != batch:
            raise ValueError(
                f"{name}{jax.tree_util.keystr(path)} must have a leading axis of {batch[0]}, one "
                f"row for each candidate; got shape {leaf.shape}."
            )
        rows = leaf.reshape(*batch, math.prod(leaf.shape[len(batch) :]))
        with np.errstate(over="ignore"):
            parts += [part.astype(dtype) for part in real_parts(rows)]
    if not sum(part.size for part in parts):
        raise ValueError(f"{name} must hold at least one number, got {tree!r}.")
    return parts[0] if len(parts) == 1 else xp.concatenate(parts, axis=-1)


def real_parts(array: Any) -> list[Any]:
    """A complex array as its real and imaginary parts; any other as it is."""
    return [array.real, array.imag] if np.iscomplexobj(array) else [array]


def with_rows_stacked(name: str, tree: PyTree, batch: tuple[int, ...]) -> PyTree:
    """`tree`; or, if it is a list with an entry for each candidate, those along a leading axis."""
    if not batch or type(tree) is not list or len(tree) != batch[0]:
        return tree
    xp: Any = jnp if is_traced(tree) else np
    if all(np.shape(leaf)[:1] == batch for leaf in jax.tree.leaves(tree)):
        if batch == (1,):
            return tree
        raise ValueError(
            f"{name} is a list that could hold one entry for each candidate, or several arrays "
            "with a row for each. Stack the first kind, and make the second a tuple."
        )
    return jax.tree.map(lambda *rows: xp.stack(rows), *tree)


def sum_of_squares(residuals: Any) -> Any:
    with np.errstate(over="ignore"):
        return (residuals * residuals).sum(axis=-1)


def gradients(residuals: Any, jacobians: Any) -> Any:
    """The gradients of the sums of squares, 2 Jᵀr."""
    with np.errstate(over="ignore", invalid="ignore"):
        return 2 * (residuals[..., None] * jacobians).sum(axis=-2)


def condensed(rows: np.ndarray) -> np.ndarray:
    """A square matrix whose rows have the lengths and inner products of `rows`.

    A callback must declare its shape before the host has said how many residuals there are. Least
    squares is indifferent to a rotation of the residuals, and b rows span at most b dimensions.
    """
    square, finite = np.zeros((len(rows), len(rows))), np.isfinite(rows).all(axis=1)
    square[~finite] = np.nan
    kept = rows[finite]
    if len(kept) and rows.shape[1] > len(rows):
        # Rotated by themselves, small differences between the rows keep their digits.
        differences = np.concatenate([kept[:1], kept[1:] - kept[:1]])
        kept = np.transpose(np.linalg.qr(differences.T, mode="r"))
        kept[1:] += kept[:1]
    square[finite, : kept.shape[1]] = kept[:, : len(rows)]
    return square
