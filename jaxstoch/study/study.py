"""A sweep whose loop is the user's own."""

import contextlib
import dataclasses
import operator
import os
import secrets
import time
from typing import Any, overload

import jax
import numpy as np
from jax import Array

from jaxstoch.archives.trials import Trials
from jaxstoch.core import checks, debugging, sampling
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import PyTree
from jaxstoch.core.xla import under_trace
from jaxstoch.problem import models
from jaxstoch.problem.bounds import warn
from jaxstoch.problem.senses import read_maximize
from jaxstoch.run.result import Result
from jaxstoch.storage.paths import local_file
from jaxstoch.study import limits, points, stopping
from jaxstoch.study.known import read_known
from jaxstoch.study.problem import numeric
from jaxstoch.study.results import Results
from jaxstoch.study.scheduler import Scheduler
from jaxstoch.study.setup import Setup
from jaxstoch.study.store.events import Ending, Record
from jaxstoch.study.store.store import Store


@dataclasses.dataclass(frozen=True, eq=False)
class Trial:
    """One trial, as `Study.ask` gives it, or as `on_trial` gets it once it has ended.

    Attributes:
        number: Counts from 0, over all the jobs of a study.
        params: Python numbers, NumPy arrays and the options themselves.
        key: A JAX key of its own.
        value: What the objective gave; NaN if it raised. With several objectives, a vector.
        aux: The metrics that came with that.
        seconds: How long a host objective took.
        error: The exception that `catch` caught, in words.
        curve: With rounds, the value after each that it had.
    """

    number: int
    params: PyTree
    key: Array = dataclasses.field(repr=False)
    value: Any = None
    aux: PyTree = None
    seconds: float | None = None
    error: str | None = None
    curve: np.ndarray | None = dataclasses.field(default=None, repr=False)
    study: str = dataclasses.field(default="", repr=False)

    @classmethod
    def of(cls, scheduler: Scheduler, record: Record, study: str = "") -> "Trial":
        layout, x = scheduler.setup.layout, scheduler.history.x[scheduler.row(record.number)]
        params = layout.plain(
            [leaf[0] for leaf in jax.device_get(numeric(layout, x[None]))],
            scheduler.setup.bounds.held,
        )
        trial = cls(
            record.number, params, sampling.from_words(scheduler.keys(record.number)), study=study
        )
        if (end := record.ending) is None:
            return trial
        curve = np.array(list(record.curve.values())) if scheduler.setup.rungs else None
        value = np.array(end.value) if isinstance(end.value, list) else end.value
        found = {"value": value, "seconds": end.seconds, "error": end.error, "curve": curve}
        return dataclasses.replace(trial, aux=models.unpack(end.aux), **found)  # type: ignore[arg-type]


class Study:
    """A sweep whose loop is your own: `ask` for a trial, run it anywhere, and `tell` its value.

    Any number of threads may share one, and any number of processes one `path`.

    Args:
        key: A JAX key, the same for all jobs of a study.
        space: A pytree of `Real`, `Integer` and `Choice`.
        optimizer: Any that needs no gradient. `None` means `BayesianOptimization()`.
        path: A file that holds every trial, as the `checkpoint` of a sweep does.
        first: A list of points to try first. A missing parameter has its start.
        known: Earlier results, in any of the forms that `sweep` takes.
        maximize: Seek the highest value. With several objectives, it may have a flag for each.
        objectives: How many values a trial has. With several, the result has their `front`.
        stochastic: The values are noisy, so a point may be tried again.
        rounds: How many times a whole trial will `report`.

    Examples:
        >>> study = js.Study(jax.random.key(0), {"depth": js.Integer(1, 30)}, maximize=True)
        >>> for _ in range(15):
        ...     trial = study.ask()
        ...     study.tell(trial, -((trial.params["depth"] - 7) ** 2))
        >>> study.result().plain_params
        {'depth': 7}
    """

    @debugging.unchecked
    def __init__(
        self,
        key: Array,
        space: PyTree,
        optimizer: Optimizer | None = None,
        *,
        path: str | os.PathLike[str] | None = None,
        first: Any = None,
        known: Any = None,
        maximize: bool | tuple[bool, ...] = False,
        objectives: int = 1,
        stochastic: bool = False,
        rounds: int | None = None,
    ) -> None:
        if under_trace(if_unknown=False):
            raise ValueError(
                "Study needs the host, and this is under jit, vmap or scan. Use sweep."
            )
        checks.key(key)
        maximize = read_maximize(maximize, objectives)
        checks.flag("stochastic", stochastic)
        checks.size("rounds", rounds)
        setup = Setup.of(key, space, optimizer, int(objectives))
        layout = setup.layout.for_python(True)
        limits.check_sizes(layout, 1, 1)
        setup = setup._replace(
            bounds=setup.bounds.replace(layout=layout),
            first=points.read_first(first, layout, setup.x),
            known=read_known(known, layout, setup.x, objectives),
            maximize=maximize,
            stochastic=bool(stochastic),
            rungs=stopping.rungs_for(int(rounds)) if rounds else (),
        )
        store = Store(None if path is None else local_file("path", path))
        self._scheduler = Scheduler(setup, store)
        self._results = Results(self._scheduler)
        self._name = (store.journal and store.journal.name) or secrets.token_hex(6)
        self._asked: set[int] = set()

    @overload
    def ask(self) -> Trial: ...

    @overload
    def ask(self, count: int) -> list[Trial]: ...

    @debugging.unchecked
    def ask(self, count: int | None = None) -> Trial | list[Trial]:
        """Begin a trial, or a list of `count`. Those that a dead job left unfinished come first.

        If a finite space runs out of new points the list is shorter, and a single trial an error.
        """
        checks.size("count", count, at_least=0)
        scheduler, trials, wanted = self._scheduler, list[Trial](), 1 if count is None else count
        limits.check_sizes(scheduler.setup.layout, wanted, wanted, "count")
        while len(trials) < wanted:
            records = scheduler.take_up(np.inf, wanted - len(trials))
            if not (records := records or list(filter(None, [scheduler.begin()]))):
                break
            self._asked.update(record.number for record in records)
            trials += [Trial.of(scheduler, record, self._name) for record in records]
        if count is None and not trials:
            raise ValueError(
                "ask has no new point to give: all of the space or the grid is taken. Stop here, "
                "or widen the space. To be told by an empty list, write ask(1)."
            )
        return trials[0] if count is None else trials

    def report(self, trial: Trial | int, value: Any) -> bool:
        """Give a trial's value after its next round. True means: stop it, and `tell` that value.

        It is judged after a ninth and a third of the rounds. The best third of those that have come
        as far go on, and more where slow learners have ended best. With several objectives, the
        best are those that the fewest others dominate. NaN stops it at once.
        """
        scheduler, value = self._scheduler, _value(value, self._scheduler.setup.objectives)
        if (rounds := scheduler.setup.rounds) is None:
            raise ValueError("report needs to know how long a trial is. Give Study its rounds.")
        with scheduler.current():
            record = self._record(trial)
            if self._was_taken_over(record):
                return True
            if self._unfinished(record).rounds == rounds:
                raise ValueError(
                    f"trial {record.number} has reported all its rounds={rounds}. Now tell it."
                )
            return scheduler.report(record.number, value)

    def tell(
        self, trial: Trial | int, value: Any, aux: PyTree = None, inequality: Any = None
    ) -> None:
        """End a trial.

        Args:
            trial: What `ask` gave, or its number.
            value: NaN for a failure. With several objectives, a tuple or a vector.
            aux: Any pytree of metrics.
            inequality: A number or an array that is to be at most 0; for every trial, or for none.
        """
        scheduler = self._scheduler
        ending = _ending(_value(value, scheduler.setup.objectives), aux, inequality)
        with scheduler.current():
            record = self._record(trial)
            if self._was_taken_over(record) and (record.ending or scheduler.setup.rungs):
                self._asked.remove(record.number)
                return warn(
                    f"Trial {record.number} was taken up by another job, which took this one for "
                    "dead. The value from that job stands."
                )
            seconds = max(time.time() - self._unfinished(record).time, 0)
            ending = ending._replace(
                number=record.number, seconds=seconds, stopped=record.told_to_stop
            )
            if not scheduler.finish([ending]):
                self._unfinished(self._record(trial))
            self._asked.discard(record.number)

    @debugging.unchecked
    def add(self, params: PyTree, value: Any, aux: PyTree = None, inequality: Any = None) -> None:
        """Add a result that was found elsewhere, as a trial. A missing parameter has its start."""
        scheduler, setup = self._scheduler, self._scheduler.setup
        x = points.read_point("params", params, setup.layout, setup.x)
        scheduler.add(
            scheduler.parameters.named(x[0]),
            _ending(_value(value, setup.objectives), aux, inequality),
        )

    @property
    def trials(self) -> Trials:
        """The finished trials of all jobs."""
        return debugging.unchecked(self._results.trials)()

    @debugging.unchecked
    def result(self) -> Result[Any]:
        """The best trial so far, as from `sweep`."""
        return self._results.result(interrupted=False)

    def __repr__(self) -> str:
        with self._scheduler.current():
            ledger = self._scheduler.ledger
            under_way = len(ledger.records) - ledger.finished
            best = self._results.best_value
            return f"Study({ledger.finished:,} trials, {under_way:,} unfinished, best {best:.6g})"

    def _record(self, trial: Any) -> Record:
        if isinstance(trial, Trial) and trial.study != self._name:
            raise ValueError(
                f"trial {trial.number} is from another study. Tell that one, or use add."
            )
        try:
            number = trial.number if isinstance(trial, Trial) else operator.index(trial)
        except TypeError:
            raise TypeError(
                f"trial must be what ask gave, or its number; got {trial!r}. For a result found "
                "elsewhere, use add."
            ) from None
        records = self._scheduler.ledger.records
        if not 0 <= number < len(records):
            raise ValueError(
                f"trial {number} is unknown: this study has begun {len(records):,}. For a result "
                "found elsewhere, use add."
            )
        return records[number]

    def _was_taken_over(self, record: Record) -> bool:
        return record.number in self._asked and self._scheduler.is_taken_over(record)

    def _unfinished(self, record: Record) -> Record:
        if record.ending:
            raise ValueError(
                f"trial {record.number} was already told, with the value {record.ending.value}. "
                "For another result at its point, use add."
            )
        return record


def _value(value: Any, objectives: int) -> Any:
    if objectives == 1:
        return _number(value)
    with contextlib.suppress(TypeError):
        if len(value) == objectives:
            return list(map(_number, value))
    with contextlib.suppress(TypeError):
        if np.isnan(_number(value)):
            return [np.nan] * objectives
    raise ValueError(
        f"value must be {objectives} real numbers, as objectives={objectives} says, or NaN for a "
        f"failure; got {value!r}."
    )


def _number(value: Any) -> float:
    try:
        if (
            not isinstance(value, str | bytes | complex)
            and np.prod(getattr(value, "shape", ())) == 1
        ):
            return float(value.item() if hasattr(value, "item") else value)
    except (TypeError, ValueError):
        pass
    raise TypeError(
        f"value must be one real number, or NaN for a failure; got {value!r}. For several, "
        "give Study its objectives."
    )


def _ending(value: Any, aux: PyTree, inequality: Any) -> Ending:
    try:
        entries = None if inequality is None else np.ravel(np.asarray(inequality, float)).tolist()
    except (TypeError, ValueError):
        raise TypeError(f"inequality must be a number or an array, got {inequality!r}.") from None
    return Ending(-1, value, None if aux is None else models.kept(aux), entries)
