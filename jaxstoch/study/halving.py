"""Successive halving of one bracket of trials. It runs under a trace, and `in_numpy`."""

import functools
import itertools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxstoch.core.arrays import AnyArray, compiled, is_numpy, put, xp
from jaxstoch.core.evaluations import infeasibility
from jaxstoch.core.pytree import PyTree
from jaxstoch.pareto import dominance
from jaxstoch.problem import models
from jaxstoch.problem.senses import signed, value_shape
from jaxstoch.study import programs
from jaxstoch.study.metric_limits import excesses
from jaxstoch.study.programs import Programs
from jaxstoch.study.training import TracedTraining, Training


class Bracket(NamedTuple):
    """Trials that compete with each other."""

    x: AnyArray
    violations: AnyArray
    """Zero if there are no constraints; inf for a row that only pads the bracket."""
    values: AnyArray
    """A column for each rung that was reached, and any axis of objectives. Lower is better."""
    rounds: AnyArray
    alive: AnyArray
    """The indices of the trials that are still in the race."""
    carries: list[PyTree]
    """The carries of the trials that are `alive`, as one stack for each batch."""
    curves: AnyArray
    aux: PyTree
    """The latest of each trial: stacked under a trace, else in a list, as forms may differ."""


def bracket_size(f: Training, parallel: int) -> int:
    """The trials of a bracket: whole batches, and enough for one to be left at the end."""
    return -(-(f.factor ** (len(f.rungs) - 1)) // parallel) * parallel


class Halving:
    """Takes brackets through their rungs."""

    def __init__(
        self,
        f: Training,
        traced: Programs[TracedTraining],
        parallel: int,
        mesh: Mesh | None,
        limits: dict[str, Any],
    ) -> None:
        self.limits, self.shape = limits, value_shape(f.objectives)
        self.rungs, self.factor, self.size = f.rungs, f.factor, bracket_size(f, parallel)
        self.training, self.traced, self.parallel, self.mesh = f, traced, parallel, mesh

    def open(self, x: Any, keys: AnyArray, violations: Any) -> Bracket:
        groups = self.traced.groups(len(x), self.parallel)
        with compiled():
            carries = [
                programs.begin(self.mesh, self.traced.at(x[g]), x[g], keys[g]) for g in groups
            ]
        values = xp.zeros((len(x), 0, *self.shape), x.dtype)
        alive = xp.arange(len(x), dtype=np.int32)
        curves = xp.full((len(x), self.traced.at(x).length, *self.shape), np.nan, x.dtype)
        return Bracket(x, violations, values, 0 * alive, alive, carries, curves, None)

    def is_at_last_rung(self, bracket: Bracket) -> bool:
        return bracket.values.shape[1] == len(self.rungs)

    def climb(self, bracket: Bracket) -> Bracket:
        """Train the living to the next rung, and keep the better ones; at the last, the best."""
        rung = bracket.values.shape[1]
        blank = xp.full((len(bracket.x), 1, *self.shape), np.nan, bracket.values.dtype)
        values = xp.concatenate([bracket.values, blank], axis=1)
        bracket, excess = self._train(bracket._replace(values=values), (0, *self.rungs)[rung])
        ranked = _merits(bracket.values[bracket.alive, rung])
        missed = infeasibility(ranked, xp.maximum(bracket.violations[bracket.alive], excess))
        kept = 1 if rung == len(self.rungs) - 1 else -(-len(ranked) // self.factor)
        order = xp.lexsort((ranked, missed))[:kept].astype(np.int32)
        if self.traced.leaves:
            carries = [bracket.carries[i] for i in order]
        else:
            carries = _pack(bracket.carries, order, self.parallel)
        return bracket._replace(alive=bracket.alive[order], carries=carries)

    def lacks_winner(self, bracket: Bracket) -> AnyArray:
        """Whether every trial that had all rounds has failed, and a stopped one is left to try."""
        return self._runner_up(bracket)[1]

    def promote(self, bracket: Bracket, keys: AnyArray) -> Bracket:
        """Give every round to the best stopped trial. It begins again, as its carry was dropped."""
        alive = self._runner_up(bracket)[0]
        x = bracket.x[alive]
        with compiled():
            carry = programs.begin(self.mesh, self.traced.at(x), x, keys[alive])
        return self._train(bracket._replace(alive=alive, carries=[carry]), 0)[0]

    def retrained(self, x: AnyArray, keys: AnyArray) -> PyTree:
        """The last carry of a trial, given as a batch of one, by training it from the start."""
        f, rounds = self.traced.at(x), np.array([0, self.rungs[-1]], np.int32)
        first = programs.begin(self.mesh, f, x, keys)
        return first_of_stack(programs.train(self.mesh, f, x, first, rounds).carries)

    def _train(self, bracket: Bracket, done: int) -> tuple[Bracket, AnyArray]:
        """Take the living from `done` rounds to the rung of the last column of the values.

        Also returns by how much they are then above the limits.
        """
        x, alive, rung = bracket.x[bracket.alive], bracket.alive, bracket.values.shape[1] - 1
        rounds = np.array([done, self.rungs[rung]], np.int32)
        sizes = [len(jax.tree.leaves(stack)[0]) for stack in bracket.carries]
        ends = itertools.pairwise(itertools.accumulate(sizes, initial=0))
        with compiled():
            trained = [
                programs.train(self.mesh, self.traced.at(x[a:b]), x[a:b], stack, rounds)
                for (a, b), stack in zip(ends, bracket.carries, strict=True)
            ]
        found = [each[1:] for each in trained]
        values, metrics, curves = zip(
            *(jax.device_get(found) if is_numpy() else found), strict=True
        )
        excess = [
            excesses(self.limits, *pair)
            for pair in zip(metrics, ((n,) for n in sizes), strict=True)
        ]
        excess = xp.concatenate(excess).astype(x.dtype)
        now = np.indices(bracket.curves.shape, sparse=True)[1] >= done
        bracket = bracket._replace(
            values=put(
                bracket.values,
                (alive, rung),
                signed(xp.concatenate(values), self.training.maximize),
            ),
            rounds=put(bracket.rounds, alive, rounds[1]),
            carries=[each.carries for each in trained],
            curves=put(
                bracket.curves, alive, xp.where(now, xp.concatenate(curves), bracket.curves[alive])
            ),
            aux=_updated_aux(bracket, metrics, sizes),
        )
        return bracket, xp.max(xp.where(xp.isnan(excess), np.inf, excess), axis=1, initial=0)

    def _runner_up(self, bracket: Bracket) -> tuple[AnyArray, AnyArray]:
        """The best stopped trial, as a batch of one, and whether it is needed."""
        last = _merits(last_values(bracket, np.array(self.rungs, np.int32)))
        missed, finished = infeasibility(last, bracket.violations), bracket.rounds == self.rungs[-1]
        missed = xp.where(finished, np.inf, missed)
        best = xp.lexsort((last, -bracket.rounds, missed))[:1].astype(np.int32)
        return best, (missed[best[0]] < np.inf) & ~xp.any(finished & (last < np.inf))


def _merits(values: AnyArray) -> AnyArray:
    """Lower is better, and inf a failure. With several objectives, how many dominate each."""
    if values.ndim == 1:
        return xp.where(xp.isnan(values), np.inf, values)
    failed = dominance.shortfall(values, None)
    values = xp.where(failed[:, None] == 0, values, np.nan)
    return failed + dominance.dominators(values, values).astype(values.dtype)


def _updated_aux(bracket: Bracket, metrics: tuple[PyTree, ...], sizes: list[int]) -> PyTree:
    """The `aux` of a bracket, with that of the living from a stack for each batch."""
    if not is_numpy():
        whole = jax.tree.map(lambda *stacks: jnp.concatenate(stacks), *metrics)
        if bracket.aux is None:
            return whole
        return jax.tree.map(lambda old, new: old.at[bracket.alive].set(new), bracket.aux, whole)
    aux = list(bracket.aux or [None] * len(bracket.x))
    rows = ((stack, i) for stack, size in zip(metrics, sizes, strict=True) for i in range(size))
    for trial, (stack, i) in zip(bracket.alive, rows, strict=True):
        aux[trial] = models.for_numpy(jax.tree.map(operator.itemgetter(i), stack))
    return aux


@functools.partial(jax.jit, static_argnums=2)
def _pack(carries: Any, order: AnyArray, size: int) -> list[PyTree]:
    whole = jax.tree.map(lambda *stacks: jnp.concatenate(stacks), *carries)
    batches = (order[first : first + size] for first in range(0, len(order), size))
    return [jax.tree.map(lambda a, rows=rows: a[rows], whole) for rows in batches]


@jax.jit
def first_of_stack(carries: PyTree) -> PyTree:
    return jax.tree.map(lambda a: a[0], carries)


def last_values(bracket: Bracket, rungs: Any) -> AnyArray:
    """Each trial's last value."""
    return xp.sum(xp.where(is_last(bracket, rungs), bracket.values, 0), axis=1)


def is_last(bracket: Bracket, rungs: Any) -> AnyArray:
    """A mask over `values` that picks each trial's last."""
    found = bracket.rounds[:, None] == rungs[None]
    return found if bracket.values.ndim == 2 else found[..., None]
