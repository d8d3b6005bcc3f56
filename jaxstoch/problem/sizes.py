"""What a start says of the sizes of the parameters, where the user gave no `scale`."""

import jax.numpy as jnp
from jax import Array, lax

from jaxstoch.core.pytree import select
from jaxstoch.problem.layout import Layout

_LARGE = 32
"""A leaf with this many entries may hold many of one kind, such as a layer's weights."""
_NETWORK = 200
"""Beyond this many parameters, a large leaf scattered about zero is taken for initial weights.
Their size was chosen with care, and a step that long in all of them would undo the start."""


def from_start(x: Array, layout: Layout) -> tuple[Array, Array]:
    """Each parameter's size, and a first step that suits it. Zero where the start tells nothing."""
    sizes, steps, weights = [], [], []
    for leaf in layout.leaves:
        part = lax.stop_gradient(x[leaf.part])
        size, step = _of_entries(jnp.abs(part))
        if leaf.size >= _LARGE:
            rms, alike, scattered = _statistics(part)
            size, step = select(alike, _of_entries(rms[None]), (size, step))
            if layout.size > _NETWORK:
                # All these steps together are then as long as three weights.
                weights.append(jnp.where(alike & scattered, rms * (3 / layout.size**0.5), 0))
                step = jnp.where(weights[-1] > 0, weights[-1], step)
        sizes.append(size)
        steps.append(step)
    size, step = jnp.concatenate(sizes), jnp.concatenate(steps)
    # Zeros beside weights, such as biases, take the step of those.
    return size, jnp.where(size > 0, step, jnp.max(jnp.stack(weights))) if weights else step


def _statistics(part: Array) -> tuple[Array, Array, Array]:
    """The root mean square; whether it is typical of the entries; whether they centre on zero."""
    largest = jnp.max(jnp.abs(part))
    shares = part / jnp.where(largest > 0, largest, 1)  # Keeps the squares in range.
    rms = jnp.sqrt(jnp.mean(shares**2))
    typical, nonzero = (jnp.sum(jnp.abs(shares) > least) for least in (rms / 20, 0))
    return rms * largest, 2 * typical > nonzero, jnp.abs(jnp.mean(shares)) < rms / 2


def _of_entries(entries: Array) -> tuple[Array, Array]:
    """Each entry's own magnitude, and a quarter of that; but at least 1 among ordinary numbers.

    In a start such as (1.3, 0.02, −0.7), the small entry is more likely chance than a unit.
    """
    largest = jnp.max(entries, initial=0)
    ordinary = (largest > 0.1) & (largest < 100) & (entries > largest / 1000)
    least = ordinary.astype(entries.dtype)
    return jnp.maximum(entries, least), jnp.maximum(entries / 4, least)
