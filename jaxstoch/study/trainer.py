"""Takes the trials of a `Training` through their brackets, for a sweep from Python."""

import numpy as np

from jaxstoch.core.arrays import in_numpy
from jaxstoch.core.evaluations import violations_of
from jaxstoch.core.pytree import PyTree
from jaxstoch.study import halving, programs
from jaxstoch.study.evaluators import Batch, Evaluator
from jaxstoch.study.halving import Bracket
from jaxstoch.study.problem import Problem
from jaxstoch.study.scheduler import Scheduler
from jaxstoch.study.store.carries import Carries
from jaxstoch.study.store.events import Ending


class Trainer(Evaluator):
    """One bracket at a time, which is stored at every rung."""

    def __init__(self, problem: Problem, scheduler: Scheduler) -> None:
        super().__init__(problem, scheduler)
        assert problem.halving
        self.race, self.carries = problem.halving, Carries(scheduler.store, self._carry_form)
        self.winners: dict[int, PyTree] = {}

    def start(self, batch: Batch) -> None:
        bracket = self.carries.bracket(batch.numbers, batch.x, self.race.traced.at(batch.x).length)
        self.queue.append((batch, bracket))

    def work(self) -> list[Ending]:
        (batch, bracket), race = self.queue[0], self.race
        keys = self.scheduler.keys(batch.numbers)
        with in_numpy():
            if bracket is None:
                missed = violations_of(batch.inequalities)
                bracket = race.open(batch.x, keys, 0 * batch.x[:, 0] if missed is None else missed)
            if race.is_at_last_rung(bracket):
                bracket = race.promote(bracket, keys)
            else:
                bracket = race.climb(bracket)
            over = race.is_at_last_rung(bracket) and not race.lacks_winner(bracket)
        if not over:
            self.queue[0] = batch, bracket
            self.carries.save_bracket(batch.numbers, bracket)
            return []
        self.queue.clear()
        number = int(batch.numbers[bracket.alive[0]])
        self.winners[number] = halving.first_of_stack(bracket.carries[0])
        self.carries.save_winner(number, self.winners[number])
        return self._endings(batch, bracket)

    def cancel(self, abandon: bool) -> None:
        if abandon:
            self.queue.clear()

    def recorded(self) -> None:
        best, records = self.scheduler.history.best, self.scheduler.ledger.records
        winner = -1 if best is None else best - self.scheduler.setup.offset
        self.winners = {number: own for number, own in self.winners.items() if number == winner}
        self.carries.tidy(lambda n: n < len(records) and records[n].ending is not None, winner)

    def aux_form(self, x: np.ndarray) -> PyTree:
        f, rounds = self.race.traced.at(x), np.zeros(2, np.int32)
        return programs.train.eval_shape(None, f, x, self._carry_form(x), rounds).aux

    def carry_of(self, number: int) -> PyTree:
        x = self.scheduler.history.x[[self.scheduler.row(number)]]
        if number in self.winners:
            return self.winners[number]
        if (carry := self.carries.winner(number, x[0])) is not None:
            return carry
        return self.race.retrained(x, self.scheduler.keys([number]))

    def _carry_form(self, x: np.ndarray) -> PyTree:
        return programs.begin.eval_shape(
            None, self.race.traced.at(x), x, self.scheduler.keys([0] * len(x))
        )

    def _endings(self, batch: Batch, bracket: Bracket) -> list[Ending]:
        rungs, signed = np.array(self.race.rungs), self.scheduler.setup.signed
        with in_numpy():
            values = signed(halving.last_values(bracket, rungs))
        endings = []
        for i, ending in enumerate(batch.endings(values, bracket.aux or [None] * len(values))):
            rounds = int(bracket.rounds[i])
            curve = dict(enumerate(bracket.curves[i, :rounds].tolist(), 1))
            at_rungs = zip(self.race.rungs, signed(bracket.values[i]).tolist(), strict=True)
            curve = {rung: value for rung, value in at_rungs if rung <= rounds} | {
                done: value for done, value in curve.items() if not np.isnan(value).all()
            }
            endings.append(
                ending._replace(curve=dict(sorted(curve.items())), stopped=bool(rounds < rungs[-1]))
            )
        return endings
