"""Which points of a front to prefer, so that they spread over all of it."""

import functools
import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core.linalg import matmul
from jaxstoch.core.ranking import order
from jaxstoch.pareto.dominance import in_blocks, normalized


def crowding(values: Array, fronts: Array) -> Array:
    """The gaps between each point's two neighbours in its front, summed over the objectives.

    A point at an end has inf (Deb et al. 2002). The values should be `normalized`.
    """

    def gaps(column: Array) -> Array:
        line = order(column)
        line = line[order(fronts[line].astype(column.dtype))]  # Which keeps the order of ties.
        steps = jnp.where(jnp.diff(fronts[line]) == 0, jnp.diff(column[line]), np.inf)
        steps = jnp.pad(steps, 1, constant_values=np.inf)
        return jnp.zeros_like(column).at[line].set(steps[:-1] + steps[1:])

    return jnp.sum(lax.map(gaps, values.T), axis=0)


def niche_counts(values: Array, fronts: Array, rows: Array, directions: np.ndarray) -> Array:
    """How many points come before each at its reference direction (Deb and Jain 2014).

    Those are the points of earlier fronts, and those of its own that lie nearer to the direction.
    A fraction is added that grows with the distance. `rows` set the scale.
    """
    values = normalized(values, rows)
    # The point nearest to an axis gives that objective its unit. The largest value would often be
    # that of a straggler, which nothing dominates as it is best in another objective.
    off_axis = jnp.where(np.eye(values.shape[1], dtype=bool)[None], 1e-3, 1) * values[:, None]
    nearest = jnp.argmin(jnp.where(rows[:, None], jnp.max(off_axis, axis=2), np.inf), axis=0)
    reach = jnp.diagonal(values[nearest])
    values /= jnp.where(reach > 1e-4, reach, 1)[None]
    units = jnp.asarray(directions / np.linalg.norm(directions, axis=1)[:, None], values.dtype)

    def associate(own: Array) -> tuple[Array, Array]:
        niche = jnp.argmax(matmul(own, units.T), axis=1)
        along = jnp.sum(own * units[niche], axis=1, keepdims=True)
        return niche, jnp.linalg.norm(own - along * units[niche], axis=1)

    niches, distances = in_blocks(associate, values)
    fractions = 0.9 * distances / (1 + distances)
    places = fronts.astype(values.dtype) + fractions

    def count(own_niches: Array, own_places: Array) -> Array:
        before = (niches[:, None] == own_niches[None]) & (places[:, None] < own_places[None])
        return jnp.sum(before & rows[:, None], axis=0, dtype=values.dtype)

    return in_blocks(count, niches, places) + fractions


@functools.cache
def reference_directions(objectives: int, most: int) -> np.ndarray:
    """A grid on the simplex (Das and Dennis 1998), and with the points left, one half its size."""
    outer = _grid(objectives, max(most, objectives))
    if (left := most - len(outer)) < objectives:
        return outer
    return np.concatenate([outer, _grid(objectives, left) / 2 + 0.5 / objectives])


def _grid(objectives: int, most: int) -> np.ndarray:
    parts = 1
    while math.comb(parts + objectives, objectives - 1) <= most:
        parts += 1
    picks = np.array([*itertools.combinations_with_replacement(range(objectives), parts)])
    return np.mean(picks[:, :, None] == np.arange(objectives), axis=1)


def contribution(values: Array, peers: Array, point: Array) -> Array:
    """What a point of a front adds to its `peers`, the front's other points.

    With two objectives, that is the hypervolume which it alone dominates. With more, where that
    is dear, it is the distance by which it stands out from the nearest (Li, Yang and Liu 2014,
    "Shift-based density estimation"). The best point in any objective has inf.
    """
    leads = jnp.where(peers[:, None], values - point[None], -np.inf)
    if values.shape[1] == 2:
        return jnp.prod(jnp.min(jnp.where(leads > 0, leads, np.inf), axis=0))
    squares = jnp.where(peers, jnp.sum(jnp.maximum(leads, 0) ** 2, axis=1), np.inf)
    is_best = jnp.any(jnp.all((leads > 0) | ~peers[:, None], axis=0))
    return jnp.where(is_best, np.inf, jnp.min(squares))
