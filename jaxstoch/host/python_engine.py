"""How the host advances a block of runs around `Objective(host=True)`.

Between two evaluations lies one compiled call, which tells the values and asks for the next
points. It passes the runs on packed, and they are unpacked only at the end of a segment.
"""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import xla
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.pytree import select
from jaxstoch.core.stepping.steps import needs_residuals
from jaxstoch.host.deadlocks import in_turn
from jaxstoch.host.engine import Engine
from jaxstoch.host.packing import Packed, pack
from jaxstoch.host.rounding import RoundingMonitor
from jaxstoch.problem import host
from jaxstoch.problem.senses import value_shape
from jaxstoch.run import turn
from jaxstoch.run.config import RunConfig
from jaxstoch.run.estimate import FINAL
from jaxstoch.run.result import Result
from jaxstoch.run.runner import Progress, Runner, Start
from jaxstoch.run.state import EvaluationPhase, Run

_LONGEST_SEGMENT = 0.1
"""In seconds. An objective may grow slow after the segment was measured out."""


class PythonEngine(Engine):
    """Evaluates one batch at a time, and only what is due."""

    rounding: RoundingMonitor | None = None
    """For the block under way, if its precision is float32."""
    pending: Packed | None = None
    """Within a segment, the runner and its runs after their last whole step."""

    def open(self, start: Start, block: int) -> tuple[Run, Progress]:
        return in_turn(_create, self.runner, start, np.int32(block))

    def advance(self, phase: EvaluationPhase, runs: Run, count: int) -> tuple[Run, Progress]:
        config, layout = self.runner.config, runs.state.space.layout
        residuals = phase.is_step and needs_residuals(config.optimizer, runs.state)
        self.pending, request = in_turn(_ask, self.runner, phase, runs)
        deadline = time.monotonic() + _LONGEST_SEGMENT
        for _ in range(count):
            due, points, candidates = request.on_host()
            due = due != 0
            if not (due.any() if due.ndim else due):
                break
            told = self._evaluate(due, points, candidates, layout, residuals)
            self.pending, request = in_turn(_tell_and_ask, phase, self.pending, *told)
            if time.monotonic() > deadline:
                break
        unpacked, self.pending = _unpack(self.pending), None
        return unpacked

    def latest(self, runs: Run) -> Run:
        pending, self.pending = self.pending, None
        return runs if pending is None else _unpack(pending)[0]

    def close(self, runs: Run, interrupted: bool) -> Result:
        runs = self.prepare(FINAL, runs)
        # Whoever interrupts does not want to wait for the objective again.
        while not interrupted and _is_due(self.runner, FINAL, runs):
            try:
                runs = self.advance(FINAL, runs, 2**30)[0]
            finally:
                self.pending = None
        result, rounding, self.rounding = super().close(runs, interrupted), self.rounding, None
        return rounding.judge(result) if rounding else result

    def _evaluate(
        self, due: np.ndarray, points: np.ndarray, request: Any, layout: Any, residuals: bool
    ) -> tuple[np.ndarray, Any, Any]:
        """The values, residuals and constraints, with those of the runs that are `due` filled."""
        objective, constraints = self.runner.config.objective, self.runner.config.constraints
        if not (due.ndim or residuals or constraints):  # One run, with nothing to put in its place.
            values = host.evaluate(objective, *request, layout=layout, dtype=np.float64)
            return self._rounded(points, values), None, None
        width = value_shape(objective.objectives)
        values = np.full(points.shape[:-1] + width, np.inf)
        rows_of_residuals = []
        # A batched objective with a shared key must get one run's population at a time.
        singly = objective.batched and objective.shared_key and due.ndim
        for chosen in np.flatnonzero(due)[:, None] if singly else [due]:
            rows = _rows(chosen, request)
            if residuals:
                found, own = host.values_and_residuals(objective, *rows, layout=layout, dtype=float)
                rows_of_residuals.append(own)
            else:
                found = host.evaluate(objective, *rows, layout=layout, dtype=float)
            values[chosen if due.ndim else ...] = found.reshape(-1, points.shape[-2], *width)
        place = functools.partial(_in_rows, due, points.shape[:-1])
        joined = limits = None
        if residuals:
            # A run whose every call failed has one column of NaN.
            size = max(own.shape[1] for own in rows_of_residuals)
            wide = [np.broadcast_to(own, (len(own), size)) for own in rows_of_residuals]
            with np.errstate(over="ignore"):
                joined = (place(np.concatenate(wide, dtype=layout.dtype)),)
        if constraints:
            limits = jax.tree.map(place, constraints.on_host(_rows(due, request[0]), layout))
        return self._rounded(points, values), joined, limits

    def _rounded(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """In the precision of `params`."""
        if points.dtype == values.dtype:
            return values
        if (objective := self.runner.config.objective).objectives == 1 and not objective.stochastic:
            self.rounding = self.rounding or RoundingMonitor(values.shape[:-1], points.shape[-1])
            self.rounding.add(points, values)
        with np.errstate(over="ignore"):
            return values.astype(points.dtype)


def _in_rows(chosen: np.ndarray, shape: tuple[int, ...], found: np.ndarray) -> np.ndarray:
    """The inverse of `_rows`, with zeros for the other runs."""
    whole = np.zeros((*shape, found.shape[-1]), found.dtype)
    whole[chosen] = found.reshape(chosen.sum(), *whole.shape[-2:])
    return whole


def _rows(chosen: np.ndarray, request: Any) -> Any:
    """The chosen runs' candidates, along one axis."""

    def rows(array: np.ndarray) -> np.ndarray:
        picked = array[chosen]
        return picked.reshape(picked.shape[0] * picked.shape[1], *picked.shape[2:])

    return jax.tree.map(rows, request) if chosen.ndim else request


@functools.partial(jax.jit, **xla.FAST_COMPILE)
def _create(runner: Runner, start: Start, block: Array) -> tuple[Run, Progress]:
    runs = runner.create(start, block)
    return runs, runner.progress(runs)


@functools.partial(jax.jit, static_argnums=1, **xla.FAST_COMPILE)
def _is_due(runner: Runner, phase: EvaluationPhase, runs: Run) -> Array:
    return jnp.any(runner.map(phase.is_due, runs))


def _asked(runner: Runner, phase: EvaluationPhase, runs: Run) -> tuple[Packed, Packed]:
    """What `_tell_and_ask` needs, and what the host needs."""

    def one(config: RunConfig, run: Run) -> tuple[Array, Array, Any, Any]:
        key, points, draft = phase.ask(config, run)
        request = host.request(config.objective, key, points, run.state.space.layout)
        return phase.is_due(config, run), points, request, draft

    # Two programs hold this, and the points must not depend on where a segment begins.
    ask = xla.no_inline(lambda *given: jax.lax.optimization_barrier(given[0].map(one, given[1])))
    due, points, request, draft = ask(*jax.lax.optimization_barrier((runner, runs)))
    # As a number, `due` travels in one array with the points.
    return pack((runner, runs, due, points, draft)), pack(
        (due.astype(points.dtype), points, request)
    )


_ask = jax.jit(_asked, static_argnums=1)


@functools.partial(xla.jit_blocking, static_argnums=0)
def _tell_and_ask(
    phase: EvaluationPhase, pending: Packed, values: Array, residuals: Any, constraints: Any
) -> tuple[Packed, Packed]:
    def one(config: RunConfig, run: Run, draft: Any, told: Evaluations, due: Array) -> Run:
        new = turn.tell(phase, config, run, draft, told, due)
        return select(due, new, run.replace(history=new.history))

    runner, runs, due, points, draft = pending.unpack()
    told = Evaluations(points, values, residuals=residuals, constraints=constraints)
    return _asked(runner, phase, runner.map(one, runs, draft, told, due))


@functools.partial(jax.jit, **xla.FAST_COMPILE)
def _unpack(pending: Packed) -> tuple[Run, Progress]:
    runner, runs, *_ = pending.unpack()
    return runs, runner.progress(runs)
