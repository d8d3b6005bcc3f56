"""Helpers for custom rules of differentiation, on pytrees of which only some leaves vary."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxstoch.core.pytree import PyTree
from jaxstoch.core.xla import is_tracer

T = TypeVar("T")
Leaves = dict[int, Any]
"""Some leaves of a pytree, by their numbers."""


def is_inexact(leaf: Any) -> bool:
    """Whether `leaf` is of a type that can have a derivative."""
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)


def inexact_leaves(tree: PyTree) -> Leaves:
    return {number: leaf for number, leaf in enumerate(jax.tree.leaves(tree)) if is_inexact(leaf)}


def perturbed(tangents: PyTree) -> Leaves:
    """Of the tangents that a custom rule was given, those that are not known to be zero."""
    return {
        number: tangent
        for number, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero) and is_inexact(tangent)
    }


def with_leaves(tree: T, leaves: Leaves) -> T:
    structure: Any
    own, structure = jax.tree.flatten(tree)
    return structure.unflatten(leaves.get(number, leaf) for number, leaf in enumerate(own))


def restricted(
    fn: Callable[[T], Any], tree: T, numbers: Iterable[int]
) -> tuple[Callable[[Leaves], Any], Leaves]:
    """`fn` as a function of some leaves of `tree`, and those leaves."""
    leaves = jax.tree.leaves(tree)
    return lambda varied: fn(with_leaves(tree, varied)), {i: leaves[i] for i in numbers}


def jvp(fn: Callable[[T], Any], tree: T, tangents: PyTree) -> tuple[Any, Any]:
    """`jax.jvp` in the perturbed leaves alone. Zero times a slope of the others might be NaN."""
    moves = perturbed(tangents)
    partial, varied = restricted(fn, tree, moves)
    return jax.jvp(partial, (varied,), (moves,))


def stopped(tree: T) -> T:
    """`stop_gradient`, which leaves concrete values and whole numbers as they are."""
    return jax.tree.map(
        lambda leaf: lax.stop_gradient(leaf) if is_tracer(leaf) and is_inexact(leaf) else leaf, tree
    )


def batched_with(inputs: PyTree, outputs: T) -> T:
    """`outputs`, which under `vmap` have a batch axis if any of `inputs` has. XLA removes this.

    JAX fixes the axes of a function's outputs before it sees its custom rule, in which an output
    may depend on more inputs than it does in the function.
    """
    flags = (jnp.isnan(leaf).any() for leaf in inexact_leaves(inputs).values())
    either = functools.reduce(jnp.logical_or, flags)
    tied = {i: lax.select(either, leaf, leaf) for i, leaf in inexact_leaves(outputs).items()}
    return with_leaves(outputs, tied)


def on_tangents(
    forward: Callable[[Array], Array], backward: Callable[[Array], Array], tangent: Array
) -> Array:
    """`forward(tangent)`, which JAX takes for a linear map whose transpose is `backward`."""
    solves = (lambda _, t: forward(t)), (lambda _, t: backward(t))
    return lax.custom_linear_solve(lambda t: t, tangent, *solves)


def real_parts(leaves: Iterable[Array]) -> list[Array]:
    return [p for a in leaves for p in ((a.real, a.imag) if jnp.iscomplexobj(a) else (a,))]


def total(leaves: Iterable[Array], dtype: np.dtype) -> Array:
    """A real scalar that is linear in every entry of `leaves`."""
    return sum((jnp.sum(part).astype(dtype) for part in real_parts(leaves)), jnp.zeros((), dtype))
