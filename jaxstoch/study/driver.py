"""Runs a sweep from Python: keeps the evaluator supplied with trials, and records what ends."""

import operator
from typing import Any

import jax
import numpy as np

from jaxstoch.core.pytree import PyTree
from jaxstoch.core.state import with_held
from jaxstoch.core.status import Status
from jaxstoch.core.xla import FAST_COMPILE
from jaxstoch.host import metrics
from jaxstoch.host.monitor import HostMonitor
from jaxstoch.problem import models
from jaxstoch.run import devices
from jaxstoch.run.result import Result, result_with_held
from jaxstoch.study import limits, outcome, search
from jaxstoch.study.checkpoint import SweepCheckpoint
from jaxstoch.study.evaluators import Batch, Finished, evaluator_for
from jaxstoch.study.interrupts import Interrupts
from jaxstoch.study.problem import Problem, inequalities_at
from jaxstoch.study.record import Record
from jaxstoch.study.search import Outcome

_begin = jax.jit(search.begin, static_argnums=4, **FAST_COMPILE)
_begin_trial = jax.jit(search.begin_trial, static_argnums=2, **FAST_COMPILE)
_learn, _finish, _keys, _leader, _conclude = (
    jax.jit(fn, **FAST_COMPILE)
    for fn in (
        search.learn,
        search.finish_trials,
        search.trial_keys,
        outcome.leader,
        outcome.conclude,
    )
)


class Driver:
    """One call of `sweep`."""

    def __init__(
        self, problem: Problem, monitor: HostMonitor, checkpoint: SweepCheckpoint | None
    ) -> None:
        self.problem, self.monitor, self.checkpoint = problem, monitor, checkpoint
        self.config, self.evaluator = problem.config, evaluator_for(problem)
        self.end = problem.offset + problem.trials
        taken = problem.offset + min(problem.batch, problem.trials)
        taken = max(taken, checkpoint.rows if checkpoint else 0)
        rows = limits.rows_for(taken, self.end, problem.layout.size)
        fresh = _begin(self.config, problem.key, problem.x, problem.bounds, rows)
        stored = checkpoint.resume(fresh) if checkpoint else None
        if not stored and problem.known:
            fresh = _learn(self.config, fresh, problem.known)
        self.record = stored or Record(fresh)
        self.evaluator.bracket = self.record.bracket
        pending = np.flatnonzero(self.record.search.table.pending)
        racing = self.record.bracket[0].rows if self.record.bracket else ()
        self.unfinished = [int(row) for row in pending if row not in racing and row < self.end]
        """The rows that an earlier call began."""
        self.informed = bool(np.any(self.record.search.table.done))
        self.interrupts = Interrupts()
        self.interrupted = False
        """Whether a `KeyboardInterrupt` was raised, here or on a worker."""

    def run(self, known_aux: PyTree) -> Result:
        showing = self.monitor.showing(self.problem.trials, self.problem.mesh)
        with showing, self.interrupts.deferred():
            if self.checkpoint and not self.checkpoint.stored:
                self._save()  # So that a path that cannot be written shows before any work is done.
            reason, failure = self._loop()
            if failure is None:
                return self._result(reason == Status.INTERRUPTED, known_aux)
            if self.record.search.state.evals:
                vars(failure)["partial_result"] = self._result(True, known_aux)
                failure.add_note("The trials so far are in this exception's partial_result.")
            raise failure

    def _loop(self) -> tuple[Status, Exception | None]:
        """Make the trials. Returns the reason to stop, and the exception if that was one."""
        evaluator, failure, reason = self.evaluator, None, Status.RUNNING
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
                if not evaluator.busy:
                    return reason, failure
                self._collect()
            except KeyboardInterrupt:
                if self.interrupts.count > 1:
                    raise
                reason, self.interrupted = Status.INTERRUPTED, True
            except Exception as error:
                reason = Status.INTERRUPTED
                if failure is None and not self._heard_ctrl_c():
                    failure = error

    def _heard_ctrl_c(self) -> bool:
        """It reaches the workers too, so after it an error says nothing about a point."""
        return self.interrupted or self.interrupts.count > 0

    def _collect(self) -> None:
        """Work, or wait for the workers, and record what ends."""
        evaluator = self.evaluator
        if not evaluator.side_by_side:
            with self.interrupts.allowed():
                ended = evaluator.work()
            return self._note(ended)
        evaluator.idle()
        if evaluator.has_finished():
            ended = evaluator.work()
            if ended and not (self._heard_ctrl_c() and np.isnan(ended.values).any()):
                self._note(ended)

    def _supply(self) -> Status:
        """Begin as many trials as there is room for. Returns the reason to stop, if any."""
        while (reason := self._reason_to_stop()) == Status.RUNNING and self.evaluator.room:
            rows, room = list[int](), self.evaluator.room
            while len(rows) < room and (row := self._next_row()) is not None:
                rows.append(row)
                # Choosing a wide batch takes long. What is dropped stays pending, for a later call.
                if len(rows) % 64 == 0 and (reason := self._reason_to_stop()) != Status.RUNNING:
                    return reason
            if not rows:
                break
            self._start(np.array(rows, np.int32))
        if (
            not self.informed
            and reason == Status.RUNNING
            and self.evaluator.side_by_side
            and int(self.record.search.count) < self.end
        ):
            # The model compiles while the first trials are under way, not when workers wait for it.
            _begin_trial(self.config, self.record.search, True)
            self.informed = True
        return reason

    def _reason_to_stop(self) -> Status:
        own = Status.INTERRUPTED if self._heard_ctrl_c() else self.monitor.reason_to_stop()
        (reason,) = devices.agree(self.problem.mesh, [own])
        if reason == Status.BUDGET and not np.any(self.record.search.table.done):
            return Status.RUNNING  # Compiling took all the time, and one trial is more than none.
        if not np.isnan(self.config.target) and _leader(self.config, self.record.search)[2]:
            return Status.TARGET
        return Status(reason)

    def _next_row(self) -> int | None:
        if self.unfinished:
            return self.unfinished.pop(0)
        now = self.record.search
        if (row := int(now.count)) >= self.end or now.exhausted:
            return None
        if row == len(now.table.x):
            rows = limits.rows_for(row + 1, self.end, self.problem.layout.size)
            table = jax.device_get(now.table).extended(rows, np.asarray(now.state.x))
            now = now.replace(table=jax.device_put(table))
        space = now.state.space.replace(held=self.config.held)
        now = now.with_method(self.config.optimizer.on_host(now.state.method, space))
        now = _begin_trial(self.config, now, self.informed or not self.evaluator.side_by_side)
        self.record.search = now
        return None if now.exhausted else row

    def _start(self, rows: np.ndarray) -> None:
        now, problem = self.record.search, self.problem
        x = np.asarray(now.table.x)[rows]
        constraints = np.asarray(inequalities_at(problem.constraints, x, problem.layout))
        self.evaluator.start(Batch(rows, x, _keys(self.config, now.key, rows), constraints))

    def _note(self, ended: Finished | None) -> None:
        """Record trials, save, and tell whoever is watching."""
        record = self.record
        if ended is None:
            return self._save()
        rows, now = ended.rows, record.search
        rounds = 0 * rows if ended.rounds is None else ended.rounds
        with np.errstate(over="ignore", invalid="ignore"):
            values = ended.values.astype(self.problem.layout.dtype)
            remainders = np.where(np.isfinite(values), ended.values - values, 0).astype(
                values.dtype
            )
        lessons = values if ended.lessons is None else ended.lessons
        found: Any = rows, values, remainders, ended.constraints, rounds, lessons
        for index, (row, aux) in enumerate(zip(rows.tolist(), ended.aux, strict=True)):
            # Singly, so that one program serves batches of every size.
            now = _finish(self.config, now, Outcome(*(a[index : index + 1] for a in found)))
            if aux is not None:
                record.aux[row] = models.for_numpy(aux)
            if ended.error is not None:
                record.errors[row] = ended.error
        best, value, _ = jax.device_get(_leader(self.config, now))
        carry = ended.carry if best in rows and value < np.inf else record.carry
        record.search, record.carry, self.informed = now, carry, True
        self._save()
        self.monitor.report(int(now.state.evals), float(value))
        if self.monitor.callback is not None:
            state = _conclude(self.config, now, np.bool_(False))[0].state
            self.monitor.call_back(with_held(jax.device_get(state), self.config.held))

    def _save(self) -> None:
        if self.checkpoint:
            self.record.bracket = self.evaluator.bracket
            self.checkpoint.save(self.record)

    def _result(self, interrupted: bool, known_aux: PyTree) -> Result:
        record, offset = self.record, self.problem.offset
        result, best = _conclude(self.config, record.search, np.bool_(interrupted))
        table: Any = jax.device_get(result.trials)
        rows, best = np.flatnonzero(table.done[offset:]) + offset, int(best)
        errors = [record.errors.get(row) for row in rows.tolist()]
        messages = {text: i for i, text in enumerate(dict.fromkeys(filter(None, errors)))}
        trials = jax.tree.map(operator.itemgetter(rows), table).replace(
            failure=np.array([messages.get(text or "", -1) for text in errors], np.int32),
            messages=tuple(messages),
            rounds=table.rounds[rows] if self.problem.halving else None,
        )
        aux = metrics.stacked([record.aux.get(row) for row in rows.tolist()])
        source, index = aux, int(np.searchsorted(rows, best))
        if best < offset:
            source, index = models.pack(known_aux), best
        result = result.replace(
            aux=jax.tree.map(operator.itemgetter(index), source) if result.value < np.inf else None,
            trials=jax.device_put(trials).replace(aux=aux),
            carry=record.carry,
        )
        return result_with_held(result, self.config.held)
