"""The rounds of `find_minima`, and how they share the budget."""

import time

import numpy as np

from jaxstoch.core.status import Status
from jaxstoch.host.monitor import HostMonitor
from jaxstoch.minima import basins, grouping
from jaxstoch.minima.basins import Basins
from jaxstoch.minima.evaluation import Evaluator
from jaxstoch.minima.funnels import Funnels
from jaxstoch.minima.grouping import Minima, typical_fall
from jaxstoch.minima.hills import Points
from jaxstoch.minima.local import LocalSearch
from jaxstoch.problem.senses import signed
from jaxstoch.run.result import Result

_PATIENCE = 4
"""The search ends at this many times the evaluations made when the last minimum was found."""
_SEARCH_SHARE = 3
"""A round's searches may cost this many times its samples. The rest wait for the next round."""
_WIDE_SHARES = 1 / 16, 3
"""The least and the most that wide searches may cost, as multiples of all else."""


class Explorer:
    """Each round doubles the samples, and searches from those that lie in new basins."""

    def __init__(
        self,
        evaluate: Evaluator,
        basins: Basins,
        minima: Minima,
        local: LocalSearch,
        wide: LocalSearch | None,
        budget: int,
        monitor: HostMonitor,
    ) -> None:
        self.evaluate, self.basins, self.minima = evaluate, basins, minima
        self.local, self.wide, self.budget, self.monitor = local, wide, budget, monitor
        self.funnels = Funnels(basins.rng, basins.chart)
        self.found_at: list[int] = []
        """For each label, the evaluations made by the time that it was found."""
        self.checked: Result | None = None
        self.unchecked: Result | None = None
        """The lowest run that converged, and the lowest that did not."""
        self.steps = self.failures = 0
        self.wide_share = 1 / 4
        self.wide_credit = 0.0

    @property
    def evals(self) -> int:
        return self.evaluate.evals + self.local.evals + (self.wide.evals if self.wide else 0)

    @property
    def left(self) -> int:
        """What may still be spent. `aux` will take an evaluation of each minimum."""
        late = self.local.runs and time.monotonic() >= self.monitor.deadline
        if late or self.monitor.interrupted:
            return 0
        return self.budget - self.evals - self.evaluate.objective.has_aux * (len(self.minima) + 1)

    def explore(self, use_budget: bool) -> None:
        """Go on until the budget is spent or, unless told to use it, nothing new turns up."""
        n, rounds, sampling_share = self.basins.space.n, 0, 1 / 4
        least = self.local.least_evals + basins.MOST_EVALS + grouping.MOST_EVALS + 2
        while self.left > (max(least, 2 * self.local.cost) if self.local.runs else least):
            count = min(max(self.basins.drawn, 64 * n), self.basins.capacity)
            count, began = max(1, min(count, int(self.left * sampling_share))), self.evals
            self.basins.sample(count, self.minima.sites)
            self._search_new_basins(self.evals + _SEARCH_SHARE * count)
            if not self.local.runs:  # No sample was finite, and a run will say what to do.
                step = np.asarray(self.basins.space.step)
                self._search(self.local, self.basins.first[None], step[None])
            sampling_share = min(max(count / (self.evals - began), 1 / 4), 3 / 4)
            self._search_funnels(self.evals - began)
            self._report()
            rounds += 1
            last = max(self.found_at, default=0)
            if not use_budget and rounds > 3 and self.evals >= _PATIENCE * last:
                break

    def _search_new_basins(self, until: float) -> None:
        while len(self.basins.queue):
            wanted = self._affordable(self.local)
            x, steps = np.zeros((2, 0, self.basins.space.n), self.basins.space.dtype)
            while len(x) < wanted and len(self.basins.queue):
                spare = self.left - max(len(x), 1) * self._reserve(self.local)
                if (count := min(wanted - len(x), spare // basins.MOST_EVALS)) < 1:
                    break
                more = self.basins.next_starts(count, self.minima.sites)
                x, steps = np.vstack([x, more[0]]), np.vstack([steps, more[1]])
            if not self._search(self.local, x, steps) or self.evals >= until:
                break

    def _search_funnels(self, spent: int) -> None:
        """Wide searches, if the objective seems rugged.

        They get more while they find low minima, and the more often the local searches fail.
        """
        wide, n = self.wide, self.basins.space.n
        rugged = 4 * self.failures > self.local.runs or len(self.minima) > 4 * n + 8
        if wide is None or not rugged or not self.funnels.ends.size:
            return
        odds = self.failures / (self.local.runs - self.failures + 1)
        self.wide_credit += min(max(self.wide_share, odds), _WIDE_SHARES[1]) * spent
        while count := min(self._affordable(wide), max(0, int(self.wide_credit / wide.cost))):
            if count < min(self._affordable(wide), wide.size // 2) and len(self.minima):
                break  # Save up for a batch that is worth its steps.
            x, distances = self.funnels.next_starts(count)
            began, known, values = self.evals, len(self.minima), self.minima.ranked()[0].values
            if not self._search(wide, x, self.basins.steps(distances)):
                break
            self.wide_credit -= self.evals - began
            new = self.minima.sites.values[self.minima.labels >= known]
            low = values[min(len(values) // 4, 8)] if known else np.inf
            paid = np.any(new < low - 1e-6 * abs(low) if known else new < np.inf)
            self.wide_share = np.clip(self.wide_share * (2 if paid else 0.5), *_WIDE_SHARES)

    def _affordable(self, search: LocalSearch) -> int:
        """How many runs to begin, so that few are cut short by the budget."""
        if self.left < self._reserve(search):
            return 0
        return int(np.clip(self.left // (2 * search.cost + self._reserve(search)), 1, search.size))

    def _reserve(self, search: LocalSearch) -> int:
        """The least that a run takes, with the tests of its end point and its `aux`."""
        return search.least_evals + grouping.MOST_EVALS + 1

    def _search(self, search: LocalSearch, x: np.ndarray, steps: np.ndarray) -> bool:
        """Run one batch and take in its minima. Returns whether there was room for it."""
        if not (count := min(len(x), self.left // self._reserve(search))):
            return False
        evals = self.left // count - grouping.MOST_EVALS - 1
        runs = search.run(x[:count], steps[:count], evals, self.monitor.deadline)
        self.monitor.interrupted |= bool(np.any(runs.status == Status.INTERRUPTED))
        ends = Points(np.asarray(runs.x), np.asarray(runs.value, float))
        converged = np.asarray(runs.status == Status.CONVERGED)
        self.steps += int(runs.steps.sum())
        self.failures += int(np.sum(~converged)) * (search is self.local)
        self.checked = _lowest(self.checked, runs, converged)
        self.unchecked = _lowest(self.unchecked, runs, ~converged)
        self.funnels.add(ends, wide=search is self.wide)
        if converged.any():
            self.minima.add(
                ends.at(converged), typical_fall(np.asarray(runs.start_value), ends.values)
            )
            self.found_at += [self.evals] * (len(self.minima) - len(self.found_at))
        self._report()
        return True

    def _report(self) -> None:
        best = self.minima.sites.values.min(initial=np.inf)
        self.monitor.report(self.evals, signed(best, self.evaluate.objective.maximize))


def _lowest(so_far: Result | None, runs: Result, among: np.ndarray) -> Result | None:
    if not among.any():
        return so_far
    run = runs[np.flatnonzero(among)[np.argmin(runs.value[among])]]
    return run if so_far is None or run.value < so_far.value else so_far
