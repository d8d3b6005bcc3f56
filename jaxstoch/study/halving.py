"""Successive halving of one bracket of trials. It runs from Python and under a trace alike."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxstoch.core.evaluations import infeasibility
from jaxstoch.core.pytree import PyTree, is_traced
from jaxstoch.study import programs
from jaxstoch.study.programs import Programs
from jaxstoch.study.training import TracedTraining, Training


class Bracket(NamedTuple):
    """Trials that compete with each other."""

    x: Array
    violations: Array
    """Zero if there are no constraints; inf for a row that only pads the bracket."""
    values: Array
    """A column for each rung that was reached."""
    rounds: Array
    alive: Array
    """The indices of the trials that are still in the race."""
    carries: list[PyTree]
    """Theirs, as one stack for each batch."""


def bracket_size(f: Training, parallel: int) -> int:
    """The trials of a bracket: whole batches, and enough for one to be left at the end."""
    return -(-(f.factor ** (len(f.rungs) - 1)) // parallel) * parallel


class Halving:
    """Takes brackets through their rungs."""

    def __init__(
        self, f: Training, traced: Programs[TracedTraining], parallel: int, mesh: Mesh | None
    ) -> None:
        self.rungs, self.factor, self.size = f.rungs, f.factor, bracket_size(f, parallel)
        self.training, self.traced, self.parallel, self.mesh = f, traced, parallel, mesh

    def open(self, x: Any, keys: Array, violations: Any) -> Bracket:
        groups = self.traced.groups(len(x), self.parallel)
        carries = [programs.begin(self.mesh, self.traced.at(x[g]), x[g], keys[g]) for g in groups]
        values, alive = np.zeros((len(x), 0), x.dtype), np.arange(len(x), dtype=np.int32)
        return Bracket(x, violations, values, 0 * alive, alive, carries)  # type: ignore[arg-type]

    def is_at_last_rung(self, bracket: Bracket) -> bool:
        return bracket.values.shape[1] == len(self.rungs)

    def climb(self, bracket: Bracket) -> Bracket:
        """Train the living to the next rung, and keep the better ones; at the last, the best."""
        rung = bracket.values.shape[1]
        rounds = np.int32(self.rungs[rung] - (self.rungs[rung - 1] if rung else 0))
        x = bracket.x[bracket.alive]
        sizes = [len(jax.tree.leaves(stack)[0]) for stack in bracket.carries]
        ends = itertools.pairwise(itertools.accumulate(sizes, initial=0))
        trained = [
            programs.train(self.mesh, self.traced.at(x[a:b]), x[a:b], stack, rounds)
            for (a, b), stack in zip(ends, bracket.carries, strict=True)
        ]
        carries, values = zip(*trained, strict=True)
        kept = 1 if rung == len(self.rungs) - 1 else -(-len(x) // self.factor)
        ranked = _rank(bracket._replace(carries=[]), values, rounds, kept)
        bracket, order = ranked if is_traced(ranked) else jax.device_get(ranked)
        if self.traced.leaves:
            return bracket._replace(carries=[carries[i] for i in order])
        return bracket._replace(carries=_pack(carries, order, self.parallel))

    def lacks_winner(self, bracket: Bracket) -> Array:
        """Whether every trial that had all rounds has failed, and a stopped one is left to try."""
        return self._runner_up(bracket)[1]

    def promote(self, bracket: Bracket, keys: Array) -> Bracket:
        """Give every round to the best stopped trial. It begins again, as its carry was dropped."""
        alive, rounds = self._runner_up(bracket)[0], np.int32(self.rungs[-1])
        x = jnp.asarray(bracket.x)[alive]
        carry = programs.begin(self.mesh, self.traced.at(x), x, keys[alive])
        carry, value = programs.train(self.mesh, self.traced.at(x), x, carry, rounds)
        return bracket._replace(
            values=jnp.asarray(bracket.values).at[alive, -1].set(value),
            rounds=jnp.asarray(bracket.rounds).at[alive].set(rounds),
            alive=alive,
            carries=[carry],
        )

    def _runner_up(self, bracket: Bracket) -> tuple[Array, Array]:
        return _runner_up(bracket._replace(carries=[]), np.array(self.rungs, np.int32))


@jax.jit
def _runner_up(bracket: Bracket, rungs: Array) -> tuple[Array, Array]:
    """The best stopped trial, as a batch of one, and whether it is needed."""
    last = _last(bracket.values, bracket.rounds, rungs)
    missed, finished = infeasibility(last, bracket.violations), bracket.rounds == rungs[-1]
    missed = jnp.where(finished, np.inf, missed)
    best = jnp.lexsort((last, -bracket.rounds, missed))[:1].astype(jnp.int32)
    return best, (missed[best[0]] < np.inf) & ~jnp.any(finished & (last < np.inf))


def _last(values: Array, rounds: Array, rungs: Array) -> Array:
    return jnp.sum(jnp.where(rounds[:, None] == rungs[None], values, 0), axis=1)


def _rank_pure(bracket: Bracket, found: Any, rounds: Array, kept: int) -> tuple[Bracket, Array]:
    values, alive = jnp.concatenate(found), bracket.alive
    ranked = jnp.where(jnp.isnan(values), np.inf, values)
    order = jnp.lexsort((ranked, infeasibility(ranked, bracket.violations[alive])))[:kept]
    column = jnp.full(len(bracket.x), np.nan, values.dtype).at[alive].set(values)
    return bracket._replace(
        values=jnp.concatenate([bracket.values, column[:, None]], axis=1),
        rounds=bracket.rounds.at[alive].add(rounds),
        alive=alive[order],
    ), order


def _pack_pure(carries: Any, order: Array, size: int) -> list[PyTree]:
    whole = jax.tree.map(lambda *stacks: jnp.concatenate(stacks), *carries)
    batches = (order[first : first + size] for first in range(0, len(order), size))
    return [jax.tree.map(lambda a, rows=rows: a[rows], whole) for rows in batches]


_rank = jax.jit(_rank_pure, static_argnums=3)
_pack = jax.jit(_pack_pure, static_argnums=2)


@jax.jit
def winners_carry(bracket: Bracket) -> PyTree:
    """The last carry of the best trial of a bracket that is over."""
    return jax.tree.map(lambda a: a[0], bracket.carries[0])


@jax.jit
def last_values(values: Array, rounds: Array, rungs: Array) -> tuple[Array, Array]:
    """Each trial's last value, and a guess at its value after all rounds.

    A trial that was stopped is taken to improve as those that went on did: by their mean factor,
    or by their mean difference if a value changed its sign.
    """
    last = guesses = _last(values, rounds, rungs)
    for rung in reversed(range(len(rungs) - 1)):
        early = values[:, rung]
        went_on = (rounds > rungs[rung]) & jnp.isfinite(guesses - early)
        factor = jnp.exp(jnp.mean(jnp.log(guesses / early), where=went_on))
        shift = jnp.where(jnp.any(went_on), jnp.mean(guesses - early, where=went_on), 0)
        guess = jnp.where((factor > 0) & (factor < np.inf), last * factor, last + shift)
        guesses = jnp.where(rounds == rungs[rung], guess, guesses)
    return last, guesses
