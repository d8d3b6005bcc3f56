"""Runs a call from the host, in compiled segments. Where a segment ends changes no result."""

import time

import jax
import numpy as np

from jaxstoch.core.state import with_held
from jaxstoch.core.status import Status
from jaxstoch.host import memory
from jaxstoch.host.checkpoint import Checkpoint
from jaxstoch.host.engine import Engine, TiledEngine
from jaxstoch.host.monitor import HostMonitor
from jaxstoch.host.python_engine import PythonEngine
from jaxstoch.run import course, devices, fronts, restarting
from jaxstoch.run.result import Result, as_returned
from jaxstoch.run.runner import Progress, Runner, Start
from jaxstoch.run.state import Run


class Driver:
    """Does for each block what `course.finish` does, and pauses between segments."""

    runs: Run
    """Those of the block under way, as of the last whole step."""

    def __init__(
        self, runner: Runner, start: Start, monitor: HostMonitor, checkpoint: Checkpoint | None
    ) -> None:
        self.runner, self.start, self.monitor, self.checkpoint = runner, start, monitor, checkpoint
        self.on_host = runner.config.objective.host
        kind = PythonEngine if self.on_host else TiledEngine if runner.stacked else Engine
        self.engine = kind(runner, len(start.x))
        self.block = 0
        self.collected: Result | None = None
        """The results of the blocks before that one."""

    def run(self) -> Result:
        runner, stored = self.runner, self.checkpoint and self.checkpoint.resume()
        with self.monitor.listening(runner, defer_interrupts=not self.on_host):
            if stored:
                self.block, self.collected, self.runs = stored
                reason = self._finish_block(self.engine.progress(self.runs))
            while not self.block or (self.block < runner.blocks and reason == Status.RUNNING):
                self.runs, progress = self.engine.open(self.start, self.block)
                reason = self._finish_block(progress)
        return self._result()

    def _finish_block(self, progress: Progress) -> Status:
        """Run the block to its end, or until the returned reason to stop."""
        try:
            reason = self._advance(int(progress.need))
            self._close(interrupted=reason == Status.INTERRUPTED)
            return reason
        except (Exception, KeyboardInterrupt) as error:
            self.runs = self.engine.latest(self.runs)
            leaves = jax.tree.leaves(self.runs)
            if any(isinstance(leaf, jax.Array) and leaf.is_deleted() for leaf in leaves):
                raise  # A compiled segment failed, and took the state with it.
            if isinstance(error, Exception) and not self._has_begun():
                raise
            self._close(interrupted=True)
            if isinstance(error, KeyboardInterrupt):
                return Status.INTERRUPTED
            given = self.runner.config.objective.maximize, self.start.bounds.held
            vars(error)["partial_result"] = as_returned(self._result(), *given)
            error.add_note("The run so far is in this exception's partial_result.")
            raise

    def _advance(self, need: int) -> Status:
        runner, monitor, ticks = self.runner, self.monitor, 1
        tasks = course.tasks(runner.config, self.runs.state.space)
        while need < len(tasks):
            phase, began = tasks[need].phase, time.perf_counter()
            if phase is None or tasks[need].restart:
                need, ticks = self._restart(need), 1
                continue
            ticks += -ticks % runner.config.stride
            if phase.is_step or self.runs.workspace is None:
                self.runs = self.engine.prepare(phase, self.runs)
            self.runs, progress = self.engine.advance(phase, self.runs, ticks)
            if (following := int(progress.need)) not in (need, len(tasks)):
                self.runs, ticks = self.runs.replace(workspace=None), 0
            need = following
            seconds = time.perf_counter() - began
            ticks = monitor.next_segment(ticks, seconds, runner.stacked) if ticks else 1
            monitor.show(progress, block_ended=need == len(tasks))
            if monitor.callback is not None and phase.is_step:
                # A copy, as the next segment overwrites the state.
                state = devices.fetched(runner.mesh, self.runs.state)
                state = jax.tree.map(_copy, runner.first(state, self._left()))
                monitor.call_back(with_held(state, self.start.bounds.held))
            if need == len(tasks):
                break
            due = self.checkpoint is not None and self.checkpoint.is_due()
            reason, ticks, due = devices.agree(runner.mesh, [monitor.reason_to_stop(), ticks, due])  # type: ignore[assignment]
            if reason != Status.RUNNING:
                return Status(reason)
            if due:
                self._save()
        return Status.RUNNING

    def _restart(self, need: int) -> int:
        """Enter a stage, or resume the runs that failed verification. Returns the next need."""
        runner, runs = self.runner, self._parked()
        memory.check_block(runner, runs.state.space.layout, lambda: runner.restart(need, runs))
        self.runs, progress = self.engine.restart(need, runs)
        return int(progress.need)

    def _parked(self) -> Run:
        return restarting.park(self.runner.config, self.runs).replace(workspace=None)

    def _left(self) -> int:
        """How many runs of the call are in this block or later ones."""
        return self.runner.count - self.block * self.runner.size

    def _has_begun(self) -> bool:
        """Whether there is progress to hand over with an error."""
        done = self.runs.state.evals if self.on_host else self.runs.state.steps
        return self.block > 0 or devices.fetched(self.runner.mesh, done).any()

    def _save(self) -> None:
        if self.checkpoint:
            self.checkpoint.save(self.block, self.collected, self.runs)

    def _close(self, interrupted: bool) -> None:
        runner = self.runner
        self._save()
        results = self.engine.close(self._parked(), interrupted)
        if runner.stacked and runner.mesh and (runner.blocks > 1 or runner.mesh.is_multi_process):
            results = devices.fetched(runner.mesh, results)
        self.collected = runner.collect(self.collected, results, self.block)
        self.block += 1
        del self.runs  # Before the next block is made.

    def _result(self) -> Result:
        assert self.collected is not None
        begun = min(self.block * self.runner.size, self.runner.count)
        runs = self.runner.first(self.collected.runs, begun)
        return fronts.with_front(self.collected.replace(runs=runs))


def _copy(leaf: jax.Array) -> np.ndarray | jax.Array:
    """As a NumPy array, unless it is a key, as in the state of some optax transforms."""
    return leaf.copy() if devices.is_key(leaf) else np.array(leaf)
