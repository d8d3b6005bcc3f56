"""Samples the space, and picks the samples that lie in basins not yet known.

A sample is a candidate if it is lower than its nearest neighbours (Törn and Viitanen 1992,
"Topographical global optimization"). It is in a new basin if hills part it from the nearest lower
points (Maree et al. 2018, "Real-valued evolutionary multi-modal optimization driven by hill-valley
clustering").
"""

import numpy as np

from jaxstoch.core.arrays import in_numpy
from jaxstoch.core.unit_cube import UnitCube
from jaxstoch.minima.chart import Chart
from jaxstoch.minima.hills import Evaluate, Points, hill_between
from jaxstoch.problem.space import Space

_NEIGHBOURS = 10
"""The most neighbours that a candidate must beat. More hide small basins; fewer waste tests."""
_LOOKS = 3
MOST_EVALS = 3 * _LOOKS
"""The most evaluations that testing one candidate can take."""


class Basins:
    """The latest samples, and a queue of the candidates among them."""

    def __init__(
        self, rng: np.random.Generator, x: np.ndarray, space: Space, evaluate: Evaluate
    ) -> None:
        """`space` holds NumPy arrays."""
        self.rng, self.first, self.space, self.evaluate = rng, x, space, evaluate
        with in_numpy():
            self.cube = UnitCube(space, x)
        width = self.cube.width[0][self.cube.variables.variable]
        self.chart = Chart(space.layout, width)
        self.capacity = 2 ** max(11, min(18, 24 - 2 * space.n))
        """How many samples to keep. The search for neighbours slows steeply with the dimension."""
        self.drawn = 0
        self.samples = Points.empty(space.n, space.dtype)
        self.uniform, self.started = np.zeros((2, 0), bool)
        self.tested_at = np.zeros(0, int)
        """`drawn` at each sample's last test. A test between distant points may miss a hill, so it
        is repeated once the samples have doubled, and nearer ones exist."""
        self.queue = np.zeros(0, int)
        self.lower_sample = np.zeros(0, int)
        """For each in the queue, the nearest lower sample; or itself, if none is near."""
        self.spacing = np.zeros(0)
        """For each in the queue, the distance to its nearest neighbour."""

    def sample(self, count: int, sites: Points) -> None:
        """Evaluate new points: uniform ones, and some around the known minima."""
        around = self._around(sites, int(count * self._share_around()))
        with in_numpy():
            u = self.rng.random((count - len(around), self.cube.variables.size))
            x = np.vstack([self.cube.to_flat(u), around]).astype(self.space.dtype)
        x = self.space.layout.wrapped(x.clip(self.space.lower, self.space.upper))
        if not self.drawn:
            x[0] = self.first
        self.drawn += count
        new = Points(x, self.evaluate(x))
        every = self.samples.joined(new)
        # A sample that was a start must hide no other: its search may have left the basin.
        kept = np.flatnonzero(
            np.append(~self.started, np.ones(count, bool)) & (every.values < np.inf)
        )
        kept = kept[-self.capacity :]
        self.samples, self.started = every.at(kept), np.zeros(len(kept), bool)
        self.uniform = np.append(self.uniform, np.arange(count) < len(u))[kept]
        self.tested_at = np.append(self.tested_at, np.zeros(count, int))[kept]
        self._fill_queue(sites)

    def next_starts(self, count: int, sites: Points) -> tuple[np.ndarray, np.ndarray]:
        """Test `count` candidates. Returns those in new basins, and a first step for each."""
        rows, self.queue = np.split(self.queue, [count])
        lower, self.lower_sample = np.split(self.lower_sample, [count])
        spacing, self.spacing = np.split(self.spacing, [count])
        own, new = self.samples.at(rows), np.ones(len(rows), bool)
        nearest = self.chart.nearest(own.x, sites.x, 2)[1]
        others = [(sites.at(column), sites.values[column] <= own.values) for column in nearest.T]
        for other, is_lower in [*others, (self.samples.at(lower), lower != rows)]:
            asked = new & is_lower
            pairs = own.at(asked), other.at(asked)
            new[asked] = hill_between(self.evaluate, self.chart, *pairs, looks=_LOOKS)
        self.tested_at[rows], self.started[rows[new]] = self.drawn, True
        return own.x[new], self.steps(spacing[new] / 2)

    def steps(self, distances: np.ndarray) -> np.ndarray:
        """The step in each coordinate that makes a move of about these distances."""
        return distances[:, None] * self.chart.unit / np.sqrt(self.space.n)

    def _share_around(self) -> float:
        """Each kind of sample gets a share by how often it lay in a new basin in the last round."""
        kinds = ~self.uniform, self.uniform
        around, uniform = ((self.started[own].sum() + 0.5) / (own.sum() + 1) for own in kinds)
        return float(np.clip(around / (around + uniform), 0.1, 0.6)) if kinds[0].any() else 0.25

    def _around(self, sites: Points, count: int) -> np.ndarray:
        """Samples near the known minima, mostly the low ones, and closer where they are dense."""
        if sites.size < 2:
            return np.zeros((0, self.space.n))
        ranks = (sites.size * self.rng.random(count) ** 2).astype(int)
        centers = np.argsort(sites.values, kind="stable")[ranks]
        reach = self.chart.nearest(sites.x, sites.x, 3)[0][centers, -1]
        x = sites.x[centers] + self.steps(reach) * self.rng.normal(size=(count, self.space.n))
        x = np.where(x < self.space.lower, 2 * self.space.lower - x, x)
        return np.where(x > self.space.upper, 2 * self.space.upper - x, x)

    def _fill_queue(self, sites: Points) -> None:
        """Queue the samples that are due for a test and are lower than their neighbours."""
        every, n = self.samples.joined(sites), self.space.n
        rank = np.argsort(np.lexsort((-np.arange(every.size), every.values)))
        rows = np.flatnonzero(2 * self.tested_at <= self.drawn)
        close = min(2 * n + 2, _NEIGHBOURS) + 1
        near = self.chart.nearest(every.x[rows], every.x, close)[1]
        rows = rows[np.all(rank[near] >= rank[rows, None], axis=1)]
        # The lowest first, by turns from each kind, or those around minima would crowd out all.
        rows = rows[np.argsort(rank[rows])]
        uniform = self.uniform[rows]
        rows = rows[
            np.argsort(np.where(uniform, uniform.cumsum(), (~uniform).cumsum()), kind="stable")
        ]

        self.queue, self.lower_sample, self.spacing = rows, rows, np.ones(len(rows))
        distances, near = self.chart.nearest(every.x[rows], self.samples.x, 4 * close)
        if near.shape[1] > 1:
            lower = rank[near] < rank[rows, None]
            nearest = near[np.arange(len(rows)), lower.argmax(axis=1)]
            self.lower_sample = np.where(lower.any(axis=1), nearest, rows)
            self.spacing = distances[:, :close].mean(axis=1) + np.finfo(self.space.dtype).eps
