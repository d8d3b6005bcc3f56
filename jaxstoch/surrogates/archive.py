"""The evaluated points that a model is fitted to, in a fixed amount of memory."""

from typing import Any, NamedTuple

import numpy as np

from jaxstoch.core.arrays import AnyArray, xp
from jaxstoch.core.evaluations import Evaluations, index_of_best, infeasibility
from jaxstoch.pareto import dominance

_FEWEST_ROWS = 4


class Archive(NamedTuple):
    points: AnyArray
    values: AnyArray
    """inf for a failed point, and in a row that is not in use. With several objectives, the
    number of feasible points that dominate it."""
    constraints: AnyArray
    """A column for each inequality."""
    arrivals: AnyArray
    """For each row, the `added` once it was added; 0 if it is not in use."""
    added: AnyArray
    """How many points were ever added."""
    objectives: AnyArray = None
    """With several, a column for each."""

    @property
    def columns(self) -> AnyArray:
        return self.values[:, None] if self.objectives is None else self.objectives

    @property
    def used(self) -> AnyArray:
        return self.arrivals > 0

    @property
    def violations(self) -> AnyArray | None:
        return xp.max(self.constraints, axis=1, initial=0) if self.constraints.shape[1] else None

    @property
    def feasible(self) -> AnyArray:
        if self.violations is None:
            return self.values < np.inf
        return infeasibility(self.values, self.violations) == 0

    @property
    def best(self) -> AnyArray:
        return self.points[index_of_best(self.values, self.violations)]

    @property
    def improved(self) -> AnyArray:
        """The `added` when the best point was added."""
        return self.arrivals[index_of_best(self.values, self.violations)]


def empty(size: int, x: AnyArray, inequalities: int, objectives: int) -> Archive:
    """An archive whose `best` is `x`."""
    return Archive(
        points=xp.tile(x[None], (size, 1)),
        values=xp.full(size, np.inf, x.dtype),
        constraints=xp.zeros((size, inequalities), x.dtype),
        arrivals=xp.zeros(size, xp.int32),
        added=xp.int32(0),
        objectives=xp.full((size, objectives), np.inf, x.dtype) if objectives > 1 else None,
    )


def of(told: Evaluations, size: int, x: AnyArray) -> Archive:
    """In NumPy: the points that `add` would keep, with no more rows than those need."""
    count, given = len(told.values), (told.constraints or [told.points[:, :0]])[0]
    rows = np.arange(count, dtype=np.int32)
    if count > size:
        if told.objectives is not None:
            told = told._replace(values=_rough_depths(told))
        missed = (
            0 * rows if told.violations is None else infeasibility(told.values, told.violations)
        )
        older = rows < count - size // 4
        rows = np.sort(np.lexsort((told.values, missed, older))[:size]).astype(np.int32)
    constraints = np.where(np.isnan(given[rows]), np.inf, given[rows])
    kept: Any = told.points[rows], told.values[rows], constraints, rows + 1
    blank = empty(max(_FEWEST_ROWS - len(rows), 0), x, constraints.shape[1], told.columns.shape[1])
    columns = (np.concatenate(pair) for pair in zip(kept, blank, strict=False))
    found = Archive(*columns, added=np.int32(count))  # type: ignore[misc]
    if told.objectives is None:
        return found
    return _ranked(found, np.concatenate([told.objectives[rows], blank.objectives]))


def _rough_depths(told: Evaluations) -> AnyArray:
    """In a time that is linear in the points. Chance decides within a front that is too large."""
    rivals = told.columns[:: len(told.values) // 256 + 1]
    behind = ~dominance.is_optimal(told.columns, told.violations)
    depths = behind * (1 + dominance.dominators(told.columns, rivals))
    return np.where(told.values < np.inf, depths + np.arange(len(depths)) * 0.618 % 1, np.inf)


def _ranked(archive: Archive, objectives: AnyArray) -> Archive:
    feasible = dominance.shortfall(objectives, archive.violations) == 0
    depths = dominance.dominators(objectives, xp.where(feasible[:, None], objectives, np.nan))
    values = xp.where(objectives[:, 0] < np.inf, depths.astype(objectives.dtype), np.inf)
    return archive._replace(values=values, objectives=objectives)


def standing(archive: Archive) -> AnyArray:
    """For each row, how many are better: more nearly feasible, or else lower, or else earlier."""
    values, arrivals = archive.values, archive.arrivals
    ahead = (values[None] < values[:, None]) | (
        (values[None] == values[:, None]) & (arrivals[None] < arrivals[:, None])
    )
    if archive.violations is not None:
        missed = infeasibility(values, archive.violations)
        ahead = (missed[None] < missed[:, None]) | ((missed[None] == missed[:, None]) & ahead)
    return xp.sum(ahead, axis=1, dtype=xp.int32)


def add(archive: Archive, told: Evaluations) -> Archive:
    """Add one evaluation; if there is no room, in place of the worst.

    The latest quarter are spared, or the search would return at once to a point that was bad.
    """
    size = len(archive.values)
    older = archive.arrivals <= archive.added - size // 4
    worst = xp.argmax(xp.where(older, standing(archive), -1)).astype(xp.int32)
    row = xp.where(archive.added < size, archive.added, worst)
    constraints = told.constraints[0] if told.constraints else archive.constraints[0]
    found = Archive(
        points=archive.points.at[row].set(told.points),
        values=archive.values.at[row].set(told.values),
        constraints=archive.constraints.at[row].set(
            xp.where(xp.isnan(constraints), np.inf, constraints)
        ),
        arrivals=archive.arrivals.at[row].set(archive.added + 1),
        added=archive.added + 1,
    )
    if told.objectives is None:
        return found
    return _ranked(found, archive.objectives.at[row].set(told.objectives))
