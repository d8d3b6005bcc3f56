"""Runs a call where its data is, whatever JAX's sharding the user has set up around it."""

import contextlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding

from jaxstoch.core import xla
from jaxstoch.core.pytree import PyTree
from jaxstoch.run import devices

_FEW = 1024
"""An array of up to this size stays in NumPy: passing it costs no more than the call itself."""


def on_platform_of(mesh: Any, f: Any, args: Any, params: PyTree) -> AbstractContextManager[Any]:
    """Makes the kind of device that a call will run on the default, for which it is traced.

    That is the kind of its mesh, else of the first array that was put on a device.
    """
    if isinstance(mesh, Mesh):
        device = next(iter(mesh.local_devices), None)
    else:
        data = () if getattr(f, "host", False) is True else (args, getattr(f, "args", ()))
        placed = filter(xla.is_committed, jax.tree.leaves((data, params)))
        device = next((d for leaf in placed for d in leaf.sharding.addressable_devices), None)
    if device is None or (device.platform == "cpu") == xla.on_cpu():
        return contextlib.nullcontext()
    return jax.default_device(device)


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


class Resident:
    """Puts data on the devices once. JAX would convert and copy it for every compiled call."""

    def __init__(self, mesh: Mesh | None) -> None:
        self.mesh = mesh
        self._placed: dict[int, tuple[Any, Array]] = {}

    def of(self, tree: PyTree) -> PyTree:
        """`tree`, with its large arrays placed. One that it holds twice is placed once."""
        if xla.under_trace() or not any(map(self._needs_placing, jax.tree.leaves(tree))):
            return tree
        return jax.tree.map(
            lambda leaf: self._place(leaf) if self._needs_placing(leaf) else leaf, tree
        )

    def _needs_placing(self, leaf: Any) -> bool:
        loose = self.mesh is not None and isinstance(leaf, Array) and not leaf.committed
        return (loose or isinstance(leaf, np.ndarray)) and leaf.size > _FEW

    def _place(self, leaf: Any) -> Array:
        if id(leaf) not in self._placed:
            placed = devices.placed(self.mesh, jax.device_put(leaf), devices.WHOLE)
            self._placed[id(leaf)] = leaf, placed
        return self._placed[id(leaf)][1]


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
