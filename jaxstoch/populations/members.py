"""What population methods share: the first members, the bounds, and when to stop.

A population can collapse onto a point that is no minimum, and then looks as if it had converged.
So after a collapse the population is reinitialized around its best member, and the run has
converged only when it collapses again and has gained nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core import sampling, stopping
from jaxstoch.core.evaluations import index_of_best
from jaxstoch.core.linalg import total
from jaxstoch.core.pytree import select
from jaxstoch.core.reopening import CLOSED_IN
from jaxstoch.core.status import Status, first_of, has
from jaxstoch.core.warm_starts import Move
from jaxstoch.core.xla import UNCHECKED
from jaxstoch.problem.space import Space

_MAX_STAGNANT_STEPS = 12


class Population(NamedTuple):
    """The members of a population, and the history that its termination test needs."""

    members: Array
    values: Array
    best_index: Array
    """The index of the best member."""
    best: Array
    """That member."""
    stagnant_steps: Array
    """Steps since the last progress."""
    initial_range: Array
    """The range of the values when they first differed, since the last initialization."""
    collapse_point: Array
    collapse_value: Array
    """The best value at the last collapse; inf before the first."""
    monitor: stopping.Monitor

    @property
    def is_initializing(self) -> Array:
        """Whether this step evaluates an initial or reinitialized population, and not offspring."""
        return self.monitor.age == 0


def initialize(key: Array, x: Array, count: int, space: Space, *, fill_box: bool) -> Population:
    """A population of `x` and Gaussian samples around it.

    With `fill_box`, a coordinate that has both bounds is sampled uniformly between them instead.
    """
    shape = (count, space.n)
    members = x[None] + space.step[None] * sampling.normal(key, shape, space.dtype)
    if space.bounded:
        known, lower, upper = space.region()
        lower, upper, members = lower[None], upper[None], space.reflect(members)
        if fill_box:
            # The same key will do: each coordinate uses one of the two draws.
            inside = lower + (upper - lower) * sampling.uniform(key, shape, space.dtype)
            members = jnp.where(known, inside, members)
    zero = jnp.zeros((), jnp.int32)
    return Population(
        members=space.clip(members).at[0].set(x),
        values=jnp.full(count, np.inf, space.dtype),
        best_index=zero,
        best=x,
        stagnant_steps=zero,
        initial_range=jnp.zeros((), space.dtype),
        collapse_point=x,
        collapse_value=jnp.full((), np.inf, space.dtype),
        monitor=stopping.monitor(space),
    )


def reopen(key: Array, members: Array, evaluated: int, move: Move, space: Space) -> Population:
    """A population of the moved `members`, best first, of which that many are `evaluated` next.

    If they had closed in, they spread out around the best, in the shape that they had.
    """
    members = jax.vmap(move)(members)
    best = members[0]
    fresh = initialize(key, best, len(members), space, fill_box=False)
    offsets, noise = ((each - best[None]) / space.step[None] for each in (members, fresh.members))
    # The median, since a few stragglers or mutants do not keep a search open.
    typical = jnp.median(jnp.abs(offsets[1:]), axis=0)
    closed = jnp.max(typical) < CLOSED_IN
    # A little noise, as differences of members never leave the subspace that the members span.
    wider = jnp.clip(offsets * (0.5 / jnp.max(typical)), -4, 4) + noise / 100
    wider = space.reflect(best[None] + wider * space.step[None])
    extent = jnp.where(closed, typical, jnp.max(jnp.abs(offsets), axis=0))
    shapeless = extent * space.step <= 100 * space.tolerance(best)
    members = jnp.where(shapeless[None], fresh.members, jnp.where(closed, wider, members))
    # An injected point would take the first place, and all the others are now far worse.
    spare = closed & (lax.iota(jnp.int32, len(members)) == evaluated - 1) & (evaluated > 4)
    members = jnp.where(spare[:, None], best[None], space.clip(members))
    return fresh._replace(members=members.at[0].set(best))


def best_first(population: Population) -> Array:
    """The members from the best on, each between the same neighbours as before."""
    return jnp.roll(population.members, -population.best_index, axis=0)


def offspring_or_initial(
    offspring: Array, population: Population, noise: Array, space: Space
) -> Array:
    """The points to evaluate: `offspring`, or the members of a population being (re)initialized.

    `noise` holds uniform numbers in (0, 1), which place the new members around the best.
    """
    count = len(offspring)
    radius = jnp.maximum(space.step / 10, 1000 * space.tolerance(population.best))
    around = population.best[None] + radius[None] * (2 * noise - 1)
    around = jnp.where((lax.iota(jnp.int32, count) == 0)[:, None], population.best[None], around)
    initial = jnp.where(population.collapse_value < np.inf, around, population.members[:count])
    return jnp.where(population.is_initializing, initial, offspring)


def midpoint_repair(points: Array, parents: Array, space: Space) -> Array:
    """Move an infeasible coordinate to the midpoint between its parent and the violated bound.

    Clipping would make the members pile up on the bound.
    """
    if not space.bounded:
        return points
    nearest = jnp.clip(points, space.lower[None], space.upper[None])
    return jnp.where(nearest == points, points, parents + (nearest - parents) / 2)


def diversity(population: Population, space: Space) -> Array:
    """The mean distance of the members from the best, in each coordinate."""
    distance = total(jnp.abs(population.members - population.best[None]))
    return space.limit_spread(population.best, distance / len(population.members))


def with_members(population: Population, members: Array, values: Array, space: Space) -> Population:
    """Replace the members, and find the best."""
    best_index = index_of_best(values, None)
    best = row(members, best_index)
    # Members that are whole periods apart would never draw together.
    members = space.layout.wrapped(members, near=best[None]) if space.layout.periodic else members
    return population._replace(members=members, values=values, best_index=best_index, best=best)


def row(members: Array, index: Array) -> Array:
    """`members[index]`, without the cost of checking the index."""
    return members.at[index].get(**UNCHECKED)


def select_one_to_one(
    population: Population, points: Array, values: Array, space: Space
) -> tuple[Population, Array]:
    """One-to-one survivor selection: each point replaces its own member unless it is worse."""
    better = values < population.values
    # Ties let members cross a plateau. The best stays, or the estimate would drift off on one.
    ties = (values == population.values) & (
        lax.iota(jnp.int32, len(values)) != population.best_index
    )
    taken = better | ties | population.is_initializing
    population = with_members(
        population,
        jnp.where(taken[:, None], points, population.members),
        jnp.where(taken, values, population.values),
        space,
    )
    return check_termination(
        population, population.values, jnp.any(better), diversity(population, space), space
    )


def check_termination(
    population: Population, values: Array, progress: Array, spread: Array, space: Space
) -> tuple[Population, Array]:
    """Return the population, marked for reinitialization if it has collapsed, and a status.

    Args:
        population: The members after a step.
        values: The values of those that lie about `spread` from the best.
        progress: Whether the step gained anything.
        spread: The size of the search in each coordinate.
        space: The space.
    """
    monitor, verdict = stopping.watch(population.monitor, values, population.best, spread, space)
    collapsed = has(verdict, Status.CONVERGED)
    stagnant_steps = jnp.where(progress, 0, population.stagnant_steps + 1)
    best = jnp.min(population.values)
    rounding = 8 * space.eps * jnp.abs(best)
    moved = jnp.any(
        jnp.abs(population.best - population.collapse_point) > space.tolerance(population.best)
    )
    changed = (jnp.abs(best - population.collapse_value) > rounding) & moved
    final = collapsed & ((best == np.inf) | (~changed & (population.collapse_value < np.inf)))

    # At a minimum the values have drawn together. In noise they have not, and on a constant
    # they were never apart.
    excess = jnp.where(values - best < np.inf, values - best, 0)
    initial_range = jnp.where(
        population.initial_range > 0, population.initial_range, jnp.max(excess)
    )
    outliers = jnp.sum(excess > initial_range / 1000 + 8 * rounding, dtype=jnp.int32)
    status = first_of(
        (final & (initial_range > 0) & (outliers <= len(values) // 4), Status.CONVERGED),
        # The best value can stagnate for long while the other members still improve.
        (
            final | (has(verdict, Status.STALLED) & (stagnant_steps >= _MAX_STAGNANT_STEPS)),
            Status.STALLED,
        ),
    )
    return population._replace(
        stagnant_steps=stagnant_steps,
        initial_range=jnp.where(collapsed, 0, initial_range),
        collapse_point=jnp.where(collapsed, population.best, population.collapse_point),
        collapse_value=jnp.where(collapsed, best, population.collapse_value),
        monitor=select(collapsed, stopping.monitor(space), monitor),
    ), status
