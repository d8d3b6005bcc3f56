"""Differential evolution."""

import jax.numpy as jnp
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


class DifferentialEvolution(Optimizer[Population]):
    """Each member x competes with its crossover with a mutant, made from other members a, b, c.

        rand/1             c + F (a − b)
        best/1             best + F (a − b)
        current-to-pbest   x + F (elite − x) + F (a − b)

    Storn and Price 1997, "Differential evolution: a simple and efficient heuristic for global
    optimization over continuous spaces". The third mutant and the rule at the bounds are from
    Zhang and Sanderson 2009, "JADE", without its archive and its adaptation of F.

    Args:
        sigma: How far the first members lie from the start, in parameter units times `scale`. By
            default they fill the box, or where there is none lie `scale` away, else 1.
        population: The number of members, at least 4. By default 10n, from 20 to 100.
        strategy: "current-to-pbest", "rand/1" (more global, slower) or "best/1" (greedier).
        weight: F, from 0 to 2. By default each mutant draws its own from 0.5 to 1.
        crossover_rate: The chance that a coordinate comes from the mutant; one always does. Low
            rates suit objectives whose coordinates are independent.
        elites: For "current-to-pbest", the number of best members from which the elite is drawn. By
            default a fifth.

    Examples:
        >>> key, f = jax.random.key(0), js.functions.rastrigin
        >>> opt = js.DifferentialEvolution(strategy="rand/1", crossover_rate=0.2)
        >>> result = js.minimize(key, f, jnp.full(3, 3.0), opt, lower=-5, upper=5)
        >>> bool(result.value < 1e-3)
        True
    """

    sigma: Scalar | None = None
    population: int | None = static(None)
    strategy: str = static("current-to-pbest")
    weight: Scalar | None = None
    crossover_rate: Scalar = 0.9
    elites: int | None = static(None)

    asks_start = asks_estimate = True

    def check(self) -> None:
        checks.size("population", self.population, at_least=4)
        checks.one_of("strategy", self.strategy, ("current-to-pbest", "rand/1", "best/1"))
        checks.number("weight", self.weight, above=0, at_most=2)
        checks.number("crossover_rate", self.crossover_rate, at_least=0, at_most=1)
        checks.size("elites", self.elites)
        if self.elites is not None and self.strategy != "current-to-pbest":
            raise ValueError(
                f"elites={self.elites} has no effect with strategy={self.strategy!r}. "
                "Leave it out, or use 'current-to-pbest'."
            )

    def batch(self, n: int) -> int:
        return self.population or min(max(10 * n, 20), 100)

    def start(self, key: Array, x: Array, space: Space) -> Population:
        count = self.batch(space.n)
        if (self.elites or 0) > count:
            raise ValueError(f"elites must be at most the population, {count}, got {self.elites}.")
        return members.initialize(key, x, count, space, fill_box=self.first_step is None)

    def propose(self, key: Array, method: Population, space: Space) -> tuple[Array, None]:
        x, count = method.members, len(method.members)
        crossover_words, member_words = random_bits.draw_words(key, count, space.n, 5)
        a, b, c = three_others(member_words[:, :3])
        weight = 0.5 + random_bits.uniform(member_words[:, 3:4], space.dtype) / 2
        if self.weight is not None:
            weight = jnp.full_like(weight, self.weight)

        # Mutation.
        if self.strategy == "rand/1":
            base = row(x, c)
        elif self.strategy == "best/1":
            base = method.best[None]
        else:
            elite_rank = random_bits.integers(member_words[:, 2], self.elites or max(count // 5, 2))
            base = x + weight * (row(x, row(order(method.values), elite_rank)) - x)
        mutants = base + weight * (row(x, a) - row(x, b))

        # Binomial crossover.
        chance = random_bits.uniform(crossover_words, space.dtype)
        forced = lax.iota(jnp.int32, space.n)[None] == random_bits.integers(
            member_words[:, 4:], space.n
        )
        trials = jnp.where((chance < self.crossover_rate) | forced, mutants, x)
        return members.midpoint_repair(
            members.offspring_or_initial(trials, method, chance, space), x, space
        ), None

    def update(
        self, method: Population, draft: None, told: Evaluations, space: Space
    ) -> tuple[Population, Array]:
        return members.select_one_to_one(method, told.points, told.values, space)

    def reopen(self, key: Array, method: Population, move: Move, space: Space) -> Population:
        return members.reopen(key, members.best_first(method), self.batch(space.n), move, space)

    def inject(
        self, method: Population, draft: None, points: Array, count: int, space: Space
    ) -> None:
        return None

    def estimate(self, method: Population, space: Space) -> Array:
        return method.best

    def spread(self, method: Population, space: Space) -> Array:
        return members.diversity(method, space)


def three_others(words: Array) -> list[Array]:
    """For each member, three others that all differ, from a row of three random words."""
    count = len(words)
    # Each is drawn from one fewer than the last, and steps over those already taken.
    a, b, c = (random_bits.integers(words[:, k], count - 1 - k) for k in range(3))
    b = jnp.where(b >= a, b + 1, b)
    c = jnp.where(c >= jnp.minimum(a, b), c + 1, c)
    c = jnp.where(c >= jnp.maximum(a, b), c + 1, c)
    return [jnp.where(k >= lax.iota(jnp.int32, count), k + 1, k) for k in (a, b, c)]
