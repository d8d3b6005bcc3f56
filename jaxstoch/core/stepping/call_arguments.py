"""What a user passes to `init`, `step`, `ask` and `warm_start`, checked and made flat."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.pytree import PyTree, is_traced
from jaxstoch.core.state import State
from jaxstoch.problem.bounds import Bounds, warn
from jaxstoch.problem.domains import Choice, Integer
from jaxstoch.problem.flat_maps import FlatMap
from jaxstoch.problem.held import Held
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.leaves import type_of
from jaxstoch.problem.objective import Objective, as_objective
from jaxstoch.problem.space import Space

if TYPE_CHECKING:
    from jaxstoch.core.optimizer import Optimizer


def read_start(
    optimizer: Optimizer,
    params: PyTree,
    lower: PyTree,
    upper: PyTree,
    scale: PyTree,
    all_numbers: bool = False,
    plain_arrays: bool = False,
) -> tuple[Array, Bounds]:
    """Flatten and check what a user gave to start from."""
    every = all_numbers or optimizer.searches_all_numbers
    layout, searched, held = Layout.read(
        params, keep_integers=optimizer.keeps_integers, all_numbers=every, plain_arrays=plain_arrays
    )
    if not every:
        _warn_of_integers(layout, searched)
    if optimizer.smooth and layout.discrete:
        name = layout.name_of(int(np.argmax(layout.mask(Integer, Choice))))
        raise ValueError(
            f"{name} is an Integer or a Choice, which has no slope for {optimizer.name} to follow. "
            "Make it a Real, or use CMAES."
        )
    x, bounds = layout.first(searched), Bounds.of(layout, lower, upper, scale).replace(held=held)
    bounds.check_start(x)
    return x, bounds


def for_objective(bounds: Bounds, objective: Objective) -> Bounds:
    """`bounds`, with a layout that decodes each `Choice` to what `objective` gets."""
    if not bounds.layout.discrete:
        return bounds
    return bounds.replace(layout=bounds.layout.for_python(objective.host and not objective.batched))


def _warn_of_integers(layout: Layout, searched: list[Any]) -> None:
    """Warn of an integer array beside floats: more often an index or a count than a start."""
    kinds = [type_of(leaf) for leaf in searched]
    if any(kind is not None and jnp.issubdtype(kind.dtype, jnp.inexact) for kind in kinds):
        for path, kind in zip(layout.paths, kinds, strict=True):
            # `jit` makes weak arrays of Python's integers, which are common starts.
            if kind is not None and kind.dtype.kind == "i" and not kind.weak_type:
                return warn(
                    f"params{jax.tree_util.keystr(path)} holds integers, which are searched as "
                    "real numbers. Write Fixed(value) to hold them still, Integer(low, high) to "
                    "search whole numbers, or give floats."
                )


def read_objective(optimizer: Optimizer, f: Any, args: tuple[Any, ...] = ()) -> Objective:
    """Check what a user gave to minimize."""
    objective = as_objective(f, args)
    if optimizer.needs_residuals:
        require_residuals(optimizer, objective)
    if objective.host and optimizer.proximal:
        raise ValueError(
            f"f is a host objective, which has no gradient for {optimizer.name}. Write it with "
            "jax.numpy, or leave the optimizer out."
        )
    if objective.host and optimizer.derivatives:
        raise ValueError(
            f"f is a host objective, which has no gradient for {optimizer.name}. Write it with "
            f"jax.numpy, or use FiniteDifference({optimizer.name}())."
        )
    return objective


def require_residuals(optimizer: Optimizer, objective: Objective) -> None:
    if objective.residuals and objective.is_penalized:
        raise ValueError(
            f"f has l1 or a penalty, and {optimizer.name} takes only a sum of squares. Use "
            "ProximalGradient, or leave the optimizer out."
        )
    if not objective.residuals:
        raise ValueError(
            f"f has no residuals, which {optimizer.name} needs. Return them in place of their sum "
            "of squares, and pass Objective(f, residuals=True); or use a method such as BFGS."
        )


def check_state(optimizer: Optimizer, state: Any) -> None:
    """Require the state of one run of this optimizer."""
    if not isinstance(state, State):
        raise TypeError(
            f"state must be what init, step or tell returned, got {type(state).__name__}. "
            "Note that ask returns (candidates, state)."
        )
    if state.owner != optimizer.name:
        raise ValueError(
            f"state belongs to {state.owner}, not {optimizer.name}. Go on with {state.owner}, or "
            "start anew from state.best_params."
        )
    if state.x.ndim != 1:
        raise ValueError("state holds a batch of runs. Call this under jax.vmap.")


def read_injected(points: PyTree, batch: int, space: Space) -> Array:
    """The flat rows of `inject`: one point, or several with a leading axis."""
    layout = space.layout
    if isinstance(points, list | tuple) and jax.tree_util.treedef_is_leaf(layout.structure):
        points = jnp.asarray(points) if is_traced(points) else np.asarray(points)
    first = np.shape(layout.leaves[0].boxed(layout.searched("inject", points)[0]))
    leading = first[:1] if len(first) > len(layout.shapes[0]) else ()
    rows = layout.encode(points, "inject", leading).reshape(-1, layout.size)
    if len(rows) > batch:
        raise ValueError(
            f"inject holds {len(rows)} points, and a step only {batch}. Inject fewer, or raise "
            "the population."
        )
    if not is_traced(rows) and not np.isfinite(rows).all():
        name = layout.name_of(int(np.argwhere(~np.isfinite(rows))[0, 1]))
        raise ValueError(f"inject must be finite, and is not at {name}. Leave that point out.")
    return rows


def read_move(move: Any, layout: Layout, held: Held = ()) -> Callable[[Array], Array] | None:
    """The `move` of a warm start as it is now, as a function of one flat point."""
    if move is None:
        return None
    if not callable(move):
        raise TypeError(f"move must be a function from params to params, got {move!r}.")
    return FlatMap.of(move, "move", layout, held)
