"""How a sweep from Python has its trials evaluated: in compiled batches, or by workers."""

import contextlib
import functools
import operator
import queue
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxstoch.core.pytree import PyTree
from jaxstoch.problem import executors, host, models
from jaxstoch.problem.objective import host_parts
from jaxstoch.study import programs
from jaxstoch.study.problem import Problem, numeric
from jaxstoch.study.scheduler import Scheduler
from jaxstoch.study.store.events import Ending


class Batch(NamedTuple):
    """Trials that begin together."""

    numbers: np.ndarray
    x: np.ndarray
    inequalities: np.ndarray

    def part(self, rows: slice) -> "Batch":
        return Batch(*(column[rows] for column in self))

    def endings(self, values: Any, aux: list[PyTree], **shared: Any) -> list[Ending]:
        rows = zip(
            self.numbers.tolist(), values.tolist(), aux, self.inequalities.tolist(), strict=True
        )
        return [
            Ending(n, value, models.kept(own), g or None, **shared) for n, value, own, g in rows
        ]


class Evaluator:
    """Evaluates a traced objective, in one batch unless it has static choices."""

    side_by_side = False
    """Whether trials go on while the loop does other work."""

    def __init__(self, problem: Problem, scheduler: Scheduler) -> None:
        self.problem, self.scheduler = problem, scheduler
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
        self.queue += map(
            batch.part, self.problem.objective.groups(len(batch.x), self.problem.parallel)
        )

    def work(self) -> list[Ending]:
        """Evaluate until some trials end or reach a rung, and return those that ended."""
        assert self.problem.objective
        batch = self.queue.pop(0)
        f = self.problem.objective.at(batch.x)
        keys = self.scheduler.keys(batch.numbers) if f.stochastic else None
        values, aux = jax.device_get(programs.evaluate(self.problem.mesh, f, batch.x, keys))
        return batch.endings(
            values, [jax.tree.map(operator.itemgetter(i), aux) for i in range(len(values))]
        )

    def has_finished(self) -> bool:
        """Whether `work` would return at once."""
        return False

    def idle(self) -> None:
        """If trials go on side by side, wait a moment for one to end. `work` needs one that has."""

    def cancel(self, abandon: bool) -> None:
        """Drop the trials that have not begun; if `abandon`, also those that are under way."""
        self.queue.clear()

    def recorded(self) -> None:
        """Called once what `work` returned is in the study."""

    def aux_form(self, x: np.ndarray) -> PyTree:
        """For a traced objective, the shapes and dtypes of the `aux` of a batch at these points."""
        assert self.problem.objective
        keys = self.scheduler.keys([0] * len(x))
        return programs.evaluate.eval_shape(None, self.problem.objective.at(x), x, keys)[1]

    def carry_of(self, number: int) -> PyTree:
        """The last carry of a finished trial."""
        return None


class _Task(NamedTuple):
    batch: Batch
    call: host.Call


class Calls(Evaluator):
    """Evaluates a host objective, one call after another."""

    def __init__(self, problem: Problem, scheduler: Scheduler) -> None:
        super().__init__(problem, scheduler)
        assert problem.objective
        self.objective, self.abandoned = problem.objective.at(None), False

    def start(self, batch: Batch) -> None:
        layout, first = self.problem.layout, 0
        words = self.scheduler.keys(batch.numbers) if self.objective.stochastic else None
        for call in host.calls_for(self.objective, numeric(layout, batch.x), words, layout):
            own = batch.part(slice(first, first := first + (call.shape or (1,))[0]))
            self._add(_Task(own, call._replace(judge=self._judge(int(own.numbers[0])))))

    def work(self) -> list[Ending]:
        return self._answer(self.queue.pop(0), None)

    def _judge(self, number: int) -> executors.Judge:
        """What stops a trial early: a callback, or for another process the bars as they are now."""
        if not self.objective.rounds:
            return [], {}
        if isinstance(host_parts(self.objective)[1], ThreadPoolExecutor | None):
            return functools.partial(self._report, number)
        setup = self.scheduler.setup
        return setup.signed(np.ones(setup.objectives)).tolist(), self.scheduler.bars()

    def _report(self, number: int, value: Any) -> bool:
        with self.scheduler.current():
            lost = self.abandoned or self.scheduler.is_taken_over(
                self.scheduler.ledger.records[number]
            )
            return lost or self.scheduler.report(number, value)

    def _add(self, task: _Task) -> None:
        self.queue.append(task)

    def _answer(self, task: _Task, future: Future[Any] | None) -> list[Ending]:
        answer = host.answer(self.objective, task.call, future, np.dtype(float))
        attempt, record = answer.attempt, self.scheduler.ledger.records[task.batch.numbers[0]]
        if attempt.stopped and self.scheduler.is_taken_over(record):
            return []
        seconds = attempt.seconds and attempt.seconds / len(answer.values)
        curve = dict(enumerate(attempt.curve, 1)) or None
        found = {
            "error": attempt.caught,
            "seconds": seconds,
            "curve": curve,
            "stopped": attempt.stopped,
        }
        return task.batch.endings(answer.values, answer.aux, **found)


class Workers(Calls):
    """Evaluates a host objective on its executor."""

    side_by_side = True

    def __init__(self, problem: Problem, scheduler: Scheduler) -> None:
        super().__init__(problem, scheduler)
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

    def work(self) -> list[Ending]:
        future = next(future for future in self.tasks if future.done())
        return self._answer(self._take(future)[0], future)

    def cancel(self, abandon: bool) -> None:
        self.abandoned |= abandon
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
        self.under_way += len(task.batch.x)

    def _take(self, future: Future[Any]) -> tuple[_Task, Any]:
        task, given = self.tasks.pop(future)
        self.under_way -= len(task.batch.x)
        return task, given
