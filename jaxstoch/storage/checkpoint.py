"""The file behind `checkpoint=`, for runs and sweeps alike."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from jaxstoch.core.pytree import PyTree
from jaxstoch.storage import files


class CheckpointFile:
    """A path that a call reads once, and then writes again and again."""

    def __init__(self, path: Any) -> None:
        try:
            self.path = Path(path)
        except TypeError:
            raise TypeError(f'checkpoint must be a path such as "run.npz", got {path!r}.') from None
        self._failing = False

    def read(self, agree: Callable[[list[int]], list[int]]) -> files.File | None:
        """What an earlier call wrote, if any did.

        `agree` gives the greatest of each number over the processes that make this call together.
        """
        exists = self.path.exists()
        if agree([exists, not exists]) == [1, 1]:
            raise ValueError(f"checkpoint {self.path} must be on storage that all processes share.")
        return files.read(self.path) if exists else None

    def refuse(self, cause: str) -> NoReturn:
        """Raise, for a file that another call wrote."""
        raise ValueError(
            f"checkpoint {self.path} is from another problem or optimizer: {cause}. It was left as "
            "it is; repeat the call that made it, or use another path."
        )

    def write(self, trees: dict[str, PyTree], notes: dict[str, Any]) -> None:
        """A full disk is no reason to lose the search as well, so the first failure only warns."""
        try:
            files.write(self.path, trees, notes)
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
