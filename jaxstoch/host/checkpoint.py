"""The `checkpoint=` of a call: when to write it, and how to resume from it."""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxstoch.core.pytree import PyTree
from jaxstoch.core.state import with_sign
from jaxstoch.core.status import Status
from jaxstoch.host.fingerprint import Fingerprint, inputs_of
from jaxstoch.problem.layout import Layout
from jaxstoch.run import devices, restarting
from jaxstoch.run.result import Result
from jaxstoch.run.runner import Runner, Start
from jaxstoch.run.state import Run
from jaxstoch.storage import files
from jaxstoch.storage.checkpoint import CheckpointFile
from jaxstoch.storage.paths import local_file
from jaxstoch.storage.released_layouts import released_layout

_SHARE = 0.02
"""Of a run's time, at most about this goes into writing."""


class Checkpoint:
    """It holds the runs of the block under way, and the results of the blocks before it."""

    def __init__(self, path: Any, runner: Runner, start: Start) -> None:
        self.file = CheckpointFile(path, functools.partial(inputs_of, runner.config, start))
        self.runner, self.start, self.fingerprint = runner, start, Fingerprint(runner, start)
        config = runner.config
        self.limits = [int(config.max_evals), int(config.max_steps), repr(float(config.target))]
        self.next_write = 0.0

    def is_due(self) -> bool:
        return time.monotonic() >= self.next_write

    def save(self, block: int, collected: Result | None, runs: Run) -> None:
        began, runner, ended = time.monotonic(), self.runner, block * self.runner.size
        # The runs that only pad a block depend on the mesh, which may change.
        runs = runner.first(devices.fetched(runner.mesh, runs), runner.count - ended)
        trees: dict[str, Any] = {"runs": self._signed(runs), "probe": self.fingerprint.probe}
        if collected is not None:
            best, results = collected.replace(runs=None), runner.first(collected.runs, ended)
            trees |= {"best": best, "ended": results}
        notes = {"identity": self.fingerprint.identity, "limits": self.limits}
        if devices.is_first_process(runner.mesh):
            self.file.write(trees, notes | {"block": runner.size, "ended": block})
        self.next_write = began + (time.monotonic() - began) / _SHARE

    def resume(self) -> tuple[int, Result | None, Run] | None:
        """The arguments of the last `save`, or `None` to start anew."""
        mesh, runner = self.runner.mesh, self.runner.replace(mesh=None)
        if (file := self.file.read(functools.partial(devices.agree, mesh))) is None:
            return None
        if difference := self.fingerprint.difference(file):
            self.file.refuse(difference)
        self.file.require_same_inputs(file)
        block, size = file.notes["ended"], file.notes["block"]
        if block and file.notes["limits"] != self.limits:
            return None  # Ended blocks kept no state to go on from; the same keys redo them.
        if (block or runner.blocks > 1) and size != runner.size:
            self.file.refuse(f"it has {size} runs a block, not {runner.size}; check chunk_size")

        form = jax.eval_shape(
            lambda: runner.first(runner.create(self.start, 0), runner.count - block * size)
        )
        runs = self._signed(file.restore(form, "runs"))
        if runner.stacked:
            runs = _padded(runs, runner.size)
        budget = np.full_like(runs.state.space.budget, runner.config.budget)
        runs = runs.with_state(space=runs.state.space.replace(budget=budget))
        collected = self._collected(file, runner, block) if block else None
        return block, collected, devices.placed(mesh, runs, runner.sharding)

    def _signed(self, runs: Run) -> Run:
        """A file has the best value with the user's sign, for `load`."""
        return runs.replace(state=with_sign(runs.state, self.runner.config.objective.maximize))

    def _collected(self, file: files.File, runner: Runner, blocks: int) -> Result:
        def ended() -> Result:
            runs = restarting.park(runner.config, runner.create(self.start, 0))
            collected = runner.collect(None, runner.close(runs, jnp.bool_(False)), 0)
            return collected.replace(runs=runner.first(collected.runs, blocks * runner.size))

        form = jax.eval_shape(ended)
        best, runs = file.restore(form.replace(runs=None), "best"), file.restore(form.runs, "ended")
        return jax.device_put(best.replace(runs=_extended(runs, runner.blocks * runner.size)))


def earlier_rule(path: Any, layout: Layout) -> dict[str, bool]:
    """How to read `params`, if the run in the file at `path` searches what `layout` holds still."""
    if path is None or not layout.frame or not (path := local_file("checkpoint", path)).is_file():
        return {}
    identity = files.read(path).notes.get("identity", {})
    found = released_layout(layout, [identity.get("form of params")])
    return found[1] if found else {}


def _extended(runs: PyTree, size: int) -> PyTree:
    """With copies of the last run, up to `size`."""
    return jax.tree.map(lambda a: a.take(np.arange(size), axis=0, mode="clip"), runs)


def _padded(runs: Run, size: int) -> Run:
    """Fill a block with runs that have seen nothing and never step."""
    real, runs = np.arange(size) < len(runs.key), _extended(runs, size)
    return runs.with_state(
        status=np.where(real, runs.state.status, np.int32(Status.INTERRUPTED)),
        best_value=np.where(real, runs.state.best_value, np.inf),
        evals=runs.state.evals * real,
        steps=runs.state.steps * real,
    )
