"""What a user passes to `tell`, checked and made flat."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.problem.layout import Layout
from jaxstoch.core.pytree import PyTree, is_traced
from jaxstoch.core.state import State


def read_told(
    name: str, derivatives: int, state: State, values: Any, grads: PyTree, hessians: Any
) -> list[Any]:
    """Flatten and check the arguments of `tell`."""
    if state.asked is None:
        raise ValueError("state has no open candidates. Pass tell the state that ask returned.")
    count, n = state.asked[0].shape
    if derivatives == 0 and grads is not None and _holds_candidates(state, values, grads):
        raise ValueError(
            "values holds the candidates, which the state remembers. Write tell(state, values)."
        )
    told = [_as_array("values", values, (count,), state.space.dtype)]
    if derivatives >= 1:
        if grads is None:
            raise ValueError(f"grads is missing: {name} needs tell(state, values, grads).")
        told.append(state.space.layout.flatten(grads, "grads", (count,)))
    if derivatives >= 2:
        if hessians is None:
            raise ValueError(
                f"hessians is missing: {name} needs tell(state, values, grads, hessians)."
            )
        told.append(_as_array("hessians", hessians, (count, n, n), state.space.dtype))
    return told


def _holds_candidates(state: State, values: Any, grads: Any) -> bool:
    """Whether this is pycma's `tell(candidates, values)`, whose shapes can pass for ours.

    Gradients that the method does not use are allowed, so that one loop serves every optimizer.
    """
    assert state.asked is not None
    points, given, third = state.asked[0], jax.tree.leaves(values), jax.tree.leaves(grads)
    shapes = [np.shape(leaf) for leaf in (*given, *third)]
    if shapes == [points.shape, points.shape[:1]]:
        return True
    if points.shape[1] > 1 or is_traced((points, given, third)):
        return False
    asked = np.ravel(jax.tree.leaves(state.space.layout.numeric(points)))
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
    grads, hessians = told.grads * slopes, told.hessians
    if hessians is not None:
        hessians *= slopes[:, :, None] * slopes[:, None, :]
        hessians += jax.vmap(jnp.diag)(jnp.where(logs, grads, 0))
    return told._replace(grads=grads, hessians=hessians)
