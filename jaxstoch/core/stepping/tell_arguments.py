"""What a user passes to `tell`, checked and made flat."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.pytree import PyTree, is_traced
from jaxstoch.core.state import State
from jaxstoch.problem import residuals
from jaxstoch.problem.constraints import NAMES, require_sizes
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.senses import value_shape


def read_told(
    name: str, derivatives: int, state: State, values: Any, grads: PyTree, hessians: Any
) -> list[Any]:
    """Flatten and check the arguments of `tell`."""
    count, n = _shape_asked(state)
    if derivatives == 0 and grads is not None and _holds_candidates(state, values, grads):
        raise ValueError(
            "values holds the candidates, which the state remembers. Write tell(state, values)."
        )
    if (objectives := state.space.objectives) > 1 and isinstance(values, tuple):
        values = jnp.stack(values, axis=-1)
    told = [_as_array("values", values, (count, *value_shape(objectives)), state.space.dtype)]
    if derivatives >= 1:
        if grads is None:
            raise ValueError(f"grads is missing: {name} needs tell(state, values, grads).")
        told.append(state.space.layout.gradient(grads, "grads", (count,)))
    if derivatives >= 2:
        if hessians is None:
            raise ValueError(
                f"hessians is missing: {name} needs tell(state, values, grads, hessians)."
            )
        told.append(_as_array("hessians", hessians, (count, n, n), state.space.dtype))
    return told


def objectives_in(values: Any) -> int:
    """The number of objectives in `values`: a tuple of vectors, or a row for each candidate."""
    shape = jnp.shape(jnp.asarray(values))
    return 1 if len(shape) != 2 else shape[not isinstance(values, tuple)]


def read_residuals(
    name: str, derivatives: int, state: State, given: PyTree, jacobians: PyTree, hessians: Any
) -> tuple[list[Any], list[Any]]:
    """From the residuals given to `tell`: what `read_told` gives, and [residuals, Jacobians]."""
    (count, n), layout = _shape_asked(state), state.space.layout
    given = residuals.with_rows_stacked("residuals", given, (count,))
    if getattr(given, "shape", None) == (count,):
        raise ValueError(
            f"{name} needs tell(state, residuals), with a row of them for each candidate; got "
            f"shape {(count,)}, as values have. For a single residual, add an axis."
        )
    if derivatives == 0 and jacobians is not None:
        raise ValueError(
            f"{name} takes no jacobians, and the state remembers the candidates. Write "
            "tell(state, residuals)."
        )
    found = [residuals.as_residuals("residuals", given, (count,), layout.dtype)]
    told = [residuals.sum_of_squares(found[0])]
    if derivatives >= 1:
        if jacobians is None:
            raise ValueError(
                f"jacobians is missing: {name} needs tell(state, residuals, jacobians)."
            )
        found.append(_read_jacobians(given, jacobians, layout))
        told.append(residuals.gradients(*found))
    if derivatives >= 2:
        told.append(_as_array("hessians", hessians, (count, n, n), layout.dtype))
    return told, found


def _read_jacobians(given: PyTree, jacobians: PyTree, layout: Layout) -> Any:
    """Flatten Jacobians: a pytree like the residuals, each leaf of it a pytree like `params`."""
    structure: Any
    leaves, structure = jax.tree.flatten(given)
    xp: Any = jnp if is_traced(jacobians) else np
    count = len(leaves[0])
    try:
        blocks = structure.flatten_up_to(jacobians)
        if jax.tree_util.treedef_is_leaf(structure) and type(jacobians) is not type(layout.outline):
            blocks = [residuals.with_rows_stacked("jacobians", jacobians, (count,))]
    except ValueError as error:
        raise ValueError(
            f"jacobians must have the structure of the residuals, {structure}, around that of "
            "params, as jax.vmap(jax.jacobian(f)) gives them."
        ) from error
    rows = []
    for leaf, block in zip(leaves, blocks, strict=True):
        for turn in (1, -1j) if np.iscomplexobj(leaf) else (None,):  # Im w = Re(−i w).
            flat = layout.gradient(block, "jacobians", np.shape(leaf), turn)
            rows.append(flat.reshape(count, math.prod(np.shape(leaf)[1:]), layout.size))
    return xp.concatenate(rows, axis=1)


def _shape_asked(state: State) -> tuple[int, ...]:
    if state.asked is None:
        raise ValueError("state has no open candidates. Pass tell the state that ask returned.")
    return state.asked[0].shape


def read_constraints(
    name: str, derivatives: int, state: State, given: tuple[Any, Any]
) -> list[Any] | None:
    """The `equality` and `inequality` of `tell`, joined: their values, then their derivatives."""
    space = state.space
    if space.constraints is None and given[0] is None and given[1] is None:
        return None
    parts = [
        None if each is None else _read_constraint(kind, name, derivatives, state, each)
        for kind, each in zip(NAMES, given, strict=True)
    ]
    equal, unequal = (0 if part is None else part[0].shape[1] for part in parts)
    require_sizes((equal, unequal), space.constraints)
    xp: Any = jnp if is_traced(parts) else np
    return [xp.concatenate(order, axis=1) for order in zip(*filter(None, parts), strict=True)]


def _read_constraint(kind: str, name: str, derivatives: int, state: State, given: Any) -> list[Any]:
    (count, n), space = _shape_asked(state), state.space
    orders = given if isinstance(given, tuple) else (given,)
    if callable(orders[0]):
        raise TypeError(f"{kind} of tell must hold values, not the function. Evaluate it first.")
    if len(orders) <= derivatives:
        form = ", ".join(("values", "jacobians", "hessians")[: derivatives + 1])
        raise ValueError(f"{kind} lacks derivatives: {name} needs {kind}=({form}).")
    shape = (count, *jnp.shape(jnp.asarray(orders[0]))[1:])
    found = [_as_array(kind, orders[0], shape, space.dtype)]
    if derivatives >= 1:
        found.append(space.layout.gradient(orders[1], f"the jacobians of {kind}", shape))
    if derivatives >= 2:
        found.append(_as_array(f"the hessians of {kind}", orders[2], (*shape, n, n), space.dtype))
    return [part.reshape(count, math.prod(shape[1:]), *[n] * i) for i, part in enumerate(found)]


def _holds_candidates(state: State, values: Any, grads: Any) -> bool:
    """Whether this is pycma's `tell(candidates, values)`, whose shapes can pass for ours.

    Gradients that the method does not use are allowed, so that one loop serves every optimizer.
    """
    assert state.asked is not None
    points, given, third = state.asked[0], jax.tree.leaves(values), jax.tree.leaves(grads)
    shapes = [np.shape(leaf) for leaf in (*given, *third)]
    if shapes == [points.shape, points.shape[:1]]:
        return True
    if points.shape[1] > 1 or state.space.layout.frame or is_traced((points, given, third)):
        return False
    asked = np.ravel(state.space.layout.numeric(points))
    same = np.array_equal(asked, np.ravel(given).astype(asked.dtype))
    return same and not np.all(np.ravel(third) == 1)  # As it is for f(x) = x.


def _as_array(name: str, value: Any, shape: tuple[int, ...], dtype: np.dtype) -> Any:
    ready = value.dtype == dtype if type(value) is np.ndarray else isinstance(value, Array)
    if not ready:
        with np.errstate(over="ignore"):
            value = jnp.asarray(value) if is_traced(value) else np.asarray(value, dtype)
    if value.shape == (*shape, 1):
        value = value[..., 0]
    if value.shape != shape:
        raise ValueError(
            f"{name} must have shape {shape}, one for each candidate of ask, got {value.shape}."
        )
    return value


def on_log_scales(told: Evaluations, layout: Layout) -> Evaluations:
    """The chain rule, from derivatives in the user's values to those in their logarithms."""
    logs = layout.logarithmic()[None]
    if told.grads is None or not logs.any():
        return told
    slopes = jnp.where(logs, jnp.exp(told.points), 1)

    def chained(grads: Array, hessians: Array | None = None) -> tuple[Array, ...]:
        grads *= slopes
        if hessians is None:
            return (grads,)
        hessians *= slopes[:, :, None] * slopes[:, None, :]
        return grads, hessians + jax.vmap(jnp.diag)(jnp.where(logs, grads, 0))

    grads, *hessians = chained(told.grads, told.hessians)
    if told.constraints is not None:
        values, *derivatives = told.constraints
        told = told._replace(constraints=(values, *jax.vmap(chained, 1, 1)(*derivatives)))
    if told.residuals is not None:
        told = told._replace(residuals=(told.residuals[0], told.residuals[1] * slopes[:, None]))
    return told._replace(grads=grads, hessians=hessians[0] if hessians else None)
