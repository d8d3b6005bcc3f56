"""Points of the user's among the samples of a Gaussian.

From Hansen 2011, "Injecting external solutions into CMA-ES" (arXiv:1110.4181). A point is ranked
by its own value, but enters the update no farther from the mean than a long sample would. A bad one
gets no negative weight: it is no sample, and the same one may come at every step.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxstoch.core.linalg import matmul
from jaxstoch.core.reopening import orientation
from jaxstoch.problem.space import Space


def as_normal(
    points: Array, mean: Array, spread: Array, factor: Array | None, space: Space
) -> Array:
    """The z for which `fold(mean + spread * (z @ factor))` are `points`, cut to the length c_y."""
    y = offsets(points, mean, spread, space)
    return cut(y if factor is None else jnp.linalg.solve(factor.T, y.T).T)


def offsets(points: Array, mean: Array, spread: Array, space: Space) -> Array:
    """The y for which `fold(mean + spread * y)` are `points`."""
    moves = jax.vmap(space.unfold)(points) - space.unfold(space.fold(mean))[None]
    # Beyond this every point is cut anyway, and a solve could overflow.
    far = jnp.max(jnp.abs(moves) * space.eps / spread[None], axis=1, keepdims=True)
    return moves / jnp.maximum(far, 1) * (orientation(mean, space) / spread)[None]


def cut(z: Array) -> Array:
    """Each row, no longer than c_y; zero if it is not finite."""
    n = z.shape[1]
    longest = math.sqrt(n) + 2 * n / (n + 2)
    z *= jnp.minimum(1, longest / jnp.sqrt(jnp.sum(z * z, axis=1, keepdims=True)))
    return jnp.where(jnp.all(jnp.isfinite(z), axis=1, keepdims=True), z, 0)


def into(z: Array, rows: Array) -> dict[str, Any]:
    """The draft `z` with `rows` in its first places, and marked so."""
    injected = lax.iota(jnp.int32, len(z)) < len(rows)
    return {"draft": jnp.concatenate([rows, z[len(rows) :]]), "injected": injected}


def into_shaped(z: Array, rows: Array, factor: Array) -> dict[str, Any]:
    """`into`, for a draft that is the pair of z and `z @ factor`."""
    marked = into(z, rows)
    return marked | {"draft": (marked["draft"], matmul(marked["draft"], factor))}


def read(draft: Any) -> tuple[Any, Array | None]:
    """The draft, and which rows were injected; `None` in an ordinary step, which pays nothing."""
    return (draft["draft"], draft["injected"]) if isinstance(draft, dict) else (draft, None)


def spared(weights: Array, injected: Array | None) -> Array:
    """The weights, of which none is negative for an injected row."""
    return weights if injected is None else jnp.where(injected, jnp.maximum(weights, 0), weights)


def balanced(weights: Array, injected: Array | None) -> Array:
    """`spared`, for weights that must sum to 0. The samples make up the difference, if any."""
    if injected is None:
        return weights
    kept, samples = spared(weights, injected), jnp.sum(~injected, dtype=weights.dtype)
    kept = jnp.where(injected, kept, kept - jnp.sum(kept) / jnp.maximum(samples, 1))
    return jnp.where(samples > 0, kept, weights)
