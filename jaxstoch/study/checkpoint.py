"""The `checkpoint=` of a sweep, which is written whenever trials finish."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxstoch.core.pytree import PyTree
from jaxstoch.host import metrics
from jaxstoch.problem import models
from jaxstoch.run import devices
from jaxstoch.storage.checkpoint import CheckpointFile
from jaxstoch.study import fingerprint, lock, programs, search
from jaxstoch.study.evaluators import Batch
from jaxstoch.study.halving import Bracket
from jaxstoch.study.outcome import leader
from jaxstoch.study.problem import Problem
from jaxstoch.study.record import Record
from jaxstoch.study.search import Search


@contextlib.contextmanager
def reserved(path: Any, problem: Problem) -> Iterator["SweepCheckpoint | None"]:
    """The checkpoint at `path`, if one is given, for this job alone."""
    if path is None:
        yield None
        return
    file = CheckpointFile(path, functools.partial(fingerprint.inputs_of, problem))
    writes = devices.is_first_process(problem.mesh)
    with lock.reserving(file.path) if writes else contextlib.nullcontext(True) as free:
        if devices.agree(problem.mesh, [not free]) != [0]:
            raise ValueError(
                f"checkpoint {file.path} is in use by another sweep that is still running. Wait "
                "for that to end, or use another path. To use more workers, give one sweep an "
                "executor."
            )
        yield SweepCheckpoint(file, problem)


class SweepCheckpoint:
    """It holds the optimizer, all trials that were begun, and the carries of a `Training`."""

    def __init__(self, file: CheckpointFile, problem: Problem) -> None:
        self.file, self.checksums = file, lock.checksums(file.path)
        self.problem, self.identity = problem, fingerprint.describe(problem)
        self.aux = metrics.Stacks()
        self.stored = self.file.read(functools.partial(devices.agree, problem.mesh))
        if self.stored and (cause := fingerprint.difference(self.identity, self.stored.notes)):
            self.file.refuse(cause)
        if self.stored:
            self.file.require_same_inputs(self.stored)
        self.rows: int = self.stored.notes["rows"] if self.stored else 0

    def save(self, record: Record) -> None:
        if not devices.is_first_process(self.problem.mesh):
            return
        now = jax.device_get(record.search)
        trees: dict[str, Any] = {
            "search": _cut(now, int(now.count)),
            "aux": self.aux.to_file(record.aux),
        }
        if record.carry is not None:
            trees["carry"] = record.carry
        if record.bracket is not None:
            batch, bracket = record.bracket
            trees["bracket"] = batch.rows, batch.constraints, *bracket[:-1]
            trees["carries"] = bracket.carries
        notes = {"sweep": self.identity, "rows": int(now.count), "errors": record.errors}
        notes["batches"] = [len(jax.tree.leaves(c)[0]) for c in trees.get("carries", ())]
        if lock.checksums(self.file.path) not in (None, self.checksums):
            raise ValueError(
                f"checkpoint {self.file.path} was changed by another job while this sweep ran, so "
                "this one stops, and leaves it as it is. Give each job its own path."
            )
        self.file.write(trees, notes)
        self.checksums = lock.checksums(self.file.path)

    def resume(self, fresh: Search) -> Record | None:
        """What the file holds, in a table as large as that of `fresh`."""
        if (file := self.stored) is None:
            return None
        fresh = jax.device_get(fresh)
        now = file.restore(_cut(fresh, self.rows), "search")
        table = now.table.extended(len(fresh.table.x), fresh.state.x)
        errors = {int(row): text for row, text in file.notes["errors"].items()}
        aux = metrics.from_file(file.restore(..., "aux"))
        if self.problem.objective and not self.problem.given.host:
            aux = self._as_traced(aux, now, table.x)
        record = Record(jax.device_put(now.replace(table=table)), aux, errors)
        if "carry" in file.root.children:
            x = table.x[[int(leader(self.problem.config, record.search)[0])]]
            form = jax.tree.map(
                lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), self._carries(now, x)
            )
            record.carry = jax.device_put(file.restore(form, "carry"))
        if "bracket" in file.root.children:
            rows, constraints, *fields = file.restore(..., "bracket")
            bracket = Bracket(*fields, carries=[])  # type: ignore[misc]
            batches = np.split(bracket.x[bracket.alive], np.cumsum(file.notes["batches"])[:-1])
            carries = file.restore([self._carries(now, x) for x in batches], "carries")
            keys = search.trial_keys(self.problem.config, now.key, rows)
            batch = Batch(rows, np.asarray(bracket.x), keys, constraints)
            record.bracket = batch, bracket._replace(carries=jax.device_put(carries))
        return record

    def _as_traced(self, aux: dict[int, PyTree], now: Search, x: np.ndarray) -> dict[int, PyTree]:
        """With the containers and functions of the objective's `aux`, which no file holds."""
        assert self.problem.objective
        forms, found = {}, {}
        for row, entry in aux.items():
            if id(f := self.problem.objective.at(x[[row]])) not in forms:
                keys = search.trial_keys(self.problem.config, now.key, np.zeros(1, np.int32))  # type: ignore[arg-type]
                form = programs.evaluate.eval_shape(None, f, x[[row]], keys)[1]
                forms[id(f)] = models.for_numpy(jax.tree.map(metrics.blank, form))
            found[row] = metrics.rebuilt(entry, forms[id(f)])
        return found

    def _carries(self, now: Search, x: np.ndarray) -> PyTree:
        """The form of the stacked carries at some points."""
        assert self.problem.halving
        keys = search.trial_keys(self.problem.config, now.key, np.zeros(len(x), np.int32))  # type: ignore[arg-type]
        return programs.begin.eval_shape(None, self.problem.halving.traced.at(x), x, keys)


def _cut(now: Search, rows: int) -> Search:
    return now.replace(table=jax.tree.map(lambda column: column[:rows], now.table))
