"""A pytree in few arrays, as each one that a compiled call takes or returns costs microseconds."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.pytree import Node, PyTree, static
from jaxstoch.run import devices

_BUFFER_BYTES = 512
"""XLA runs a CPU program in one thread, which is quicker for so little, if no array is larger."""


class Form:
    """Where each leaf lies. It is made under a trace, and is then hashed and compared at once."""

    def __init__(self, structure: Any, places: tuple[tuple[int, int, Any], ...]) -> None:
        self.structure, self.places = structure, places
        """For each leaf its buffer, its offset and its shape; no shape if it fills the buffer."""
        self._hash = hash((structure, places))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if self is other or not isinstance(other, Form):
            return self is other
        same = (self.structure, self.places) == (other.structure, other.places)
        if same:  # The next comparison then finds identical objects.
            self.structure, self.places = other.structure, other.places
        return same


class Packed(Node):
    buffers: list[Any]
    form: Form = static()

    def unpack(self) -> PyTree:
        return self.form.structure.unflatten(_leaves(self.buffers, self.form))

    def on_host(self) -> PyTree:
        """Unpacked, as NumPy arrays."""
        return self.form.structure.unflatten(_leaves([*map(np.asarray, self.buffers)], self.form))


def pack(tree: PyTree) -> Packed:
    """Join the small leaves of each dtype. The large ones are not worth copying."""
    leaves, structure = jax.tree.flatten(tree)
    groups: list[list[Array]] = []
    filled: dict[int, int] = {}
    places: list[tuple[int, int, Any]] = []
    for leaf in map(jnp.asarray, leaves):
        room = -1 if devices.is_key(leaf) else _BUFFER_BYTES // leaf.dtype.itemsize - leaf.size
        fitting = (i for i in filled if groups[i][0].dtype == leaf.dtype and filled[i] <= room)
        if (index := next(fitting, len(groups))) == len(groups):
            groups.append([])
        if room < 0:
            places.append((index, 0, None))
        else:
            places.append((index, filled.get(index, 0), leaf.shape))
            filled[index] = filled.get(index, 0) + leaf.size
        groups[index].append(leaf if room < 0 else leaf.ravel())
    buffers = [jnp.concatenate(group) if len(group) > 1 else group[0] for group in groups]
    return Packed(buffers, Form(structure, tuple(places)))


def _leaves(buffers: list[Any], form: Form) -> list[Any]:
    return [
        buffers[i] if shape is None else buffers[i][at : at + math.prod(shape)].reshape(shape)
        for i, at, shape in form.places
    ]
