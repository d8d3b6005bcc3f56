"""Calls an objective that is ordinary Python, one point at a time or on an executor."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxstoch.core.problem.layout import Layout
from jaxstoch.core.problem.objective import Objective, arguments, as_values, function_of, noise_keys
from jaxstoch.core.pytree import PyTree


def request(
    objective: Objective, key: Array, points: Array, layout: Layout
) -> tuple[PyTree, Array | None]:
    """The arrays that `evaluate` needs, computed on the device."""
    keys = noise_keys(objective, key, len(points))
    return layout.numeric(points), None if keys is None else jax.random.key_data(keys)


def evaluate(objective: Objective, candidates: PyTree, keys: Any, *, layout: Layout) -> np.ndarray:
    """The values of a host objective at the candidates of `request`."""
    candidates, keys = jax.tree.map(np.asarray, (candidates, keys))
    count, args = len(jax.tree.leaves(candidates)[0]), arguments(objective)
    size = (objective.chunk_size or count) if objective.batched else 1
    calls, shapes = [], []
    for first in range(0, count, size):
        rows = slice(first, first + size) if objective.batched else first
        key = () if keys is None else (keys[first if objective.shared_key else rows],)
        calls.append((_rows(candidates, layout, rows), *key, *args))
        shapes.append((min(size, count - first),) if objective.batched else ())

    def read(returned: Any, index: int) -> np.ndarray:
        if objective.batched and isinstance(returned, list):
            returned = np.asarray(returned)
        return np.ravel(as_values(returned, shapes[index], layout.dtype))

    return np.concatenate(_call_each(function_of(objective), calls, read, objective.executor))


def _call_each(
    fn: Callable[..., Any],
    calls: list[tuple[Any, ...]],
    read: Callable[[Any, int], np.ndarray],
    executor: Any,
) -> list[np.ndarray]:
    """`read(fn(*call), index)` for each call. An exception leaves with the point that raised it."""
    futures = [] if executor is None else [executor.submit(fn, *call) for call in calls]
    values = []
    try:
        for index, call in enumerate(calls):
            try:
                returned = futures[index].result() if futures else fn(*call)
            except Exception as error:
                error.add_note(f"Raised by the objective at params = {call[0]!r}")
                vars(error)["failed_params"] = call[0]
                raise
            values.append(read(returned, index))
    finally:
        for future in futures[len(values) :]:
            future.cancel()
    return values


def _rows(candidates: PyTree, layout: Layout, index: int | slice) -> PyTree:
    """Some of the NumPy `candidates` of `Layout.numeric`, copied so that `fn` may change them."""
    return layout.on_host(jax.tree.map(lambda leaf: leaf[index].copy(), candidates))
