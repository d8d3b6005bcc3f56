"""A genetic algorithm on real numbers."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core import checks, random_bits
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import Scalar, static
from jaxstoch.core.ranking import order
from jaxstoch.core.warm_starts import Move
from jaxstoch.populations import members
from jaxstoch.populations.members import Population, row
from jaxstoch.problem.space import Space

_OCTAVES = 8
"""How many halvings lie between the largest mutation and the smallest."""
_HALF_LIFE = 60
"""The evaluations per coordinate in which the mutation range halves, if no large mutation
succeeds."""
_EXPLORATION_PERIOD = 4
"""One child in this many mutates at the initial step size, however small the mutation range is."""


class GeneticState(NamedTuple):
    pool: Population
    """The last children, then the elites of the generation before."""
    ranking: Array
    """The indices of the pool, best first."""
    mutation_range: Array
    """The largest mutation of each coordinate."""
    best_value: Array
    """The lowest value since the pool was last initialized."""


class GeneticAlgorithm(Optimizer[GeneticState]):
    """Children of selected parents, by uniform crossover and mutation; the elites live on.

    Goldberg 1989, "Genetic algorithms in search, optimization, and machine learning". Mutations
    are spread evenly over many orders of magnitude, as in Mühlenbein and Schlierkamp-Voosen 1993,
    "Predictive models for the breeder genetic algorithm". For three children in four, the
    largest shrinks while only much smaller ones succeed, so that a run converges.

    Args:
        sigma: The largest mutation, and how far the first members lie from the start, in parameter
            units times `scale`. By default a quarter of the box, which the members then fill; else
            it follows `scale` or the start.
        population: Number of children per step; 50 by default.
        selection: "tournament", or "proportional" to the fitness 1 / (1 + s), where s is a value's
            excess over the best, in units of the median's.
        tournament_size: How many random members compete to be one parent.
        crossover_rate: The chance that a child takes each gene from either of two parents.
        mutation_rate: The chance that a gene mutates; 1/n by default.
        elites: How many of the best stay among the parents. They are not evaluated again.

    Examples:
        >>> key, f, opt = jax.random.key(0), js.functions.sphere, js.GeneticAlgorithm(elites=1)
        >>> result = js.minimize(key, f, jnp.ones(3), opt, lower=-5, upper=5)
        >>> bool(result.value < 1e-4)
        True
    """

    sigma: Scalar | None = None
    population: int | None = static(None)
    selection: str = static("tournament")
    tournament_size: int = static(4)
    crossover_rate: Scalar = 0.9
    mutation_rate: Scalar | None = None
    elites: int = static(2)

    asks_start = asks_estimate = True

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
        pool = members.initialize(key, x, size, space, fill_box=self.first_step is None)
        return GeneticState(pool, lax.iota(jnp.int32, size), space.step, pool.values[0])

    def propose(self, key: Array, method: GeneticState, space: Space) -> tuple[Array, None]:
        pool, n = method.pool, space.n
        gene_words, mutation_words, selection_draws = random_bits.draw_words(
            key, self.batch(n), n, n, 3
        )
        selection_draws = random_bits.uniform(selection_draws, space.dtype)

        # Selection.
        if self.selection == "tournament":
            parent_ranks = tournament(
                selection_draws[:, :2], len(pool.values), self.tournament_size
            )
        else:
            parent_ranks = roulette(selection_draws[:, :2], row(pool.values, method.ranking))
        parents = row(method.ranking, parent_ranks)

        # Uniform crossover.
        coin, noise = random_bits.uniform_pair(gene_words, space.dtype)
        crossed = (coin < 0.5) & (selection_draws[:, 2:] < self.crossover_rate)
        children = jnp.where(
            crossed, row(pool.members, parents[:, 1]), row(pool.members, parents[:, 0])
        )

        # Mutation. Crossover used only the top bit of `coin`, so its lowest gives the sign.
        rate = 1 / n if self.mutation_rate is None else self.mutation_rate
        explores = lax.iota(jnp.int32, len(gene_words)) < len(gene_words) // _EXPLORATION_PERIOD
        size = jnp.where(
            explores[:, None],
            space.step[None] * noise,
            method.mutation_range[None] * jnp.exp2(-_OCTAVES * noise),
        )
        change = jnp.where((gene_words & np.uint32(1 << 16)) > 0, size, -size)
        children = jnp.where(
            random_bits.uniform(mutation_words, space.dtype) < rate, children + change, children
        )
        return members.offspring_or_initial(children, pool, noise, space), None

    def update(
        self, method: GeneticState, draft: None, told: Evaluations, space: Space
    ) -> tuple[GeneticState, Array]:
        old, elites = method.pool, method.ranking[: self.elites]
        # The elites of a pool that was reinitialized would pull it back to where it collapsed.
        pool = members.with_members(
            old,
            jnp.concatenate([told.points, row(old.members, elites)]),
            jnp.concatenate(
                [told.values, jnp.where(old.is_initializing, np.inf, old.values[elites])]
            ),
            space,
        )

        lowest = jnp.min(told.values)
        progress = lowest < method.best_value
        decay = max(0.5 ** (len(told.values) / (_HALF_LIFE * space.n)), 0.9)
        useful = jnp.where(progress, 4 * jnp.abs(pool.best - old.best), 0)
        mutation_range = jnp.minimum(jnp.maximum(decay * method.mutation_range, useful), space.step)
        # On a plateau, where all values are equal, the mutation range must not shrink.
        plateau = lowest == jnp.max(pool.values)
        mutation_range = jnp.where(
            old.is_initializing,
            space.step,
            jnp.where(plateau, method.mutation_range, mutation_range),
        )
        mutation_range = space.limit_spread(pool.best, mutation_range)

        near = told.values[len(told.values) // _EXPLORATION_PERIOD :]
        typical = mutation_range * 2 ** (-_OCTAVES / 2)
        pool, status = members.check_termination(pool, near, progress, typical, space)
        best_value = jnp.where(progress | old.is_initializing, lowest, method.best_value)
        return GeneticState(pool, order(pool.values), mutation_range, best_value), status

    def reopen(self, key: Array, method: GeneticState, move: Move, space: Space) -> GeneticState:
        ranked = row(method.pool.members, method.ranking)
        pool = members.reopen(key, ranked, self.batch(space.n), move, space)
        return self.start(key, pool.best, space)._replace(pool=pool)

    def inject(
        self, method: GeneticState, draft: None, points: Array, count: int, space: Space
    ) -> None:
        return None

    def estimate(self, method: GeneticState, space: Space) -> Array:
        return method.pool.best

    def spread(self, method: GeneticState, space: Space) -> Array:
        return method.mutation_range

    def widen(self, method: GeneticState, factor: Array, space: Space) -> GeneticState:
        return method._replace(
            mutation_range=jnp.minimum(factor * method.mutation_range, space.step)
        )


def tournament(chance: Array, count: int, size: int) -> Array:
    """The ranks of the tournament winners, each the best of `size` drawn from `count` members."""
    # The least of k uniform numbers is distributed as 1 − u^(1/k), so one draw does for all.
    return jnp.minimum((count * (1 - chance ** (1 / size))).astype(jnp.int32), count - 1)


def roulette(chance: Array, ascending: Array) -> Array:
    """Roulette-wheel selection: ranks among sorted values, drawn in proportion to fitness."""
    best = ascending[0]
    excess = jnp.where(ascending > best, ascending - best, 0)
    median = excess[jnp.sum(excess < np.inf, dtype=jnp.int32) // 2]
    fitness = jnp.where(excess == 0, 1, jnp.where(excess < np.inf, 1 / (1 + excess / median), 0))
    wheel = jnp.cumsum(fitness)
    parent_ranks = jnp.searchsorted(wheel, chance * wheel[-1], method="scan_unrolled")
    return jnp.minimum(parent_ranks.astype(jnp.int32), len(wheel) - 1)
