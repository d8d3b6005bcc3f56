"""Makes NaN the derivative of a value that has none, and keeps that NaN from all other values.

Multiplying a tangent by NaN would not do. Under `vmap` the cotangents of all runs are summed, and
zero times NaN would spoil a loss that leaves the failed runs out. Here zero stays zero.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core.pytree import PyTree
from jaxstoch.run.derivatives import tangents


def sensor(inputs: PyTree, like: Array) -> Array:
    """The number 1, whose derivatives of every order are nonzero if any entry of `inputs` moves."""
    return _sensor(inputs, tangents.batched_with(like, jnp.ones((), like.dtype)))


@jax.custom_jvp
def _sensor(inputs: PyTree, one: Array) -> Array:
    return one


@functools.partial(_sensor.defjvp, symbolic_zeros=True)
def _sensor_rule(primals: tuple[PyTree, Array], given: tuple[Any, Any]) -> tuple[Array, Array]:
    one = _sensor(*primals)
    # Entries are counted, as their sum might cancel.
    moved = (
        tangents.on_tangents(lambda t: (t != 0).astype(t.dtype), lambda t: t, part)
        for part in tangents.real_parts(tangents.perturbed(given[0]).values())
    )
    return one, one * tangents.total(moved, one.dtype)


@jax.custom_jvp
def following(value: Array, expression: Array, lost: Array, sensor: Array) -> Array:
    """Exactly `value`, with the derivatives of `expression`; or if `lost`, with NaN."""
    return value


@following.defjvp
def _following_rule(primals: tuple[Array, ...], given: tuple[Array, ...]) -> tuple[Array, Array]:
    value, _, lost, _ = primals
    marks = _nan_unless_zero(lost, jnp.broadcast_to(given[3], value.shape))
    return following(*primals), jnp.where(lost, 0, given[1]) + marks.astype(value.dtype)


@jax.custom_jvp
def undefined(values: list[Array], sensor: Array) -> list[Array]:
    """`values`, with NaN for their derivatives."""
    return values


@undefined.defjvp
def _undefined_rule(primals: tuple[Any, Any], given: tuple[Any, Any]) -> tuple[Any, Any]:
    values = primals[0]
    ends = np.cumsum([value.size for value in values])
    parts = jnp.split(_nan_unless_zero(True, jnp.broadcast_to(given[1], ends[-1:])), ends[:-1])
    marks = [part.reshape(v.shape).astype(v.dtype) for part, v in zip(parts, values, strict=True)]
    return undefined(*primals), marks


def stopped_where(condition: Array, leaf: Array) -> Array:
    """`leaf`, through which no derivative passes in either direction if `condition`, even NaN."""
    return jnp.where(condition, lax.stop_gradient(leaf), leaf)


@jax.jit
def _nan_unless_zero(condition: Array | bool, tangent: Array) -> Array:
    def mark(t: Array) -> Array:
        return jnp.where(condition & (t != 0), np.nan, jnp.zeros_like(t))

    return tangents.on_tangents(mark, mark, tangent)
