"""Batches of local searches, each with its own start and first step, that compile once."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxstoch.core import sampling
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.status import Status, first_of
from jaxstoch.host.driver import Driver
from jaxstoch.host.monitor import HostMonitor
from jaxstoch.problem.bounds import Bounds
from jaxstoch.problem.objective import Objective, prepare
from jaxstoch.run import devices, turn
from jaxstoch.run.batch.runner import BatchRunner
from jaxstoch.run.config import RunConfig
from jaxstoch.run.result import Result
from jaxstoch.run.runner import Start
from jaxstoch.run.state import Run


class LocalSearch:
    """One optimizer, for up to `size` runs at a time of up to `most_evals` each."""

    def __init__(
        self, optimizer: Optimizer, objective: Objective, start: Start, size: int, most_evals: int
    ) -> None:
        layout, held = start.bounds.layout, start.bounds.held
        limits: Any = {"max_evals": np.inf, "max_steps": None, "target": None, "tolerance": None}
        config = RunConfig.of(
            optimizer,
            objective,
            None,
            layout,
            check=True,
            history=False,
            records_axes=False,
            **limits,
        )
        self.config = config.replace(objective=prepare(objective, layout, config.batch, held=held))
        self.config = self.config.for_devices(None, stacked=True, is_watched=False)
        self.start, self.size, self.most_evals = start, size, most_evals
        self.least_evals = config.batch + 2
        self.runs = self.evals = 0

    @property
    def cost(self) -> float:
        """The evaluations to expect of a run."""
        return self.evals / self.runs if self.runs else self.most_evals / 4

    def run(self, x: np.ndarray, steps: np.ndarray, evals: int, deadline: float) -> Result:
        """The results in NumPy arrays, of runs that may each use so many `evals`."""
        count, config = len(x), self.config.replace(max_evals=np.int32(min(evals, self.most_evals)))
        rows = [np.resize(each, (self.size, x.shape[1])).astype(x.dtype) for each in (x, steps)]
        index = np.arange(self.size, dtype=np.int32)
        points: Any = self.runs + index, index >= count, *rows
        runner = _Runner(config, None, self.size, self.size)
        monitor = HostMonitor(False, None, None)
        monitor.deadline = deadline
        runs = Driver(runner, self.start._replace(points=points), monitor, None).run().runs
        runs = jax.tree.map(lambda leaf: _on_host(leaf)[:count], runs)
        self.runs, self.evals = self.runs + count, self.evals + int(runs.evals.sum())
        return runs


class _Runner(BatchRunner):
    def create(self, start: Start, block: Array | int) -> Run:
        rows: Any = start.points
        return self.map(_new_run, *rows, shared=(start.key, start.bounds.sized_by(start.x)))


def _new_run(
    config: RunConfig, number: Array, pads: Array, x: Array, step: Array, key: Array, bounds: Bounds
) -> Run:
    """A run from `x`. If it only `pads` the batch, it has ended already."""
    run = turn.new_run(config, sampling.fold_in(key, number), x, bounds.replace(step=step))
    return run.with_state(status=first_of((pads, Status.INTERRUPTED), (True, run.state.status)))


def _on_host(leaf: Any) -> Any:
    return leaf if devices.is_key(leaf) else np.asarray(leaf)
