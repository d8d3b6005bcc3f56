"""The hypervolume that a set of points dominates."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxstoch.core.pytree import is_traced

_DIRECTIONS = 2**16


def hypervolume(values: ArrayLike, reference: Any) -> Array:
    """The volume between the points and `reference`, where every objective is minimized.

    It is exact up to 4 objectives, in a time that is at most quadratic in the points. Beyond, it is
    an estimate from fixed directions, within about 1%. It works under `jit`, `vmap` and `grad`.

    Args:
        values: A row for each point. One that has a NaN, or is not below `reference` in every
            objective, adds nothing. Negate an objective that is maximized, and its reference.
        reference: A number for each objective, or one for all.

    Examples:
        >>> float(js.hypervolume([[1, 3], [2, 2], [3, 3]], [4, 4]))
        5.0
    """
    lib: Any = jnp if is_traced((values, reference)) else np
    try:
        if not isinstance(values, Array | list | tuple) and not hasattr(values, "__array__"):
            raise TypeError
        points = _real(lib.asarray(values))
        corner = _real(lib.asarray(reference)).astype(points.dtype)
    except (TypeError, ValueError):
        raise TypeError(
            f"values and reference must be arrays of real numbers, such as front.value; got "
            f"{type(values).__name__} and {type(reference).__name__}."
        ) from None
    if points.ndim != 2 or not points.shape[1]:
        raise ValueError(
            f"values must have shape (points, objectives), got {points.shape}. For several sets, "
            "use jax.vmap."
        )
    if corner.shape not in ((), points.shape[1:]):
        raise ValueError(
            f"reference must have a number for each of {points.shape[1]} objectives, got shape "
            f"{corner.shape}."
        )
    if lib is np and not np.isfinite(corner).all():
        raise ValueError(f"reference must be finite, got {reference!r}.")
    return _volume(lib.broadcast_to(corner, points.shape) - points)


def _real(array: Any) -> Any:
    if jnp.issubdtype(array.dtype, jnp.integer):
        return array.astype(float)
    if not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError
    return array.astype(np.float32) if array.dtype.itemsize < 4 else array


@jax.jit
def _volume(sides: Array) -> Array:
    """That of the union of boxes from the origin, with these sides."""
    sides = jnp.where(jnp.all(sides > 0, axis=1, keepdims=True), sides, 0)
    if not len(sides):
        return jnp.zeros((), sides.dtype)
    objectives, units = sides.shape[1], lax.stop_gradient(jnp.max(sides, axis=0))
    sides /= jnp.where(units > 0, units, 1)[None]
    if objectives > 4:
        share = _estimate(sides)
    else:
        # A sweep down the last objective: each slab is as large as the points above it make it.
        sides = sides[jnp.argsort(-sides[:, -1])]
        sections = (_unit, _lengths, _areas, _volumes)[objectives - 1](sides[:, :-1])
        share = jnp.sum(sections * -jnp.diff(sides[:, -1], append=0))
    return jnp.where(jnp.any(units == np.inf), np.inf, share * jnp.prod(units))


def _unit(sides: Array) -> Array:
    return jnp.ones(len(sides), sides.dtype)


def _lengths(sides: Array) -> Array:
    return lax.cummax(sides[:, 0])


def _areas(sides: Array) -> Array:
    """The area of the union of the first rectangle, of the first two, and so on."""
    edges = jnp.sort(sides[:, 0])
    widths = jnp.diff(edges, prepend=0)

    def add(heights: Array, side: Array) -> tuple[Array, Array]:
        heights = jnp.maximum(heights, jnp.where(edges <= side[0], side[1], 0))
        return heights, jnp.sum(widths * heights)

    return lax.scan(add, jnp.zeros_like(edges), sides)[1]


def _volumes(sides: Array) -> Array:
    """Likewise for boxes, by Lacour, Klamroth and Fonseca 2017, "A box decomposition algorithm".

    The union has at most 2n + 1 inner corners. Each coordinate of one is set by a defining point,
    and these three points give a box. The boxes fill the union, and do not overlap.
    """
    count, axes = len(sides), np.eye(3, dtype=bool)
    # Ranks have no ties. 0 stands for the origin, and count + 1 for infinity.
    order = jnp.argsort(sides, axis=0)
    ranks = jnp.argsort(order, axis=0).astype(jnp.int32) + 1
    x, y, z = jnp.pad(jnp.take_along_axis(sides, order, axis=0), ((1, 1), (0, 0))).T
    y, z = y.at[-1].set(1), z.at[-1].set(1)

    def add(carry: tuple[Array, Array], point: Array) -> tuple[Any, Array]:
        defining, used = carry  # By corner, coordinate that is defined, and coordinate.
        covered = used & jnp.all(jnp.diagonal(defining, 0, 1, 2) < point[None], axis=1)
        others = jnp.min(jnp.where(axes[None], count + 1, defining), axis=1)
        # A covered corner gives way to up to three, each with one coordinate from the point.
        kept = jnp.column_stack([covered[:, None] & (point[None] < others), used & ~covered])
        (places,) = jnp.nonzero(kept.ravel(), size=len(used), fill_value=-1)
        moved = (places % 4)[:, None, None] == np.arange(3)[None, :, None]
        defining, used = jnp.where(moved, point[None, None], defining[places // 4]), places >= 0
        a, b, c = jnp.unstack(defining, axis=1)
        boxes = x[a[:, 0]] * (y[a[:, 1]] - y[b[:, 1]])
        boxes *= z[jnp.minimum(a[:, 2], b[:, 2])] - z[c[:, 2]]
        return (defining, used), jnp.sum(boxes, where=used)

    first = jnp.broadcast_to(np.where(axes, 0, count + 1).astype(np.int32), (2 * count + 1, 3, 3))
    return lax.scan(add, (first, jnp.arange(len(first)) == 0), ranks)[1]


def _estimate(sides: Array) -> Array:
    """In polar coordinates, by the mean reach over directions (Deng and Zhang 2019)."""
    k = sides.shape[1]
    inverses = jnp.asarray(_inverse_directions(k), sides.dtype)

    def add(reach: Array, side: Array) -> tuple[Array, None]:
        return jnp.maximum(reach, jnp.min(side[:, None] * inverses, axis=0)), None

    reach = lax.scan(add, jnp.zeros(_DIRECTIONS, sides.dtype), sides)[0]
    # These directions are uniform in the unit cube, of which each so stands for an equal share.
    return jnp.mean(reach**k)


@functools.cache
def _inverse_directions(objectives: int) -> np.ndarray:
    draws = np.random.default_rng(0).uniform(math.ulp(1.0), 1, (objectives, _DIRECTIONS))
    return draws.max(axis=0) / draws
