"""Replaces a file in one move, whoever else writes it, and whenever a writer is killed."""

import contextlib
import itertools
import os
import secrets
import stat
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

_LONGEST_NAME = 55
"""So many characters and a draft's suffix fit in the 255 bytes that a name may have."""


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A draft to write to, which then takes the place of `path`, with its mode and group."""
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    with _claimed(path.with_name(f".{path.name[:_LONGEST_NAME]}.partial")) as (draft, file):
        try:
            _copy_permissions(path, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
            if sys.platform == "win32":
                file.close()  # An open file cannot be renamed there.
            draft.replace(path)
        except BaseException:
            with contextlib.suppress(OSError):
                draft.unlink()
            raise
    sync_folder(path.parent)


@contextlib.contextmanager
def _claimed(first: Path) -> Iterator[tuple[Path, BinaryIO]]:
    """An empty draft that no other writer uses.

    It is the first that can be locked, so that a killed writer's draft is used again. It is written
    through the descriptor that holds the lock, as SMB shuts out all others.
    """
    file: BinaryIO | None = None
    try:
        for number in itertools.count():
            draft = first.with_name(f"{first.name}{number or ''}")
            if (file := _locked(draft)) is not None:
                break
    except NotImplementedError:
        draft = first.with_name(f"{first.name}-{secrets.token_hex(8)}")
        file = draft.open("xb")
    assert file is not None
    with file:
        yield draft, file


def _locked(draft: Path) -> BinaryIO | None:
    """`None` if another has it. Raises `NotImplementedError` where files have no locks."""
    if sys.platform == "win32":
        raise NotImplementedError

    import fcntl

    try:
        file = os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT, 0o666), "wb")
    except PermissionError:
        if draft.exists():
            return None
        raise
    with contextlib.ExitStack() as closing:
        closing.enter_context(file)
        try:
            fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
            # Its last holder may have renamed it since it was opened here.
            if not os.path.samestat(os.fstat(file.fileno()), draft.stat()):
                return None
        except (BlockingIOError, FileNotFoundError):
            return None
        except PermissionError:  # How SMB says that it is locked, or that it never can be.
            raise NotImplementedError from None
        except OSError:  # As on some clusters.
            draft.unlink(missing_ok=True)
            raise NotImplementedError from None
        file.truncate(0)
        closing.pop_all()
    return file


def _copy_permissions(path: Path, draft: Path) -> None:
    """Give the draft the mode and group of `path`, if that exists and has any."""
    with contextlib.suppress(OSError):
        former = path.stat()
        draft.chmod(stat.S_IMODE(former.st_mode))
        if sys.platform != "win32":
            os.chown(draft, -1, former.st_gid)


def sync_folder(folder: Path) -> None:
    """Make a rename last through a power cut. Windows and some file systems cannot."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
