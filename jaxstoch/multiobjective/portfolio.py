"""The default for several objectives: one population, and four operators that compete."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import random_bits, sampling
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import Scalar, branch, select
from jaxstoch.core.ranking import order
from jaxstoch.core.status import first_of
from jaxstoch.multiobjective import models, survival, variation
from jaxstoch.multiobjective.individuals import Strategy
from jaxstoch.multiobjective.models import Models, Recent
from jaxstoch.multiobjective.survival import Members
from jaxstoch.pareto import dominance
from jaxstoch.problem.space import Space

MUTATION, BLEND, GENETIC, MODEL = _OPERATORS = range(4)
_FLOORS = (0.3, 0.05, 0.3, 0.03)
"""Added to each operator's share, so that one which has been failing can come back."""
_MEMORY = 200
"""The offspring over which the operators' successes are counted."""
_BATCH, _CAPACITY = 16, 64
_MATRICES_UP_TO = 40


class PortfolioState(NamedTuple):
    members: Members
    strategies: Strategy
    contributions: Array
    """What each member adds to the front; 0 if it is not in it."""
    steps: Array
    successes: Array
    """Of each operator, lately."""
    uses: Array
    recent: Recent | None


class Offspring(NamedTuple):
    parents: Array
    operators: Array
    z: Array
    wanted: Array
    """The points, before they are clipped."""


class FrontPortfolio(Optimizer[PortfolioState]):
    """What `Auto` is for several objectives.

    A steady-state MO-CMA-ES (Igel, Suttorp and Hansen 2007) whose population begins small, to reach
    the front soon, and grows to cover it (Loshchilov and Glasmachers 2016). An offspring comes from
    one of four operators, each as often as it has lately brought a point to the front:

    - the parent's own (1+1)-CMA-ES;
    - a blend with a neighbour, which fills gaps and follows the front;
    - the crossover and mutation of NSGA-II, for coordinates that are independent;
    - a Newton step on quadratic models, which makes the most of a small budget.
    """

    sigma: Scalar | None = None

    asks_start = asks_estimate = handles_constraints = handles_objectives = True

    @property
    def name(self) -> str:
        return "Auto"

    def batch(self, n: int) -> int:
        return _BATCH

    def default_budget(self, n: int) -> int:
        return min(10_000 + 2000 * n, 200_000)

    def start(self, key: Array, x: Array, space: Space) -> PortfolioState:
        points, ones = jnp.tile(x[None], (_CAPACITY, 1)), jnp.ones(len(_OPERATORS), space.dtype)
        first = Strategy.first(0.4 * space.step, full=space.n <= _MATRICES_UP_TO)
        return PortfolioState(
            Members.unevaluated(points, space),
            jax.vmap(lambda _: first)(points),
            jnp.zeros(_CAPACITY, space.dtype),
            jnp.int32(0),
            ones,
            5 * ones,
            Recent.empty(x, space) if space.n <= models.UP_TO else None,
        )

    def propose(self, key: Array, method: PortfolioState, space: Space) -> tuple[Array, Offspring]:
        n, x, (normal_key, words_key) = space.n, method.members.points, sampling.split(key)
        widths = n, n, 2 * _CAPACITY, 3 + space.objectives
        crossing, mutating, *words = random_bits.draw_words(words_key, _BATCH, *widths)
        mating, u = (random_bits.uniform(each, space.dtype) for each in words)
        z, along = jnp.split(sampling.normal(normal_key, (_BATCH, n + 1), space.dtype), [n], axis=1)
        places = _places(method)
        parents, near, far = _matched(method, places, mating)
        operators = _operators(method, u[:, 0], space)

        own = jax.tree.map(lambda a: a[parents], method.strategies)
        mutants = x[parents] + own.beyond + jax.vmap(Strategy.step)(own, z)
        blends = x[parents] + (1 + along) / 2 * (x[near] - x[parents])
        mates = x[jnp.where(u[:, 1] < 0.5, far, parents)]
        children = variation.simulated_binary(crossing, x[parents], mates, 15.0, space)
        children = variation.polynomial(
            mutating, children, variation.default_rate(space), 10.0, space
        )
        modelled = mutants
        if method.recent is not None:
            modelled = branch(
                jnp.any(operators == MODEL),
                lambda: _modelled(method, parents, places, u[:, 2:], space),
                lambda: mutants,
            )
        points = jax.lax.select_n(
            jnp.broadcast_to(operators[:, None], z.shape), mutants, blends, children, modelled
        )
        # A copy of the parent would waste its evaluation.
        is_new = jnp.any(points != x[parents], axis=1) & jnp.all(jnp.isfinite(points), axis=1)
        points = jnp.where(is_new[:, None], points, mutants)
        points = points.at[0].set(jnp.where(method.steps == 0, x[0], points[0]))
        return points, Offspring(parents, jnp.where(is_new, operators, MUTATION), z, points)

    def update(
        self, method: PortfolioState, draft: Offspring, told: Evaluations, space: Space
    ) -> tuple[PortfolioState, Array]:
        new = Members.of(told)
        everyone = survival.joined(method.members, new)
        alive, contributions = survival.by_contribution(everyone, _size(method.steps, space), space)
        stays, enters = jnp.split(alive & (everyone.missed < np.inf), [_CAPACITY])
        contributions, added = jnp.split(contributions, [_CAPACITY])
        successes = enters & (added > 0)
        strategies, inherited = _adapted(method, draft, successes, space)

        free = order(stays.astype(space.dtype))
        rows = jnp.where(enters, free[jnp.cumsum(enters, dtype=jnp.int32) - 1], _CAPACITY)
        members = method.members._replace(
            values=jnp.where(stays[:, None], method.members.values, np.inf),
            missed=jnp.where(stays, method.members.missed, np.inf),
        )
        members, strategies, contributions = jax.tree.map(
            lambda old, entering: old.at[rows].set(entering, mode="drop"),
            (members, strategies, jnp.where(stays, contributions, 0)),
            (new, inherited, added),
        )
        used = draft.operators[:, None] == np.array([_OPERATORS], np.int32)
        fading = 1 - _BATCH / _MEMORY
        return PortfolioState(
            members,
            strategies,
            contributions,
            jnp.minimum(method.steps + 1, 2**20),
            fading * method.successes + jnp.sum(used & successes[:, None], 0, space.dtype) + 1e-3,
            fading * method.uses + jnp.sum(used, 0, space.dtype) + 1e-2,
            method.recent and method.recent.add(new.points, new.values),
        ), first_of()

    def inject(
        self, method: PortfolioState, draft: Offspring, points: Array, count: int, space: Space
    ) -> Offspring:
        return draft._replace(operators=draft.operators.at[:count].set(-1), wanted=points)

    def estimate(self, method: PortfolioState, space: Space) -> Array:
        return method.members.balanced

    def spread(self, method: PortfolioState, space: Space) -> Array:
        return method.strategies.spread[jnp.argmax(method.contributions)]


def _size(steps: Array, space: Space) -> Array:
    """How many members survive. With two objectives, 4 and one more for each 30n evaluations."""
    k = space.objectives
    return jnp.minimum(2 * k + steps * _BATCH // max(30 * space.n // (k - 1), 1), _CAPACITY)


def _places(method: PortfolioState) -> Array:
    """The members' values, from 0 to 1 along the front."""
    members = method.members
    shares = dominance.normalized(members.values, method.contributions > 0)
    return jnp.where((members.missed < np.inf)[:, None], jnp.clip(shares, -1e6, 1e6), 0)


def _matched(method: PortfolioState, places: Array, u: Array) -> tuple[Array, Array, Array]:
    """Parents from the front, by their contributions; a neighbour of each; and any other member."""
    worth, alive = method.contributions, method.members.missed < np.inf
    first, second = jnp.split(-jnp.log(u), 2, axis=1)  # Of exponential clocks, the quickest wins.
    most = jnp.max(jnp.where(worth < np.inf, worth, 1e-30))
    rates = jnp.sqrt(jnp.minimum(worth, jnp.maximum(most, 1e-30)))
    parents = jnp.argmax(rates[None] / first, axis=1).astype(jnp.int32)
    others = alive[None] & (np.arange(_CAPACITY, dtype=np.int32)[None] != parents[:, None])
    squares = jnp.sum((places[parents][:, None] - places[None]) ** 2, axis=2)
    waits = jnp.where(others, second * jnp.where(worth > 0, 1, 20).astype(u.dtype)[None], np.inf)
    near = jnp.argmin(waits * (squares + 1e-12) ** 2, axis=1)
    far = jnp.argmin(jnp.where(others, second, np.inf), axis=1)
    return parents, near.astype(jnp.int32), far.astype(jnp.int32)


def _operators(method: PortfolioState, u: Array, space: Space) -> Array:
    """By probability matching. Mutation goes alone until there are points enough for a model."""
    rates = method.successes / method.uses
    shares = rates / jnp.sum(rates) + np.array(_FLOORS, space.dtype)
    ends = jnp.cumsum(shares if method.recent is not None else shares[:MODEL])
    chosen = jnp.sum(u[:, None] * ends[-1] > ends[None, :-1], axis=1, dtype=jnp.int32)
    is_ready = method.steps * _BATCH > min(2 * space.n + 2, models.ROWS)
    return jnp.where(is_ready & jnp.any(method.contributions > 0), chosen, MUTATION)


def _modelled(
    method: PortfolioState, parents: Array, places: Array, u: Array, space: Space
) -> Array:
    """For each parent, a step on a random sum that favours the objectives in which it is good."""
    recent, members = method.recent, method.members
    assert recent is not None
    fitted = Models.fit(recent, members.balanced, space)

    def extent(values: Array, rows: Array) -> Array:
        highest = jnp.max(values, axis=0, where=rows[:, None], initial=-np.inf)
        return highest - jnp.min(values, axis=0, where=rows[:, None], initial=np.inf)

    modelled = extent(recent.values, recent.usable)
    front = extent(members.values, method.contributions > 0)
    units = jnp.where(modelled > 0, modelled / jnp.maximum(front, 1e-4 * modelled), 0)
    weights = units[None] * jnp.exp(-3 * jnp.clip(places[parents], 0, 1)) * -jnp.log(u[:, 1:])
    return jax.vmap(fitted.descend)(members.points[parents], weights, jnp.exp(-4 * u[:, 0]) / 3)


def _adapted(
    method: PortfolioState, draft: Offspring, successes: Array, space: Space
) -> tuple[Strategy, Strategy]:
    """The strategies of the members, and of the offspring. Only a mutation teaches them."""
    parents, mutated = draft.parents, draft.operators == MUTATION
    # Until a value is finite, the search widens.
    successes |= method.members.missed[parents] == np.inf

    def adapt(
        parent: Array, mutated: Array, success: Array, z: Array, wanted: Array
    ) -> tuple[Strategy, Strategy]:
        own, x = jax.tree.map(lambda a: a[parent], (method.strategies, method.members.points))
        taught = own.with_outcome(success, x, space)
        copied = own._replace(
            beyond=jnp.where(wanted == x, own.beyond, own.past_bounds(wanted, space))
        )
        return taught, select(mutated, taught.inherited(z, wanted, space), copied)

    taught, inherited = jax.vmap(adapt)(parents, mutated, successes, draft.z, draft.wanted)
    # Of several mutations of one parent, the first counts.
    same = (parents[:, None] == parents[None]) & mutated[None] & np.tri(_BATCH, k=-1, dtype=bool)
    rows = jnp.where(mutated & ~jnp.any(same, axis=1), parents, _CAPACITY)
    own = method.strategies
    return own._replace(
        spread=own.spread.at[rows].set(taught.spread, mode="drop"),
        success_rate=own.success_rate.at[rows].set(taught.success_rate, mode="drop"),
    ), inherited
