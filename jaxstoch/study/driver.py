"""Runs a sweep from Python: a loop that asks a study for trials, and tells it what they gave."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxstoch.core import debugging
from jaxstoch.core.pytree import PyTree
from jaxstoch.core.status import Status
from jaxstoch.host import metrics
from jaxstoch.host.monitor import HostMonitor
from jaxstoch.problem import models
from jaxstoch.run import devices
from jaxstoch.run.result import Result
from jaxstoch.storage.journal import JournalError
from jaxstoch.study.evaluators import Batch, Calls, Evaluator, Workers
from jaxstoch.study.interrupts import Interrupts
from jaxstoch.study.problem import Problem, inequalities_at
from jaxstoch.study.results import Results
from jaxstoch.study.scheduler import Scheduler
from jaxstoch.study.store.events import Ending, Record
from jaxstoch.study.study import Trial
from jaxstoch.study.trainer import Trainer

_PATIENCE = 5.0
"""The seconds that a job with nothing left to begin waits for the trials of others."""


class Driver:
    """One call of `sweep`."""

    def __init__(
        self,
        problem: Problem,
        scheduler: Scheduler,
        monitor: HostMonitor,
        on_trial: Callable[[Trial], Any] | None,
    ) -> None:
        self.problem = problem
        self.scheduler = scheduler
        self.monitor = monitor
        self.on_trial = on_trial
        self.evaluator = _evaluator(problem)(problem, scheduler)
        self.results = Results(scheduler, float(problem.target), self._aux_of)
        self.interrupts = Interrupts()
        self.interrupted = False
        """Whether a `KeyboardInterrupt` was raised, here or on a worker."""
        self._forms: dict[Any, PyTree] = {}

    def run(self) -> Result:
        showing = self.monitor.showing(self.problem.trials, self.problem.mesh)
        with showing, self.interrupts.deferred():
            try:
                reason, failure = self._loop()
            finally:
                self.scheduler.close()
            if failure is None:
                return self.results.result(reason == Status.INTERRUPTED, self.evaluator.carry_of)
            if self.scheduler.ledger.finished:
                vars(failure)["partial_result"] = self.results.result(True, self.evaluator.carry_of)
                failure.add_note("The trials so far are in this exception's partial_result.")
            raise failure

    def _loop(self) -> tuple[Status, Exception | None]:
        """Make the trials. Returns the reason to stop, and the exception if that was one."""
        evaluator, failure, reason, worked = self.evaluator, None, Status.RUNNING, time.monotonic()
        while True:
            try:
                if reason == Status.RUNNING and not evaluator.has_finished():
                    reason = self._supply()
                if self._heard_ctrl_c():
                    reason = Status.INTERRUPTED
                if reason != Status.RUNNING:
                    # The workers' other trials are too costly to throw away for an exception.
                    failed_here = failure is not None and not evaluator.side_by_side
                    evaluator.cancel(abandon=self._heard_ctrl_c() or failed_here)
                if evaluator.busy:
                    self._collect()
                    worked = time.monotonic()
                elif reason == Status.RUNNING and self._waits_for_others(worked):
                    time.sleep(0.05)
                else:
                    return reason, failure
            except KeyboardInterrupt:
                if self.interrupts.count > 1:
                    raise
                reason, self.interrupted = Status.INTERRUPTED, True
            except Exception as error:
                if isinstance(error, JournalError):
                    self.scheduler.store.detach()
                reason = Status.INTERRUPTED
                if failure is None and not self._heard_ctrl_c():
                    failure = error

    def _heard_ctrl_c(self) -> bool:
        """Ctrl-C reaches the workers too, so after it an error says nothing about a point."""
        return self.interrupted or self.interrupts.count > 0

    def _waits_for_others(self, since: float) -> bool:
        """Whether to wait for other jobs: briefly for any, and longer if one may have died."""
        store, ledger = self.scheduler.store, self.scheduler.ledger
        if store.alone or ledger.finished >= self.problem.trials:
            return False
        others = [
            job for job in ledger.unfinished if job != store.job.name and not store.is_dead(job)
        ]
        patient = time.monotonic() - since < _PATIENCE
        return any(patient or store.job.is_late(job) for job in others)

    def _collect(self) -> None:
        """Work, or wait for the workers, and record what ends."""
        evaluator = self.evaluator
        if not evaluator.side_by_side:
            with self.interrupts.allowed():
                endings = evaluator.work()
            return self._tell(endings)
        evaluator.idle()
        if evaluator.has_finished():
            endings = evaluator.work()
            if not (self._heard_ctrl_c() and any(np.isnan(each.value).any() for each in endings)):
                self._tell(endings)

    def _supply(self) -> Status:
        """Begin as many trials as there is room for. Returns the reason to stop, if any."""
        scheduler, limit, in_brackets = self.scheduler, self.problem.trials, self.problem.halving
        while (reason := self._reason_to_stop()) == Status.RUNNING and (
            room := self.evaluator.room
        ):
            # A bracket that was under way goes on as it was, whatever its size.
            records = scheduler.take_up(limit, np.inf if in_brackets else room)
            room = 0 if records and in_brackets else room
            while len(records) < room and (record := scheduler.begin(limit)):
                records.append(record)
                # Choosing a wide batch takes long. What is dropped is left for a later call.
                if len(records) % 64 == 0 and (reason := self._reason_to_stop()) != Status.RUNNING:
                    return reason
            if not records:
                break
            numbers = np.array([record.number for record in records])
            x = scheduler.history.x[scheduler.row(numbers)]
            inequalities = inequalities_at(self.problem.constraints, x, self.problem.layout)
            self.evaluator.start(Batch(numbers, x, np.asarray(inequalities)))
        return reason

    def _reason_to_stop(self) -> Status:
        own = Status.INTERRUPTED if self._heard_ctrl_c() else self.monitor.reason_to_stop()
        (reason,) = devices.agree(self.problem.mesh, [own])
        if reason == Status.BUDGET and not self.scheduler.history.observable.any():
            return Status.RUNNING  # Compiling took all the time, and one trial is more than none.
        with self.scheduler.current():
            return Status.TARGET if self.results.reached else Status(reason)

    def _tell(self, endings: list[Ending]) -> None:
        """Record trials, and tell whoever is watching."""
        if not endings:
            return
        try:
            endings = self.scheduler.finish(endings)
        except JournalError:
            self.scheduler.store.detach()
            self.scheduler.finish(endings)
            raise
        self.evaluator.recorded()
        self.monitor.report(self.scheduler.ledger.finished, self.results.best_value)
        for ending in endings if self.on_trial else ():
            trial = Trial.of(self.scheduler, self.scheduler.ledger.records[ending.number])
            with debugging.users_code():
                self.on_trial(trial)  # type: ignore[misc]
        if self.monitor.callback is not None:
            self.monitor.call_back(self.results.state())

    def _aux_of(self, record: Record) -> PyTree:
        """A trial's `aux`. If it was read from a file, its containers and functions are rebuilt."""
        aux = record.ending and record.ending.aux
        problem = self.problem
        row = self.scheduler.row(record.number)
        if aux is None or problem.given.host or record.number in self.scheduler.own:
            return aux
        x = self.scheduler.history.x[[row]]
        programs: Any = problem.halving.traced if problem.halving else problem.objective
        if (kind := id(programs.at(x))) not in self._forms:
            self._forms[kind] = models.for_numpy(
                jax.tree.map(metrics.blank, self.evaluator.aux_form(x))
            )
        return metrics.rebuilt(aux, self._forms[kind])


def _evaluator(problem: Problem) -> type[Evaluator]:
    if problem.halving:
        return Trainer
    if not problem.given.host:
        return Evaluator
    return Calls if problem.given.executor is None else Workers
