"""A file of lines, to which any number of processes add without locks.

Each line is a CRC-32 in hex, a space and a JSON text. The first names the format and the journal.

Appending is not atomic on a network file system, and a lock outlives a holder that is killed. But
renaming a folder is atomic everywhere, and fails if the name is taken. So a writer puts its line in
a folder, and renames that after the offset at which the file ends: the claim. Whoever finds a claim
copies its line into the file, and removes it. As all write the same bytes to the same place, it
does not matter who does so, how late, or how often.
"""

import contextlib
import json
import os
import secrets
import shutil
import zlib
from pathlib import Path
from typing import Any, BinaryIO, NoReturn

from jaxstoch.storage.atomic import sync_folder
from jaxstoch.storage.migrations import VERSION

_FORMAT = b'{"jaxstoch_format":'
_ZIP_BEGINS, _ZIP_ENDS, _ZIP_TAIL = b"PK\x03\x04", b"PK\x05\x06", 22
_CRC = 9
"""The bytes of a line before its text."""


class JournalError(ValueError):
    """The file cannot be used, or no longer."""


class Journal:
    """One process's place in such a file. It may follow an `.npz` archive in the same file."""

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        self.name = ""
        """Tells it from other journals, also from one that had this path before."""
        self.archive = b""
        self._end, self._first_line = 0, b""

    def read(self) -> list[Any]:
        """The entries that were added since the last call."""
        try:
            file = self.path.open("rb")
        except FileNotFoundError:
            return self._refuse("was removed while in use") if self.name else []
        with file:
            if not self.name:
                self._open(file.read())
            elif not self._is_same(file):
                self._refuse("was replaced while in use")
            # A line that is being written may look damaged, but not twice with lines after it.
            for _ in range(2):
                file.seek(self._end)
                lines = file.read().split(b"\n")[:-1] if self.name else []
                whole = next((i for i, line in enumerate(lines) if not _is_whole(line)), len(lines))
                if not any(map(_is_whole, lines[whole:])):
                    self._end += sum(len(line) + 1 for line in lines[:whole])
                    return [json.loads(line[_CRC:]) for line in lines[:whole]]
        return self._refuse(f"is damaged after byte {self._end + len(b' '.join(lines[:whole])):,}")

    def append(self, entry: Any, durable: bool = False) -> bool:
        """Add an entry after the last that was read. False if another was first: read again."""
        if not self.name:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._put(_line({"jaxstoch_format": VERSION, "journal": secrets.token_hex(6)}), True)
            return False
        if added := self._put(line := _line(entry), durable):
            self._end += len(line)
        return added

    def beside(self, suffix: str) -> Path:
        """The path of a hidden file that belongs to this journal."""
        owner = self.name or f"{zlib.crc32(os.fsencode(self.path.name)):08x}"
        return self.path.with_name(f".{self.path.name[:40]}.{owner}.{suffix}")

    def tidy(self) -> None:
        """Remove the claims that killed writers have left, for lines that are in the file."""
        prefix = self.beside("claim-").name
        with contextlib.suppress(OSError, ValueError):
            for name in os.listdir(self.path.parent):
                if name.startswith(prefix) and int(name[len(prefix) :].split("-")[0]) < self._end:
                    _remove(self.path.with_name(name))

    def _open(self, data: bytes) -> None:
        start = 0
        if data.startswith(_ZIP_BEGINS):
            if (start := data.rfind(_ZIP_ENDS) + _ZIP_TAIL) < _ZIP_TAIL:
                self._refuse("is damaged")
            self.archive = data[:start]
        first, ends, _ = data[start:].partition(b"\n")
        self._end = start
        if (
            not ends
            and _FORMAT.startswith(first[_CRC : _CRC + len(_FORMAT)])
            and _is_hex(first[:8])
        ):
            return  # Empty, or its first line is torn.
        if not _is_whole(first) or not first[_CRC:].startswith(_FORMAT):
            self._refuse("is damaged or is not a jaxstoch checkpoint")
        header = json.loads(first[_CRC:])
        if header["jaxstoch_format"] > VERSION:
            raise ValueError(
                f"{self.path} has format version {header['jaxstoch_format']}, and this jaxstoch "
                f"reads up to {VERSION}. Upgrade jaxstoch."
            )
        self.name, self._first_line, self._end = header["journal"], first, start + len(first) + 1

    def _is_same(self, file: BinaryIO) -> bool:
        file.seek(len(self.archive))
        same = file.read(len(self._first_line)) == self._first_line
        return same and file.seek(0, os.SEEK_END) >= self._end

    def _put(self, line: bytes, durable: bool) -> bool:
        """Claim the end of the file, and copy in the line that won. True if that is `line`."""
        claim = self.beside(f"claim-{self._end}")
        token = secrets.token_hex(8)
        draft = claim.with_name(f"{claim.name}-{token}")
        draft.mkdir()
        try:
            (draft / token).write_bytes(line)
            draft.rename(claim)
            held, claimed = claim / token, line
        except OSError as failure:
            _remove(draft)
            try:
                (held,) = claim.iterdir()
                claimed = held.read_bytes()
            except (FileNotFoundError, ValueError):
                with contextlib.suppress(OSError):
                    claim.rmdir()  # Windows renames nothing to an empty folder.
                if self._written() is None:
                    raise failure from None
                return False
        # The claim is read first: one that comes too late is made after the line is in the file.
        # One that a power cut has torn was never copied, and is dropped.
        if (written := self._written()) is None and _is_whole(claimed[:-1]):
            self._write(written := claimed, durable)
        with contextlib.suppress(OSError):
            held.unlink(missing_ok=True)
            claim.rmdir()
        return written == line

    def _written(self) -> bytes | None:
        """The line after the last that was read, if it is whole. Opening renews NFS's cache."""
        try:
            with self.path.open("rb") as file:
                file.seek(self._end)
                line = file.readline()
        except FileNotFoundError:
            return None
        return line if line.endswith(b"\n") and _is_whole(line[:-1]) else None

    def _write(self, line: bytes, durable: bool) -> None:
        flags = os.O_WRONLY | (0 if self.name else os.O_CREAT) | getattr(os, "O_BINARY", 0)
        with os.fdopen(os.open(self.path, flags, 0o666), "wb") as file:
            file.seek(self._end)
            file.write(line)
            file.flush()
            if durable:
                os.fsync(file.fileno())
        if not self.name:
            sync_folder(self.path.parent)

    def _refuse(self, fault: str) -> NoReturn:
        raise JournalError(
            f"{self.path} {fault}. It was left as it is; restore it, or use another path."
        )


def begins(file: BinaryIO) -> bool:
    """Whether an open file begins with a journal. It is rewound."""
    head = file.read(_CRC + len(_FORMAT))
    file.seek(0)
    return head[_CRC:] == _FORMAT


def _line(entry: Any) -> bytes:
    text = json.dumps(entry, separators=(",", ":")).encode()
    return b"%08x %s\n" % (zlib.crc32(text), text)


def _is_whole(line: bytes) -> bool:
    return len(line) > _CRC and line[:_CRC] == b"%08x " % zlib.crc32(line[_CRC:])


def _is_hex(text: bytes) -> bool:
    return not text.strip(b"0123456789abcdef")


def _remove(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
