"""The file behind the `checkpoint=` of a run, and the watch on its data that sweeps share."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from jaxstoch.core.pytree import PyTree
from jaxstoch.problem.bounds import warn
from jaxstoch.storage import files
from jaxstoch.storage.inputs import Input
from jaxstoch.storage.paths import local_file


class Guard:
    """Keeps a call from going on with a file that was written for other data.

    Args:
        path: The file.
        read_inputs: Returns the digests of the call's data as it is now.
    """

    def __init__(self, path: Path, read_inputs: Callable[[], dict[str, Input]]) -> None:
        self.path, self._read_inputs = path, read_inputs
        self.inputs, self._writes = read_inputs(), 0

    def warn_if_unreadable(self) -> None:
        if unreadable := [name for name, each in self.inputs.items() if each.digest is None]:
            warn(
                f"checkpoint {self.path} will not resume after this call, as {unreadable[0]} "
                "cannot be pickled, and so cannot be compared. Let the objective open that object, "
                "or close over it."
            )

    def require_same(self, stored: dict[str, str | None] | None) -> None:
        """Refuse the digests of other data, or of data that cannot be compared."""
        if stored is None:
            if tables := [name for name, each in self.inputs.items() if not each.may_change]:
                warn(
                    f"checkpoint {self.path} is from a release that did not record {tables[0]}. "
                    "If that has changed since, use another path."
                )
            return
        for name, each in self.inputs.items():
            if name in stored and each.digest is None:
                raise ValueError(
                    f"checkpoint {self.path} may be from another problem: {name} cannot be "
                    "pickled, and so cannot be compared. It was left as it is; use another path, "
                    "and let the objective open that object, or close over it."
                )
            if each.digest != stored.get(name, each.digest):
                self.refuse(f"it has another {name}")

    def refuse(self, cause: str) -> NoReturn:
        """Raise, for a file that another call wrote."""
        raise ValueError(
            f"checkpoint {self.path} is from another problem or optimizer: {cause}. It was left as "
            "it is; repeat the call that made it, or use another path."
        )

    def forget_what_changes(self, now: bool = False) -> list[str]:
        """Drop what the run itself writes to, such as a count of calls, and return its names.

        Unless `now`, it looks ever more rarely, as the data may be large.
        """
        self._writes += 1
        if not self.inputs or not (now or self._writes.bit_count() == 1):
            return []
        read = self._read_inputs()
        changed = [n for n, each in self.inputs.items() if each.may_change and read.get(n) != each]
        self.inputs = {name: each for name, each in self.inputs.items() if name not in changed}
        return changed

    @property
    def digests(self) -> dict[str, str | None]:
        return {name: each.digest for name, each in self.inputs.items()}


class CheckpointFile(Guard):
    """A path that a run reads once, and then writes again and again."""

    def __init__(self, path: Any, read_inputs: Callable[[], dict[str, Input]]) -> None:
        super().__init__(local_file("checkpoint", path), read_inputs)
        self._failing = False

    def read(self, agree: Callable[[list[int]], list[int]]) -> files.File | None:
        """What an earlier call wrote, if any did.

        `agree` gives the greatest of each number over the processes that make this call together.
        """
        exists = self.path.exists()
        if agree([exists, not exists]) == [1, 1]:
            raise ValueError(f"checkpoint {self.path} must be on storage that all processes share.")
        file = files.read(self.path) if exists else None
        if file is None or "inputs" not in file.notes:
            self.warn_if_unreadable()
        return file

    def require_same_inputs(self, file: files.File) -> None:
        if (stored := file.notes.get("inputs")) is not None:
            self.inputs = {name: each for name, each in self.inputs.items() if name in stored}
        self.require_same(stored)

    def write(self, trees: dict[str, PyTree], notes: dict[str, Any]) -> None:
        self.forget_what_changes()
        try:
            files.write(self.path, trees, notes | {"inputs": self.digests})
        except OSError as error:
            warned, self._failing = self._failing, True
            if not warned:
                warn_unwritten(self.path, error)
        else:
            self._failing = False


def warn_unwritten(path: Path, error: OSError) -> None:
    """A full disk is no reason to lose the search as well."""
    warnings.warn(
        f"checkpoint {path} could not be written ({error}). The search goes on and will try "
        "again; until then the file is as it was. Free some space, or check the path.",
        RuntimeWarning,
        stacklevel=3,
    )
