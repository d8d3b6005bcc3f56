"""Tells which of the jobs that share a journal are still alive.

Each keeps a small file fresh beside it, and removes that when it ends. On the same machine a killed
job is known at once by its process; on another, when its file has gone stale.
"""

import contextlib
import functools
import json
import os
import secrets
import socket
import threading
import weakref
from pathlib import Path

from jaxstoch.storage.journal import Journal

_BEAT, _LATE, _DEAD = 2.0, 4.5, 60.0
"""The seconds between two signs of life, and those after which a job is in doubt, and given up."""


class Job:
    """This process's part in one journal. It ends when it is closed or dropped."""

    def __init__(self, journal: Journal | None) -> None:
        self.name, self.process = secrets.token_hex(6), os.getpid()
        self._journal, self._ended = journal, threading.Event()
        self._end: weakref.finalize | None = None

    def begin(self) -> None:
        """Give signs of life from now on, if it does not yet."""
        if self._end is None and self._journal and self._journal.name:
            path = self._file(self.name)
            note = json.dumps([_machine(), self.process, _start_time(self.process)])
            _beat(path, note)
            self._end = weakref.finalize(self, _end, path, self.process, self._ended)
            arguments = path, note, self._ended
            threading.Thread(target=_keep_beating, args=arguments, daemon=True).start()

    def close(self) -> None:
        if self._end:
            self._end()

    def is_dead(self, name: str) -> bool:
        if dead := self._silence(name) > _DEAD:
            with contextlib.suppress(OSError):
                self._file(name).unlink()
        return dead

    def is_late(self, name: str) -> bool:
        """Whether another job has missed its signs of life, and may soon count as dead."""
        return self._silence(name) > _LATE

    def _silence(self, name: str) -> float:
        """The seconds for which another job has given no sign."""
        self.begin()
        try:
            with self._file(name).open() as file:
                touched, note = os.fstat(file.fileno()).st_mtime, file.read()
            with contextlib.suppress(ValueError):
                machine, process, birth = json.loads(note)
                if birth is not None and machine == _machine():
                    return 0 if birth == _start_time(process) else float("inf")
        except FileNotFoundError:
            return float("inf")
        except PermissionError:
            touched = self._file(name).stat().st_mtime
        try:
            # The file system's clock, as those of the machines may differ.
            os.utime(own := self._file(self.name))
            return own.stat().st_mtime - touched
        except OSError:
            return 0

    def _file(self, name: str) -> Path:
        assert self._journal
        return self._journal.beside(f"job-{name}")


def _beat(path: Path, note: str) -> None:
    with contextlib.suppress(OSError):
        if path.exists():
            os.utime(path)
        else:
            path.write_text(note)


def _keep_beating(path: Path, note: str, ended: threading.Event) -> None:
    while not ended.wait(_BEAT):
        _beat(path, note)
    _remove(path)  # Which the last beat may have brought back.


def _end(path: Path, process: int, ended: threading.Event) -> None:
    if os.getpid() == process:  # A forked worker does not end its parent's job.
        ended.set()
        _remove(path)


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


@functools.cache
def _machine() -> str:
    """Equal for processes that see each other under the same numbers."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{socket.gethostname()} {boot} {os.readlink('/proc/self/ns/pid')} {os.getuid()}"
    except OSError:
        return socket.gethostname()


def _start_time(process: int) -> str | None:
    """What tells a running process from a later one with its number; `None` if nothing does."""
    if os.name != "posix":
        return None
    try:
        if not os.path.exists("/proc/self/stat"):
            os.kill(process, 0)
            return ""
        state, *fields = Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()
        return None if state in "ZX" else fields[18]
    except PermissionError:
        return ""
    except OSError:
        return None
