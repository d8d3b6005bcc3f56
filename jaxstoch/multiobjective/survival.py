"""The members of a population with several objectives, and which of them survive."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core import sampling
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.ranking import ranks
from jaxstoch.core.warm_starts import Move
from jaxstoch.pareto import diversity, dominance
from jaxstoch.problem.space import Space


class Members(NamedTuple):
    points: Array
    values: Array
    """A column for each objective. inf for a member that has failed, or is yet to be evaluated."""
    missed: Array
    """By how much each is infeasible; likewise inf."""

    @classmethod
    def unevaluated(cls, points: Array, space: Space) -> Self:
        inf = jnp.full((len(points), space.objectives), np.inf, space.dtype)
        return cls(points, inf, inf[:, 0])

    @classmethod
    def of(cls, told: Evaluations) -> Self:
        values = lax.stop_gradient(told.columns)
        return cls(
            told.points, values, dominance.shortfall(values, lax.stop_gradient(told.violations))
        )

    @property
    def balanced(self) -> Array:
        """The point with the best compromise, among those that are most nearly feasible."""
        values = jnp.where((self.missed == jnp.min(self.missed))[:, None], self.values, np.inf)
        # The ends of the front give each objective its range.
        ends = jnp.argmin(values, axis=0)
        within = jnp.all(values <= jnp.max(values[ends], axis=0, keepdims=True), axis=1)
        return self.points[dominance.balanced(values, within & (self.missed < np.inf))]


def first_points(key: Array, x: Array, count: int, space: Space, *, fill_box: bool) -> Array:
    """`x`, and points all over the box, or else a step from `x`."""
    space = space if fill_box else space.replace(boxed=jnp.zeros_like(space.boxed))
    drawn = jax.vmap(space.draw, (0, None))(sampling.split(key, count), x)
    return space.clip(drawn).at[0].set(x)


def moved_points(key: Array, members: Members, move: Move, space: Space) -> Array:
    """For a warm start, with the estimate first. Where the members had closed in, they spread."""
    points = jax.vmap(move)(members.points.at[0].set(members.balanced))
    fresh = first_points(key, points[0], len(points), space, fill_box=False)
    extent = jnp.median(jnp.abs(points - points[:1]), axis=0) / space.step
    return jnp.where(jnp.max(extent) < 0.01, fresh, points)


def joined(*groups: Members) -> Members:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *groups)


def levels(members: Members, count: int | Array, space: Space) -> tuple[Array, Array]:
    """Each member's level, and the last level of which some are among the best `count`.

    The level of a feasible member is the number of its front. The others follow, by how much they
    miss: the constraint domination of Deb et al. 2002.
    """
    feasible, size = members.missed == 0, len(members.missed)
    fronts = dominance.fronts(jnp.where(feasible[:, None], members.values, np.nan), count)
    behind = ranks(members.missed) if space.constraints else lax.iota(jnp.int32, size)
    found = jnp.where(feasible, fronts, size + behind).astype(members.missed.dtype)
    return found, jnp.max(jnp.where(ranks(found) < count, found, 0))


def by_contribution(members: Members, count: int | Array, space: Space) -> tuple[Array, Array]:
    """Which `count` members survive, and what each adds to the first front; 0 if it is not in it.

    Whole fronts survive. From the next, those that contribute least are dropped, one at a time.
    """
    level, last = levels(members, count, space)
    alive, index = level <= last, lax.iota(jnp.int32, len(level))
    rows = alive & (members.missed == 0)
    values = jnp.where(rows[:, None], dominance.normalized(members.values, rows), 0)

    def worth(alive: Array, i: Array) -> Array:
        return diversity.contribution(values, alive & (level == level[i]) & (index != i), values[i])

    def drop(now: tuple[Array, Array]) -> tuple[Array, Array]:
        # A contribution only grows as others go. So the least is brought up to date, and its member
        # is dropped if it is still the least.
        alive, known = now
        rivals = jnp.where(alive & (level == last), jnp.minimum(known, 2.0**100), np.inf)
        least = jnp.argmin(rivals).astype(jnp.int32)
        own = worth(alive, least)
        stays = own > known[least]
        return alive.at[least].set(stays), known.at[least].set(own)

    first = alive, dominance.in_blocks(jax.vmap(lambda i: worth(alive, i)), index)
    alive, known = lax.while_loop(lambda now: jnp.sum(now[0]) > count, drop, first)
    return alive, jnp.where(alive & (level == jnp.min(level)), known, 0)
