"""Supplies the mode of differentiation that a function lacks, from the one that it has.

A `while_loop` has only forward mode, and a `custom_vjp`, as in most ODE solvers, only reverse mode.
The functions here take and return pytrees, and must close over no array.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxstoch.core.pytree import PyTree
from jaxstoch.run.derivatives.tangents import batched_with, perturbed, restricted, total

Function = Callable[[Any], Any]


def works(transform: Callable[[Function], Function], fn: Function, inputs: PyTree) -> bool:
    """Whether JAX can trace `transform(fn)`."""
    try:
        jax.eval_shape(transform(fn), inputs)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def by_forward_mode(fn: Function, inputs: PyTree) -> PyTree:
    """`fn(inputs)`. Its derivative forms the Jacobian, at one pass for each entry that varies."""
    return batched_with(inputs, fn(inputs))


@functools.partial(by_forward_mode.defjvp, symbolic_zeros=True)
def _by_forward_mode(fn: Function, primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    moves, results = perturbed(tangents[0]), by_forward_mode(fn, *primals)
    numbers = tuple(moves)

    def jacobians(inputs: PyTree) -> PyTree:
        partial, varied = restricted(fn, inputs, numbers)
        return jax.jacfwd(partial)(varied)

    def slope(result: Array, blocks: dict[int, Array]) -> Array:
        found = jnp.zeros_like(result)
        for number, move in moves.items():
            block = blocks[number].reshape(result.size, move.size)
            terms = block * move.astype(block.dtype).reshape(1, -1)
            found += jnp.sum(terms, axis=1).reshape(result.shape)
        return found

    return results, jax.tree.map(slope, results, by_forward_mode(jacobians, *primals))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def by_reverse_mode(fn: Function, inputs: PyTree) -> PyTree:
    """`fn(inputs)`. Its Jacobian J is a block of [[0, Jᵀ], [J, 0]], the Hessian of w·fn at 0."""
    return batched_with(inputs, fn(inputs))


@functools.partial(by_reverse_mode.defjvp, symbolic_zeros=True)
def _by_reverse_mode(fn: Function, primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    moves, results = perturbed(tangents[0]), by_reverse_mode(fn, *primals)
    partial, varied = restricted(fn, primals[0], tuple(moves))
    zeros = jax.tree.map(jnp.zeros_like, results)

    def pull_back(weights: PyTree) -> PyTree:
        return jax.vjp(partial, varied)[1](weights)[0]

    @jax.jit
    def both(pair: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        return pull_back(pair[1]), jax.vjp(pull_back, zeros)[1](pair[0])[0]

    return results, apply_symmetric(both, (moves, _zeros_from(moves, results)))[1]


def apply_symmetric(product: Function, v: PyTree) -> PyTree:
    """Sv for a symmetric S, such that JAX transposes it without looking into `product`.

    Of JAX's public functions only a linear solve does so. The inverse of [[0, I], [I, −S]] is
    [[S, I], [I, 0]].
    """

    def matrix(u: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        return u[1], jax.tree.map(jnp.subtract, u[0], product(u[1]))

    def inverse(_: Any, u: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        return jax.tree.map(jnp.add, product(u[0]), u[1]), u[0]

    return lax.custom_linear_solve(matrix, (v, _zeros_from(v, v)), inverse, symmetric=True)[0]


def _zeros_from(tangents: PyTree, like: PyTree) -> PyTree:
    """Zeros that JAX takes for linear in `tangents`, as it requires of a right-hand side."""
    zero = jnp.where(False, total(jax.tree.leaves(tangents), jnp.dtype(jnp.float32)), 0)
    return jax.tree.map(lambda leaf: jnp.broadcast_to(zero.astype(leaf.dtype), leaf.shape), like)
