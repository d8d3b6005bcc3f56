"""The derivative of a step, which the inf and NaN that the step discards cannot reach.

A step computes with inf on purpose, as for an open bound or a value not yet known, and drops what
is not finite with `where`. The chain rule still multiplies the slope of the dropped branch by zero,
and 0 · inf is NaN. So here an operation has a slope of zero wherever it has no finite one: 1/x and
√x at 0, or a product with inf. That is the usual cure of a second `where`, applied to every
operation at once, also within an optax transform and at a point where the objective is NaN.

Only these local slopes change. A NaN that comes in with a tangent or a cotangent goes through, and
a step that is not differentiated compiles as if this were not here.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxstoch.core import xla


def with_finite_slopes(fn: xla.Function) -> xla.Function:
    """Decorates a function of pytrees of arrays, which closes over none that is traced."""

    def differentiate(args: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(args)
        changes = jax.tree.leaves(tangents)
        varied = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

        def of_varied(*values: Array) -> Any:
            given = dict(zip(varied, values, strict=True))
            return fn(*structure.unflatten(given.get(i, leaf) for i, leaf in enumerate(leaves)))

        result, linear = jax.linearize(of_varied, *(leaves[i] for i in varied))
        found = xla.run_linear(linear, [changes[i] for i in varied], _finite_slope)
        return result, jax.tree.unflatten(jax.tree.structure(result), found)

    guarded: Callable[..., Any] = jax.custom_jvp(lambda *args: fn(*args))
    guarded.defjvp(differentiate, symbolic_zeros=True)  # type: ignore[attr-defined]
    return functools.wraps(fn)(lambda *args: guarded(*args))  # type: ignore[return-value]


def _finite_slope(role: str, slope: Array) -> Array:
    """What a tangent is multiplied or divided by, with nothing that would make zero NaN."""
    if role == "divisor":
        return jnp.where(jnp.isfinite(1 / slope), slope, np.inf)
    slope = jnp.where(jnp.isfinite(slope), slope, 0)
    if role == "triangle":
        diagonal = jnp.broadcast_to(jnp.eye(slope.shape[-1], dtype=bool), slope.shape)
        return jnp.where(diagonal & (slope == 0), 1, slope)
    return slope
