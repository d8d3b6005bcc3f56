"""The events of a study, in memory or in a journal that other jobs share."""

import json
import os
from pathlib import Path

from jax.sharding import Mesh

from jaxstoch.run import devices
from jaxstoch.storage import files
from jaxstoch.storage.checkpoint import warn_unwritten
from jaxstoch.storage.jobs import Job
from jaxstoch.storage.journal import Journal, JournalError
from jaxstoch.storage.values import from_json, to_json
from jaxstoch.study.store.events import Event


class Store:
    """A job adds events only if it has seen all earlier ones, so they have one order for all.

    Args:
        path: The journal, if there is to be one.
        mesh: If it has several processes, they are one job, which must not diverge. So it takes in
            nothing after its first reading, and only the first of them writes.
    """

    def __init__(self, path: Path | None, mesh: Mesh | None = None) -> None:
        self.path, self._mesh, self.alone = path, mesh, mesh is not None and mesh.is_multi_process
        self.writes = path is not None and devices.is_first_process(mesh)
        self.journal = None if path is None else Journal(path)
        self._job, self._has_read = Job(self.journal if self.writes else None), False
        self._backlog: list[Event] = []
        """What could not be written yet."""

    @property
    def job(self) -> Job:
        if self._job.process != os.getpid() and self.writes:  # A fork is a job of its own.
            self._job = Job(self.journal)
        return self._job

    @property
    def is_behind(self) -> bool:
        """Whether some events could not be written yet."""
        return bool(self._backlog)

    def is_dead(self, job: str) -> bool:
        return job != self.job.name and (self.alone or self.job.is_dead(job))

    def news(self) -> list[Event]:
        """The events that others have added since the last call."""
        if self.journal is None or self._backlog or (self.alone and self._has_read):
            return []
        self._has_read = True
        events = [from_json(event) for entry in self.journal.read() for event in entry]
        # None of a mesh's processes writes before all have read.
        size = len(events) + bool(self.journal.archive)
        if sum(devices.agree(self._mesh, [size, -size])):
            raise ValueError(
                f"checkpoint {self.path} must be on storage that all processes share, and that no "
                "other job uses."
            )
        return events

    def released(self) -> files.File | None:
        """The checkpoint of an earlier release that the file began as."""
        journal = self.journal
        return files.read(journal.path, journal.archive) if journal and journal.archive else None

    def add(self, events: list[Event]) -> bool:
        """Add events, or return False if another job's must be read first. Endings are synced."""
        if self.journal is None or not self.writes:
            return True
        entry = [*self._backlog, *map(to_json, events)]
        try:
            if any(event["is"] in ("begin", "retake") for event in events):
                self.job.begin()
            durable = any(event["is"] == "end" for event in entry)
            while not self.journal.append(entry, durable):
                if not self._backlog and not self.alone:
                    return False
                if (written := self.journal.read()) and not self._is_backlog(written):
                    raise JournalError(
                        f"checkpoint {self.path} was changed by another job while this one could "
                        "not share it, so this one stops, and leaves it as it is. Pass its trials "
                        "as known."
                    )
                entry = [*self._backlog, *map(to_json, events)]
        except OSError as error:
            if not self._backlog:
                warn_unwritten(self.journal.path, error)
            self._backlog = entry
        else:
            self._backlog = []
        return True

    def detach(self) -> None:
        """Go on in memory, after a `JournalError`."""
        self.job.close()
        self.journal, self.writes, self.alone, self._backlog = None, False, True, []

    def close(self) -> None:
        self.job.close()
        if self.journal and self.writes:
            self.journal.tidy()

    def _is_backlog(self, written: list[list[Event]]) -> bool:
        """Whether these entries are this job's backlog, copied by another job. If so, drop them."""
        events = [event for entry in written for event in entry]
        if json.dumps(events) != json.dumps(self._backlog[: len(events)]):
            return False
        del self._backlog[: len(events)]
        return True
