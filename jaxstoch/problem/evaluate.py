"""Evaluates the objective at flat points, inside a compiled program."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxstoch.core import debugging
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.low_rank import Factored
from jaxstoch.core.pytree import PyTree
from jaxstoch.core.seeded_population import SeededPopulation
from jaxstoch.problem import host, perturbed
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.objective import Objective, TracedObjective, noise_keys, without_penalty
from jaxstoch.problem.residuals import condensed, gradients, sum_of_squares
from jaxstoch.problem.returns import require_rows
from jaxstoch.problem.senses import value_shape
from jaxstoch.problem.slopes import needs_guard, with_gradients, with_jacobians
from jaxstoch.problem.tracing import full_precision


def evaluate(
    objective: Objective,
    key: Array,
    points: Array,
    layout: Layout,
    derivatives: int = 0,
    due: ArrayLike = True,
    residuals: bool = False,
    proximal: bool = False,
) -> Evaluations:
    """Evaluate flat points, with as many orders of derivatives as asked for, and `residuals`.

    `objective` is from `prepare`. If it is a host objective, it is called only where `due`. For
    a `proximal` method the derivatives are those of its smooth part.
    """
    if objective.host:
        count = len(points)
        width = (1 + count,) if residuals else value_shape(objective.objectives)
        form = jax.ShapeDtypeStruct((count, *width), layout.dtype)
        request = host.request(objective, key, points, layout)

        def on_host(_: Array, *inputs: PyTree) -> np.ndarray:
            if not residuals:
                return host.evaluate(*inputs, layout=layout)
            values, rows = host.values_and_residuals(*inputs, layout=layout, dtype=float)
            with np.errstate(over="ignore"):
                return np.column_stack([values, condensed(rows)]).astype(layout.dtype)

        # With its key, each run under `vmap` makes its own call, even from a shared start.
        inputs = jax.random.key_data(key), objective, *request
        found = host.call_back(on_host, form, due, *inputs)
        if residuals:
            return Evaluations(points, found[:, 0], residuals=(found[:, 1:],))
        return Evaluations(points, found)
    keys = noise_keys(objective, key, len(points))
    if isinstance(points, SeededPopulation):
        values = points.map(_values_of_part, objective, keys)
        return Evaluations(points, values)
    assert isinstance(objective, TracedObjective)
    if proximal and (added := objective.added):
        told = evaluate_with(without_penalty(objective), points, keys, derivatives)
        with debugging.users_code():
            return told._replace(values=told.values + jax.vmap(added)(points), penalty=added)
    return evaluate_with(objective, points, keys, derivatives, residuals)


def _values_of_part(objective: Any, points: Any, keys: Array | None) -> Array:
    if not isinstance(points, Factored):
        return evaluate_with(objective, points, keys, 0).values
    value = functools.partial(perturbed.call, lambda *given: _call(objective, *given)[0])
    with full_precision(), debugging.users_code():
        return jax.vmap(value, (points.axes, 0))(points.leaves, keys)


def evaluate_with(
    objective: Objective,
    points: Array,
    keys: Array | None,
    derivatives: int,
    residuals: bool = False,
) -> Evaluations:
    """`evaluate` for a traceable objective, given its `noise_keys`."""
    assert isinstance(objective, TracedObjective)

    g = objective.added and objective.added.g
    guarded = derivatives > 0 and any(needs_guard(fn.traced) for fn in (objective, g) if fn)

    def batch(part: tuple[Array, Array | None]) -> Evaluations:
        x, keys = part

        def output(index: int, x: Array) -> Array:
            def call(x: Array, keys: Array | None) -> Array:
                return _call(objective, x, keys)[index]

            return (call if objective.batched else jax.vmap(call))(x, keys)

        values, rows = functools.partial(output, 0), functools.partial(output, 2)

        def grads(x: Array) -> Array:
            return with_gradients(values, x, guarded)[1]

        if residuals:
            found = with_jacobians(rows, x, guarded) if derivatives else (rows(x),)
            slopes = gradients(*found) if derivatives else None
            told = Evaluations(x, sum_of_squares(found[0]), slopes, residuals=found)
            if derivatives and (loss := objective.robust):
                told = told._replace(residuals=loss.reweighted(*found))
        elif derivatives:
            told = Evaluations(x, *with_gradients(values, x, guarded))
        else:
            told = Evaluations(x, values(x))
        hessians = with_jacobians(grads, x, guarded)[1] if derivatives == 2 else None
        return told._replace(points=None, hessians=hessians)  # type: ignore[arg-type]

    # Custom derivatives are traced only here.
    with full_precision(), debugging.users_code():
        found = _in_chunks(batch, (points, keys), objective.chunk_size or len(points))
    return found._replace(points=points)


def values_and_aux(objective: Objective, points: Array, keys: Array | None) -> tuple[Array, PyTree]:
    """The values of a traceable objective, and its `aux` with a leading axis."""
    assert isinstance(objective, TracedObjective)

    def call(x: Array, keys: Array | None) -> tuple[Array, PyTree]:
        return _call(objective, x, keys)[:2]

    def batch(part: tuple[Array, Array | None]) -> tuple[Array, PyTree]:
        values, aux = (call if objective.batched else jax.vmap(call))(*part)
        require_rows(aux, len(values))
        return values, aux

    return _in_chunks(batch, (points, keys), objective.chunk_size or len(points))


def _call(objective: TracedObjective, x: Array, keys: Array | None) -> tuple[Any, ...]:
    if keys is not None and objective.shared_key and objective.batched:
        keys = keys[0]
    inputs = objective.args, objective.options, objective.held, objective.robust
    values, *rest = objective.traced(x, keys, *inputs)
    values = objective.signed(values)
    if added := objective.added:
        values += jax.vmap(added)(x) if objective.batched else added(x)
    return values, *rest


def _in_chunks(fn: Callable[[PyTree], PyTree], whole: PyTree, size: int) -> PyTree:
    """Apply `fn`, which takes a batch, to at most `size` rows at a time."""
    count = len(jax.tree.leaves(whole)[0])
    if size >= count:
        return fn(whole)
    even = count - count % size
    chunks = jax.tree.map(lambda a: a[:even].reshape(-1, size, *a.shape[1:]), whole)
    parts = [jax.tree.map(lambda a: a.reshape(even, *a.shape[2:]), lax.map(fn, chunks))]
    if even < count:
        parts.append(fn(jax.tree.map(lambda a: a[even:], whole)))
    return jax.tree.map(lambda *a: jnp.concatenate(a), *parts)
