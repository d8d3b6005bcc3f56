"""Groups the end points of runs into distinct minima, for `find_minima` and `diagnose`."""

import numpy as np

from jaxstoch.minima.chart import Chart
from jaxstoch.minima.hills import FRACTIONS, Evaluate, Points, hill_between
from jaxstoch.minima.symmetry import Symmetry
from jaxstoch.problem.domains import Choice, Integer

_NEIGHBOURS = 2
MOST_EVALS = _NEIGHBOURS * len(FRACTIONS)
"""The most evaluations that adding one point can take."""
_CLOSE = 100
"""Within this many radii, two values may differ only by terms that cancel."""


class Minima:
    """The distinct minima so far.

    Two points are at one *site* if they are within `radius` in every coordinate, or if no hill lies
    between them. Sites are one minimum if `symmetry` says so.
    """

    def __init__(
        self,
        chart: Chart,
        radius: np.ndarray,
        symmetry: Symmetry | None,
        evaluate: Evaluate | None,
    ) -> None:
        layout = chart.layout
        self.chart, self.symmetry, self.evaluate = chart, symmetry, evaluate
        self.fine = Chart(layout, np.where(layout.mask(Integer, Choice), 1e-12, radius))
        self.sites = Points.empty(layout.size, layout.dtype)
        """The lowest point of each site."""
        self.labels = np.zeros(0, int)
        """The minimum of each site. They are numbered as they are found."""

    def __len__(self) -> int:
        return int(self.labels.max(initial=-1)) + 1

    def add(self, points: Points, fall: float) -> np.ndarray:
        """Take in end points, and return their labels. `fall` is from `typical_fall`."""
        known, order = self.sites.size, np.argsort(points.values, kind="stable")
        every = self.sites.joined(points.at(order))
        leader = self._coinciding(every.x, known)
        if self.evaluate:
            leader = self._joined_by_valleys(every, leader, known, fall)
        leaders, site = np.unique(leader, return_inverse=True)
        self.sites = every.at(lowest_of_each(site, every.values))
        new = self.sites.x[known:]
        labels = self.symmetry.kinds(new) if self.symmetry else np.arange(known, len(leaders))
        self.labels = np.concatenate([self.labels, labels])
        return self.labels[site[known:]][np.argsort(order)]

    def ranked(self) -> tuple[Points, np.ndarray]:
        """The minima, lowest first, and their labels."""
        lowest = self.sites.at(lowest_of_each(self.labels, self.sites.values))
        order = np.argsort(lowest.values, kind="stable")
        return lowest.at(order), order

    def _coinciding(self, x: np.ndarray, known: int) -> np.ndarray:
        """For each point, the index of the first leader of a group within the radius of it."""
        tree, leader = self.fine.tree(x), np.arange(len(x))
        leader[known:] = -1
        if known and known < len(x):
            distance, site = self.fine.tree(x[:known]).query(tree.data[known:], p=np.inf)
            leader[known:] = np.where(distance <= 1, site, -1)
        for index in range(known, len(x)):
            if leader[index] < 0:
                near = np.array(tree.query_ball_point(tree.data[index], 1, p=np.inf))
                leader[near[leader[near] < 0]] = index
        return leader

    def _joined_by_valleys(
        self, every: Points, leader: np.ndarray, known: int, fall: float
    ) -> np.ndarray:
        """`leader`, with each new group joined to a near earlier one if no hill lies between."""
        assert self.evaluate
        leaders, joins = np.unique(leader), np.arange(every.size)
        new = leaders[known:]
        near = leaders[self.chart.nearest(every.x[new], every.x[leaders], 64)[1]]
        earlier = near < new[:, None]
        for rank in range(1, _NEIGHBOURS + 1):
            rows, columns = np.nonzero(earlier & (np.cumsum(earlier, axis=1) == rank))
            single = joins[new[rows]] == new[rows]
            own, other = new[rows][single], near[rows, columns][single]
            gaps = np.abs(self.chart.offset(every.x[own], every.x[other])) / self.fine.unit
            close = np.all(gaps <= _CLOSE, axis=1)
            noise = close * 64 * np.finfo(every.x.dtype).eps * fall
            pairs = every.at(own), every.at(other)
            valley = ~hill_between(self.evaluate, self.chart, *pairs, noise=noise)
            joins[own[valley]] = other[valley]
        for index in new:
            joins[index] = joins[joins[index]]
        return joins[leader]


def lowest_of_each(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each group, in their order, the index of its lowest value."""
    order = np.lexsort((values, groups))
    return order[np.unique(groups[order], return_index=True)[1]]


def typical_fall(start_values: np.ndarray, values: np.ndarray) -> float:
    """The median decrease from start to end, over the runs where it is finite; else 0."""
    with np.errstate(invalid="ignore"):
        falls = start_values - values
    return float(np.median(falls[np.isfinite(falls)])) if np.isfinite(falls).any() else 0.0
