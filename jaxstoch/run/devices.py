"""Spreading runs, or one run's population, over a mesh of devices."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.pytree import PyTree
from jaxstoch.core.seeded_population import SeededPopulation
from jaxstoch.problem.evaluate import evaluate, evaluate_with
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.objective import Objective, noise_keys

WHOLE = PartitionSpec()


def split(mesh: Mesh | None) -> PartitionSpec:
    """Rows spread over all the devices."""
    return WHOLE if mesh is None else PartitionSpec(mesh.axis_names)


def read_mesh(mesh: Any, objective: Objective) -> Mesh | None:
    """The user's mesh, with the layout of arrays left to XLA."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh, got {mesh!r}. Make one with "
            'jax.make_mesh((jax.device_count(),), ("devices",)).'
        )
    if objective.host:
        raise ValueError("mesh cannot spread a host objective. Give Objective an executor.")
    return Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))


def on_each(mesh: Mesh | None, fn: Callable[[PyTree, PyTree], PyTree]) -> Callable[..., PyTree]:
    """`fn(shared, rows)` on each device's own rows. The devices exchange nothing."""
    if mesh is None:
        return fn
    rows = split(mesh)
    return jax.shard_map(fn, mesh=mesh, in_specs=(WHOLE, rows), out_specs=rows, check_vma=False)


def gathered(mesh: Mesh | None, tree: PyTree) -> PyTree:
    """With a whole copy on every device, and so readable in every process."""
    if mesh is None:
        return tree
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, WHOLE))


def placed(mesh: Mesh | None, tree: PyTree, spec: PartitionSpec) -> PyTree:
    """Arrays that every process holds whole, laid out on the mesh."""
    if mesh is None:
        return jax.device_put(tree)
    sharding = NamedSharding(mesh, spec)

    def place(a: Array) -> Array:
        if is_key(a):
            data = place(jax.random.key_data(a))
            return jax.random.wrap_key_data(data, impl=jax.random.key_impl(a))
        return jax.make_array_from_callback(a.shape, sharding, np.asarray(a).__getitem__)

    return jax.tree.map(place, tree)


def is_key(array: Array) -> bool:
    """Whether it holds JAX's keys, which NumPy cannot."""
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def is_first_process(mesh: Mesh | None) -> bool:
    """Whether this process is the one to show progress and write checkpoints."""
    return mesh is None or mesh.devices.flat[0].process_index == jax.process_index()


def agree(mesh: Mesh | None, numbers: list[int]) -> list[int]:
    """The greatest of each number over the processes, whose clocks and signals differ."""
    if mesh is None or not mesh.is_multi_process:
        return numbers
    rows = placed(mesh, np.tile(np.array(numbers, np.int32), (mesh.size, 1)), split(mesh))
    return np.asarray(_greatest(rows, mesh)).tolist()


_greatest = jax.jit(lambda rows, mesh: gathered(mesh, rows.max(axis=0)), static_argnums=1)


def evaluate_across(
    mesh: Mesh | None,
    objective: Objective,
    key: Array,
    points: Array,
    layout: Layout,
    derivatives: int,
    due: Array,
    residuals: bool = False,
) -> Evaluations:
    """`evaluate`, with a share of the points on each device. The last point fills any gap."""
    if mesh is None or isinstance(points, SeededPopulation):  # That spreads itself.
        return evaluate(objective, key, points, layout, derivatives, due, residuals)
    count = len(points)
    rows = np.minimum(np.arange(count + -count % mesh.size), count - 1)
    padded = jax.tree.map(lambda a: a[rows], (points, noise_keys(objective, key, count)))
    share = on_each(mesh, lambda f, own: evaluate_with(f, own[0], own[1], derivatives, residuals))
    told = gathered(mesh, share(objective, gathered(mesh, padded)))
    return jax.tree.map(lambda a: jnp.asarray(a[:count]), told)._replace(points=points)


def fetched(mesh: Mesh | None, tree: PyTree) -> PyTree:
    """As NumPy arrays, in every process. All processes must call this together."""
    return jax.device_get(_gather(mesh, tree) if mesh and mesh.is_multi_process else tree)


_gather = jax.jit(gathered, static_argnums=0)
