"""The carries of a `Training`, in a folder beside the journal: they are large, and soon outdated.

A carry that is lost costs only time, as its trial is then trained again.
"""

import contextlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxstoch.core.pytree import PyTree
from jaxstoch.storage import files
from jaxstoch.storage.checkpoint import warn_unwritten
from jaxstoch.storage.values import from_json, to_json
from jaxstoch.study.halving import Bracket
from jaxstoch.study.store import released
from jaxstoch.study.store.store import Store

Form = Callable[[np.ndarray], PyTree]
"""Gives the shapes and dtypes of the stacked carries at some flat points."""


class Carries:
    """A file for each bracket under way, named after its first trial, and one for the winner."""

    def __init__(self, store: Store, form: Form) -> None:
        self.store, self.form = store, form

    def save_bracket(self, numbers: np.ndarray, bracket: Bracket) -> None:
        if self.store.writes:
            arrays = numbers, np.zeros(0), *bracket[:5]
            trees = {"bracket": arrays, "carries": bracket.carries, "curves": bracket.curves}
            batches = [len(jax.tree.leaves(stack)[0]) for stack in bracket.carries]
            notes = {"batches": batches, "aux": to_json(bracket.aux)}
            self._write(self._path("bracket", numbers[0]), trees, notes)

    def bracket(self, numbers: np.ndarray, x: np.ndarray, length: int) -> Bracket | None:
        """The stored bracket of just these trials, if there is one. Its curves have `length`."""
        for file, offset in self._files("bracket", numbers[0]):
            with contextlib.suppress(KeyError, ValueError):
                rows, _, _, *fields = file.restore(..., "bracket")
                if np.array_equal(rows - offset, numbers):
                    batches = np.split(x[fields[-1]], np.cumsum(file.notes["batches"])[:-1])
                    carries = jax.device_put(file.restore(list(map(self.form, batches)), "carries"))
                    curves = file.root.children.get(
                        "curves", np.full((len(x), length), np.nan, x.dtype)
                    )
                    return Bracket(x, *fields, carries, curves, from_json(file.notes.get("aux")))  # type: ignore[call-arg]
        return None

    def save_winner(self, number: int, carry: PyTree) -> None:
        if self.store.writes:
            self._write(self._path("winner", number), {"carry": carry}, {})

    def winner(self, number: int, x: np.ndarray) -> PyTree | None:
        form = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), self.form(x[None])
        )
        for file, _ in self._files("winner", number):
            if "sweep" not in file.notes or released.winner(file) == number:
                with contextlib.suppress(KeyError, ValueError):
                    return jax.device_put(file.restore(form, "carry"))
        return None

    def tidy(self, is_over: Callable[[int], bool], winner: int) -> None:
        """Remove the files of the trials that are over, but for the winner's."""
        if not self.store.writes:
            return
        kept = self._path("winner", winner)
        with contextlib.suppress(OSError):
            for path in kept.parent.iterdir():
                found = re.fullmatch(r"(\w+)-(?:bracket|winner)-(\d+)\.npz", path.name)
                if (
                    found
                    and path != kept
                    and (not kept.name.startswith(found[1]) or is_over(int(found[2])))
                ):
                    path.unlink(missing_ok=True)

    def _path(self, kind: str, number: int) -> Path:
        journal: Any = self.store.journal
        folder = journal.path.with_name(f"{journal.path.name}.carries")
        return folder / f"{journal.name}-{kind}-{number}.npz"

    def _files(self, kind: str, number: int) -> list[tuple[files.File, int]]:
        """The files that may hold a carry, each with the row at which its trials begin."""
        found = []
        if self.store.journal:
            with contextlib.suppress(OSError, ValueError):
                found.append((files.read(self._path(kind, number)), 0))
        if file := self.store.released():
            found.append((file, released.offset(file)))
        return found

    def _write(self, path: Path, trees: dict[str, PyTree], notes: dict[str, Any]) -> None:
        try:
            files.write(path, trees, notes)
        except OSError as error:
            warn_unwritten(path, error)
