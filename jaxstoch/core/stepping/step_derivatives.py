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

from jaxstoch.core import jaxprs, xla

_SLOPES = {
    "mul": "factor",
    "dot_general": "factor",
    "conv_general_dilated": "factor",
    "div": "divisor",
    "triangular_solve": "triangle",
}


def with_finite_slopes(fn: xla.Function) -> xla.Function:
    """Decorates a function of pytrees of arrays, which is called under `jit`."""

    @functools.wraps(fn)
    def call(*args: Any) -> Any:
        if not jaxprs.reads_jaxprs():
            return fn(*args)
        # A static setting may close over a tracer, as in `optax.adam(rate)`. A custom derivative
        # sees only arguments, so those become such. The `jit` makes all of `fn` one equation.
        closed, form = jax.make_jaxpr(jax.jit(lambda *args: fn(*args)), return_shape=True)(*args)
        jaxpr, constants, _ = jaxprs.hoist_constants(closed, scalars=False)
        run = functools.partial(jaxprs.run_jaxpr, jaxpr)
        guarded: Any = jax.custom_jvp(lambda *inputs: run(*inputs))
        guarded.defjvp(functools.partial(_differentiate, run), symbolic_zeros=True)
        inputs = *constants, *jax.tree.leaves(args)
        # A custom derivative cannot take a mutable array.
        results = (run if any(isinstance(each, jax.Ref) for each in inputs) else guarded)(*inputs)
        return jax.tree.unflatten(jax.tree.structure(form), results)

    return call  # type: ignore[return-value]


def _differentiate(
    run: Callable[..., list[Array]], inputs: tuple[Array, ...], changes: tuple[Any, ...]
) -> tuple[list[Array], list[Any]]:
    varied = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def of_varied(*values: Array) -> list[Array]:
        given = dict(zip(varied, values, strict=True))
        return run(*(given.get(i, value) for i, value in enumerate(inputs)))

    results, linear = jax.linearize(of_varied, *(inputs[i] for i in varied))
    return results, jaxprs.run_linear(linear, [changes[i] for i in varied], _run_finite)


def _run_finite(
    name: str, run: jaxprs.Run, operands: list[Array], varied: list[bool]
) -> list[Array]:
    if role := _SLOPES.get(name):
        operands = [
            a if v else _finite_slope(role, a) for a, v in zip(operands, varied, strict=True)
        ]
    return run(*operands)


def _finite_slope(role: str, slope: Array) -> Array:
    """What a tangent is multiplied or divided by, with nothing that would make zero NaN."""
    if role == "divisor":
        return jnp.where(jnp.isfinite(1 / slope), slope, np.inf)
    slope = jnp.where(jnp.isfinite(slope), slope, 0)
    if role == "triangle":
        diagonal = jnp.broadcast_to(jnp.eye(slope.shape[-1], dtype=bool), slope.shape)
        return jnp.where(diagonal & (slope == 0), 1, slope)
    return slope
