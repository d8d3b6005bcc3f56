"""The events of a study, and what they add up to.

An event is a dict, whose kind is under "is":

- "study": entries for `identity`, `inputs` and `settings`, inputs that are `changing`, a `space`.
- "begin": `number`, `params`, `job`, `time`; `first`, or the optimizer's `search` and `memo`.
- "retake": `number`, `params`, `job`, `time`. The trial begins again, as its job has died.
- "report": `number`, the `value` after one more round, and whether it was told to `stop`.
- "end": the fields of an `Ending`.
"""

import collections
import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxstoch.core.pytree import PyTree
from jaxstoch.study.parameters import Named

Event = dict[str, Any]


class Ending(NamedTuple):
    """What came of a trial. Values have the user's sign."""

    number: int
    value: Any
    """A number, or with several objectives a list of them."""
    aux: PyTree = None
    inequality: list[float] | None = None
    error: str | None = None
    seconds: float | None = None
    curve: dict[int, Any] | None = None
    """The value after so many rounds, in place of the reports. Only a long one has gaps."""
    stopped: bool = False
    """Whether it was cut short for falling behind, and so cannot win."""

    @property
    def is_finite(self) -> bool:
        return bool(np.all(np.isfinite(self.value)))

    def as_event(self) -> Event:
        return {"is": "end"} | {k: v for k, v in self._asdict().items() if v is not None}


@dataclasses.dataclass
class Record:
    """A trial that has begun."""

    number: int
    params: Named
    job: str
    time: float
    retaken: bool
    curve: dict[int, Any] = dataclasses.field(default_factory=dict)
    told_to_stop: bool = False
    ending: Ending | None = None

    @property
    def rounds(self) -> int:
        return next(reversed(self.curve), 0)


class Ledger:
    """All that has happened in a study, whatever its space is by now."""

    def __init__(self) -> None:
        self.records: list[Record] = []
        self.unfinished: dict[str, dict[int, Record]] = collections.defaultdict(dict)
        """By job and number."""
        self.finished = 0
        self.identity: dict[str, str] = {}
        self.inputs: dict[str, str | None] = {}
        self.changing: set[str] = set()
        self.space: Any = None
        """The description of a space that holds every trial."""
        self.settings: dict[str, Any] = {}
        """What a table of the trials needs: `maximize`, `rounds`, `limits` and `objectives`."""

    def apply(self, event: Event) -> Record | None:
        """Take in an event, and return the trial that it is about."""
        kind = event["is"]
        if kind == "study":
            self.identity |= event.get("identity", {})
            self.inputs |= event.get("inputs", {})
            self.changing.update(event.get("changing", ()))
            self.settings |= event.get("settings", {})
            self.space = event.get("space", self.space)
            return None
        number = event["number"]
        if kind in ("retake", "end"):
            job = self.records[number].job
            del self.unfinished[job][number]
            if not self.unfinished[job]:
                del self.unfinished[job]
        if kind in ("begin", "retake"):
            record = Record(number, event["params"], event["job"], event["time"], kind == "retake")
            self.records[number : number + 1] = [record]
            self.unfinished[record.job][number] = record
        record = self.records[number]
        if kind == "report":
            record.curve[record.rounds + 1], record.told_to_stop = event["value"], event["stop"]
        elif kind == "end":
            record.ending = Ending(**{k: event[k] for k in Ending._fields if k in event})
            record.curve = record.ending.curve or record.curve
            self.finished += 1
        return record
