"""Puts a rule of differentiation around a traced call. The rule is traced only if it is needed."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import zero_from_primal

from jaxstoch.core import jaxprs, xla
from jaxstoch.core.pytree import is_traced
from jaxstoch.problem.objective import host_parts
from jaxstoch.problem.senses import NO_DERIVATIVE
from jaxstoch.problem.tracing import full_precision
from jaxstoch.run.derivatives import fields, tangents
from jaxstoch.run.derivatives.problem import Problem
from jaxstoch.run.result import Result
from jaxstoch.run.runner import Runner, Start

_CONSTANT = (
    "To treat the solution as a constant, apply jax.lax.stop_gradient to the args, the closed-over "
    "values and the bounds of the call."
)
_HOST = f"The solution has no derivative, as f is ordinary Python (host=True). {_CONSTANT}"
_STOCHASTIC = (
    "The solution has no derivative, as f is stochastic. To differentiate it, make f deterministic "
    f"with a fixed key in args. {_CONSTANT}"
)
_FRONT = f"{NO_DERIVATIVE} {_CONSTANT}"
_UNSEEN = (
    "The solution has no derivative in a closed-over value under jax.disable_jit. Pass the value "
    f"in args. {_CONSTANT}"
)


def solve_differentiably(
    solve: Callable[[Runner, Start], Result], runner: Runner, start: Start
) -> Result:
    """`solve(runner, start)`, with the derivatives of its solution. JAX never enters the loop."""
    problem = Problem.of(runner, start)
    if problem.objective.host:
        _refuse_traced_closure(host_parts(problem.objective)[0])
    result = solve(*tangents.stopped((runner, start)))
    if is_traced(problem) or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return _attach(problem, result, runner.size)
    return result


@functools.partial(jax.jit, static_argnums=2)
def _attach(problem: Problem, result: Result, block: int) -> Result:
    return _solution(block, problem, tangents.batched_with((problem, result.value), result))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@jaxprs.rule_adds_nothing
def _solution(block: int, problem: Problem, result: Result) -> Result:
    return result


@functools.partial(_solution.defjvp, symbolic_zeros=True)
def _rule(block: int, primals: tuple[Problem, Result], given: tuple[Any, Any]) -> tuple[Any, Any]:
    problem, result = primals[0], tangents.stopped(primals[1])
    moves, zeros = tangents.perturbed(given[0]), zero_from_primal(result, symbolic_zeros=True)
    if unseen := tangents.perturbed(given[1]):
        return result, _refusals(result, unseen, _UNSEEN)
    if not moves:
        return _solution(block, problem, result), zeros
    if problem.objective.objectives > 1:
        return result, _refusals(result, moves, _FRONT)
    if problem.objective.host or problem.objective.stochastic:
        return result, _refusals(result, moves, _HOST if problem.objective.host else _STOCHASTIC)

    def changed_leaves(problem: Problem) -> dict[int, Any]:
        new = fields.as_function_of(problem, result, tuple(moves), block)
        pairs = enumerate(zip(jax.tree.leaves(new), jax.tree.leaves(result), strict=True))
        return {i: leaf for i, (leaf, old) in pairs if leaf is not old and tangents.is_inexact(old)}

    with full_precision():
        values, slopes = tangents.jvp(changed_leaves, problem, given[0])
    return tangents.with_leaves(result, values), tangents.with_leaves(zeros, slopes)


def _refusals(result: Result, moves: tangents.Leaves, message: str) -> Result:
    """Tangents that raise an error if they are used."""
    refusal = xla.refuse_when_used(tangents.total(moves.values(), result.value.dtype), message)
    refusals = {
        number: jnp.broadcast_to(refusal, leaf.shape).astype(leaf.dtype)
        for number, leaf in tangents.inexact_leaves(result).items()
    }
    return tangents.with_leaves(zero_from_primal(result, symbolic_zeros=True), refusals)


def _refuse_traced_closure(fn: Any) -> None:
    """Such a host objective would fail inside its callback, with a message that names no cure."""
    values = []
    for cell in getattr(fn, "__closure__", None) or ():
        with contextlib.suppress(ValueError):  # The variable has no value yet.
            values.append(cell.cell_contents)
    if any(map(xla.is_tracer, values)):
        raise TypeError(
            "f is ordinary Python (host=True), and closes over a value that JAX is tracing. "
            "Pass that in args instead; under grad or jvp, through jax.lax.stop_gradient."
        )
