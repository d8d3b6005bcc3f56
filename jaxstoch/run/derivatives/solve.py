"""Puts a rule of differentiation around a traced call. The rule is traced only if it is needed."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import zero_from_primal

from jaxstoch.core import xla
from jaxstoch.core.problem.tracing import full_precision
from jaxstoch.core.pytree import is_traced
from jaxstoch.run.derivatives import fields, tangents
from jaxstoch.run.derivatives.problem import Problem
from jaxstoch.run.single.result import Result
from jaxstoch.run.single.runner import Runner, Start


def solve_differentiably(
    solve: Callable[[Runner, Start], Result], runner: Runner, start: Start
) -> Result:
    """`solve(runner, start)`, with the derivatives of its solution. JAX never enters the loop."""
    result, problem = solve(*tangents.stopped((runner, start))), Problem.of(runner, start)
    return _attach(problem, result, runner.size) if is_traced(problem) else result


@functools.partial(jax.jit, static_argnums=2)
def _attach(problem: Problem, result: Result, block: int) -> Result:
    # Under `vmap`, JAX fixes which outputs have a batch axis before it sees the rule, in which any
    # of them may depend on any input. So here all depend on all, in a way that XLA removes.
    inputs = filter(tangents.is_inexact, jax.tree.leaves((problem, result.value)))
    either = functools.reduce(jnp.logical_or, (jnp.isnan(leaf).any() for leaf in inputs))
    result = jax.tree.map(
        lambda leaf: lax.select(either, leaf, leaf) if tangents.is_inexact(leaf) else leaf, result
    )
    return _solution(block, problem, result)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(block: int, problem: Problem, result: Result) -> Result:
    return result


@functools.partial(_solution.defjvp, symbolic_zeros=True)
def _(block: int, primals: tuple[Problem, Result], given: tuple[Any, Any]) -> tuple[Result, Result]:
    problem, result = primals[0], tangents.stopped(primals[1])
    moves, zeros = tangents.perturbed(given[0]), zero_from_primal(result, symbolic_zeros=True)
    if not moves:
        return _solution(block, problem, result), zeros
    if problem.objective.host or problem.objective.stochastic:
        return result, tangents.with_leaves(zeros, _refusals(problem, result, moves))

    def changed_leaves(problem: Problem) -> dict[int, Any]:
        new = fields.as_function_of(problem, result, tuple(moves), block)
        pairs = enumerate(zip(jax.tree.leaves(new), jax.tree.leaves(result), strict=True))
        return {i: leaf for i, (leaf, old) in pairs if leaf is not old and tangents.is_inexact(old)}

    with full_precision():
        values, slopes = tangents.jvp(changed_leaves, problem, given[0])
    return tangents.with_leaves(result, values), tangents.with_leaves(zeros, slopes)


def _refusals(problem: Problem, result: Result, moves: dict[int, Any]) -> dict[int, Any]:
    """Tangents that raise an error if they are used."""
    reason = (
        "f is ordinary Python (host=True), which JAX cannot differentiate"
        if problem.objective.host
        else "f is stochastic, so its optimality conditions hold only on average. Give f a fixed "
        "key in args instead, which makes it deterministic"
    )
    refusal = xla.refuse_when_used(
        tangents.total(list(moves.values()), result.value.dtype),
        f"This solution has no derivative: {reason}. To treat the solution as a constant, apply "
        "jax.lax.stop_gradient to the args, the closed-over values and the bounds of the call.",
    )
    return {
        index: jnp.broadcast_to(refusal, leaf.shape).astype(leaf.dtype)
        for index, leaf in enumerate(jax.tree.leaves(result))
        if tangents.is_inexact(leaf)
    }
