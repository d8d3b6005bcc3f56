"""The implicit function theorem and the envelope theorem, as rules for JAX.

Blondel et al. 2022, "Efficient and modular implicit differentiation". Each rule is written in terms
of the solution that it differentiates, and so holds to any order.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.run.derivatives.conditions import Conditions
from jaxstoch.run.derivatives.modes import by_reverse_mode
from jaxstoch.run.derivatives.systems import System
from jaxstoch.run.derivatives.tangents import jvp, on_tangents


@jax.custom_jvp
def root(conditions: Conditions, z: Array, system: System) -> Array:
    """`z`, which meets `conditions`. Of several derivatives that would do, it has any one."""
    return z


@functools.partial(root.defjvp, symbolic_zeros=True)
def _root_rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    conditions, z, system = primals[0], root(*primals), primals[2]
    push = slope(Conditions.residual, conditions, z, tangents[0])
    product = conditions.expand(z).hessian_times
    return z, -lax.custom_linear_solve(product, push, lambda _, b: system.solve(b), symmetric=True)


@jax.custom_jvp
def where_determined(z: Array, system: System) -> Array:
    """`z`, with NaN for the derivative of each entry that the conditions leave open."""
    return z


@where_determined.defjvp
def _determined_rule(
    primals: tuple[Array, System], tangents: tuple[Array, Any]
) -> tuple[Array, Array]:
    def mark(tangent: Array) -> Array:
        marks = primals[1].undetermined()
        return jnp.where(jnp.pad(marks, (0, len(tangent) - len(marks))), np.nan, tangent)

    # A cotangent that asks for such an entry makes the system unsolvable, and so needs no mark.
    return where_determined(*primals), on_tangents(mark, lambda t: t, tangents[0])


@jax.custom_jvp
def envelope(conditions: Conditions, z: Array) -> Array:
    """The Lagrangian at a root. It is stationary there, so its slope does not need that of `z`."""
    return conditions.lagrangian(z)


@functools.partial(envelope.defjvp, symbolic_zeros=True)
def _envelope_rule(
    primals: tuple[Conditions, Array], tangents: tuple[Any, Any]
) -> tuple[Array, Array]:
    conditions, z = primals
    return envelope(conditions, z), slope(Conditions.lagrangian, conditions, z, tangents[0])


def slope(fn: Callable[[Any, Array], Array], conditions: Any, z: Array, tangents: Any) -> Array:
    """How `fn` changes with the `problem` of `conditions`, while `z` stays."""

    def call(inputs: tuple[Any, Array]) -> Array:
        return fn(*inputs)

    either = call if conditions.problem.forward else functools.partial(by_reverse_mode, call)
    return jvp(lambda conditions: either((conditions, z)), conditions, tangents)[1]
