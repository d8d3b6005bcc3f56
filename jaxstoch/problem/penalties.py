"""The terms that `l1` and `penalty` add to an objective, as functions of one flat point."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.pytree import Node, PyTree, is_traced, static
from jaxstoch.problem.domains import Choice
from jaxstoch.problem.flat_maps import FlatMap
from jaxstoch.problem.held import Held
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.prefixes import spread_over
from jaxstoch.problem.returns import explaining_trace_errors

Pair = tuple[Callable[..., Any], Callable[..., Any]]
"""A user's `(g, prox)`."""


def read_pair(penalty: Any) -> Pair | None:
    """Check the `penalty` of an `Objective`."""
    if penalty is None:
        return None
    if not (
        isinstance(penalty, tuple | list) and len(penalty) == 2 and all(map(callable, penalty))
    ):
        raise TypeError(
            f"penalty must be a pair of functions, g(params) and prox(params, step); got "
            f"{penalty!r}. Add a term with no proximal map to f itself, or give weights as l1."
        )
    return penalty[0], penalty[1]


def is_linear(layout: Layout) -> bool:
    """Whether the flat coordinates are the parameters themselves, as a proximal map needs."""
    bent = layout.periodic or layout.logarithmic().any()
    return not (layout.discrete or layout.conditions or bent)


def _to_scalar(fn: Any, how: tuple[Layout, str], x: Array, held: Held) -> Array:
    layout, name = how
    with explaining_trace_errors(name, layout, "pass host=True"):
        returned = fn(layout.decode(x, held))
    return jnp.asarray(as_scalar(returned), layout.dtype)


def as_scalar(returned: Any) -> Any:
    """Check what the `g` of a penalty returned."""
    is_number = isinstance(returned, Array | np.ndarray | np.number | int | float)
    if not is_number or np.shape(returned) or np.iscomplexobj(returned):
        raise ValueError(f"g of penalty must return a real scalar, got {returned!r}. Sum it.")
    return returned


class Penalty(Node):
    """Σ weight·|x| + g(x)."""

    layout: Layout = static()
    weights: Array | None = None
    g: FlatMap | None = None
    prox: FlatMap | None = None
    """The proximal map of `g`, if the layout `is_linear`."""

    @classmethod
    def of(cls, l1: PyTree, pair: Pair | None, layout: Layout, held: Held) -> "Penalty | None":
        if l1 is None and pair is None:
            return None
        weights = None if l1 is None else _read_weights(l1, layout)
        if pair is None:
            return cls(layout, weights)
        g = FlatMap.of(pair[0], "g of penalty", layout, held, _to_scalar)
        if not is_linear(layout):
            return cls(layout, weights, g)
        return cls(layout, weights, g, FlatMap.of(pair[1], "prox", layout, held, scalars=1))

    def __call__(self, x: Array | list[Array]) -> Array:
        """The penalty at a flat point, or at a point given as the list of its leaves."""
        layout = self.layout
        terms = [] if self.g is None else [self.g(layout.join(x, ()) if isinstance(x, list) else x)]
        if self.weights is not None:
            terms.append(self.l1(x if isinstance(x, list) else layout.numeric(x), jnp))
        return sum(terms[1:], terms[0])

    def l1(self, leaves: list[Any], xp: Any) -> Any:
        """Σ weight·|x|, for the result of `Layout.numeric`. It is NaN if a weight is negative."""
        assert self.weights is not None
        weights, dtype = xp.asarray(self.weights), self.layout.dtype if xp is jnp else float
        sizes = []
        for leaf, value in zip(self.layout.leaves, leaves, strict=True):
            batch = value.shape[: value.ndim - (0 if leaf.indexed else len(leaf.shape))]
            if isinstance(leaf.domain, Choice):
                sizes.append(xp.zeros((*batch, leaf.size), dtype))
                continue
            size = _magnitude(value, xp).astype(dtype).reshape(*batch, math.prod(leaf.shape))
            sizes.append(xp.repeat(size / 2, 2, axis=-1) if leaf.is_complex else size)
        joined = xp.concatenate(sizes, axis=-1)
        weights = xp.broadcast_to(weights * xp.where(weights < 0, np.nan, 1), joined.shape)
        return xp.sum(weights * joined, axis=-1)


def _magnitude(value: Any, xp: Any) -> Any:
    """|value|, with the slope 0 at 0, where JAX would take 1 and push a parameter to one side."""
    return xp.where(value == 0, 0, xp.abs(value))


def _read_weights(l1: PyTree, layout: Layout) -> Any:
    weights = spread_over(layout, "l1", l1, 0.0)
    if is_traced(weights):
        return weights
    if len(wrong := np.flatnonzero(~((weights >= 0) & (weights < np.inf)))):
        raise ValueError(
            f"l1 must be finite and at least 0, got {weights[wrong[0]]:g} for "
            f"{layout.name_of(wrong[0])}. To hold a parameter at zero, use Fixed."
        )
    if len(wrong := np.flatnonzero((weights > 0) & layout.mask(Choice))):
        raise ValueError(
            f"l1 has a weight for {layout.name_of(wrong[0])}, a Choice, which has no size. Give l1 "
            "as a pytree like params, with 0 there."
        )
    return weights
