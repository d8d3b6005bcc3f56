"""The multi-objective covariance matrix adaptation evolution strategy."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import checks, sampling
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import Scalar, static
from jaxstoch.core.ranking import order
from jaxstoch.core.status import first_of
from jaxstoch.core.warm_starts import Move
from jaxstoch.multiobjective import survival
from jaxstoch.multiobjective.individuals import Strategy
from jaxstoch.multiobjective.survival import Members
from jaxstoch.problem.space import Space


class MOCMAESState(NamedTuple):
    members: Members
    strategies: Strategy
    is_evaluated: Array


class MOCMAES(Optimizer[MOCMAESState]):
    """A population of (1+1)-CMA-ES, each of which learns a covariance of its own.

    From Igel, Hansen and Roth 2007, "Covariance matrix adaptation for multi-objective
    optimization". Each member has one offspring in a step, which is a success if it survives (Voß,
    Hansen and Igel 2010). Whole fronts survive, and of the last those that add most hypervolume;
    beyond two objectives, those that stand out farthest. It suits objectives whose parameters
    depend on each other, and never claims convergence.

    Args:
        sigma: The initial step size, in parameter units times `scale`. By default it follows the
            bounds, `scale` or the start, and the first members fill the box.
        population: The number of members (μ); 20 by default. Fewer reach the front sooner, and
            more cover it better.

    Examples:
        >>> f = js.Objective(lambda x: (jnp.sum(x**2), jnp.sum((x - 1) ** 2)), objectives=2)
        >>> result = js.minimize(jax.random.key(0), f, jnp.zeros(3), js.MOCMAES(), max_evals=5000)
        >>> np.allclose(result.params, 0.5, atol=0.1)
        True
    """

    sigma: Scalar | None = None
    population: int | None = static(None)

    asks_start = asks_estimate = handles_constraints = handles_objectives = True
    default_objectives = 2

    def check(self) -> None:
        checks.size("population", self.population, at_least=2)

    def batch(self, n: int) -> int:
        return self.population or 20

    def default_budget(self, n: int) -> int:
        return self.batch(n) * min(1000 + 30 * n * n, 50_000)

    def start(self, key: Array, x: Array, space: Space) -> MOCMAESState:
        count = self.batch(space.n)
        instead = "NSGA2" if space.objectives > 1 else "SepCMAES"
        checks.fits_in_memory(self.name, space.n, space.dtype, instead=instead, matrices=6 * count)
        points = survival.first_points(key, x, count, space, fill_box=self.sigma is None)
        strategies = jax.vmap(lambda _: Strategy.first(space.step, full=True))(points)
        return MOCMAESState(Members.unevaluated(points, space), strategies, jnp.bool_(False))

    def propose(self, key: Array, method: MOCMAESState, space: Space) -> tuple[Array, Array]:
        z = sampling.normal(key, method.members.points.shape, space.dtype)
        z = jnp.where(method.is_evaluated, z, 0)
        return _offspring(method, z), z

    def update(
        self, method: MOCMAESState, draft: Array, told: Evaluations, space: Space
    ) -> tuple[MOCMAESState, Array]:
        count, parents = len(draft), method.strategies
        everyone = survival.joined(Members.of(told), method.members)
        alive = survival.by_contribution(everyone, count, space)[0]
        successes = alive[:count] & method.is_evaluated & (everyone.missed[:count] < np.inf)
        # On a plateau every offspring survives, and the step would grow without end.
        successes &= jnp.any(everyone.values[:count] != method.members.values, axis=1) | (
            everyone.missed[:count] != method.members.missed
        )

        def adapt(
            own: Strategy, success: Array, x: Array, z: Array, wanted: Array
        ) -> tuple[Strategy, Strategy]:
            own = own.with_outcome(success, x, space)
            return own.inherited(z, wanted, space), own

        given = parents, successes, told.points, draft, _offspring(method, draft)
        strategies = jax.tree.map(lambda *a: jnp.concatenate(a), *jax.vmap(adapt)(*given))
        survivors = order((~alive).astype(space.dtype))[:count]
        members, strategies = jax.tree.map(lambda a: a[survivors], (everyone, strategies))
        return MOCMAESState(members, strategies, jnp.bool_(True)), first_of()

    def reopen(self, key: Array, method: MOCMAESState, move: Move, space: Space) -> MOCMAESState:
        points = survival.moved_points(key, method.members, move, space)
        return self.start(key, points[0], space)._replace(
            members=Members.unevaluated(points, space)
        )

    def inject(
        self, method: MOCMAESState, draft: Array, points: Array, count: int, space: Space
    ) -> Array:
        return draft.at[:count].set(0)

    def estimate(self, method: MOCMAESState, space: Space) -> Array:
        return method.members.balanced

    def spread(self, method: MOCMAESState, space: Space) -> Array:
        return jnp.exp(jnp.mean(jnp.log(method.strategies.spread), axis=0))


def _offspring(method: MOCMAESState, z: Array) -> Array:
    own = method.strategies
    return method.members.points + own.beyond + jax.vmap(Strategy.step)(own, z)
