"""`uncertainty`: the standard errors of the parameters that a run found."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxstoch.analysis.errors import batching, covariance
from jaxstoch.analysis.errors.covariance import Errors
from jaxstoch.analysis.errors.expansion import Point, expand
from jaxstoch.analysis.errors.report import Uncertainty
from jaxstoch.core import checks, debugging
from jaxstoch.core.pytree import is_traced
from jaxstoch.core.status import Status, has
from jaxstoch.problem.constraints import NAMES, Constraints
from jaxstoch.problem.losses import Loss
from jaxstoch.problem.objective import Objective, as_objective, prepare
from jaxstoch.problem.space import Space
from jaxstoch.run.derivatives.problem import Problem
from jaxstoch.run.result import Result

_FAILURES = Status.STALLED, Status.DIVERGED, Status.NO_FINITE_VALUE, Status.INFEASIBLE


@debugging.unchecked
def uncertainty(
    f: Callable[..., Any] | Objective,
    result: Result[Any],
    args: tuple[Any, ...] = (),
    absolute: bool = False,
    count: ArrayLike | None = None,
    *,
    equality: Callable[..., Any] | None = None,
    inequality: Callable[..., Any] | None = None,
) -> Uncertainty:
    """The standard errors of `result.params`, whichever optimizer found them.

    With residuals, the covariance is s²(JᵀJ)⁻¹, where J is their Jacobian and s² their sum of
    squares over the degrees of freedom. Any other `f` is read as a negative log-likelihood, or with
    `maximize=True` as a log-likelihood, and the covariance is the inverse of its Hessian.

    A parameter that the data do not determine has an infinite error. One on a bound has NaN, as do
    all those of a run that failed, or that did not end at a minimum of `f`. This works inside `jit`
    and `vmap`.

    Args:
        f: The objective of the run. A host one is differenced.
        result: One run; or several with the same `args`, such as `runs`.
        args: Further arguments of `f`.
        absolute: The residuals are already divided by their errors, so s² is 1.
        count: The number of data points, if the other residuals are masked with zeros. A complex
            one counts as two.
        equality: That of the run, which its result does not hold.
        inequality: Likewise.

    Returns:
        `errors`, a pytree like `params`; and `covariance` and `correlation`, matrices over the
        searched numbers in the order of their leaves. It prints as a table, with the cause of any
        NaN.

    Examples:
        >>> t, y = jnp.arange(5.0), jnp.array([0.1, 1.9, 4.2, 5.8, 8.1])
        >>> f = js.Objective(lambda p: p["a"] + p["b"] * t - y, residuals=True)
        >>> start = {"a": 0.0, "b": 1.0}
        >>> result = js.minimize(jax.random.key(0), f, start, js.LevenbergMarquardt())
        >>> round(float(js.uncertainty(f, result).errors["b"]), 3)
        0.06
    """
    if not isinstance(result, Result):
        raise TypeError(
            f"result must be what minimize or multistart returned, got {type(result).__name__}. "
            "Write uncertainty(f, result)."
        )
    objective = as_objective(f, args)
    _check(objective, result, absolute, count)
    space = result.state.space
    checks.room_for(
        f"params has {space.n:,} entries, whose covariance",
        8 * space.n**2 * space.dtype.itemsize,
        "Hold some parts still with Fixed.",
    )
    of_runs = functools.partial(_of_run, objective, (equality, inequality), absolute, count)
    for _ in result.x.shape[:-1]:
        of_runs = jax.vmap(of_runs)
    return of_runs(space, result.x, result.value, result.status)


def _check(objective: Objective, result: Result, absolute: bool, count: Any) -> None:
    if objective.stochastic:
        raise ValueError(
            "f is stochastic, and has no one curvature. Pass a deterministic f, such as that of "
            "all the data, or one with a fixed key."
        )
    if (objectives := max(objective.objectives, result.value.size // result.status.size)) > 1:
        raise ValueError(
            f"Errors are those of one fit or likelihood, and f or the run has {objectives} "
            "objectives. Minimize the one that is a misfit."
        )
    if objective.is_penalized:
        raise ValueError(
            "f has l1 or penalty, which bias the parameters, so they have no standard errors. Fit "
            "again without it, with the parameters that it set to zero held by Fixed."
        )
    if objective.rounds:
        raise ValueError("f has rounds. Pass a function that returns one value, or residuals.")
    if objective.maximize != result.maximize and not objective.residuals:
        raise ValueError(
            f"f has maximize={objective.maximize}, and the run had maximize={result.maximize}. "
            "Pass the Objective of the run."
        )
    checks.flag("absolute", absolute)
    if np.ndim(count):
        raise ValueError(
            f"count must be one number, got shape {np.shape(count)}. Pass the sum of a mask, and "
            "for fits with different data put uncertainty under jax.vmap."
        )
    checks.number("count", count, at_least=0)
    if count is not None and not objective.residuals:
        raise ValueError(
            "count is for residuals, and f returns a value, which is read as a negative "
            "log-likelihood. Leave count out, or pass Objective(f, residuals=True)."
        )


def _of_run(
    objective: Objective,
    functions: tuple[Any, Any],
    absolute: bool,
    count: Any,
    space: Space,
    x: Array,
    value: Array,
    status: Array,
) -> Uncertainty:
    layout, held, loss = space.layout, space.held, objective.robust
    constraints = Constraints.of(functions, objective, x, layout, held)
    sizes = constraints.sizes if constraints else (0, 0)
    for name, given, own in zip(NAMES, sizes, space.constraints or (0, 0), strict=True):
        if given != own:
            raise ValueError(
                f"{name} has {given} values, and had {own} in the run. Pass uncertainty the same "
                f"{name}= as minimize."
            )
    if loss and not isinstance(loss.rho, str):
        # A new object, or `jit` would keep the values that the function read at an earlier call.
        loss = loss.replace(rho=functools.partial(loss.given))
    plain = prepare(objective.replace(loss=None, loss_scale=None), layout, 1, held=held)
    problem = Problem(plain, constraints, space.lower, space.upper, layout, space.bounded, 1)

    # NumPy for concrete values, which compiles nothing.
    xp: Any = jnp if is_traced((x, space.size, status)) else np
    status, size = xp.asarray(status), xp.maximum(xp.abs(x), space.size)
    at = Point(x, size, value, has(status, Status.CONVERGED), has(status, *_FAILURES))
    if not objective.residuals:
        return Uncertainty(x, *_of_likelihood(problem, at), layout)
    of_fit: Callable[..., Errors] = functools.partial(_of_fit, absolute=bool(absolute))
    if xp is jnp and batching.is_small(problem, loss):
        of_fit = batching.one_by_one(of_fit)
    return Uncertainty(x, *of_fit(problem, at, loss, count), layout)


def _of_fit(problem: Problem, at: Point, loss: Loss | None, count: Any, absolute: bool) -> Errors:
    return covariance.of_fit(problem, at, expand(problem, at, loss, count, absolute), absolute)


def _of_likelihood(problem: Problem, at: Point) -> Errors:
    step = covariance.newton(problem, at, expand(problem, at))
    return covariance.of_likelihood(problem, at, expand(problem, at._replace(x=step.x)), step)
