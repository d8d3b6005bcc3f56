"""Keeps a second job from the checkpoint of a sweep, as each would overwrite the other's trials."""

import contextlib
import errno
import os
import sys
import threading
import zipfile
from collections.abc import Iterator
from pathlib import Path

_held: set[Path] = set()
"""A lock of the system belongs to a whole process, and so does not keep its threads apart."""
_guard = threading.Lock()


@contextlib.contextmanager
def reserving(path: Path) -> Iterator[bool]:
    """Reserve `path` until the block or the process ends. Gives False if another job has it."""
    path = path.resolve()
    marker = path.with_name(f".{path.name}.lock")
    with contextlib.ExitStack() as stack:
        with _guard:
            if free := marker not in _held:
                _held.add(marker)
                stack.callback(_held.discard, marker)
        # Where there are no locks, or nothing can be written, `checksums` must do.
        with contextlib.suppress(OSError):
            free = free and _lock(marker, stack)
        yield free


def checksums(path: Path) -> list[int] | None:
    """They tell one version of a checkpoint from another, as sizes and times may not."""
    try:
        with zipfile.ZipFile(path) as archive:
            return [member.CRC for member in archive.infolist()]
    except (OSError, zipfile.BadZipFile):
        return None


def _lock(marker: Path, stack: contextlib.ExitStack) -> bool:
    marker.parent.mkdir(parents=True, exist_ok=True)
    if sys.platform == "win32":
        try:
            stack.callback(os.close, os.open(marker, os.O_CREAT | os.O_EXCL | os.O_TEMPORARY))
        except FileExistsError:
            return False
        return True

    import fcntl

    descriptor = os.open(marker, os.O_WRONLY | os.O_CREAT, 0o666)
    stack.callback(os.close, descriptor)
    try:
        # Not `flock`, which the forked workers of a killed job would go on holding.
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EACCES, errno.EAGAIN):
            return False
    if not marker.exists() or not os.path.samestat(os.fstat(descriptor), marker.stat()):
        return _lock(marker, stack)  # Its last holder has removed it since it was opened here.
    stack.callback(_remove, marker)
    return True


def _remove(marker: Path) -> None:
    with contextlib.suppress(OSError):
        marker.unlink()
