"""The derivative of each field of a `Result`.

| field | derivative |
|---|---|
| `params`, `multipliers` | that of the optimality conditions |
| `value` | that of the envelope theorem |
| `aux` | by the chain rule through `params` |
| `violation` | zero |
| the estimate and the best point of `state` | as for `params`, if they are at the same minimum |
| the bounds in `state` | their own |
| `history`, the algorithm's own state | NaN, as they depend on the steps taken |

All but the bounds have NaN if the run failed.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxstoch.core.problem.constraints import NAMES
from jaxstoch.core.pytree import PyTree
from jaxstoch.core.status import Status, has
from jaxstoch.run.derivatives import implicit
from jaxstoch.run.derivatives.analysis import analyze
from jaxstoch.run.derivatives.problem import Problem
from jaxstoch.run.derivatives.tangents import (
    is_inexact,
    stopped,
    stopped_where,
    undefined_where,
    with_derivative_of,
    with_leaves,
)
from jaxstoch.run.single.result import Result

_LARGE = 1 << 14
"""A matrix of the algorithm's with more entries gets no NaN, which forward mode would store once
for every direction. Whatever is computed from it also uses the algorithm's vectors."""


def as_function_of(problem: Problem, result: Result, varied: tuple[int, ...], block: int) -> Result:
    """`result`, which has no derivatives, with those in `problem`.

    Args:
        problem: What was solved.
        result: Of `minimize` or `multistart`.
        varied: The numbers of the leaves of `problem` in which a derivative is wanted.
        block: How many runs of a multistart may be in memory together.
    """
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
    guess = jnp.zeros(sum(problem.sizes), run.x.dtype)
    if run.multipliers is not None:
        guess = jnp.concatenate([jnp.ravel(run.multipliers[name]) for name in NAMES])
    converged = has(run.status, Status.CONVERGED)
    system, stationary = analyze(stopped(problem), run.x, size, guess, converged)
    failed = ~(stationary & has(run.status, Status.CONVERGED, Status.TARGET, Status.BUDGET))

    # The slopes of `f` may be NaN in a failed run. Even times zero, they would reach the other
    # runs through the inputs that all share.
    leaves = jax.tree.leaves(problem)
    own = with_leaves(problem, {index: stopped_where(failed, leaves[index]) for index in varied})
    conditions = system.conditions.replace(problem=own)
    z = implicit.root(conditions, system)
    value, z = implicit.envelope(conditions, z), implicit.where_determined(z, system)
    x, multipliers = conditions.point(z), None
    if problem.constraints and run.multipliers is not None:
        multipliers = problem.constraints.by_kind(conditions.multipliers(z))

    estimate_lost, best_lost = (
        failed | ~space.is_same_point(run.x, other) for other in (state.x, state.best_x)
    )
    fields = {
        "x": (run.x, x, failed),
        "value": (run.value, value, failed),
        "multipliers": (run.multipliers, multipliers, failed),
        "aux": (run.aux, own.aux(x) if problem.objective.has_aux else None, failed),
        "violation": (run.violation, run.violation, failed),
        "estimate": (state.x, x, estimate_lost),
        "best_x": (state.best_x, x, best_lost),
        "best_value": (state.best_value, value, best_lost),
        "best_violation": (state.best_violation, state.best_violation, best_lost),
    }
    return {name: _following(problem, *field) for name, field in fields.items()}


def _following(problem: Problem, values: PyTree, expressions: PyTree, lost: Array) -> PyTree:
    """`values`, with the derivatives of `expressions`; or with NaN, if `lost`."""

    def follow(value: Array, expression: Array) -> Array:
        if not is_inexact(value):
            return value
        return with_derivative_of(value, stopped_where(lost, expression))

    return _undefined(problem, jax.tree.map(follow, values, expressions), lost)


def _undefined(problem: Problem, tree: PyTree, condition: Any, most: float = jnp.inf) -> PyTree:
    """`tree`, whose leaves of at most `most` entries have NaN for a derivative if `condition`."""
    chosen = {
        index: leaf
        for index, leaf in enumerate(jax.tree.leaves(tree))
        if is_inexact(leaf) and 0 < leaf.size <= most
    }
    if not chosen:
        return tree
    marked = undefined_where(condition, list(chosen.values()), problem)
    return with_leaves(tree, dict(zip(chosen, marked, strict=True)))


def _completed(problem: Problem, result: Result, found: dict[str, Any]) -> Result:
    """`result`, of one run or of many, with what `_solution` found and the remaining fields."""
    state, space = result.state, result.state.space
    most = result.value.size * max(_LARGE, space.n)
    lower, upper = (
        with_derivative_of(kept, jnp.broadcast_to(given, kept.shape))
        for kept, given in ((space.lower, problem.lower), (space.upper, problem.upper))
    )
    state = state.replace(
        x=found["estimate"],
        **{name: found[name] for name in ("best_x", "best_value", "best_violation")},
        method=_undefined(problem, state.method, True, most),
        space=space.replace(lower=lower, upper=upper),
    )
    history, start_value = _undefined(problem, (result.history, result.start_value), True)
    return result.replace(
        **{name: found[name] for name in ("x", "value", "multipliers", "aux", "violation")},
        state=state,
        history=history,
        start_value=start_value,
    )
