"""The points of a study in the present space, as NumPy arrays that grow."""

import collections
import hashlib
import itertools
from typing import Any

import numpy as np

from jaxstoch.core.arrays import in_numpy
from jaxstoch.core.asynchronous import MAX_PENDING, Pending
from jaxstoch.core.evaluations import Evaluations, as_objectives, infeasibility, violations_of
from jaxstoch.pareto import dominance
from jaxstoch.problem.executors import Bar
from jaxstoch.problem.layout import Layout
from jaxstoch.study import stopping


class History:
    """A row for each known point, and then for each trial. Lower values are better."""

    def __init__(
        self, layout: Layout, rungs: tuple[int, ...], constraints: int, objectives: int = 1
    ) -> None:
        self.objectives = objectives
        self.layout, self.rungs, self.count = layout, rungs, 0
        self.x = np.zeros((0, layout.size), layout.dtype)
        self.curves = np.zeros((0, max(len(rungs), 1), objectives))
        """The values at each rung, or just the last: NaN if there are none, inf for a failure."""
        self.constraints = np.zeros((0, constraints))
        self.observable = np.zeros(0, bool)
        """Whether the optimizer may observe a row: it is finished, and lies in the space."""
        self.inside, self.may_win = np.zeros(0, bool), np.zeros(0, bool)
        self.pending: dict[int, None] = {}
        self.best: int | None = None
        """With several objectives, a balanced row of the front."""
        self.front: list[int] = []
        """With several, the rows that no other dominates; if none is feasible, the nearest."""
        self._standing = np.inf, np.inf
        self._logs = layout.logarithmic()
        self._rows: dict[bytes, list[int]] = collections.defaultdict(list)
        self.distinct = 0
        """How many different points of the space are taken."""

    def begin(self, row: int, x: np.ndarray, inside: bool, exact: bool) -> None:
        """Open or reopen a row. Unless `x` is `exact`, the same point may be tried again."""
        if row >= len(self.x):
            for name in ("x", "curves", "constraints", "observable", "inside", "may_win"):
                column = getattr(self, name)
                more = np.zeros((max(len(column), 8), *column.shape[1:]), column.dtype)
                setattr(self, name, np.concatenate([column, more]))
        self.x[row], self.curves[row], self.constraints[row] = self._settled(x), np.nan, np.nan
        self.inside[row], self.count = inside, max(self.count, row + 1)
        if inside:
            self.pending[row] = None
        if inside and exact and self.find(x) is None:
            self._rows[self._hash(self.x[row])].append(row)
            self.distinct += 1

    def fill(self, x: np.ndarray, values: np.ndarray, pending: list[bool]) -> None:
        """`begin` and `end` many rows of an empty history at once, without ranking them."""
        self.count, self.x = len(values), self._settled(x.reshape(-1, self.layout.size))
        self.curves = values.reshape(self.count, 1, self.objectives)
        self.constraints = np.zeros((self.count, 0))
        self.inside, self.observable = np.ones(self.count, bool), ~np.array(pending, bool)
        self.pending = dict.fromkeys(np.flatnonzero(pending).tolist())
        for row, own in enumerate(self.x):
            self._rows[self._hash(own)].append(row)
        self.distinct = self.count

    def reach(self, row: int, rounds: int, value: Any) -> None:
        """Note a value, if it is that at a rung before the last."""
        if rounds in self.rungs[:-1]:
            self.curves[row, self.rungs.index(rounds)] = value if np.all(value < np.inf) else np.inf

    def end(self, row: int, value: Any, constraints: Any, stopped: bool, may_win: bool) -> None:
        """`constraints` is `None` if they are not known. Then only a failure is observable."""
        self.pending.pop(row, None)
        failed = not np.all(value < np.inf)
        if not stopped or failed or np.isnan(self.curves[row]).all():
            self.curves[row, -1] = np.inf if failed else value
        if constraints is not None:
            self.constraints[row] = constraints
        complete = constraints is not None or not self.constraints.shape[1]
        self.observable[row] = self.inside[row] and (complete or failed)
        self.may_win[row] = self.observable[row] and may_win and not stopped and not failed
        self._rank(row)

    def add_constraints(self, count: int) -> None:
        """Add columns for `count` constraints. Earlier rows lack them, and can no longer win."""
        self.constraints = np.full((len(self.x), count), np.nan)
        self.observable &= self.curves[:, -1, 0] == np.inf
        self.may_win[:], self.best, self._standing = False, None, (np.inf, np.inf)
        self.front = []

    def values(self, rows: Any) -> np.ndarray:
        """The final values of rows, with an axis over the objectives only if there are several."""
        return self.curves[rows, -1] if self.objectives > 1 else self.curves[rows, -1, 0]

    def find(self, x: np.ndarray) -> int | None:
        """The row that the objective could not tell from a point, if there is one."""
        x = self._settled(x)
        # A logarithm is rounded on its way in and on its way out.
        slack = 2 * np.finfo(x.dtype).eps * self._logs * (1 + np.abs(x))
        rows = self._rows.get(self._hash(x), ())
        return next((row for row in rows if np.all(np.abs(self.x[row] - x) <= slack)), None)

    def violation(self, row: Any) -> Any:
        with in_numpy():
            return violations_of(self.constraints[row].astype(self.layout.dtype))

    def missed(self, row: Any) -> Any:
        """The violation, or zero if that is within the tolerance."""
        if (violation := self.violation(row)) is None:
            return np.zeros(np.shape(row))
        with in_numpy():
            return infeasibility(np.zeros_like(violation), violation)

    def bar(self, rung: int, row: int | None = None) -> Bar:
        """What a trial must pass to go on at a rung. Infeasible trials and `row` do not count."""
        rows = np.flatnonzero(
            ~np.isnan(self.curves[: self.count, rung, 0]) & self.inside[: self.count]
        )
        rows = rows[rows != row]
        curves = self.curves[rows[~self.observable[rows] | (self.missed(rows) == 0)]]
        return stopping.bar_of(curves[:, rung], curves[:, -1])

    def told(self, rows: Any = None) -> Evaluations:
        """Rows as an optimizer observes them; by default, all that are observable."""
        rows = np.flatnonzero(self.observable[: self.count]) if rows is None else rows
        if np.isnan(values := self.values(rows)).any():
            curves = np.where(self.observable[:, None, None], self.curves, np.nan)
            with in_numpy():
                values = stopping.imputed(curves if self.objectives > 1 else curves[..., 0])[rows]
        constraints = (self.constraints[rows],) if self.constraints.shape[1] else None
        told: Any = self.x[rows], values, None, None, constraints, self.violation(rows)
        with in_numpy():
            return as_objectives(Evaluations(*told)) if self.objectives > 1 else Evaluations(*told)

    def under_way(self) -> Pending:
        latest = list(itertools.islice(reversed(self.pending), MAX_PENDING))
        return Pending(self.x[latest], np.int32(len(self.pending)))  # type: ignore[arg-type]

    def _rank(self, row: int) -> None:
        """Update `best` and `front` for a row that has ended."""
        if self.may_win[row] and self.objectives > 1:
            rows = np.sort([*self.front, row])
            with in_numpy():
                optimal = dominance.is_optimal(self.values(rows), self.missed(rows).astype(float))
                self.best = int(rows[dominance.balanced(self.values(rows), optimal)])
            self.front = rows[optimal].tolist()
        elif self.may_win[row]:
            standing = float(self.missed(row)), float(self.values(row))
            if self.best is None or (standing, row) < (self._standing, self.best):
                self.best, self._standing = row, standing

    def _settled(self, x: Any) -> Any:
        with in_numpy():
            return self.layout.settled(x)

    def _hash(self, x: np.ndarray) -> bytes:
        coarse = np.where(self._logs, np.round(x, 2), x) + 0.0  # Which makes 0 of −0.
        return hashlib.blake2b(coarse.tobytes(), digest_size=16).digest()
