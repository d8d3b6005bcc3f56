"""The derivatives of the objective and the constraints at a solution: exact, or by differences."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.analysis.errors.differences import Stencil
from jaxstoch.analysis.errors.scatter import Scatter, weighted
from jaxstoch.core import xla
from jaxstoch.core.arrays import in_numpy
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.problem import host
from jaxstoch.problem.constraints import Constraints, HostConstraint, TracedConstraint
from jaxstoch.problem.evaluate import evaluate_with
from jaxstoch.problem.losses import Loss
from jaxstoch.run.derivatives.problem import Problem


class Point(NamedTuple):
    """Where a run ended."""

    x: Array
    size: Array
    """The typical size of each coordinate."""
    value: Array
    """As it was minimized."""
    converged: Array
    failed: Array


class Orders(NamedTuple):
    """A function with its derivatives. Only a likelihood needs the second ones.

    The fields are arrays of JAX or NumPy; or their shapes, to declare those of a callback.
    """

    value: Any
    first: Any
    second: Any
    accuracy: Any
    """For each coordinate, the relative error of its differences; zero for exact derivatives."""


class Local(NamedTuple):
    """A problem near a point."""

    objective: Orders
    """For a fit, the residuals under their loss, perhaps rotated."""
    scatter: Scatter | None
    constraints: list[Orders]


def expand(
    problem: Problem, at: Point, loss: Loss | None = None, count: Any = None, absolute: bool = False
) -> Local:
    """The derivatives at a point. The objective of `problem` must be without the `loss`."""
    n, fit, constraints = len(at.x), problem.objective.residuals, []
    if not problem.objective.host:
        objective, scatter = _exact(problem, at.x, loss, count, absolute)
    else:
        orders = Orders((n + 1,), (n + 1, n), None, (n,)) if fit else Orders((), (n,), (n, n), (n,))
        shapes = orders, Scatter._make([()] * len(Scatter._fields)) if fit else None
        differenced = functools.partial(_differenced, absolute=absolute)
        objective, scatter = _on_host(differenced, shapes, problem, at, loss, count)
    for each in problem.constraints.given if problem.constraints else ():
        if isinstance(each, TracedConstraint):
            constraints.append(_exact_constraint(problem, at.x, each))
        else:
            k = math.prod(each.shape)
            orders = Orders((k,), (k, n), None if fit else (k, n, n), (n,))
            constraints.append(_on_host(_differenced_constraint, orders, problem, at, each))
    return Local(objective, scatter, constraints)


@functools.partial(jax.jit, static_argnums=4)
def _exact(
    problem: Problem, x: Array, loss: Loss | None, count: Any, absolute: bool
) -> tuple[Orders, Scatter | None]:
    fit, exact = problem.objective.residuals, jnp.zeros_like(x)
    told = evaluate_with(problem.objective, x[None], None, 1 if fit else 2, fit)
    told = jax.tree.map(lambda batch: batch[0], told)
    if told.residuals is None:
        return Orders(told.values, told.grads, told.hessians, exact), None
    residuals, jacobian = told.residuals
    residuals, jacobian, scatter = weighted(residuals, jacobian, loss, count, absolute)
    return Orders(residuals, jacobian, None, exact), scatter


@jax.jit
def _exact_constraint(problem: Problem, x: Array, each: TracedConstraint) -> Orders:
    # A constraint gets as many derivatives as the objective is seen to have.
    told = Evaluations(x[None], x[:1], x[None], None if problem.objective.residuals else x[None])
    found = Constraints(each, None).add_to(told, problem.layout).constraints or ()
    value, first, *second = (batch[0] for batch in found)
    return Orders(value, first, second[0] if second else None, jnp.zeros_like(x))


def _differenced(
    problem: Problem, at: Point, loss: Loss | None, count: Any, *, absolute: bool
) -> tuple[Orders, Scatter | None]:
    objective, layout, n = problem.objective, problem.layout, len(at.x)

    def outputs(candidates: Any) -> np.ndarray:
        given = objective, candidates, None
        if objective.residuals:
            return host.values_and_residuals(*given, layout=layout, dtype=float)[1]
        return host.evaluate(*given, layout=layout, dtype=float)[:, None]

    stencil, moving = _stencil(outputs, problem, at)
    along, accuracy = stencil.derivatives(moving, 1 if objective.residuals else 2)
    jacobian = stencil.jacobian(along)
    if not objective.residuals:
        return Orders(stencil.center[0], jacobian[0], stencil.hessians(along)[0], accuracy), None
    finite = np.isfinite(jacobian).all(axis=0)
    residuals, jacobian, scatter = weighted(
        stencil.center, np.where(finite, jacobian, 0), loss, count, absolute
    )
    # A callback declares its shapes before it knows the number of residuals, so they are rotated.
    both = np.pad(np.column_stack([jacobian, residuals]), ((0, n), (0, 0)))
    rows = np.asarray(np.linalg.qr(both, mode="r"))
    return Orders(rows[:, n], rows[:, :n], None, np.where(finite, accuracy, np.inf)), scatter


def _differenced_constraint(problem: Problem, at: Point, each: HostConstraint) -> Orders:
    def outputs(candidates: Any) -> np.ndarray:
        return each.evaluate(candidates, problem.layout).astype(float)

    stencil, moving = _stencil(outputs, problem, at)
    (along, accuracy), second = stencil.derivatives(moving, 1), None
    if not problem.objective.residuals:
        # A linear constraint has no curvature by which to choose these steps.
        longer = float(np.finfo(at.x.dtype).eps) ** (1 / 4 - 1 / 3)
        second = stencil.hessians({i: stencil.quotients(i, longer * along[i].step) for i in along})
    return Orders(stencil.center, stencil.jacobian(along), second, accuracy)


def _stencil(
    outputs: Callable[[Any], np.ndarray], problem: Problem, at: Point
) -> tuple[Stencil, np.ndarray]:
    """The stencil for a function of candidates, and the coordinates that can move."""

    def fn(points: np.ndarray) -> np.ndarray:
        with in_numpy():
            candidates = problem.layout.numeric(points)  # type: ignore[arg-type]
        return outputs(candidates)

    x, lower, upper, size = map(np.asarray, (at.x, problem.lower, problem.upper, at.size))
    return Stencil(fn, x, lower, upper, size), problem.continuous & (lower < upper)


def _on_host(fn: Callable[..., Any], shapes: Any, problem: Problem, at: Point, *rest: Any) -> Any:
    """`fn(problem, at, *rest)`, at once or in a callback. A failed run is spared the calls."""
    dtype = problem.layout.dtype
    form = jax.tree.map(
        lambda shape: jax.ShapeDtypeStruct(shape, dtype),
        shapes,
        is_leaf=lambda s: type(s) is tuple and all(type(extent) is int for extent in s),
    )

    def call(problem: Problem, at: Point, *rest: Any) -> Any:
        if at.failed:
            return jax.tree.map(lambda each: np.full(each.shape, np.nan, dtype), form)
        with np.errstate(all="ignore"):
            return jax.tree.map(lambda array: np.asarray(array, dtype), fn(problem, at, *rest))

    if not xla.under_trace():
        return call(problem, at, *rest)
    return jax.pure_callback(call, form, problem, at, *rest, vmap_method="sequential")
