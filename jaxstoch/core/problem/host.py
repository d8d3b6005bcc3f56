"""Calls an objective that is ordinary Python, one point at a time or on an executor."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxstoch.core import debugging
from jaxstoch.core.problem.layout import Layout
from jaxstoch.core.problem.objective import Objective, arguments, as_values, host_parts, noise_keys
from jaxstoch.core.pytree import PyTree


def request(
    objective: Objective, key: Array, points: Array, layout: Layout
) -> tuple[PyTree, Array | None]:
    """The arrays that `evaluate` needs, computed on the device."""
    keys = noise_keys(objective, key, len(points))
    return layout.numeric(points), None if keys is None else jax.random.key_data(keys)


def evaluate(
    objective: Objective, candidates: PyTree, keys: Any, *, layout: Layout, dtype: Any = None
) -> np.ndarray:
    """The values of a host objective at the candidates of `request`, by default in their dtype."""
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
        return np.ravel(as_values(returned, shapes[index], dtype or layout.dtype))

    fn, executor = host_parts(objective)
    return np.concatenate(_call_all(fn, "the objective", calls, read, executor))


def call_each(function: Objective, name: str, candidates: PyTree, layout: Layout) -> list[Any]:
    """What a function other than the objective returns for each candidate of `request`."""
    candidates, args = jax.tree.map(np.asarray, candidates), arguments(function)
    count = len(jax.tree.leaves(candidates)[0])
    calls = [(_rows(candidates, layout, index), *args) for index in range(count)]
    return _call_all(host_parts(function)[0], name, calls, lambda got, _: np.array(got), None)


def call_back(
    fn: Callable[..., np.ndarray], form: jax.ShapeDtypeStruct, due: ArrayLike, *inputs: PyTree
) -> Array:
    """`fn(*inputs)`, from inside a compiled program. Zeros for a run that only pads a batch."""

    def if_due(due: Any, *inputs: PyTree) -> np.ndarray:
        return fn(*inputs) if due else np.zeros(form.shape, form.dtype)

    return jax.pure_callback(if_due, form, due, *inputs, vmap_method="sequential")


def _call_all(
    fn: Callable[..., Any],
    name: str,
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
                with debugging.users_code():
                    returned = futures[index].result() if futures else fn(*call)
            except Exception as error:
                error.add_note(f"Raised by {name} at params = {call[0]!r}")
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
