"""Applies a user's optax transform by optax's conventions."""

import contextlib
import functools
import inspect
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from optax.contrib import ScheduleFreeState

from jaxstoch.core.pytree import PyTree
from jaxstoch.problem.layout import Layout


def check(transform: Any) -> None:
    """Require an optax transform."""
    if not isinstance(transform, optax.GradientTransformation):
        cure = "For a rate alone, write learning_rate=."
        if isinstance(transform, optax.MultiSteps):
            cure = "Write MultiSteps(...).gradient_transformation()."
        raise TypeError(
            f"transform must be an optax transform such as optax.adam(0.1), got {transform!r}. "
            + cure
        )


def as_tree(x: Array, layout: Layout) -> PyTree:
    """`x` in the structure of `params`, which transforms that work by layer or by name need.

    It has `None` for each held part, and a last axis of 2 for a complex leaf.
    """
    parts = jnp.split(x, [leaf.where[0] for leaf in layout.leaves[1:]])
    return layout.structure.unflatten(map(jnp.reshape, parts, real_shapes(layout)))


def real_shapes(layout: Layout) -> tuple[tuple[int, ...], ...]:
    """The shapes of the leaves of `as_tree`."""
    return tuple(leaf.real_shape for leaf in layout.leaves)


def as_vector(tree: PyTree) -> Array:
    """The inverse of `as_tree`."""
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def init(owner: str, transform: optax.GradientTransformation, params: PyTree) -> optax.OptState:
    with _explained(owner, "its parameters"):
        return transform.init(params)


def update(
    owner: str,
    transform: optax.GradientTransformation,
    grads: PyTree,
    state: optax.OptState,
    params: PyTree,
    **extra: Any,
) -> tuple[PyTree, optax.OptState]:
    """The updates, and the next state in the dtypes of `state`."""
    with _explained(owner, ", ".join(["gradients", "parameters", *(f"{k}=" for k in extra)])):
        transform = optax.with_extra_args_support(transform)
        # Some, such as `sam`, declare that they take any further argument, and do not.
        taken = inspect.signature(transform.update).parameters
        if not any(each.kind is each.VAR_KEYWORD for each in taken.values()):
            extra = {name: value for name, value in extra.items() if name in taken}
        updates, after = transform.update(grads, state, params, **extra)
    # With x64 on, a schedule can widen what it touches.
    return updates, jax.tree.map(
        lambda new, old: jnp.asarray(new, jnp.result_type(old)), after, state
    )


@contextlib.contextmanager
def _explained(owner: str, given: str) -> Iterator[None]:
    try:
        with jax.numpy_dtype_promotion("standard"):  # optax mixes its integer counts with floats.
            yield
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"transform does not work with what {owner} gives it: {given}. It raised {error!r}. "
            "For one that needs value=, use SGD; for a line search, which needs value_fn=, use "
            "LBFGS or GradientDescent; a mask must fit params."
        ) from error


def for_evaluation(state: optax.OptState, params: PyTree) -> PyTree:
    """The estimate of the minimum, given the `params` at which gradients are taken.

    They differ for a schedule-free transform (Defazio et al. 2024, "The road less scheduled"),
    also inside a chain or under a mask.
    """

    def average(b1: Array, y: Array, z: Any) -> Array:
        return y if isinstance(z, optax.MaskedNode) else ((y - (1 - b1) * z) / b1).astype(y.dtype)

    for part in jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, ScheduleFreeState)):
        if isinstance(part, ScheduleFreeState):
            with jax.numpy_dtype_promotion("standard"):
                params = jax.tree.map(functools.partial(average, part.b1), params, part.z)
    return params
