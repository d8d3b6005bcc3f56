"""Replaces a file in one move, whoever else writes it, and whenever a writer is killed."""

import contextlib
import itertools
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A draft to write to, which then takes the place of `path`."""
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    # Each writer takes the first draft that no other holds, so a killed one's draft is used again.
    for number in itertools.count():
        draft = path.with_name(f".{path.name}.partial{number or ''}")
        if (claim := _claim(draft)) is not None:
            break
    assert claim is not None
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except BaseException:
        draft.unlink(missing_ok=True)
        raise
    finally:
        os.close(claim)


def _claim(draft: Path) -> int | None:
    """A descriptor that reserves `draft` until it is closed or its process ends; or `None`."""
    if sys.platform == "win32":
        # An open file cannot be renamed there, so a second one stands for the draft.
        try:
            return os.open(f"{draft}.lock", os.O_CREAT | os.O_EXCL | os.O_TEMPORARY)
        except FileExistsError:
            return None

    import fcntl

    claim = os.open(draft, os.O_WRONLY | os.O_CREAT, 0o666)
    try:
        fcntl.flock(claim, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # Its last holder may have renamed it since it was opened here.
        if os.path.samestat(os.fstat(claim), draft.stat()):
            return claim
    except (BlockingIOError, FileNotFoundError):
        pass
    except OSError:  # The file system has no locks, as on some clusters.
        return claim
    os.close(claim)
    return None
