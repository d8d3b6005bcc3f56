"""Runs a call where its data is, whatever JAX's sharding the user has set up around it."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.sharding import Mesh, NamedSharding

from jaxstoch.core import xla
from jaxstoch.core.pytree import PyTree
from jaxstoch.run import devices


def call_from_host(
    fn: Callable[..., PyTree], inputs: tuple[Any, ...], mesh: Mesh | None, params: PyTree
) -> PyTree:
    """`fn(*inputs)` on the mesh if there is one; else on the device of the inputs or `params`."""
    if mesh is None:
        device = xla.committed_device(params)
        if device is None or any(map(xla.is_committed, jax.tree.leaves(inputs))):
            return fn(*inputs)
        with jax.default_device(device):
            return jax.device_put(fn(*inputs), device)

    around = jax.sharding.get_mesh()
    with contextlib.nullcontext() if around.empty else jax.set_mesh(None):
        result = fn(*jax.tree.map(lambda leaf: _copied_to(mesh, leaf), inputs))
    if around.empty or around == mesh:
        return result
    # Within `set_mesh`, JAX computes only with arrays on that very mesh.
    return jax.device_put(result, NamedSharding(around, devices.WHOLE))


def _copied_to(mesh: Mesh, leaf: Any) -> Any:
    """Every device evaluates the whole objective, and so needs all of its data."""
    if not xla.is_committed(leaf):
        return leaf
    if mesh.is_multi_process and leaf.is_fully_addressable:
        return devices.placed(mesh, leaf, devices.WHOLE)
    return jax.device_put(leaf, NamedSharding(mesh, devices.WHOLE))


def call_traced(fn: Callable[..., PyTree], inputs: tuple[Any, ...], mesh: Mesh | None) -> PyTree:
    """`fn(*inputs)` under a transformation, with any explicit axes of a mesh left to XLA."""
    if mesh is None:
        return fn(*inputs)
    arrays = (leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, Array))
    meshes = jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)
    explicit = next((each for each in meshes if each.explicit_axes), None)
    if explicit is None:
        return fn(*inputs)
    with jax.sharding.use_abstract_mesh(explicit):
        return jax.sharding.auto_axes(fn, out_sharding=devices.WHOLE)(*inputs)
