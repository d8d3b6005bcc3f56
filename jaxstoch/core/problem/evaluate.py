"""Evaluates the objective at flat points, inside a compiled program."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.problem import host
from jaxstoch.core.problem.layout import Layout
from jaxstoch.core.problem.objective import UNTRACEABLE, Objective, arguments, as_values, noise_keys
from jaxstoch.core.pytree import PyTree


def evaluate(
    objective: Objective, key: Array, points: Array, layout: Layout, derivatives: int = 0
) -> Evaluations:
    """Evaluate flat points, with as many orders of derivatives as asked for."""
    if objective.host:
        form = jax.ShapeDtypeStruct(points.shape[:1], layout.dtype)
        request = (objective, *host.request(objective, key, points, layout))
        on_host = functools.partial(host.evaluate, layout=layout)
        return Evaluations(
            points, jax.pure_callback(on_host, form, *request, vmap_method="sequential")
        )
    keys = noise_keys(objective, key, len(points))
    return evaluate_with(objective, points, keys, layout, derivatives)


def evaluate_with(
    objective: Objective, points: Array, keys: Array | None, layout: Layout, derivatives: int
) -> Evaluations:
    """`evaluate` for a traceable objective, given its `noise_keys`."""
    args = arguments(objective)

    def call(x: Array, keys: Array | None) -> Array:
        if keys is not None and objective.shared_key and x.ndim == 2:
            keys = keys[0]
        returned = _trace(objective.fn, layout.decode(x), *(() if keys is None else (keys,)), *args)
        return as_values(returned, x.shape[:-1], layout.dtype)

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

    return Evaluations(
        points, *_in_chunks(batch, (points, keys), objective.chunk_size or len(points))
    )


def _trace(fn: Callable[..., Any], *args: Any) -> Any:
    try:
        return fn(*args)
    except UNTRACEABLE as error:
        raise TypeError(
            "f cannot be traced by JAX: it reads the value of an array, as NumPy, float() and "
            "`if` do. Write it with jax.numpy, or pass Objective(f, host=True)."
        ) from error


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
