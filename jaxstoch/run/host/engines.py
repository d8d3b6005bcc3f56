"""The two ways in which the host advances a block of runs: compiled, or around a host objective."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.problem import host
from jaxstoch.core.pytree import select
from jaxstoch.core.steps import needs_residuals
from jaxstoch.core.xla import FAST_COMPILE
from jaxstoch.run.batch.collecting import slim
from jaxstoch.run.host import cores
from jaxstoch.run.host.deadlocks import in_turn
from jaxstoch.run.host.rounding import RoundingMonitor
from jaxstoch.run.single import loop
from jaxstoch.run.single.config import RunConfig
from jaxstoch.run.single.estimate import FINAL
from jaxstoch.run.single.result import Result
from jaxstoch.run.single.runner import TO_STEP, Progress, Runner, Start
from jaxstoch.run.single.state import EvaluationPhase, Run

_SMALL = 1000
"""A step of up to this many coordinates in all has only small kernels."""


def _compiled(method: str, **options: Any) -> Callable[..., Any]:
    """A method of any runner, for the programs that run too briefly to be worth optimizing."""

    def call(runner: Runner, *args: Any) -> Any:
        return getattr(runner, method)(*args)

    return jax.jit(call, **options, **FAST_COMPILE)


_create, _open, progress, resume = map(_compiled, ("create", "open", "progress", "resume"))
enter = _compiled("enter", static_argnums=2)
_close = jax.jit(lambda runner, *args: slim(runner.close(*args)), **FAST_COMPILE)
_workspace = jax.jit(
    lambda runner, phase, runs: runner.map(phase.workspace, runs), static_argnums=1, **FAST_COMPILE
)


def _advance(
    runner: Runner, phase: EvaluationPhase, runs: Run, ticks: Array
) -> tuple[Run, Progress]:
    runs = runner.advance(phase, runs, ticks)
    return runs, runner.progress(runs)


# Donating the runs keeps a large block in memory once, not twice.
_advance_in_place = jax.jit(_advance, static_argnums=1, donate_argnums=2)
_advance_small = jax.jit(_advance, static_argnums=1, donate_argnums=2, **FAST_COMPILE)


class CompiledEngine:
    """For an objective that JAX traces."""

    def __init__(self, runner: Runner) -> None:
        self.runner = runner

    def open(self, start: Start, block: int) -> tuple[Run, int]:
        """The runs of a block, and what they need first."""
        return in_turn(_open, self.runner, start, np.int32(block)), TO_STEP

    def prepare(self, phase: EvaluationPhase, runs: Run) -> Run:
        """With the workspace with which `phase` begins."""
        return runs.replace(
            workspace=None if phase.is_step else _workspace(self.runner, phase, runs)
        )

    def advance(self, phase: EvaluationPhase, runs: Run, count: int) -> tuple[Run, Progress]:
        """One segment of a phase. It uses up `runs`."""
        runner, ticks, state = self.runner, np.int32(count), runs.state
        if (used := cores.count(runner)) > 1:
            runs = cores.advance(runner, phase, runs, ticks, used)
            return runs, progress(runner, runs)
        if cores.mesh_must_take_turns(runner, phase, runs):
            runs = cores.advance_in_turns(runner, phase, runs, ticks)
            return runs, progress(runner, runs)
        batch = runner.config.optimizer.current_stage(state.method, state.space).batch(
            state.space.n
        )
        small = not runner.stacked and batch * state.space.n <= _SMALL
        return in_turn(_advance_small if small else _advance_in_place, runner, phase, runs, ticks)

    def close(self, runs: Run, interrupted: bool) -> Result:
        """The results. The algorithm's own state, which is large and unchanged, is not copied."""
        result = in_turn(_close, self.runner, runs, np.bool_(interrupted))
        return result.replace(state=result.state.replace(method=runs.state.method))


class HostEngine(CompiledEngine):
    """For `Objective(host=True)`. It evaluates one batch at a time, and only what is due."""

    rounding: RoundingMonitor | None = None
    """For the block under way, if its precision is float32."""

    def open(self, start: Start, block: int) -> tuple[Run, int]:
        runs = in_turn(_create, self.runner, start, np.int32(block))
        return runs, int(progress(self.runner, runs).need)

    def advance(self, phase: EvaluationPhase, runs: Run, count: int) -> tuple[Run, Progress]:
        runs = self._perform(phase, runs) or runs
        return runs, progress(self.runner, runs)

    def close(self, runs: Run, interrupted: bool) -> Result:
        runs = self.prepare(FINAL, runs)
        # Whoever interrupts does not want to wait for the objective again.
        while not interrupted and (further := self._perform(FINAL, runs)):
            runs = further
        result, rounding, self.rounding = super().close(runs, interrupted), self.rounding, None
        return rounding.judge(result) if rounding else result

    def _rounded(self, points: Array, values: np.ndarray) -> Any:
        """In the precision of `params`."""
        with np.errstate(over="ignore"):
            rounded = values.astype(points.dtype)
        if self.rounding is None and rounded.dtype != values.dtype:
            self.rounding = RoundingMonitor(values.shape[:-1], points.shape[-1])
        if self.rounding and not self.runner.config.objective.stochastic:
            self.rounding.add(np.asarray(points), values, rounded)
        return rounded

    def _perform(self, phase: EvaluationPhase, runs: Run) -> Run | None:
        """Evaluate for all the runs to which `phase` is due; `None` if there are none."""
        due, request, asked = in_turn(_ask, self.runner, phase, runs)
        wanted = np.asarray(due)
        if not wanted.any():
            return None
        objective, layout = self.runner.config.objective, runs.state.space.layout
        values: Any = np.full(asked[0].shape[:-1], np.inf)
        rows_of_residuals = []
        residuals = phase.is_step and needs_residuals(self.runner.config.optimizer, runs.state)
        # A batched objective with a shared key must get one run's population at a time.
        singly = objective.batched and objective.shared_key and wanted.ndim
        for chosen in np.flatnonzero(wanted)[:, None] if singly else [wanted]:
            rows = jax.tree.map(functools.partial(_rows, chosen), request)
            if residuals:
                found, own = host.values_and_residuals(objective, *rows, layout=layout, dtype=float)
                rows_of_residuals.append(own)
            else:
                found = host.evaluate(objective, *rows, layout=layout, dtype=float)
            values[chosen] = found.reshape(-1, values.shape[-1])
        told = Evaluations(asked[0], self._rounded(asked[0], values))
        place = functools.partial(_in_rows, wanted, values.shape)
        if residuals:
            # A run whose every call failed has one column of NaN.
            size = max(own.shape[1] for own in rows_of_residuals)
            wide = [np.broadcast_to(own, (len(own), size)) for own in rows_of_residuals]
            with np.errstate(over="ignore"):
                joined: Any = place(np.concatenate(wide, dtype=layout.dtype))
            told = told._replace(residuals=(joined,))
        if constraints := self.runner.config.constraints:
            candidates = jax.tree.map(functools.partial(_rows, wanted), request[0])
            told = told._replace(
                constraints=jax.tree.map(place, constraints.on_host(candidates, layout))
            )
        return in_turn(_tell, self.runner, phase, runs, asked[1], told, due)


def _in_rows(chosen: np.ndarray, shape: tuple[int, ...], found: np.ndarray) -> np.ndarray:
    """The inverse of `_rows`, with zeros for the other runs."""
    whole = np.zeros((*shape, found.shape[-1]), found.dtype)
    whole[chosen] = found.reshape(chosen.sum(), *whole.shape[-2:])
    return whole


def _rows(chosen: np.ndarray, array: Array) -> np.ndarray:
    """The chosen runs' candidates, along one axis."""
    picked = np.asarray(array)[chosen]
    return picked.reshape(picked.shape[0] * picked.shape[1], *picked.shape[2:])


@functools.partial(jax.jit, static_argnums=1)
def _ask(runner: Runner, phase: EvaluationPhase, runs: Run) -> tuple[Array, Any, Any]:
    def one(config: RunConfig, run: Run) -> tuple[Array, Any, Any]:
        key, points, draft = phase.ask(config, run)
        request = host.request(config.objective, key, points, run.state.space.layout)
        return phase.is_due(config, run), request, (points, draft)

    return runner.map(one, runs)


@functools.partial(jax.jit, static_argnums=1)
def _tell(runner: Runner, phase: EvaluationPhase, *per_run: Any) -> Run:
    def one(config: RunConfig, run: Run, draft: Any, told: Evaluations, due: Array) -> Run:
        new = loop.tell(phase, config, run, draft, told, due)
        return select(due, new, run.replace(history=new.history))

    return runner.map(one, *per_run)
