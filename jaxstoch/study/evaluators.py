"""How a sweep from Python has its trials evaluated: in compiled batches, or by workers."""

import contextlib
import operator
import queue
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxstoch.core.pytree import PyTree
from jaxstoch.problem import executors, host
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
    error: str | None = None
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

    def work(self) -> Finished | None:
        """Until some trials end or there is progress to save."""
        assert self.problem.objective
        rows, x, keys, constraints = self.queue.pop(0)
        found = programs.evaluate(self.problem.mesh, self.problem.objective.at(x), x, keys)
        values, aux = jax.device_get(found)
        each = [jax.tree.map(operator.itemgetter(i), aux) for i in range(len(rows))]
        return Finished(rows, constraints, values, each)

    def has_finished(self) -> bool:
        """Whether `work` would return at once."""
        return False

    def idle(self) -> None:
        """If trials go on side by side, wait a moment for one to end. `work` needs one that has."""

    def cancel(self, abandon: bool) -> None:
        """Drop the trials that have not begun; if `abandon`, also those that are under way."""
        self.queue.clear()


class _Task(NamedTuple):
    rows: np.ndarray
    constraints: np.ndarray
    call: host.Call


class Calls(Evaluator):
    """Evaluates a host objective, one call after another."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        assert problem.objective
        self.objective = problem.objective.at(None)

    def start(self, batch: Batch) -> None:
        layout, first = self.problem.layout, 0
        words = jax.random.key_data(batch.keys) if self.objective.stochastic else None
        for call in host.calls_for(self.objective, numeric(layout, batch.x), words, layout):
            own = slice(first, first := first + (call.shape or (1,))[0])
            self._add(_Task(batch.rows[own], batch.constraints[own], call))

    def work(self) -> Finished:
        return self._answer(self.queue.pop(0), None)

    def _add(self, task: _Task) -> None:
        self.queue.append(task)

    def _answer(self, task: _Task, future: Future[Any] | None) -> Finished:
        answer = host.answer(self.objective, task.call, future, np.dtype(float))
        return Finished(task.rows, task.constraints, answer.values, answer.aux, answer.error)


class Workers(Calls):
    """Evaluates a host objective on its executor."""

    side_by_side = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.tasks: dict[Future[Any], tuple[_Task, Any]] = {}
        """Each with the future that the executor gave, which may be of its own kind."""
        self.under_way = 0
        # `concurrent.futures.wait` does not wake for a future that a shutdown cancels.
        self.signals: queue.SimpleQueue[Any] = queue.SimpleQueue()

    @property
    def busy(self) -> bool:
        return bool(self.tasks)

    @property
    def room(self) -> int:
        free = self.problem.parallel - self.under_way
        # One at a time, so that no worker waits while the points of others are chosen.
        return free if self.objective.batched else min(free, 1)

    def has_finished(self) -> bool:
        return any(future.done() for future in self.tasks)

    def idle(self) -> None:
        with contextlib.suppress(queue.Empty):
            self.signals.get(timeout=0 if self.has_finished() else 0.1)

    def work(self) -> Finished:
        future = next(future for future in self.tasks if future.done())
        return self._answer(self._take(future)[0], future)

    def cancel(self, abandon: bool) -> None:
        # Some executors never say that a call is running, and would cancel one that is.
        if not abandon and not any(future.running() for future in self.tasks):
            return
        for future in [future for future in self.tasks if not future.done()]:
            if abandon:
                executors.cancel(self._take(future)[1])
            elif future.cancel():
                self._take(future)

    def _add(self, task: _Task) -> None:
        given = host.submit(self.objective, task.call)
        future = executors.as_standard(given)
        future.add_done_callback(self.signals.put)
        self.tasks[future] = task, given
        self.under_way += len(task.rows)

    def _take(self, future: Future[Any]) -> tuple[_Task, Any]:
        task, given = self.tasks.pop(future)
        self.under_way -= len(task.rows)
        return task, given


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

    def work(self) -> Finished | None:
        race = self.problem.halving
        assert race and self.bracket
        batch, bracket = self.bracket
        if race.is_at_last_rung(bracket):
            bracket = race.promote(bracket, batch.keys)
        else:
            bracket = race.climb(bracket)
        self.bracket = batch, bracket
        if not race.is_at_last_rung(bracket) or race.lacks_winner(bracket):
            return None
        found = halving.last_values(bracket.values, bracket.rounds, np.array(race.rungs, np.int32))
        (values, lessons), carry, self.bracket = (
            jax.device_get(found),
            halving.winners_carry(bracket),
            None,
        )
        aux = [None] * len(values)
        return Finished(
            batch.rows,
            batch.constraints,
            values,
            aux,
            None,
            np.asarray(bracket.rounds),
            lessons,
            carry,
        )

    def cancel(self, abandon: bool) -> None:
        self.abandoned = abandon


def evaluator_for(problem: Problem) -> Evaluator:
    if problem.halving:
        return Trainer(problem)
    if not problem.given.host:
        return Evaluator(problem)
    return Calls(problem) if problem.given.executor is None else Workers(problem)
