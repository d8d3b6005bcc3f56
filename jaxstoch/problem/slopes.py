"""The gradients and Jacobians of a user's function, in whichever mode it has.

The chain rule gives NaN wherever it multiplies zero by a slope that is not finite, though the value
is. That happens to (d / b)ᶜ at the dose d = 0, to 1 / (1 + eˣ) once eˣ overflows, and to a NaN in
the data that `where` or `nansum` leaves out. In a `guarded` derivative such a product is zero.
Every other number stays as it was, so the slope of √x at 0 is still inf.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxstoch.core import jaxprs
from jaxstoch.problem.tracing import TracedFunction

Function = Callable[[Array], Array]
"""A function of a batch of points. Each row of the result must depend on its own point alone."""

_MOST_TANGENTS = 256
"""The directions that forward mode takes together for a gradient. Each needs a value's memory."""


def needs_guard(fn: TracedFunction) -> bool:
    """Whether the derivatives of `fn` may multiply zero by inf or NaN, and so need guarding."""
    if (trace := fn.program.trace) is None:
        return False
    return jaxprs.may_hide_infinity(trace.jaxpr, len(fn.arrays) + len(trace.places))


def with_gradients(fn: Function, points: Array, guarded: bool) -> tuple[Array, Array]:
    """`fn(points)`, a number for each, and the gradients."""

    def reverse() -> tuple[Array, Array]:
        values, pull_back = _vjp(fn, points, guarded)
        return values, pull_back(jnp.ones_like(values))

    def forward() -> tuple[Array, Array]:
        values, push = jax.linearize(fn, points)

        def slopes(coordinate: Array) -> Array:
            direction = (coordinates == coordinate).astype(points.dtype)
            return _apply(push, guarded, jnp.broadcast_to(direction, points.shape))

        coordinates = lax.iota(jnp.int32, points.shape[1])
        return values, lax.map(slopes, coordinates, batch_size=_MOST_TANGENTS).T

    return _in_either_mode(reverse, forward)


def with_jacobians(fn: Function, points: Array, guarded: bool) -> tuple[Array, Array]:
    """`fn(points)`, a vector for each, and the Jacobians."""

    def along(direction: Array) -> tuple[Array, Array]:
        tangents = jnp.broadcast_to(direction, points.shape)
        if not guarded:
            return jax.jvp(fn, (points,), (tangents,))
        rows, push = jax.linearize(fn, points)
        return rows, _apply(push, guarded, tangents)

    def forward() -> tuple[Array, Array]:
        return jax.vmap(along, out_axes=(None, 2))(jnp.eye(n, dtype=points.dtype))

    def reverse() -> tuple[Array, Array]:
        rows, pull_back = _vjp(fn, points, guarded)
        pull = jax.vmap(lambda e: pull_back(jnp.broadcast_to(e, rows.shape)), out_axes=1)
        return rows, pull(jnp.eye(m, dtype=rows.dtype))

    n, m = points.shape[1], jax.eval_shape(fn, points).shape[1]
    return _in_either_mode(forward, reverse) if n <= m else _in_either_mode(reverse, forward)


def _in_either_mode(cheaper: Callable[[], Any], other: Callable[[], Any]) -> Any:
    """A `custom_vjp` has no forward derivative, and a `while_loop` no reverse one."""
    try:
        return cheaper()
    except (TypeError, ValueError, NotImplementedError):
        return other()


def _vjp(fn: Function, points: Array, guarded: bool) -> tuple[Array, Function]:
    results, pull_back = jax.vjp(fn, points)
    return results, functools.partial(_apply, lambda weights: pull_back(weights)[0], guarded)


def _apply(linear: Function, guarded: bool, vector: Array) -> Array:
    if not guarded:
        return linear(vector)
    (image,) = jaxprs.run_linear(linear, [vector], _keeping_zeros)
    is_zero = isinstance(image, jax.custom_derivatives.SymbolicZero)
    return jnp.zeros(image.shape, image.dtype) if is_zero else image


def _keeping_zeros(name: str, run: jaxprs.Run, operands: list[Array], _: list[bool]) -> list[Array]:
    results = run(*operands)
    if name not in ("mul", "div") or not jnp.issubdtype(results[0].dtype, jnp.inexact):
        return results
    return [_zero_for_nan(*results, *operands, name == "div")]


@functools.partial(jax.jit, static_argnums=3)
def _zero_for_nan(result: Array, a: Array, b: Array, divides: bool) -> Array:
    vanishes = (a == 0) | (jnp.isinf(b) if divides else b == 0)
    return jnp.where(jnp.isnan(result) & vanishes, 0, result)
