"""The core of `Study` and of a sweep from Python: it begins trials, judges them and ends them.

It changes only by events, its own and those of other jobs alike. So a job that reads a store is in
the state of those that wrote it.
"""

import collections
import contextlib
import threading
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxstoch.core.arrays import in_numpy
from jaxstoch.problem.executors import Bar
from jaxstoch.storage.checkpoint import Guard
from jaxstoch.study import interrupts, stopping
from jaxstoch.study.history import History
from jaxstoch.study.metric_limits import excesses
from jaxstoch.study.parameters import Named, Parameters
from jaxstoch.study.proposers import Proposal, proposer_for
from jaxstoch.study.setup import Setup, trial_keys
from jaxstoch.study.store import identity, released
from jaxstoch.study.store.events import Ending, Event, Ledger, Record
from jaxstoch.study.store.identity import Fingerprint
from jaxstoch.study.store.store import Store
from jaxstoch.study.tables import constraints_of


class Scheduler:
    """Any thread may call its methods."""

    def __init__(self, setup: Setup, store: Store, sweep: Fingerprint | None = None) -> None:
        self.setup, self.store, self.ledger = setup, store, Ledger()
        self.parameters, self.lock = Parameters(setup.layout, setup.x), threading.RLock()
        self._guard: Guard | None = None
        events: list[Event] = []
        if store.path is not None:
            events, self._guard = identity.join(
                store, setup, self.parameters, sweep or Fingerprint()
            )
        # A `Study` keeps the limits of a sweep that it goes on with.
        if setup.inequalities is None:
            settings = [
                event["settings"] for event in events if "limits" in event.get("settings", ())
            ]
            self.setup = setup = setup._replace(limits=settings[-1]["limits"] if settings else {})
        self.inequalities = setup.inequalities
        self.history = History(
            setup.layout,
            setup.rungs,
            (self.inequalities or 0) + len(setup.limits),
            setup.objectives,
        )
        self.lacking: dict[int, str] = {}
        """By row, a parameter that is newer than the trial, and has no start to stand for it."""
        self.own: set[int] = set()
        """The trials that this job ended. The others' `aux` has been through a file."""
        self._first = collections.deque(map(self.parameters.named, setup.first))
        self._firsts_begun = collections.Counter[bytes]()
        self._changed: list[str] = []
        self._learn_known()
        self.proposer = proposer_for(setup, self.parameters, self.history)
        self._take_in(events)

    @contextlib.contextmanager
    def current(self) -> Iterator[None]:
        """With the events of other jobs taken in, and other threads kept out."""
        with self.lock:
            self._sync()
            yield

    def take_up(self, limit: float, count: float) -> list[Record]:
        """Take over up to `count` unfinished trials of one dead job, within `limit` trials."""
        with self.current():
            while True:
                orphans = self._orphans()
                room = min(count, limit - len(self.ledger.records) + len(orphans))
                orphans = [r for r in orphans if self.history.inside[self.row(r.number)]]
                chosen = [r for r in orphans if r.job == orphans[0].job]
                chosen = chosen[: int(max(min(room, len(chosen)), 0))]
                events = [self._opening("retake", r.number, self._completed(r)) for r in chosen]
                if not events or self._commit(events):
                    return [self.ledger.records[r.number] for r in chosen]

    def begin(self, limit: float = np.inf) -> Record | None:
        """A new trial; `None` if `limit` trials count already, or if no new point is left."""
        with self.current():
            proposal = None
            while (number := len(self.ledger.records)) < limit or number - self._stranded() < limit:
                if first := self._next_first():
                    event, proposal = self._opening("begin", number, first) | {"first": True}, None
                else:
                    if proposal is None or self.proposer.is_stale(proposal):
                        proposal = self.proposer.propose(self.row(number))
                    if proposal.x is None:
                        return None
                    event = self._opening("begin", number, self.parameters.named(proposal.x))
                    event |= self.proposer.noted(proposal)
                if self._commit([event], proposal):
                    return self.ledger.records[number]
            return None

    def report(self, number: int, value: Any) -> bool:
        """Note a trial's value after one more round. True if it should stop."""
        with self.current():
            while (record := self.ledger.records[number]).ending is None:
                rounds, rungs, own = record.rounds + 1, self.setup.rungs, self.setup.signed(value)
                bar: Bar = [], 0
                if rounds in rungs[:-1]:
                    bar = self.history.bar(rungs.index(rounds), self.row(number))
                stop = rounds < rungs[-1] and stopping.falls_behind(np.ravel(own), bar)
                if self._commit([{"is": "report", "number": number, "value": value, "stop": stop}]):
                    return stop
            return True

    def bars(self) -> dict[int, Bar]:
        """What `report` would now demand at each rung, for a worker that cannot call it."""
        with self.current():
            return {rounds: self.history.bar(i) for i, rounds in enumerate(self.setup.rungs[:-1])}

    def finish(self, endings: list[Ending]) -> list[Ending]:
        """End trials together. Returns those that no other job had ended."""
        with self.current():
            while endings := [e for e in endings if self.ledger.records[e.number].ending is None]:
                if self._commit([*self._checked(endings), *self._changing()]):
                    self.own.update(ending.number for ending in endings)
                    break
            return endings

    def add(self, params: Named, ending: Ending) -> None:
        """A trial that was made elsewhere."""
        with self.current():
            while True:
                ending = ending._replace(number=len(self.ledger.records))
                begin = self._opening("begin", ending.number, params)
                if self._commit([begin, *self._checked([ending])]):
                    return self.own.add(ending.number)

    def close(self) -> None:
        """Leave this job's unfinished trials to others."""
        with self.lock, contextlib.suppress(ValueError):
            events = self._changing(now=True)
            while (events or self.store.is_behind) and not self._commit(events):
                pass
        self.store.close()

    def is_taken_over(self, record: Record) -> bool:
        """For a trial that this job began: whether another took this job for dead, and runs it."""
        return record.retaken and record.job != self.store.job.name

    def row(self, number: Any) -> Any:
        return self.setup.offset + number

    def keys(self, numbers: Any) -> np.ndarray:
        """The words of the objective's key for each of these trials."""
        rows = np.asarray(numbers) + self.setup.offset
        with in_numpy():
            return np.asarray(trial_keys(self.proposer.key, rows, self.setup.shared_key))

    # Events.

    def _opening(self, kind: str, number: int, params: Named) -> Event:
        job = self.store.job.name
        return {"is": kind, "number": number, "params": params, "job": job, "time": time.time()}

    def _checked(self, endings: list[Ending]) -> Iterator[Event]:
        for ending in endings:
            count = len(ending.inequality or ())
            if self.inequalities not in (None, count) and (count or ending.is_finite):
                raise ValueError(
                    f"inequality must have {self.inequalities} values, as for the earlier trials; "
                    f"got {count}. Only a trial that failed may leave it out."
                )
            if self.setup.limits and ending.is_finite:
                excesses(self.setup.limits, ending.aux)
            yield ending.as_event()

    def _changing(self, now: bool = False) -> list[Event]:
        """An event that names the inputs to which the objective writes, if any are new."""
        if self._guard:
            self._changed += self._guard.forget_what_changes(now)
        names = [name for name in self._changed if name not in self.ledger.changing]
        return [{"is": "study", "changing": names}] if names else []

    def _commit(self, events: list[Event], proposal: Proposal | None = None) -> bool:
        """Add events. If another job was first, take in its events instead, and return False."""
        with interrupts.held_back():
            if added := self.store.add(events):
                for event in events:
                    self._absorb(event, proposal)
        if not added:
            self._sync()
        return added

    def _sync(self) -> None:
        if self.store.journal:
            with interrupts.held_back():
                for event in self.store.news():
                    self._absorb(event)

    def _absorb(self, event: Event, proposal: Proposal | None = None) -> None:
        """Apply one event to the ledger, the history and the optimizer."""
        if (record := self.ledger.apply(event)) is None:
            return
        kind = event["is"]
        row = self.row(record.number)
        history = self.history
        signed = self.setup.signed
        if kind == "begin":
            self.proposer.began(row, event, proposal)
        if kind in ("begin", "retake"):
            x, missing, inside = self.parameters.flat(record.params)
            self.lacking.pop(row, None)
            if missing.any():
                new = missing & self.parameters.active(x) & ~self.setup.has_start
                if new.any():
                    self.lacking[row] = self.parameters.names[new.argmax()]
            history.begin(row, x, inside, exact=row not in self.lacking)
            if event.get("first"):
                self._firsts_begun[x.tobytes()] += 1
        elif kind == "report":
            history.reach(row, record.rounds, signed(event["value"]))
        elif ending := record.ending:
            if self.inequalities is None and (ending.inequality or ending.is_finite):
                self._expect_inequalities(len(ending.inequality or ()))
            for rounds in record.curve.keys() & self.setup.rungs:
                history.reach(row, rounds, signed(record.curve[rounds]))
            constraints = constraints_of(ending, self.setup.limits)
            if constraints is not None and len(constraints) != history.constraints.shape[1]:
                constraints = None
            history.end(row, signed(ending.value), constraints, ending.stopped, may_win=True)
            self.proposer.ended(row)

    def _expect_inequalities(self, count: int) -> None:
        self.inequalities = count
        if count:
            self.history.add_constraints(count + len(self.setup.limits))
            self.proposer = proposer_for(self.setup, self.parameters, self.history)

    # Which trial is next.

    def _orphans(self) -> list[Record]:
        jobs = filter(self.store.is_dead, list(self.ledger.unfinished))
        orphans = [record for job in jobs for record in self.ledger.unfinished[job].values()]
        return sorted(orphans, key=lambda record: record.number)

    def _stranded(self) -> int:
        """How many trials no job will finish, as they lie outside the space by now."""
        return sum(not self.history.inside[self.row(r.number)] for r in self._orphans())

    def _completed(self, record: Record) -> Named:
        """A trial's parameters, with the start for any that the space has gained since."""
        return self.parameters.named(self.history.x[self.row(record.number)])

    def _next_first(self) -> Named | None:
        """The next untried point of `first`. With noise, one listed twice is tried twice."""
        while self._first:
            x = self.parameters.flat(self._first[0]).x
            noisy = self.setup.noisy
            taken = self._firsts_begun[x.tobytes()] if noisy else self.history.find(x) is not None
            if not taken:
                return self._first[0]
            self._firsts_begun[x.tobytes()] -= 1
            self._first.popleft()
        return None

    # At the start.

    def _learn_known(self) -> None:
        if (known := self.setup.known) is None:
            return
        may_win = not self.setup.needs_carry
        for row, (x, value, inside, stopped) in enumerate(
            zip(*map(np.asarray, known[:4]), strict=True)
        ):
            constraints = None if known.constraints is None else known.constraints[row]
            self.history.begin(row, self.parameters.flat(self.parameters.named(x)).x, inside, True)
            self.history.end(row, self.setup.signed(value), constraints, stopped, may_win)

    def _take_in(self, events: list[Event]) -> None:
        """Absorb a store's events, and resume the optimizer of a released checkpoint."""
        file, waiting = self.store.released(), True
        same_space = (
            file is not None and file.notes["sweep"]["space"] == self.setup.layout.describe()
        )
        for event in [*events, None]:
            # The stored optimizer has seen the released trials, and no later event.
            if file and waiting and not (event or {}).get(released.MARK):
                waiting = False
                if same_space and released.constraints(file) == self.history.constraints.shape[1]:
                    self.proposer.resume(file)
            if event:
                self._absorb(event)
