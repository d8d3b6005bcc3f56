"""Gives a value another derivative than its own: that of an expression, none, or NaN."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxstoch.core.pytree import PyTree
from jaxstoch.core.xla import is_tracer

T = TypeVar("T")


def is_inexact(leaf: Any) -> bool:
    """Whether `leaf` is of a type that can have a derivative."""
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)


def stopped(tree: T) -> T:
    """`stop_gradient`, which leaves concrete values and whole numbers as they are."""
    return jax.tree.map(
        lambda leaf: lax.stop_gradient(leaf) if is_tracer(leaf) and is_inexact(leaf) else leaf, tree
    )


def perturbed(tangents: PyTree) -> dict[int, Array]:
    """Of the tangents that a custom rule was given, those not known to be zero, by leaf number."""
    return {
        index: tangent
        for index, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero) and is_inexact(tangent)
    }


def with_leaves(tree: T, leaves: dict[int, Any]) -> T:
    """`tree`, with other leaves at these numbers."""
    own, structure = jax.tree.flatten(tree)
    return structure.unflatten(leaves.get(index, leaf) for index, leaf in enumerate(own))


def jvp(fn: Callable[[T], Any], tree: T, tangents: PyTree) -> tuple[Any, Any]:
    """`jax.jvp` in the perturbed leaves alone. Zero times a slope of the others might be NaN."""
    moves, leaves = perturbed(tangents), jax.tree.leaves(tree)
    varied = {index: leaves[index] for index in moves}
    return jax.jvp(lambda varied: fn(with_leaves(tree, varied)), (varied,), (moves,))


@jax.custom_jvp
def with_derivative_of(value: Array, expression: Array) -> Array:
    """Exactly `value`, with the derivatives of `expression`, which has the same shape."""
    return value


@with_derivative_of.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return with_derivative_of(*primals), tangents[1]


def stopped_where(condition: Array, leaf: Array) -> Array:
    """`leaf`, through which no derivative passes in either direction if `condition`, even NaN."""
    return jnp.where(condition, lax.stop_gradient(leaf), leaf) if is_inexact(leaf) else leaf


def on_tangents(
    forward: Callable[[Array], Array], backward: Callable[[Array], Array], t: Array
) -> Array:
    """`forward(t)`, which JAX takes for a linear map whose transpose is `backward`."""
    return lax.custom_linear_solve(
        lambda t: t, t, lambda _, t: forward(t), lambda _, t: backward(t)
    )


def total(leaves: list[Array], dtype: np.dtype) -> Array:
    """A real scalar that is linear in every entry of `leaves`."""
    return sum((jnp.sum(part).astype(dtype) for part in _real(leaves)), jnp.zeros((), dtype))


@jax.custom_jvp
def undefined_where(condition: Array, values: list[Array], inputs: PyTree) -> list[Array]:
    """`values`, with NaN for their derivatives in `inputs` if `condition` holds.

    A tangent or a cotangent that is zero stays zero, as it would not if multiplied by NaN. So a
    value that the caller's loss leaves out does no harm to it.
    """
    return values


@functools.partial(undefined_where.defjvp, symbolic_zeros=True)
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[list[Array], list[Any]]:
    condition, values, inputs = primals
    moves, results = perturbed(tangents[2]), undefined_where(*primals)
    if not moves:
        return results, tangents[1]
    dtype, leaves = values[0].dtype, jax.tree.leaves(inputs)
    # Each entry becomes NaN before any sum, in which two of them might cancel.
    moved = total([_nan_unless_zero(True, part) for part in _real(list(moves.values()))], dtype)
    # This factor is 1. As it depends on the inputs, higher derivatives are NaN too.
    moved *= with_derivative_of(jnp.ones_like(moved), total([leaves[i] for i in moves], dtype))
    ends = np.cumsum([value.size for value in values])
    parts = jnp.split(_nan_unless_zero(condition, jnp.broadcast_to(moved, ends[-1:])), ends[:-1])
    extra = [part.reshape(v.shape).astype(v.dtype) for part, v in zip(parts, values, strict=True)]
    return results, [
        more if isinstance(own, SymbolicZero) else own + more
        for own, more in zip(tangents[1], extra, strict=True)
    ]


def _nan_unless_zero(mask: Array | bool, tangent: Array) -> Array:
    def mark(t: Array) -> Array:
        return jnp.where(mask & (t != 0), np.nan, jnp.zeros_like(t))

    return on_tangents(mark, mark, tangent)


def _real(leaves: list[Array]) -> list[Array]:
    return [
        part
        for leaf in leaves
        for part in ((leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,))
    ]
