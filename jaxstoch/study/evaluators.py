"""How a sweep from Python has its trials evaluated: in compiled batches, or by workers."""

import concurrent.futures
import operator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxstoch.core.pytree import PyTree
from jaxstoch.problem import host
from jaxstoch.problem.objective import host_parts
from jaxstoch.study import halving, programs
from jaxstoch.study.halving import Bracket
from jaxstoch.study.problem import Problem, numeric
from jaxstoch.study.table import violations_of


class Batch(NamedTuple):
    """Trials that begin together."""

    rows: np.ndarray
    x: np.ndarray
    keys: Array
    constraints: np.ndarray


class Finished(NamedTuple):
    """Trials that ended together."""

    rows: np.ndarray
    constraints: np.ndarray
    values: np.ndarray
    aux: list[PyTree]
    error: Exception | None = None
    rounds: Any = None
    lessons: np.ndarray | None = None
    carry: PyTree = None
    """That of the best of them, for a `Training`."""


class Evaluator:
    """Evaluates a traced objective, in one batch unless it has static choices."""

    side_by_side = False
    """Whether trials go on while the driver does other work."""
    bracket: tuple[Batch, Bracket] | None = None
    """Trials that are part done, which a checkpoint must hold."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.queue: list[Any] = []

    @property
    def busy(self) -> bool:
        return bool(self.queue)

    @property
    def room(self) -> int:
        """How many trials the next `start` may have."""
        return 0 if self.busy else self.problem.batch

    def start(self, batch: Batch) -> None:
        assert self.problem.objective
        groups = self.problem.objective.groups(len(batch.x), self.problem.parallel)
        self.queue += (
            [jax.tree.map(operator.itemgetter(rows), batch) for rows in groups]
            if len(groups) > 1
            else [batch]
        )

    def wait(self) -> Finished | None:
        """Work, or wait, until some trials end or there is progress to save."""
        assert self.problem.objective
        rows, x, keys, constraints = self.queue.pop(0)
        found = programs.evaluate(self.problem.mesh, self.problem.objective.at(x), x, keys)
        values, aux = jax.device_get(found)
        each = [jax.tree.map(operator.itemgetter(i), aux) for i in range(len(rows))]
        return Finished(rows, constraints, values, each)

    def has_finished(self) -> bool:
        """Whether `wait` would return at once."""
        return False

    def cancel(self, abandon: bool) -> None:
        """Drop the trials that have not begun; if `abandon`, also those that are under way."""
        self.queue.clear()


class Workers(Evaluator):
    """Evaluates a host objective: on its executor, or else one call after another."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        assert problem.objective
        self.objective = problem.objective.at(None)
        self.fn, self.executor = host_parts(self.objective)
        self.side_by_side = self.executor is not None

    @property
    def room(self) -> int:
        if not self.side_by_side:
            return super().room
        free = self.problem.parallel - sum(len(task[0]) for task in self.queue)
        # One at a time, so that no worker waits while the points of others are chosen.
        return free if self.objective.batched else min(free, 1)

    def start(self, batch: Batch) -> None:
        layout, first = self.problem.layout, 0
        words = jax.random.key_data(batch.keys) if self.objective.stochastic else None
        for call in host.calls_for(self.objective, numeric(layout, batch.x), words, layout):
            own = slice(first, first := first + (call.shape or (1,))[0])
            future = self.executor.submit(self.fn, *call.arguments) if self.side_by_side else None
            self.queue.append((batch.rows[own], batch.constraints[own], call, future))

    def wait(self) -> Finished:
        index = 0
        if self.side_by_side:
            futures = [task[-1] for task in self.queue]
            ended = concurrent.futures.wait(futures, return_when="FIRST_COMPLETED").done
            index = min(map(futures.index, ended))
        rows, constraints, call, future = self.queue.pop(index)
        answer = host.answer(self.objective, call, future, np.dtype(float))
        return Finished(rows, constraints, answer.values, answer.aux, answer.error)

    def has_finished(self) -> bool:
        return self.side_by_side and any(task[-1].done() for task in self.queue)

    def cancel(self, abandon: bool) -> None:
        begun = [task for task in self.queue if self.side_by_side and not task[-1].cancel()]
        self.queue = [task for task in begun if task[-1].done() or not abandon]


class Trainer(Evaluator):
    """Takes the trials of a `Training` through one bracket at a time."""

    abandoned = False

    @property
    def busy(self) -> bool:
        return self.bracket is not None and not self.abandoned

    def start(self, batch: Batch) -> None:
        assert self.problem.halving
        missed = violations_of(batch.constraints)  # type: ignore[arg-type]
        missed = np.zeros_like(batch.x[:, 0]) if missed is None else np.asarray(missed)  # type: ignore[assignment]
        self.bracket = batch, self.problem.halving.open(batch.x, batch.keys, missed)

    def wait(self) -> Finished | None:
        race = self.problem.halving
        assert race and self.bracket
        batch, bracket = self.bracket[0], race.climb(self.bracket[1])
        self.bracket = batch, bracket
        if not race.is_over(bracket):
            return None
        found = halving.last_values(bracket.values, bracket.rounds, np.array(race.rungs, np.int32))
        (values, lessons), carry, self.bracket = (
            jax.device_get(found),
            halving.winners_carry(bracket),
            None,
        )
        aux = [None] * len(values)
        return Finished(
            batch.rows, batch.constraints, values, aux, None, bracket.rounds, lessons, carry
        )

    def cancel(self, abandon: bool) -> None:
        self.abandoned = abandon


def evaluator_for(problem: Problem) -> Evaluator:
    if problem.halving:
        return Trainer(problem)
    return Workers(problem) if problem.given.host else Evaluator(problem)
