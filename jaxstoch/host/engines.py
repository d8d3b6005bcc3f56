"""How the host advances a block of runs whose objective JAX traces."""

import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxstoch.core import xla
from jaxstoch.host import cores
from jaxstoch.host.deadlocks import in_turn
from jaxstoch.host.effort import Effort, Efforts, at_each_effort
from jaxstoch.run import restarting
from jaxstoch.run.batch.collecting import slim
from jaxstoch.run.loop import STEP
from jaxstoch.run.result import Result
from jaxstoch.run.runner import TO_STEP, Progress, Runner, Start
from jaxstoch.run.state import EvaluationPhase, Run
from jaxstoch.wrappers.check import verdict
from jaxstoch.wrappers.check.probing import PROBE

_LOOK_AHEAD_BYTES = 1 << 24
_this_thread = threading.local()


def _opened(runner: Runner, start: Start, block: Array) -> Run:
    _this_thread.met_new_problem = True  # This runs only when JAX traces it.
    return runner.open(start, block)


def with_progress(method: str) -> Callable[..., tuple[Run, Progress]]:
    """A method of any runner that returns runs, and in the same program their progress."""

    def call(runner: Runner, *args: Any) -> tuple[Run, Progress]:
        runs = getattr(runner, method)(*args)
        return runs, runner.progress(runs)

    call.__name__ = method
    return call


_open = at_each_effort(_opened)
# Donating the runs keeps a large block in memory once, not twice.
_advance = at_each_effort(with_progress("advance"), static_argnums=1, donate_argnums=2)
_enter = jax.jit(with_progress("enter"), static_argnums=2, **xla.FAST_COMPILE)
_resume = jax.jit(with_progress("resume"), **xla.FAST_COMPILE)
_progress = at_each_effort(lambda runner, runs: runner.progress(runs))
_close = at_each_effort(lambda runner, *args: slim(runner.close(*args)))
_workspace = at_each_effort(
    lambda runner, phase, runs: runner.map(phase.workspace, runs), static_argnums=1
)


class CompiledEngine:
    def __init__(self, runner: Runner, n: int) -> None:
        self.runner, self.efforts = runner, Efforts(runner, n)

    def open(self, start: Start, block: int) -> tuple[Run, int]:
        """The runs of a block, and what they need first."""
        _this_thread.met_new_problem = False
        runs = in_turn(_open[self.efforts.start()], self.runner, start, np.int32(block))
        if _this_thread.met_new_problem:
            self._compile_ahead(runs)
        return runs, TO_STEP

    def progress(self, runs: Run) -> Progress:
        return _progress[self.efforts.bookkeeping](self.runner, runs)

    def enter(self, runs: Run, stage: int) -> tuple[Run, Progress]:
        return _enter(self.runner, runs, stage)

    def resume(self, runs: Run) -> tuple[Run, Progress]:
        return _resume(self.runner, runs)

    def prepare(self, phase: EvaluationPhase, runs: Run) -> Run:
        """With the workspace with which `phase` begins."""
        if phase.is_step:
            return runs.replace(workspace=None)
        parked = restarting.park(self.runner.config, runs)
        workspace = _workspace[self.efforts.bookkeeping](self.runner, phase, parked)
        return runs.replace(workspace=workspace)

    def advance(self, phase: EvaluationPhase, runs: Run, count: int) -> tuple[Run, Progress]:
        """One segment of a phase. It uses up `runs`."""
        if phase.is_step:
            return self._advance(phase, runs, np.int32(count))
        # Parked, the runs of all stages share one program.
        parked = restarting.park(self.runner.config, runs)
        parked, progress = self._advance(phase, parked, np.int32(count))
        return restarting.unpark(self.runner.config, parked, runs), progress

    def latest(self, runs: Run) -> Run:
        """After an error in `advance`, the runs as of their last whole step."""
        return runs

    def close(self, runs: Run, interrupted: bool) -> Result:
        """The results. The algorithm's own state, which is large and unchanged, is not copied."""
        result = in_turn(_close[self.efforts.end()], self.runner, runs, np.bool_(interrupted))
        return result.replace(state=result.state.replace(method=runs.state.method))

    def _advance(self, phase: EvaluationPhase, runs: Run, ticks: np.int32) -> tuple[Run, Progress]:
        runner, effort = self.runner, self._effort(phase, runs)
        if cores.count(runner) > 1:
            runs = cores.advance(runner, phase, runs, ticks, effort, self.efforts.bookkeeping)
        elif cores.mesh_must_take_turns(runner, phase, runs):
            runs = cores.advance_in_turns(runner, phase, runs, ticks)
        else:
            return in_turn(_advance[effort], runner, phase, runs, ticks)
        return runs, self.progress(runs)

    def _effort(self, phase: EvaluationPhase, runs: Run) -> Effort:
        if not phase.is_step:
            return self.efforts.verification()
        method, space = runs.state.method, runs.state.space
        stage = self.runner.config.optimizer.current_stage(method, space)
        return self.efforts.steps(stage.batch(space.n))

    def _compile_ahead(self, runs: Run) -> None:
        """Compile in other threads the phases that a run with no limit and no target will reach."""
        config, size = self.runner.config, sum(leaf.nbytes for leaf in jax.tree.leaves(runs))
        may_end_early = config.limited or not np.isnan(config.target)
        if may_end_early or self.runner.mesh is not None or size > _LOOK_AHEAD_BYTES:
            return
        self._begin_compiling(STEP, runs)
        parked = restarting.park(config, runs)
        if config.schedule:
            for stage in config.schedule.certain_stages(runs.state.space, int(config.max_evals)):
                self._begin_compiling(STEP, self.enter(parked, stage)[0])
        if verdict.applies(config):
            self._begin_compiling(PROBE, self.prepare(PROBE, parked))

    def _begin_compiling(self, phase: EvaluationPhase, runs: Run) -> None:
        runner, effort, zero = self.runner, self._effort(phase, runs), np.int32(0)
        if cores.count(runner) > 1:
            program, call = cores.share_program(runner, phase, runs, effort)
            xla.compile_in_background(program, *call, runs, zero, zero, zero)
        else:
            xla.compile_in_background(_advance[effort], runner, phase, runs, zero)
