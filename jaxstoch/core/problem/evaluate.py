"""Evaluates the objective at flat points, inside a compiled program."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxstoch.core import debugging
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.problem import host
from jaxstoch.core.problem.layout import Layout
from jaxstoch.core.problem.objective import Objective, TracedObjective, noise_keys, require_rows
from jaxstoch.core.problem.tracing import full_precision
from jaxstoch.core.pytree import PyTree


def evaluate(
    objective: Objective,
    key: Array,
    points: Array,
    layout: Layout,
    derivatives: int = 0,
    due: ArrayLike = True,
) -> Evaluations:
    """Evaluate flat points, with as many orders of derivatives as asked for.

    `objective` is from `prepare`. If it is a host objective, it is called only where `due`.
    """
    if objective.host:
        form = jax.ShapeDtypeStruct(points.shape[:1], layout.dtype)
        request = host.request(objective, key, points, layout)

        def on_host(_: Array, *inputs: PyTree) -> np.ndarray:
            return host.evaluate(*inputs, layout=layout)

        # With its key, each run under `vmap` makes its own call, even from a shared start.
        inputs = jax.random.key_data(key), objective, *request
        return Evaluations(points, host.call_back(on_host, form, due, *inputs))
    keys = noise_keys(objective, key, len(points))
    return evaluate_with(objective, points, keys, layout, derivatives)


def evaluate_with(
    objective: Objective, points: Array, keys: Array | None, layout: Layout, derivatives: int
) -> Evaluations:
    """`evaluate` for a traceable objective, given its `noise_keys`."""
    assert isinstance(objective, TracedObjective)

    def call(x: Array, keys: Array | None) -> Array:
        return _call(objective, x, keys)[0]

    def single(x: Array, key: Array | None) -> Array:
        if objective.batched:
            return call(x[None], None if key is None else key[None])[0]
        return call(x, key)

    def batch(part: tuple[Array, Array | None]) -> tuple[Array, ...]:
        values = call if objective.batched else jax.vmap(call)
        if derivatives == 0:
            return (values(*part),)
        value, pull_back = jax.vjp(lambda x: values(x, part[1]), part[0])
        first = (value, *pull_back(jnp.ones_like(value)))
        return first if derivatives == 1 else (*first, jax.vmap(jax.hessian(single))(*part))

    # Custom derivatives are traced only here.
    with full_precision(), debugging.users_code():
        found = _in_chunks(batch, (points, keys), objective.chunk_size or len(points))
    return Evaluations(points, *found)


def values_and_aux(objective: Objective, points: Array, keys: Array | None) -> tuple[Array, PyTree]:
    """The values of a traceable objective, and its `aux` with a leading axis."""
    assert isinstance(objective, TracedObjective)
    call = functools.partial(_call, objective)

    def batch(part: tuple[Array, Array | None]) -> tuple[Array, PyTree]:
        values, aux = (call if objective.batched else jax.vmap(call))(*part)
        require_rows(aux, len(values))
        return values, aux

    return _in_chunks(batch, (points, keys), objective.chunk_size or len(points))


def _call(objective: TracedObjective, x: Array, keys: Array | None) -> tuple[Array, PyTree]:
    if keys is not None and objective.shared_key and x.ndim == 2:
        keys = keys[0]
    return objective.traced(x, keys, objective.args, objective.options)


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
