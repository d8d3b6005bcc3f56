"""How the host advances a block of runs whose objective JAX traces."""

import functools
import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import xla
from jaxstoch.core.xla import Effort
from jaxstoch.host import cores, deadlocks
from jaxstoch.host.deadlocks import in_turn
from jaxstoch.run import approach, course, devices, loop, restarting
from jaxstoch.run.batch.collecting import slim
from jaxstoch.run.checking import PROBE
from jaxstoch.run.result import Result
from jaxstoch.run.runner import Progress, Runner, Start
from jaxstoch.run.state import EvaluationPhase, Run
from jaxstoch.run.turn import START, STEP

_SMALL = 1000
"""Up to this many coordinates in all make only small kernels."""
_LOOK_AHEAD_BYTES = 1 << 24
_this_thread = threading.local()


class Engine:
    """Each segment is one program, for all the runs."""

    def __init__(self, runner: Runner, n: int) -> None:
        self.runner, self.n = runner, n
        self.bookkeeping = Effort.LEAST if xla.on_cpu() else Effort.FULL
        """For a program that passes over the runs once."""

    def open(self, start: Start, block: int) -> tuple[Run, Progress]:
        """The runs of a block, with each start evaluated unless the first step will do that."""
        _this_thread.met_new_problem = False
        effort = self._effort_once(self.runner.config.evaluates_start)
        runs, progress = in_turn(_open[effort], self.runner, start, np.int32(block))
        if _this_thread.met_new_problem:
            self._compile_ahead(runs)
        return runs, progress

    def progress(self, runs: Run) -> Progress:
        return _progress[self.bookkeeping](self.runner, runs)

    def restart(self, task: int, runs: Run) -> tuple[Run, Progress]:
        return _restart[self.bookkeeping](self.runner, task, runs)

    def prepare(self, phase: EvaluationPhase, runs: Run) -> Run:
        """With the workspace with which `phase` begins."""
        if phase.is_step:
            return runs.replace(workspace=None)
        parked = restarting.park(self.runner.config, runs)
        return runs.replace(workspace=_workspace[self.bookkeeping](self.runner, phase, parked))

    def advance(self, phase: EvaluationPhase, runs: Run, count: int) -> tuple[Run, Progress]:
        """One segment of a phase. It uses up `runs`."""
        if phase.is_step:
            return self._advance(phase, runs, np.int32(count))
        # Lightened, the runs of all stages share one program.
        light = restarting.lightened(self.runner.config, runs)
        light, progress = self._advance(phase, light, np.int32(count))
        return restarting.restored(self.runner.config, light, runs), progress

    def latest(self, runs: Run) -> Run:
        """After an error in `advance`, the runs as of their last whole step."""
        return runs

    def close(self, runs: Run, interrupted: bool) -> Result:
        """The results. The algorithm's own state, which is large and unchanged, is not copied."""
        effort = self._effort_once(self.runner.config.evaluates_estimate)
        result = in_turn(_close[effort], self.runner, runs, np.bool_(interrupted))
        if result.state.method is not None:  # It has gained what a warm start needs.
            return result
        method = jax.tree.map(jnp.asarray, runs.state.method)
        return result.replace(state=result.state.replace(method=method))

    def _advance(self, phase: EvaluationPhase, runs: Run, ticks: np.int32) -> tuple[Run, Progress]:
        return in_turn(*self._call(phase, runs, ticks))

    def _call(self, phase: EvaluationPhase, runs: Run, ticks: np.int32) -> tuple[Any, ...]:
        """The program of a segment, and its arguments."""
        return _advance[self._effort(phase, runs)], self.runner, phase, runs, ticks

    def _effort(self, phase: EvaluationPhase, runs: Run) -> Effort:
        """A costly objective always gets all of it, so that it runs as it would outside."""
        config, batch = self.runner.config, 1
        if phase.is_step:
            batch = config.optimizer.current_stage(runs.state.method, runs.state.space).batch(
                self.n
            )
        elif self.n <= 32 and self.runner.size <= 64 and config.is_cheap(8 * self.runner.size):
            return self.bookkeeping
        small = batch * self.n <= _SMALL and (batch == 1 or not self.runner.stacked)
        return Effort.QUICK if small and config.is_cheap(batch) else Effort.FULL

    def _effort_once(self, evaluates: bool) -> Effort:
        """For a program that evaluates one point of each run, or none."""
        config = self.runner.config
        costly = evaluates and not (config.objective.host or config.is_cheap(1))
        return Effort.FULL if costly else self.bookkeeping

    def _compile_ahead(self, runs: Run) -> None:
        """Compile in other threads the phases that a run with no limit and no target will reach."""
        config, size = self.runner.config, sum(leaf.nbytes for leaf in jax.tree.leaves(runs))
        may_end_early = config.limited or not np.isnan(config.target)
        if may_end_early or self.runner.mesh is not None or size > _LOOK_AHEAD_BYTES:
            return
        space, parked, zero = runs.state.space, restarting.park(config, runs), np.int32(0)
        xla.compile_in_background(*self._call(STEP, runs, zero))
        if config.schedule:
            stages = [task.stage for task in course.tasks(config, space)]
            for stage in config.schedule.certain_stages(space, int(config.max_evals)):
                entered = self.restart(stages.index(stage), parked)[0]
                xla.compile_in_background(*self._call(STEP, entered, zero))
        if config.check:
            light = restarting.lightened(config, self.prepare(PROBE, parked))
            xla.compile_in_background(*self._call(PROBE, light, zero))


class TiledEngine(Engine):
    """For a multistart. On a CPU, each core advances its own tiles of the runs."""

    def _advance(self, phase: EvaluationPhase, runs: Run, ticks: np.int32) -> tuple[Run, Progress]:
        runner, call = self.runner, self._call(phase, runs, ticks)
        if deadlocks.is_crowded(runner.mesh) and xla.may_block_threads(*call):
            return self._in_halves(phase, runs, ticks)
        if not self._is_tiled(runs):
            return in_turn(*call)
        program, of_tile, takes_turns = *call[:2], xla.may_block_threads(*call)

        def advance(tile: Run, is_real: np.ndarray) -> Run:
            given = program, of_tile, phase, tile, ticks * is_real
            return (in_turn(*given) if takes_turns else program(*given[1:]))[0]

        needs = np.asarray(_needs[self.bookkeeping](runner, runs))
        count = 1 if takes_turns else deadlocks.available_cores()
        runs = cores.in_tiles(advance, runs, needs == needs.min(), of_tile.size, count)
        need, state = np.min(np.asarray(_needs[self.bookkeeping](runner, runs))), runs.state
        return runs, Progress(need, np.min(state.best_value), np.sum(state.evals, dtype=float))

    def _call(self, phase: EvaluationPhase, runs: Run, ticks: np.int32) -> tuple[Any, ...]:
        size, program = self.runner.size, _advance[self._effort(phase, runs)]
        if not self._is_tiled(runs):
            return program, self.runner, phase, runs, np.full(size, ticks)
        size = cores.tile_size(self.runner, self.n)
        tile = cores.as_tile(runs, np.arange(size), size)
        return (
            program,
            self.runner.replace(count=size, size=size),
            phase,
            tile,
            np.full(size, ticks),
        )

    def _is_tiled(self, runs: Run) -> bool:
        runner, has_keys = self.runner, any(map(devices.is_key, jax.tree.leaves(runs)))
        several = cores.tile_size(runner, self.n) < runner.size
        return several and runner.mesh is None and xla.on_cpu() and not has_keys

    def _in_halves(
        self, phase: EvaluationPhase, runs: Run, ticks: np.int32
    ) -> tuple[Run, Progress]:
        """A mesh of CPU devices could hang, were all of them to step at once."""
        runner = self.runner
        assert runner.mesh is not None
        device = np.arange(runner.size) // (runner.size // runner.mesh.size)
        for half in range(2):
            call = *self._call(phase, runs, ticks)[:-1], ticks * (device % 2 == half)
            runs, progress = jax.block_until_ready(in_turn(*call))
        return runs, progress


@xla.at_each_effort
def _open(runner: Runner, start: Start, block: Array) -> tuple[Run, Progress]:
    _this_thread.met_new_problem = True  # This runs only when JAX traces it.
    runs, evaluates = runner.create(start, block), runner.config.evaluates_start
    runs = runner.map(functools.partial(loop.advance, START), runs) if evaluates else runs
    return runs, runner.progress(runs)


# Donating the runs keeps a large block in memory once, not twice.
@functools.partial(xla.at_each_effort, static_argnums=1, donate_argnums=2)
def _advance(
    runner: Runner, phase: EvaluationPhase, runs: Run, ticks: Array
) -> tuple[Run, Progress]:
    runs = runner.advance(phase, runs, ticks)
    return runs, runner.progress(runs)


@functools.partial(xla.at_each_effort, static_argnums=1)
def _restart(runner: Runner, task: int, runs: Run) -> tuple[Run, Progress]:
    runs = runner.restart(task, runs)
    return runs, runner.progress(runs)


@functools.partial(xla.at_each_effort, static_argnums=1)
def _workspace(runner: Runner, phase: EvaluationPhase, runs: Run) -> Any:
    return runner.map(phase.workspace, runs)


_needs = xla.at_each_effort(lambda runner, runs: runner.map(course.need, runs))
_progress = xla.at_each_effort(lambda runner, runs: runner.progress(runs))


@xla.at_each_effort
def _close(runner: Runner, runs: Run, interrupted: Array) -> Result:
    result = runner.close(runs, interrupted)
    return result if approach.uses_slopes(runner.config) else slim(result)
