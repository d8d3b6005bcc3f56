"""What a study on the host has found so far."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxstoch.archives.trials import Trials
from jaxstoch.core.arrays import in_numpy
from jaxstoch.core.pytree import PyTree
from jaxstoch.core.state import State, with_held, with_sign
from jaxstoch.problem import models
from jaxstoch.problem.bounds import warn
from jaxstoch.problem.senses import of_first, signed
from jaxstoch.run.result import Result, result_with_held, result_with_sign, trials_with_held
from jaxstoch.study import outcome
from jaxstoch.study.known import row_of
from jaxstoch.study.new_points import size_of
from jaxstoch.study.parameters import Parameters
from jaxstoch.study.scheduler import Scheduler
from jaxstoch.study.store import spaces
from jaxstoch.study.store.events import Ending, Record
from jaxstoch.study.tables import Tabulator


class Results:
    """Reads a scheduler.

    Args:
        scheduler: That of the study.
        target: With the user's sign; NaN, which no value reaches, if there is none.
        aux_of: Gives a finished trial's `aux`, if that is not simply the stored one.
    """

    def __init__(
        self,
        scheduler: Scheduler,
        target: float = np.nan,
        aux_of: Callable[[Record], PyTree] | None = None,
    ) -> None:
        self.scheduler, self.setup, self._aux_of = scheduler, scheduler.setup, aux_of
        self.target = signed(target, of_first(self.setup.maximize))
        self._size = size_of(self.setup.layout)
        self._space, self._tabulator = None, Tabulator(scheduler.parameters)

    @property
    def best_value(self) -> float:
        """With the user's sign. Of several objectives, the first."""
        history = self.scheduler.history
        rows = [] if history.best is None else history.front or [history.best]
        return signed(
            history.curves[rows, -1, 0].min(initial=np.inf), of_first(self.setup.maximize)
        )

    @property
    def reached(self) -> bool:
        """Whether a feasible trial has reached the target."""
        history = self.scheduler.history
        if history.best is None or not history.curves[history.best, -1, 0] <= self.target:
            return False
        return not history.missed(history.best)

    def trials(self) -> Trials:
        return trials_with_held(self._trials(), self.setup.bounds.held)

    def state(self) -> State:
        """The state that a callback gets, in NumPy arrays."""
        state = self._conclude(False)[0].state
        return with_held(with_sign(state, self.setup.maximize), self.setup.bounds.held)

    def result(self, interrupted: bool, carry_of: Callable[[int], PyTree] | None = None) -> Result:
        """The best trial so far. `carry_of` gives a trial's last carry, by its number."""
        with self.scheduler.current():
            (result, row), trials = self._conclude(interrupted), self._trials()
            front = self._front() if self.setup.objectives > 1 else None
        found = np.all(result.value < np.inf)
        offset = self.setup.offset
        number = row - offset
        result = jax.device_put(result_with_sign(result, self.setup.maximize))
        if found:
            source, index = self.setup.known and models.pack(self.setup.known.aux), row
            if row >= offset:
                numbers = np.arange(len(trials)) if trials.numbers is None else trials.numbers
                source, index = trials.aux, int(np.searchsorted(np.asarray(numbers), number))
            aux = jax.tree.map(operator.itemgetter(index), source)
            result = result.replace(aux=aux, carry=carry_of and carry_of(number))
            if name := self.scheduler.lacking.get(row):
                warn(
                    f"The best trial, {number}, was made before {name} was added to the space, so "
                    "params has a guess for that. Give the value that it had then as its start."
                )
        result = result.replace(trials=trials, front=front)
        return result_with_held(result, self.setup.bounds.held)

    def _trials(self) -> Trials:
        with self.scheduler.current():
            ledger, own = self.scheduler.ledger, self.scheduler.parameters
            if ledger.space is not self._space:
                self._space = ledger.space
                layout = spaces.widened(own, Parameters(spaces.layout_of(ledger.space)))
                self._tabulator = Tabulator(own.in_layout(layout))
            return self._table(ledger.records)

    def _table(self, records: list[Record]) -> Trials:
        history = self.scheduler.history
        settings = self.setup.settings | {"limits": self.setup.limits}
        front = {row - self.setup.offset for row in history.front if not history.missed(row)}

        def aux_of(record: Record) -> PyTree:
            own = self._aux_of and record.number >= 0
            return self._aux_of(record) if own else record.ending.aux  # type: ignore[misc, union-attr]

        return self._tabulator.table(records, settings, aux_of, front)

    def _front(self) -> Trials:
        """The front, sorted by the first objective. A known point has a negative number."""
        history = self.scheduler.history
        rows = [row for row in history.front if not history.missed(row)]
        rows.sort(key=lambda row: self.setup.signed(history.values(row)).tolist())
        return self._table([self._record(row) for row in rows])

    def _record(self, row: int) -> Record:
        """A row's record. For a known point, one is made up."""
        scheduler, known, number = self.scheduler, self.setup.known, row - self.setup.offset
        if known is None or number >= 0:
            return scheduler.ledger.records[number]
        value = np.asarray(known.values[row]).tolist()
        inequality = scheduler.history.constraints[row, : scheduler.inequalities or 0].tolist()
        ending = Ending(number, value, row_of(known.aux, row), inequality or None)
        curve = {self.setup.rounds: value} if self.setup.rounds else {}
        params = scheduler.parameters.named(scheduler.history.x[row])
        return Record(number, params, "", 0.0, False, curve, ending=ending)

    def _conclude(self, interrupted: bool) -> tuple[Result, int]:
        """The result without its trials, and its row in the history, or −1."""
        with self.scheduler.lock:
            history, start = self.scheduler.history, np.asarray(self.scheduler.proposer.x)
            state = jax.device_get(self.scheduler.proposer.state())
            count = np.int32(self.scheduler.ledger.finished)
            # Without noise only the best rows matter. A last one stands for "none".
            rows = (
                np.flatnonzero(history.may_win)
                if self.setup.noisy
                else np.array(history.front, int)
            )
            rows = np.append(rows, [] if history.best is None else [history.best]).astype(int)
            violations, dtype = history.violation(rows), self.setup.layout.dtype
            tried_all = (
                history.distinct - len(history.pending) >= self._size and not self.setup.rungs
            )
            flags: Any = np.array([self.reached, interrupted, tried_all])
            with in_numpy():
                contenders = outcome.Contenders(
                    np.concatenate([history.x[rows], start[None]]),
                    np.insert(history.values(rows), len(rows), np.inf, axis=0).astype(dtype),
                    None if violations is None else np.array([*violations, np.inf], dtype),
                    max(len(rows) - 1, 0),
                )
                state = state.replace(evals=count, steps=count)
                result, place = outcome.conclude(state, start, contenders, *flags)
            return result, int(np.append(rows, -1)[place])
