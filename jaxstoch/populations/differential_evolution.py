"""Differential evolution."""

import jax.numpy as jnp
from jax import Array, lax

from jaxstoch.core import checks
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.problem.space import Space
from jaxstoch.core.pytree import static
from jaxstoch.core.ranking import order
from jaxstoch.populations import dice, members
from jaxstoch.populations.members import Census, row


class DifferentialEvolution(Optimizer):
    """Each member x competes with a cross of itself and a mutant, made from other members a, b, c.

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
        elites: For "current-to-pbest", how many of the best members lead. By default a fifth.
    """

    sigma: float | None = None
    population: int | None = static(None)
    strategy: str = static("current-to-pbest")
    weight: float | None = None
    crossover_rate: float = 0.9
    elites: int | None = static(None)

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

    def start(self, key: Array, x: Array, space: Space) -> Census:
        count = self.batch(space.n)
        if (self.elites or 0) > count:
            raise ValueError(f"elites must be at most the population, {count}, got {self.elites}.")
        return members.populate(key, x, count, space, fill_box=self.first_step is None)

    def propose(self, key: Array, method: Census, space: Space) -> tuple[Array, None]:
        x, count = method.members, len(method.members)
        genes, picks = dice.roll(key, count, space.n, 5)
        a, b, c = three_others(picks[:, :3])
        weight = 0.5 + dice.unit(picks[:, 3:4], space.dtype) / 2
        if self.weight is not None:
            weight = jnp.full_like(weight, self.weight)

        # Mutation.
        if self.strategy == "rand/1":
            base = row(x, c)
        elif self.strategy == "best/1":
            base = method.best[None]
        else:
            place = dice.below(picks[:, 2], self.elites or max(count // 5, 2))
            base = x + weight * (row(x, row(order(method.values), place)) - x)
        mutants = base + weight * (row(x, a) - row(x, b))

        # Binomial crossover.
        chance = dice.unit(genes, space.dtype)
        certain = lax.iota(jnp.int32, space.n)[None] == dice.below(picks[:, 4:], space.n)
        trials = jnp.where((chance < self.crossover_rate) | certain, mutants, x)
        return members.bounce(members.or_scattered(trials, method, chance, space), x, space), None

    def update(
        self, method: Census, draft: None, told: Evaluations, space: Space
    ) -> tuple[Census, Array]:
        return members.keep_better(method, told.points, told.values, space)

    def estimate(self, method: Census, space: Space) -> Array:
        return method.best

    def spread(self, method: Census, space: Space) -> Array:
        return members.scatter(method, space)

    @property
    def asks_start(self) -> bool:
        return True

    @property
    def asks_estimate(self) -> bool:
        return True


def three_others(words: Array) -> list[Array]:
    """For each member, three others that all differ, from a row of three random words."""
    count = len(words)
    # Each is drawn from one fewer than the last, and steps over those already taken.
    a, b, c = (dice.below(words[:, k], count - 1 - k) for k in range(3))
    b = jnp.where(b >= a, b + 1, b)
    c = jnp.where(c >= jnp.minimum(a, b), c + 1, c)
    c = jnp.where(c >= jnp.maximum(a, b), c + 1, c)
    return [jnp.where(k >= lax.iota(jnp.int32, count), k + 1, k) for k in (a, b, c)]
