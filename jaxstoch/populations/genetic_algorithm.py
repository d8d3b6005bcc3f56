"""A genetic algorithm on real numbers."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core import checks
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.problem.space import Space
from jaxstoch.core.pytree import static
from jaxstoch.core.ranking import order
from jaxstoch.populations import dice, members
from jaxstoch.populations.members import Census, row

_OCTAVES = 8
"""How many halvings lie between the largest mutation and the smallest."""
_HALF_LIFE = 60
"""The evaluations, for each coordinate, in which an unused reach halves."""
_EXPLORERS = 4
"""One child in this many mutates at the first step's size, however far the reach has shrunk."""


class GeneticState(NamedTuple):
    pool: Census
    """The last children, then the elites of the generation before."""
    ranking: Array
    """The indices of the pool, best first."""
    reach: Array
    """The largest mutation of each coordinate."""
    record: Array
    """The lowest value since the pool was scattered."""


class GeneticAlgorithm(Optimizer):
    """Children of selected parents, by uniform crossover and mutation; the elites live on.

    Goldberg 1989, "Genetic algorithms in search, optimization, and machine learning". Mutations
    are spread evenly over many orders of size, as in Mühlenbein and Schlierkamp-Voosen 1993,
    "Predictive models for the breeder genetic algorithm". For three children in four, the
    largest shrinks while only much smaller ones succeed, so that a run converges.

    Args:
        sigma: The largest mutation, and how far the first members lie from the start, in parameter
            units times `scale`. By default a quarter of the box, which the members then fill; else
            `scale`, else 1.
        population: Children a step; 50 by default.
        selection: "tournament", or "proportional" to the fitness 1 / (1 + s), where s is a value's
            excess over the best, in units of the median's.
        tournament_size: How many random members compete to be one parent.
        crossover_rate: The chance that a child takes each gene from either of two parents.
        mutation_rate: The chance that a gene mutates; 1/n by default.
        elites: How many of the best stay among the parents. They are not evaluated again.
    """

    sigma: float | None = None
    population: int | None = static(None)
    selection: str = static("tournament")
    tournament_size: int = static(4)
    crossover_rate: float = 0.9
    mutation_rate: float | None = None
    elites: int = static(2)

    def check(self) -> None:
        checks.size("population", self.population, at_least=2)
        checks.one_of("selection", self.selection, ("tournament", "proportional"))
        checks.size("tournament_size", self.tournament_size)
        checks.number("crossover_rate", self.crossover_rate, at_least=0, at_most=1)
        checks.number("mutation_rate", self.mutation_rate, at_least=0, at_most=1)
        checks.size("elites", self.elites, at_least=0)

    def batch(self, n: int) -> int:
        return self.population or 50

    def start(self, key: Array, x: Array, space: Space) -> GeneticState:
        size = self.batch(space.n) + self.elites
        pool = members.populate(key, x, size, space, fill_box=self.first_step is None)
        return GeneticState(pool, lax.iota(jnp.int32, size), space.step, pool.values[0])

    def propose(self, key: Array, method: GeneticState, space: Space) -> tuple[Array, None]:
        pool, n = method.pool, space.n
        genes, sites, picks = dice.roll(key, self.batch(n), n, n, 3)
        picks = dice.unit(picks, space.dtype)

        # Selection.
        if self.selection == "tournament":
            places = tournament(picks[:, :2], len(pool.values), self.tournament_size)
        else:
            places = roulette(picks[:, :2], row(pool.values, method.ranking))
        parents = row(method.ranking, places)

        # Uniform crossover.
        coin, noise = dice.halves(genes, space.dtype)
        crossed = (coin < 0.5) & (picks[:, 2:] < self.crossover_rate)
        children = jnp.where(
            crossed, row(pool.members, parents[:, 1]), row(pool.members, parents[:, 0])
        )

        # Mutation. The coin's lower bits are still unused, and give the sign.
        rate = 1 / n if self.mutation_rate is None else self.mutation_rate
        explores = lax.iota(jnp.int32, len(genes)) < len(genes) // _EXPLORERS
        size = jnp.where(
            explores[:, None],
            space.step[None] * noise,
            method.reach[None] * jnp.exp2(-_OCTAVES * noise),
        )
        change = jnp.where((genes & np.uint32(1 << 16)) > 0, size, -size)
        children = jnp.where(dice.unit(sites, space.dtype) < rate, children + change, children)
        return members.or_scattered(children, pool, noise, space), None

    def update(
        self, method: GeneticState, draft: None, told: Evaluations, space: Space
    ) -> tuple[GeneticState, Array]:
        old, elites = method.pool, method.ranking[: self.elites]
        # The elites of a pool that was scattered would pull it straight back.
        pool = members.enrol(
            old,
            jnp.concatenate([told.points, row(old.members, elites)]),
            jnp.concatenate([told.values, jnp.where(old.is_fresh, np.inf, old.values[elites])]),
        )

        lowest = jnp.min(told.values)
        progress = lowest < method.record
        fading = max(0.5 ** (len(told.values) / (_HALF_LIFE * space.n)), 0.9)
        useful = jnp.where(progress, 4 * jnp.abs(pool.best - old.best), 0)
        reach = jnp.minimum(jnp.maximum(fading * method.reach, useful), space.step)
        # Where nothing tells the members apart, there is nothing to close in on.
        blind = lowest == jnp.max(pool.values)
        reach = jnp.where(old.is_fresh, space.step, jnp.where(blind, method.reach, reach))
        reach = space.limit_spread(pool.best, reach)

        near = told.values[len(told.values) // _EXPLORERS :]
        typical = reach * 2 ** (-_OCTAVES / 2)
        pool, status = members.review(pool, near, progress, typical, space)
        record = jnp.where(progress | old.is_fresh, lowest, method.record)
        return GeneticState(pool, order(pool.values), reach, record), status

    def estimate(self, method: GeneticState, space: Space) -> Array:
        return method.pool.best

    def spread(self, method: GeneticState, space: Space) -> Array:
        return method.reach

    def widen(self, method: GeneticState, factor: Array, space: Space) -> GeneticState:
        return method._replace(reach=jnp.minimum(factor * method.reach, space.step))

    @property
    def asks_start(self) -> bool:
        return True

    @property
    def asks_estimate(self) -> bool:
        return True


def tournament(chance: Array, count: int, size: int) -> Array:
    """The places of the winners, each the best of `size` drawn from `count` members."""
    # The least of k uniform numbers is distributed as 1 − u^(1/k), so one draw does for all.
    return jnp.minimum((count * (1 - chance ** (1 / size))).astype(jnp.int32), count - 1)


def roulette(chance: Array, ascending: Array) -> Array:
    """Places among sorted values, each drawn in proportion to its fitness."""
    best = ascending[0]
    excess = jnp.where(ascending > best, ascending - best, 0)
    median = excess[jnp.sum(excess < np.inf, dtype=jnp.int32) // 2]
    fitness = jnp.where(excess == 0, 1, jnp.where(excess < np.inf, 1 / (1 + excess / median), 0))
    wheel = jnp.cumsum(fitness)
    places = jnp.searchsorted(wheel, chance * wheel[-1], method="scan_unrolled")
    return jnp.minimum(places.astype(jnp.int32), len(wheel) - 1)
