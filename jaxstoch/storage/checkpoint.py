"""The file behind `checkpoint=`, for runs and sweeps alike."""

import warnings
from collections.abc import Callable
from typing import Any, NoReturn

from jaxstoch.core.pytree import PyTree
from jaxstoch.problem.bounds import warn
from jaxstoch.storage import files
from jaxstoch.storage.inputs import Input
from jaxstoch.storage.paths import local_file


class CheckpointFile:
    """A path that a call reads once, and then writes again and again.

    Args:
        path: What the user gave.
        read_inputs: Returns the digests of the call's data as it is now.
    """

    def __init__(self, path: Any, read_inputs: Callable[[], dict[str, Input]]) -> None:
        self.path, self._read_inputs = local_file("checkpoint", path), read_inputs
        self._inputs, self._writes, self._failing = read_inputs(), 0, False

    def read(self, agree: Callable[[list[int]], list[int]]) -> files.File | None:
        """What an earlier call wrote, if any did.

        `agree` gives the greatest of each number over the processes that make this call together.
        """
        exists = self.path.exists()
        if agree([exists, not exists]) == [1, 1]:
            raise ValueError(f"checkpoint {self.path} must be on storage that all processes share.")
        file = files.read(self.path) if exists else None
        unreadable = [name for name, each in self._inputs.items() if each.digest is None]
        if unreadable and (file is None or "inputs" not in file.notes):
            warn(
                f"checkpoint {self.path} will not resume after this call, as {unreadable[0]} "
                "cannot be pickled, and so cannot be compared. Let the objective open that object, "
                "or close over it."
            )
        return file

    def require_same_inputs(self, file: files.File) -> None:
        """Refuse a file that was written for other data, or for data that cannot be compared."""
        if (stored := file.notes.get("inputs")) is None:
            if tables := [name for name, each in self._inputs.items() if not each.may_change]:
                warn(
                    f"checkpoint {self.path} is from a release that did not record {tables[0]}. "
                    "If that has changed since, use another path."
                )
            return
        self._inputs = {name: each for name, each in self._inputs.items() if name in stored}
        for name, each in self._inputs.items():
            if each.digest is None:
                raise ValueError(
                    f"checkpoint {self.path} may be from another problem: {name} cannot be "
                    "pickled, and so cannot be compared. It was left as it is; use another path, "
                    "and let the objective open that object, or close over it."
                )
            if each.digest != stored[name]:
                self.refuse(f"it has another {name}")

    def refuse(self, cause: str) -> NoReturn:
        """Raise, for a file that another call wrote."""
        raise ValueError(
            f"checkpoint {self.path} is from another problem or optimizer: {cause}. It was left as "
            "it is; repeat the call that made it, or use another path."
        )

    def write(self, trees: dict[str, PyTree], notes: dict[str, Any]) -> None:
        """A full disk is no reason to lose the search as well, so the first failure only warns."""
        self._writes += 1
        if self._writes.bit_count() == 1:  # Ever more rarely, as the data may be large.
            self._forget_what_changes()
        inputs = {name: each.digest for name, each in self._inputs.items()}
        try:
            files.write(self.path, trees, notes | {"inputs": inputs})
        except OSError as error:
            warned, self._failing = self._failing, True
            if not warned:
                warnings.warn(
                    f"checkpoint {self.path} could not be written ({error}). The search goes on "
                    "and will try again; until then the file is as it was. Free some space, or "
                    "check the path.",
                    RuntimeWarning,
                    stacklevel=2,
                )
        else:
            self._failing = False

    def _forget_what_changes(self) -> None:
        """What the run itself writes to, such as a count of calls, is none of its data."""
        now = self._read_inputs() if self._inputs else {}
        self._inputs = {
            name: each
            for name, each in self._inputs.items()
            if now.get(name) == each or not each.may_change
        }
