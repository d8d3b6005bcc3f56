"""What population methods share: the first members, the bounds, and when to stop.

A population can collapse onto a point that is no minimum, and then looks as if it had converged.
So a collapse is put to the test: the members are scattered again around the best, and the run
has converged only when they collapse anew and have gained nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core import sampling, stopping
from jaxstoch.core.evaluations import index_of_best
from jaxstoch.core.problem.space import Space
from jaxstoch.core.pytree import select
from jaxstoch.core.status import Status, first_of, has
from jaxstoch.core.xla import UNCHECKED

_IDLE_STEPS = 12


class Census(NamedTuple):
    """The members, and what `review` remembers of them."""

    members: Array
    values: Array
    leader: Array
    """The index of the best member."""
    best: Array
    """That member."""
    idle: Array
    """Steps since the last progress."""
    contrast: Array
    """The range of the values when they first differed, since the members were scattered."""
    collapse_point: Array
    collapse_value: Array
    """The best value at the last collapse; inf before the first."""
    monitor: stopping.Monitor

    @property
    def is_fresh(self) -> Array:
        """Whether this step evaluates scattered members, in place of the method's offspring."""
        return self.monitor.age == 0


def populate(key: Array, x: Array, count: int, space: Space, *, fill_box: bool) -> Census:
    """`x` and others a normal step from it; with `fill_box`, uniform where the box is finite."""
    shape = (count, space.n)
    members = x[None] + space.step[None] * sampling.normal(key, shape, space.dtype)
    if space.bounded:
        lower, upper = space.lower[None], space.upper[None]
        members = jnp.where(members < lower, 2 * lower - members, members)
        members = jnp.where(members > upper, 2 * upper - members, members)
        if fill_box:
            # The same key will do: each coordinate uses one of the two draws.
            inside = lower + (upper - lower) * sampling.uniform(key, shape, space.dtype)
            members = jnp.where(jnp.isfinite(upper - lower), inside, members)
    zero = jnp.zeros((), jnp.int32)
    return Census(
        members=space.clip(members).at[0].set(x),
        values=jnp.full(count, np.inf, space.dtype),
        leader=zero,
        best=x,
        idle=zero,
        contrast=jnp.zeros((), space.dtype),
        collapse_point=x,
        collapse_value=jnp.full((), np.inf, space.dtype),
        monitor=stopping.monitor(space),
    )


def or_scattered(offspring: Array, census: Census, noise: Array, space: Space) -> Array:
    """The points of a step: `offspring`, unless the census is fresh. `noise` is in (0, 1)."""
    count = len(offspring)
    radius = jnp.maximum(space.step / 10, 1000 * space.tolerance(census.best))
    around = census.best[None] + radius[None] * (2 * noise - 1)
    around = jnp.where((lax.iota(jnp.int32, count) == 0)[:, None], census.best[None], around)
    scattered = jnp.where(census.collapse_value < np.inf, around, census.members[:count])
    return jnp.where(census.is_fresh, scattered, offspring)


def bounce(points: Array, origins: Array, space: Space) -> Array:
    """Put what left the box halfway from its origin to the bound, where clipping would pile up."""
    if not space.bounded:
        return points
    nearest = jnp.clip(points, space.lower[None], space.upper[None])
    return jnp.where(nearest == points, points, origins + (nearest - origins) / 2)


def scatter(census: Census, space: Space) -> Array:
    """The mean distance of the members from the best, in each coordinate."""
    distance = jnp.mean(jnp.abs(census.members - census.best[None]), axis=0)
    return space.limit_spread(census.best, distance)


def enrol(census: Census, members: Array, values: Array) -> Census:
    """Replace the members, and find the best."""
    leader = index_of_best(values, None)
    return census._replace(members=members, values=values, leader=leader, best=row(members, leader))


def row(members: Array, index: Array) -> Array:
    """`members[index]`, without the cost of checking the index."""
    return members.at[index].get(**UNCHECKED)


def keep_better(census: Census, points: Array, values: Array, space: Space) -> tuple[Census, Array]:
    """Let each point replace its member unless it is worse, and say whether to stop."""
    better = values < census.values
    # Ties let members cross a plateau. The best stays, or the estimate would drift off on one.
    ties = (values == census.values) & (lax.iota(jnp.int32, len(values)) != census.leader)
    taken = better | ties | census.is_fresh
    census = enrol(
        census,
        jnp.where(taken[:, None], points, census.members),
        jnp.where(taken, values, census.values),
    )
    return review(census, census.values, jnp.any(better), scatter(census, space), space)


def review(
    census: Census, values: Array, progress: Array, spread: Array, space: Space
) -> tuple[Census, Array]:
    """Say whether to stop, and have the members scattered if they have collapsed.

    Args:
        census: The members after a step.
        values: The values of those that lie about `spread` from the best.
        progress: Whether the step gained anything.
        spread: The size of the search in each coordinate.
        space: The space.
    """
    monitor, verdict = stopping.watch(census.monitor, values, census.best, spread, space)
    collapsed, idle = has(verdict, Status.CONVERGED), jnp.where(progress, 0, census.idle + 1)
    best = jnp.min(census.values)
    rounding = 8 * space.eps * jnp.abs(best)
    moved = jnp.any(jnp.abs(census.best - census.collapse_point) > space.tolerance(census.best))
    changed = (jnp.abs(best - census.collapse_value) > rounding) & moved
    final = collapsed & ((best == np.inf) | (~changed & (census.collapse_value < np.inf)))

    # At a minimum the values have drawn together. In noise they have not, and on a constant
    # they were never apart.
    excess = jnp.where(values - best < np.inf, values - best, 0)
    contrast = jnp.where(census.contrast > 0, census.contrast, jnp.max(excess))
    apart = jnp.sum(excess > contrast / 1000 + 8 * rounding, dtype=jnp.int32)
    status = first_of(
        (final & (contrast > 0) & (apart <= len(values) // 4), Status.CONVERGED),
        # The best value can rest for long while the other members still advance.
        (final | (has(verdict, Status.STALLED) & (idle >= _IDLE_STEPS)), Status.STALLED),
    )
    return census._replace(
        idle=idle,
        contrast=jnp.where(collapsed, 0, contrast),
        collapse_point=jnp.where(collapsed, census.best, census.collapse_point),
        collapse_value=jnp.where(collapsed, best, census.collapse_value),
        monitor=select(collapsed, stopping.monitor(space), monitor),
    ), status
