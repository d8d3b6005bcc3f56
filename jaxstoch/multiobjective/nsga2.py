"""The non-dominated sorting genetic algorithm."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstoch.core import checks, random_bits
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import Scalar, static
from jaxstoch.core.ranking import order
from jaxstoch.core.status import first_of
from jaxstoch.core.warm_starts import Move
from jaxstoch.multiobjective import survival, variation
from jaxstoch.multiobjective.survival import Members
from jaxstoch.pareto import diversity, dominance
from jaxstoch.problem.space import Space

_MANY = 4
"""From this many objectives on, crowding distances no longer spread a population."""


class NSGA2State(NamedTuple):
    members: Members
    """The best first."""
    is_evaluated: Array


class NSGA2(Optimizer[NSGA2State]):
    """A genetic algorithm for several objectives, in which whole fronts survive, the best first.

    From Deb et al. 2002, "A fast and elitist multiobjective genetic algorithm: NSGA-II". Parents
    are chosen by tournaments of two, and varied by simulated binary crossover and polynomial
    mutation. Of the last front, the least crowded members survive; from 4 objectives on, those at
    the emptiest reference directions, as in NSGA-III (Deb and Jain 2014). It never claims
    convergence, and so uses its whole budget.

    Args:
        sigma: How far the first members lie from the start, in parameter units times `scale`. By
            default they fill the box, or where there is none follow `scale` or the start.
        population: The number of members, and of offspring in each step; 100 by default.
        crossover_rate: The chance that a child has two parents.
        mutation_rate: The chance that a variable is mutated; 1/n by default.
        crossover_index: The larger this η is, the nearer a child lies to its parents.
        mutation_index: Likewise, the shorter a mutation is.

    Examples:
        >>> f = js.Objective(lambda x: (x**2, (x - 2) ** 2), objectives=2)
        >>> result = js.minimize(jax.random.key(0), f, 5.0, js.NSGA2(), max_steps=50)
        >>> ends = result.front.params[jnp.array([0, -1])]
        >>> np.allclose(ends, [0, 2], atol=0.01)
        True
    """

    sigma: Scalar | None = None
    population: int | None = static(None)
    crossover_rate: Scalar = 0.9
    mutation_rate: Scalar | None = None
    crossover_index: Scalar = 15.0
    mutation_index: Scalar = 20.0

    asks_start = asks_estimate = handles_constraints = handles_objectives = True
    default_objectives = 2

    def check(self) -> None:
        checks.size("population", self.population, at_least=4)
        for name in ("crossover_rate", "mutation_rate"):
            checks.number(name, getattr(self, name), at_least=0, at_most=1)
        for name in ("crossover_index", "mutation_index"):
            checks.number(name, getattr(self, name), at_least=0)

    def batch(self, n: int) -> int:
        return self.population or 100

    def default_budget(self, n: int) -> int:
        return self.batch(n) * min(200 + 10 * n, 2000)

    def start(self, key: Array, x: Array, space: Space) -> NSGA2State:
        points = survival.first_points(
            key, x, self.batch(space.n), space, fill_box=self.sigma is None
        )
        return NSGA2State(Members.unevaluated(points, space), jnp.bool_(False))

    def propose(self, key: Array, method: NSGA2State, space: Space) -> tuple[Array, None]:
        x, count = method.members.points, self.batch(space.n)
        crossing, mutating, mating = random_bits.draw_words(key, count, space.n, space.n, 5)
        rivals = random_bits.integers(mating[:, :4], count)
        first, second = (x[jnp.minimum(rivals[:, i], rivals[:, i + 1])] for i in (0, 2))
        crosses = random_bits.uniform(mating[:, 4:], space.dtype) < self.crossover_rate
        children = variation.simulated_binary(
            crossing, first, jnp.where(crosses, second, first), self.crossover_index, space
        )
        rate = variation.default_rate(space) if self.mutation_rate is None else self.mutation_rate
        children = variation.polynomial(mutating, children, rate, self.mutation_index, space)
        return jnp.where(method.is_evaluated, children, x), None

    def update(
        self, method: NSGA2State, draft: None, told: Evaluations, space: Space
    ) -> tuple[NSGA2State, Array]:
        count = self.batch(space.n)
        # Offspring come first and so win ties, which lets a population cross a plateau.
        everyone = survival.joined(Members.of(told), method.members)
        levels, last = survival.levels(everyone, count, space)
        rows = (levels <= last) & (everyone.missed == 0)
        if space.objectives < _MANY:
            values = dominance.normalized(everyone.values, rows)
            closeness = 1 / (
                2 + count * diversity.crowding(jnp.where(rows[:, None], values, 0), levels)
            )
        else:
            directions = diversity.reference_directions(space.objectives, count)
            ahead = diversity.niche_counts(everyone.values, levels, rows, directions)
            closeness = 0.9 * ahead / (1 + ahead)
        survivors = order(levels + jnp.where(rows, closeness, 0))[:count]
        return NSGA2State(
            jax.tree.map(lambda a: a[survivors], everyone), jnp.bool_(True)
        ), first_of()

    def reopen(self, key: Array, method: NSGA2State, move: Move, space: Space) -> NSGA2State:
        points = survival.moved_points(key, method.members, move, space)
        return NSGA2State(Members.unevaluated(points, space), jnp.bool_(False))

    def inject(
        self, method: NSGA2State, draft: None, points: Array, count: int, space: Space
    ) -> None:
        return None

    def estimate(self, method: NSGA2State, space: Space) -> Array:
        return method.members.balanced

    def spread(self, method: NSGA2State, space: Space) -> Array:
        return space.limit_spread(method.members.points[0], jnp.std(method.members.points, axis=0))
