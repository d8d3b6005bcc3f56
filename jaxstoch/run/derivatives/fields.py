"""The derivative of each field of a `Result`.

| field | derivative |
|---|---|
| `params`, `multipliers` | that of the optimality conditions, or of a `fixed_point` |
| `value` | that of the envelope theorem |
| `aux` | by the chain rule through `params` |
| `violation` | zero |
| the estimate and the best point of `state` | as for `params`, if they are at the same minimum |
| the bounds in `state` | their own |
| `history`, the algorithm's own state | NaN, as they depend on the steps taken |

All but the bounds have NaN if the run failed.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxstoch.core.pytree import PyTree
from jaxstoch.core.status import Status, has
from jaxstoch.problem.constraints import NAMES
from jaxstoch.run.derivatives import fixed_point, implicit
from jaxstoch.run.derivatives.analysis import analyze
from jaxstoch.run.derivatives.problem import Problem
from jaxstoch.run.derivatives.tangents import (
    batched_with,
    inexact_leaves,
    is_inexact,
    stopped,
    with_leaves,
)
from jaxstoch.run.derivatives.undefined import following, sensor, stopped_where, undefined
from jaxstoch.run.result import Result

_LARGE = 1 << 14
"""A matrix of the algorithm's with more entries gets no NaN, which forward mode would store once
for every direction. Whatever is computed from it also uses the algorithm's vectors."""


def as_function_of(problem: Problem, result: Result, varied: tuple[int, ...], block: int) -> Result:
    """`result`, which is a constant, with its derivatives with respect to `problem`.

    Args:
        problem: What was solved.
        result: Of `minimize` or `multistart`.
        varied: The numbers of the leaves of `problem` in which a derivative is wanted.
        block: How many runs of a multistart may be in memory together.
    """
    problem = problem.with_modes(result.x, varied)
    solve = functools.partial(_solution, problem, varied=varied)
    runs = result.runs
    if runs is not None:
        if block < len(runs):
            found = lax.map(solve, _bare(runs), batch_size=block)
        else:
            found = jax.vmap(solve)(_bare(runs))
        runs = _completed(problem, runs, found)
    return _completed(problem, result, solve(_bare(result))).replace(runs=runs)


def _bare(result: Result) -> Result:
    return result.replace(runs=None, history=None, state=result.state.replace(method=None))


@functools.partial(jax.jit, static_argnames="varied")
def _solution(problem: Problem, run: Result, varied: tuple[int, ...]) -> dict[str, Any]:
    """The fields of one run that the optimality conditions decide."""
    state, space = run.state, run.state.space
    size = jnp.maximum(jnp.maximum(space.size, space.step), jnp.abs(run.x))
    examine = _by_fixed_point if problem.is_proximal else _by_conditions
    holds, solution = examine(stopped(problem), run, size)
    failed = ~(holds & has(run.status, Status.CONVERGED, Status.TARGET, Status.BUDGET))

    # The slopes of `f` may be NaN in a failed run. Even times zero, they would reach the other
    # runs through the inputs that all share.
    leaves = jax.tree.leaves(problem)
    own = with_leaves(problem, {index: stopped_where(failed, leaves[index]) for index in varied})
    x, value, multipliers = solution(own)

    estimate_lost, best_lost = (
        failed | ~space.is_same_point(run.x, other) for other in (state.x, state.best_x)
    )
    moved = sensor(problem, run.value)

    def follow(values: PyTree, expressions: PyTree, lost: Array) -> PyTree:
        return jax.tree.map(
            lambda v, e: following(v, e, lost, moved) if is_inexact(v) else v, values, expressions
        )

    return {
        "x": follow(run.x, x, failed),
        "value": follow(run.value, value, failed),
        "multipliers": follow(run.multipliers, multipliers, failed),
        "aux": follow(run.aux, own.aux(x, run.aux), failed),
        "violation": follow(run.violation, run.violation, failed),
        "estimate": follow(state.x, x, estimate_lost),
        "best_x": follow(state.best_x, x, best_lost),
        "best_value": follow(state.best_value, value, best_lost),
        "best_violation": follow(state.best_violation, state.best_violation, best_lost),
    }


Solution = Callable[[Problem], tuple[Array, Array, Any]]
"""The point, the value and the multipliers, with their derivatives in a problem."""


def _by_conditions(constant: Problem, run: Result, size: Array) -> tuple[Array, Solution]:
    """Whether the Karush-Kuhn-Tucker conditions hold, and what follows from them."""
    guess = jnp.zeros(sum(constant.sizes), run.x.dtype)
    if run.multipliers is not None:
        guess = jnp.concatenate([jnp.ravel(run.multipliers[name]) for name in NAMES])
    found = analyze(constant, run.x, size, guess, has(run.status, Status.CONVERGED))

    def solution(problem: Problem) -> tuple[Array, Array, Any]:
        conditions, system = found.conditions.replace(problem=problem), found.system
        z = implicit.root(conditions, found.z, system)
        value, z = implicit.envelope(conditions, z), implicit.where_determined(z, system)
        x, multipliers = conditions.point(z), None
        if problem.constraints and run.multipliers is not None:
            multipliers = problem.constraints.by_kind(conditions.multipliers(z))
        return x, value, multipliers

    return found.holds, solution


def _by_fixed_point(constant: Problem, run: Result, size: Array) -> tuple[Array, Solution]:
    found, holds = fixed_point.FixedPoint.at(constant, run.x, size)

    def solution(problem: Problem) -> tuple[Array, Array, Any]:
        conditions = found.replace(problem=problem)
        x = fixed_point.root(conditions, run.x)
        return fixed_point.where_determined(x, found), fixed_point.envelope(conditions, x), None

    return holds, solution


def _completed(problem: Problem, result: Result, found: dict[str, Any]) -> Result:
    """`result`, of one run or of many, with what `_solution` found and the remaining fields."""
    state, space = result.state, result.state.space
    most = result.value.size * max(_LARGE, space.n)
    method = {i: leaf for i, leaf in inexact_leaves(state.method).items() if leaf.size <= most}
    paths = method, result.history, result.start_value
    leaves = inexact_leaves(paths)
    marked = undefined(list(leaves.values()), sensor(problem, result.value))
    method, history, start_value = with_leaves(paths, dict(zip(leaves, marked, strict=True)))
    # A warm start from this state keeps its bounds.
    box = (jnp.broadcast_to(each, space.lower.shape) for each in (problem.lower, problem.upper))
    lower, upper = batched_with(result.value, tuple(box))
    state = state.replace(
        x=found["estimate"],
        **{name: found[name] for name in ("best_x", "best_value", "best_violation")},
        method=with_leaves(state.method, method),
        space=space.replace(lower=lower, upper=upper),
    )
    return result.replace(
        **{name: found[name] for name in ("x", "value", "multipliers", "aux", "violation")},
        state=state,
        history=history,
        start_value=start_value,
    )
