"""The two ways in which the host moves a block of runs on: compiled, or around a host objective."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxstoch.core.kernels import QUICKLY
from jaxstoch.core.objective import Evaluations, evaluate_on_host, host_request
from jaxstoch.core.pytree import select
from jaxstoch.core.stages import Staged
from jaxstoch.core.status import Status
from jaxstoch.run import lanes, loop, programs
from jaxstoch.run.blocks import slim
from jaxstoch.run.loop import Errand, Run
from jaxstoch.run.plan import Plan
from jaxstoch.run.programs import Block, Report
from jaxstoch.run.result import Result

_SMALL = 1000
"""A step of up to this many coordinates in all has only small kernels."""


def _advance(plan: Plan, runs: Run, steps: Array) -> tuple[Run, Report]:
    runs = programs.advance(plan, runs, steps)
    return runs, programs.report(plan, runs)


_create = jax.jit(programs.create, **QUICKLY)
_open = jax.jit(programs.open_runs, **QUICKLY)
_report = jax.jit(programs.report, **QUICKLY)
_close_slim = jax.jit(lambda *args: slim(programs.close_runs(*args)), **QUICKLY)
enter = jax.jit(programs.enter, static_argnums=2, **QUICKLY)
# Donating the runs keeps a large block in memory once, not twice.
_advance_in_place = jax.jit(_advance, donate_argnums=1)
_advance_small = jax.jit(_advance, donate_argnums=1, **QUICKLY)


def _close(plan: Plan, runs: Run, cut_short: Array | np.int32) -> Result:
    """The algorithm's own state, which is large and unchanged, is not copied."""
    result = _close_slim(plan, runs, cut_short)
    return result.replace(state=result.state.replace(method=runs.state.method))


class Compiled:
    """For an objective that JAX traces. `advance` uses up the runs that it gets."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan

    def open(self, block: Block) -> Run:
        return _open(self.plan, block)

    def advance(self, runs: Run, steps: int) -> tuple[Run, Report]:
        plan, optimizer, state = self.plan, self.plan.optimizer, runs.state
        if (count := lanes.count(plan, runs)) > 1:
            runs = lanes.advance(plan, runs, np.int32(steps), count)
            return runs, _report(plan, runs)
        if lanes.mesh_must_take_turns(plan, runs):
            runs = lanes.advance_in_turns(plan, runs, np.int32(steps))
            return runs, _report(plan, runs)
        if isinstance(optimizer, Staged):
            optimizer = optimizer.stages(state.space)[state.method.stage]
        small = plan.single and optimizer.batch(state.space.n) * state.space.n <= _SMALL
        return (_advance_small if small else _advance_in_place)(plan, runs, np.int32(steps))

    def close(self, runs: Run, cut_short: Status) -> Result:
        return _close(self.plan, runs, np.int32(cut_short))


class OnHost:
    """For `Objective(host=True)`. It takes one step at a time, and evaluates only what is due."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan

    def open(self, block: Block) -> Run:
        return _create(self.plan, block)

    def advance(self, runs: Run, steps: int) -> tuple[Run, Report]:
        unopened = self.plan.opens and not np.any(runs.state.evals)
        if steps:
            runs = self._perform(loop.START if unopened else loop.STEP, runs) or runs
        return runs, _report(self.plan, runs)

    def close(self, runs: Run, cut_short: Status) -> Result:
        runs = loop.with_tally(runs)
        # Whoever interrupts does not want to wait for the objective again.
        while self.plan.closes and cut_short != Status.INTERRUPTED:
            if (further := self._perform(loop.ESTIMATE, runs)) is None:
                break
            runs = further
        return _close(self.plan, runs, np.int32(cut_short))

    def _perform(self, errand: Errand, runs: Run) -> Run | None:
        """Do an errand for the runs to which it is due, as one batch; `None` if there are none."""
        due, request, asked = _request(errand, self.plan, runs)
        wanted = np.asarray(due)
        if not wanted.any():
            return None
        objective, layout = self.plan.objective, runs.state.space.layout
        values = np.full(asked[0].shape[:-1], np.inf, layout.dtype)
        # A batched objective with a shared key must get one run's population at a time.
        apart = objective.batched and objective.shared_key and wanted.ndim
        for chosen in np.flatnonzero(wanted)[:, None] if apart else [wanted]:
            rows = jax.tree.map(functools.partial(_rows, chosen), request)
            found = evaluate_on_host(objective, *rows, layout=layout)
            values[chosen] = found.reshape(-1, values.shape[-1])
        return _accept(errand, self.plan, runs, asked, values, due)


def _rows(chosen: np.ndarray, array: Array) -> np.ndarray:
    """The chosen runs' candidates, along one axis."""
    picked = np.asarray(array)[chosen]
    return picked.reshape(picked.shape[0] * picked.shape[1], *picked.shape[2:])


@functools.partial(jax.jit, static_argnums=0)
def _request(errand: Errand, plan: Plan, runs: Run) -> tuple[Array, Any, Any]:
    def one(plan: Plan, _: None, run: Run) -> tuple[Array, Any, Any]:
        key, points, draft = errand.request(plan, run)
        request = host_request(plan.objective, key, points, run.state.space.layout)
        return errand.is_due(plan, run), request, (points, draft)

    return programs.each(plan, one, None, runs)


@functools.partial(jax.jit, static_argnums=0)
def _accept(errand: Errand, plan: Plan, runs: Run, asked: Any, values: Array, due: Array) -> Run:
    def one(plan: Plan, _: None, run: Run, asked: Any, values: Array, due: Array) -> Run:
        new = loop.finish(errand, plan, run, asked[1], Evaluations(asked[0], values), due)
        return select(due, new, run.replace(history=new.history))

    return programs.each(plan, one, None, runs, asked, values, due)
