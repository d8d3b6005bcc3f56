"""Checks what a user's function returns, and explains why it could not be traced."""

import contextlib
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import xla
from jaxstoch.core.pytree import PyTree

if TYPE_CHECKING:
    from jaxstoch.problem.layout import Layout

UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


@contextlib.contextmanager
def explaining_trace_errors(name: str, layout: "Layout", otherwise: str) -> Iterator[None]:
    """Say how to mend a function that needs the value of a traced parameter."""
    static_cure = (
        " If a parameter sets a shape, a count or a branch, make it Choice(options, static=True), "
        "and call sweep from plain Python."
    )
    try:
        yield
    except UNTRACEABLE as error:
        raise TypeError(
            f"{name} cannot be traced by JAX: it reads the value of an array, as NumPy, float() "
            f"and `if` do. Write it with jax.numpy, or {otherwise}. If the value is a "
            "setting within params, wrap that in Fixed." + static_cure * layout.discrete
        ) from error
    except (TypeError, IndexError, ValueError) as error:
        if not layout.discrete or not re.search(r"(?i)tracer|traced", str(error)):
            raise
        raise TypeError(
            f"{name} cannot be traced by JAX: {error}\n{static_cure.strip()}"
        ) from error


def split_aux(returned: Any, has_aux: bool) -> tuple[Any, PyTree]:
    """The value and the `aux` in what an objective returned."""
    if not has_aux:
        return returned, None
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise TypeError(f"f must return (value, aux), as has_aux=True says; got {returned!r}.")
    return returned[0], returned[1]


def as_values(returned: Any, batch: tuple[int, ...], dtype: np.dtype, objectives: int = 1) -> Any:
    """What an objective returned, as that many real numbers for each point of `batch`."""
    if objectives > 1:
        return _as_columns(returned, batch, dtype, objectives)
    if isinstance(returned, float | np.float32) and not batch and dtype == np.float64:
        return np.array(returned, dtype)  # The usual case on the host, which needs no check.
    xp: Any = jnp if xla.is_tracer(returned) else np
    if not isinstance(returned, Array | np.ndarray | np.number | int | float):
        raise TypeError(
            f"f must return a real scalar, got {returned!r}. Return the value alone, or "
            "(value, aux) with Objective(f, has_aux=True), or several with objectives=2."
        )
    if np.iscomplexobj(returned):
        raise TypeError(
            "f must return a real scalar, got a complex one. Take its abs or real part."
        )
    if np.shape(returned) not in (batch, (*batch, 1)):
        raise ValueError(
            f"f must return one value for each of {batch[0]} candidates, as batched=True says; "
            f"got shape {np.shape(returned)}."
            if batch
            else f"f must return a scalar, got shape {np.shape(returned)}. Reduce it, say with "
            "jnp.sum; for residuals, pass Objective(f, residuals=True); for a trade-off, "
            "Objective(f, objectives=2); if f takes a whole population, Objective(f, batched=True)."
        )
    with np.errstate(over="ignore"):
        return xp.asarray(returned).astype(dtype).reshape(batch)


def _as_columns(returned: Any, batch: tuple[int, ...], dtype: np.dtype, objectives: int) -> Any:
    """From a tuple with an entry for each objective, or an array whose last axis is over them."""
    xp: Any = jnp if any(map(xla.is_tracer, jax.tree.leaves(returned))) else np
    if not batch and isinstance(returned, float) and not returned < np.inf:
        return np.full(objectives, np.nan, dtype)  # One NaN or inf may stand for a failure.
    apart = isinstance(returned, tuple) or (isinstance(returned, list) and not batch)
    try:
        parts = [xp.asarray(part) for part in (returned if apart else [returned])]
        if all(xp.can_cast(part.dtype, np.float64) or part.dtype == jnp.bfloat16 for part in parts):
            with np.errstate(over="ignore"):
                parts = [part.astype(dtype) for part in parts]
            whole = xp.stack([part.reshape(batch) for part in parts], -1) if apart else parts[0]
            if whole.shape == (*batch, objectives):
                return whole
    except (TypeError, ValueError):
        pass
    each = f" for each of {batch[0]} candidates" if batch else ""
    got = jax.tree.map(
        lambda a: f"{a.dtype}{list(a.shape)}" if hasattr(a, "dtype") else a, returned
    )
    raise ValueError(
        f"f must return {objectives} real values{each}, as objectives={objectives} says; got "
        f"{got}. Return a tuple or a vector of that many, or change objectives. With has_aux, "
        "return (values, aux)."
    )


def require_rows(aux: PyTree, count: int) -> None:
    """Require the `aux` of a batch to have a row for each candidate."""
    if any(np.shape(leaf)[:1] != (count,) for leaf in jax.tree.leaves(aux)):
        raise ValueError(
            f"aux must have a leading axis of {count} on every leaf, as batched=True says; got "
            f"the shapes {jax.tree.map(np.shape, aux)}."
        )
