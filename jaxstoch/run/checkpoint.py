"""The `checkpoint=` of a run: when to write it, and whether a file belongs to this call."""

import dataclasses
import hashlib
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import sampling
from jaxstoch.core.objective import arguments, evaluate
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import PyTree
from jaxstoch.core.status import Status
from jaxstoch.run import blocks, devices, loop, programs
from jaxstoch.run.blocks import Harvest, Job
from jaxstoch.run.loop import Run
from jaxstoch.run.plan import Plan
from jaxstoch.storage import files

_SHARE = 0.02
"""Of a run's time, at most about this goes into writing."""


class Checkpoint:
    def __init__(self, path: Any, plan: Plan, job: Job) -> None:
        try:
            self.path = Path(path)
        except TypeError:
            raise TypeError(f'checkpoint must be a path such as "run.npz", got {path!r}.') from None
        self.plan, self.job = plan, job
        self.identity = _identity(plan, job)
        self.probe = (
            None if plan.objective.host else np.asarray(_probe(plan.replace(mesh=None), job))
        )
        self.limits = [int(plan.max_evals), int(plan.max_steps), repr(float(plan.target))]
        self.next_write = 0.0

    def is_due(self) -> bool:
        return time.monotonic() >= self.next_write

    def save(self, runs: Run, harvest: Harvest) -> None:
        began = time.monotonic()
        runs = devices.fetched(self.plan.mesh, runs)
        if not self.plan.single:
            # The runs that only fill a block depend on the mesh, which may change.
            runs = jax.tree.map(lambda a: a[: harvest.missing], runs)
        trees = {"runs": runs, "probe": self.probe}
        if harvest.parts:
            trees |= {"best": harvest.best, "ended": harvest.joined()}
        notes = {
            "identity": self.identity,
            "limits": self.limits,
            "block": self.job.size,
            "ended": len(harvest.parts),
        }
        if devices.is_first_process(self.plan.mesh):
            files.write(self.path, trees, notes)
        self.next_write = began + (time.monotonic() - began) / _SHARE

    def resume(self, harvest: Harvest) -> Run | None:
        """The stored runs, with the blocks before them put in `harvest`; `None` to start anew."""
        exists = self.path.exists()
        if devices.agree(self.plan.mesh, [exists, not exists]) == [1, 1]:
            raise ValueError(f"checkpoint {self.path} must be on storage that all processes share.")
        if not exists:
            return None
        file = files.read(self.path)
        header = file.notes
        plan, job = self.plan.replace(mesh=None), self.job

        def restore(name: str, like: PyTree) -> Any:
            return file.restore(like, name)

        self._check(header, restore)
        ended = header["ended"]
        if ended and header["limits"] != self.limits:
            return None  # Ended blocks kept no state to go on from; the same keys redo them.
        if (ended or job.blocks > 1) and header["block"] != job.size:
            self._refuse(f"it has {header['block']} runs a block, not {job.size}; check chunk_size")
        form = jax.eval_shape(programs.create, plan, job.block(ended))
        if ended:
            closed = loop.park(form)
            results = jax.eval_shape(
                programs.close_runs, plan, jax.eval_shape(loop.with_tally, closed), np.int32(0)
            )
            harvest.best = jax.device_put(restore("best", jax.eval_shape(blocks.best_run, results)))
            joined = restore("ended", _with_rows(blocks.slim(results), ended * job.size))
            cuts = [slice(k * job.size, (k + 1) * job.size) for k in range(ended)]
            harvest.parts = [jax.tree.map(lambda a, cut=cut: a[cut], joined) for cut in cuts]
        if plan.single:
            return devices.placed(
                self.plan.mesh, self._under_limits(restore("runs", form)), devices.WHOLE
            )
        kept = min(job.size, harvest.missing)
        runs = _filled(restore("runs", _with_rows(form, kept)), job.size)
        return devices.placed(self.plan.mesh, self._under_limits(runs), devices.SPLIT)

    def _under_limits(self, runs: Run) -> Run:
        space = runs.state.space
        budget = np.full_like(space.budget, self.plan.budget)
        return runs.replace(state=runs.state.replace(space=space.replace(budget=budget)))

    def _check(self, header: dict[str, Any], restore: Any) -> None:
        if "identity" not in header:
            self._refuse("save wrote it, not a run; read it with load")
        stored = header["identity"]
        for name, value in self.identity.items():
            # A setting that the file does not know is newer than the file.
            if stored.get(name, value) != value:
                shown = not value.startswith("#")
                self._refuse(
                    f"its {name} is {stored[name]}, not {value}"
                    if shown
                    else f"it has another {name}"
                )
        if self.probe is not None:
            probe = restore("probe", self.probe)
            # Another device or release rounds differently.
            slack = (
                1000
                * np.finfo(probe.dtype).eps
                * np.abs(probe, where=np.isfinite(probe), out=np.zeros_like(probe)).max(axis=0)
            )
            if not np.isclose(probe, self.probe, 0, slack, equal_nan=True).all():
                self._refuse("its objective or constraints gave other values")

    def _refuse(self, cause: str) -> None:
        raise ValueError(
            f"checkpoint {self.path} is from another problem or optimizer: {cause}. It was left as "
            "it is; repeat the call that made it, or use another path."
        )


def _identity(plan: Plan, job: Job) -> dict[str, str]:
    """All that decides the course of a run, but its limits and the objective's code."""
    objective, region = plan.objective, job.region
    identity = {
        "optimizer": plan.optimizer.name,
        **_settings(plan.optimizer),
        "form of params": region.layout.describe(),
        "number of starts": "one, from minimize" if plan.single else str(job.count),
        "history": str(plan.history),
        "number of constraints": str(plan.constraints.sizes if plan.constraints else None),
        "kind of objective": ", ".join(
            f"{flag}={getattr(objective, flag)}" for flag in ("host", "stochastic", "shared_key")
        ),
        "key": _digest(jax.random.key_data(job.key)),
        "start": _digest((job.x, job.starts)),
        "lower, upper or scale": _digest((region.lower, region.upper, region.scale)),
        "args": _digest(arguments(objective)),
    }
    if objective.host:
        # Too costly to probe, and perhaps not repeatable.
        fn = getattr(objective.fn, "func", objective.fn)
        identity["objective"] = getattr(fn, "__qualname__", type(fn).__qualname__)
    return identity


def _settings(optimizer: Optimizer) -> dict[str, str]:
    found: dict[str, str] = {}
    for field in dataclasses.fields(optimizer):
        value = getattr(optimizer, field.name)
        if isinstance(value, Optimizer):
            found |= _settings(value)
        elif value is None or isinstance(value, int | float | str):
            found[f"{field.name} of {type(optimizer).__name__}"] = str(value)
        else:
            found[f"{field.name} of {type(optimizer).__name__}"] = _digest(value)
    return found


def _digest(tree: PyTree) -> str:
    """Of the numbers and strings in a pytree. Other objects have no lasting identity."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        if isinstance(leaf, Array | np.ndarray | np.generic | int | float | str):
            array = np.asarray(leaf)
            digest.update(b"" if array.dtype.hasobject else array.tobytes())
    return "#" + digest.hexdigest()[:32]


@jax.jit
def _probe(plan: Plan, job: Job) -> Array:
    """The objective and the constraints at the start and two points near it, with fixed keys."""
    key = jax.random.key(0, impl="threefry2x32")
    x, space = job.region.around(job.x, None)
    near = space.step[None] * (sampling.uniform(key, (2, space.n), space.dtype) - 0.5)
    points = (
        x[None]
        if plan.optimizer.keeps_integers
        else space.clip(jnp.concatenate([x[None], x[None] + near]))
    )
    told = evaluate(plan.objective, key, points, space.layout)
    if plan.constraints:
        told = plan.constraints.add_to(told, plan.objective, space.layout)
    return jnp.concatenate([told.values[:, None], *(told.constraints or ())], axis=1)


def _with_rows(form: PyTree, rows: int) -> PyTree:
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct((rows, *a.shape[1:]), a.dtype), form)


def _filled(runs: Run, size: int) -> Run:
    """Fill a block with runs that have seen nothing and never step."""
    real = np.arange(size) < len(runs.key)
    runs = jax.tree.map(lambda a: a[np.where(real, np.arange(size), 0)], runs)
    state = runs.state
    state = state.replace(
        status=np.where(real, state.status, np.int32(Status.INTERRUPTED)),
        best_value=np.where(real, state.best_value, np.inf),
        evals=state.evals * real,
        steps=state.steps * real,
    )
    return runs.replace(state=state)
