"""Runs a call from the host, in compiled chunks. Where a chunk ends changes no result."""

import time

import jax
import numpy as np

from jaxstoch.core.space import MAX_COUNT
from jaxstoch.core.status import Status
from jaxstoch.run import devices, engines, loop
from jaxstoch.run.blocks import Harvest, Job
from jaxstoch.run.checkpoint import Checkpoint
from jaxstoch.run.loop import Run
from jaxstoch.run.plan import Plan
from jaxstoch.run.result import Result
from jaxstoch.run.watch import Watch


class Driver:
    def __init__(self, plan: Plan, job: Job, watch: Watch, checkpoint: Checkpoint | None) -> None:
        self.plan, self.job, self.watch, self.checkpoint = plan, job, watch, checkpoint
        self.engine = engines.OnHost(plan) if plan.objective.host else engines.Compiled(plan)
        self.harvest = Harvest(plan, job)
        self.runs: Run | None = None
        """Those of the block under way, as of the last whole step."""

    def run(self) -> Result:
        plan, watch = self.plan, self.watch
        if plan.limited and plan.max_evals < MAX_COUNT:
            watch.total = int(plan.max_evals) * self.job.count
        if not devices.is_first_process(plan.mesh):
            watch.progress = False
        if self.checkpoint:
            self.runs = self.checkpoint.resume(self.harvest)
        with watch.listening(defer_interrupts=not plan.objective.host):
            for number in range(len(self.harvest.parts), self.job.blocks):
                if self.runs is None:
                    self.runs = self.engine.open(self.job.block(number))
                if self._finish_block() != Status.RUNNING:
                    break
        return self.harvest.result()

    def _finish_block(self) -> Status:
        """Run the block to its end, or until the returned reason to stop."""
        try:
            reason = self._advance()
            self._save()
            self._close(Status.BUDGET if reason == Status.RUNNING else reason)
            return reason
        except (Exception, KeyboardInterrupt) as error:
            if any(leaf.is_deleted() for leaf in jax.tree.leaves(self.runs)):
                raise  # A compiled chunk failed, and took the state with it.
            if isinstance(error, Exception) and not self._has_begun():
                raise
            self._save()
            self._close(Status.INTERRUPTED)
            if isinstance(error, KeyboardInterrupt):
                return Status.INTERRUPTED
            vars(error)["partial_result"] = self.harvest.result()
            error.add_note("The run so far is in this exception's partial_result.")
            raise

    def _advance(self) -> Status:
        plan, watch, steps, evals = self.plan, self.watch, 1, None
        while True:
            assert self.runs is not None
            began = time.perf_counter()
            self.runs, found = self.engine.advance(self.runs, steps)
            going, stage = int(found.going), int(found.stage)
            steps = watch.next_chunk(steps, time.perf_counter() - began, not plan.single)
            watch.show(found.evals, found.best_value)
            if watch.callback is not None and int(found.evals) != evals:
                evals = int(found.evals)
                self._call_back()
            if not going and stage == MAX_COUNT:
                watch.earlier_evals += int(found.evals)
                return Status.RUNNING
            due = self.checkpoint is not None and self.checkpoint.is_due()
            reason, steps, due = devices.agree(plan.mesh, [watch.reason_to_stop(), steps, due])  # type: ignore[assignment]
            if reason != Status.RUNNING:
                return Status(reason)
            if due:
                self._save()
            if not going:
                self.runs = engines.enter(plan, loop.park(self.runs), stage)
                steps = 1

    def _call_back(self) -> None:
        assert self.runs is not None and self.watch.callback is not None
        # A copy, as the next chunk overwrites the state; and only of the runs that are real.
        state = jax.tree.map(np.array, devices.fetched(self.plan.mesh, self.runs.state))
        if not self.plan.single:
            state = jax.tree.map(lambda a: a[: self.harvest.missing], state)
        answer = self.watch.callback(state)
        if answer is True or (getattr(answer, "dtype", None) == np.bool_ and np.all(answer)):
            self.watch.interrupted = True

    def _has_begun(self) -> bool:
        """Whether there is progress to hand over with an error."""
        assert self.runs is not None
        state = self.runs.state
        done = state.evals if self.plan.objective.host else state.steps
        return bool(self.harvest.parts) or devices.fetched(self.plan.mesh, done).any()

    def _save(self) -> None:
        if self.checkpoint and self.runs is not None:
            self.checkpoint.save(self.runs, self.harvest)

    def _close(self, cut_short: Status) -> None:
        assert self.runs is not None
        self.harvest.add(self.engine.close(loop.park(self.runs), cut_short))
        self.runs = None
