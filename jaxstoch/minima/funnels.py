"""Picks the starts of wide searches, which pass over ripples and get through kinks.

Among the end points of local searches, the lowest of a funnel lies far from any lower one (Preuss
2010, "Niching the CMA-ES via nearest-better clustering").
"""

import numpy as np

from jaxstoch.minima.chart import Chart
from jaxstoch.minima.hills import Points

_CAPACITY = 2048


class Funnels:
    """The lowest end points of all runs, checked or not, and how often each has been a start."""

    def __init__(self, rng: np.random.Generator, chart: Chart) -> None:
        self.rng, self.chart = rng, chart
        self.ends = Points.empty(chart.layout.size, chart.layout.dtype)
        self.tries = np.zeros(0)

    def add(self, ends: Points, wide: bool) -> None:
        """Add end points. Those of a `wide` search count as tried: another would end there too."""
        ends = ends.at(np.isfinite(ends.values))
        self.ends = self.ends.joined(ends)
        self.tries = np.append(self.tries, np.full(ends.size, 2 * wide))

    def next_starts(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Up to `count` starts, and how far to look around each."""
        order = np.argsort(self.ends.values, kind="stable")[:_CAPACITY]
        ends, tries = self.ends.at(order), self.tries[order]
        distance = self.chart.to_earlier(ends.x)
        distance[0] = distance[1:].max(initial=0) or 1
        rank = np.arange(ends.size) / ends.size
        promise = distance * 0.5**tries * (1 - rank / 2)
        chosen = np.argsort(-promise, kind="stable")[:count]
        tries[chosen] += 1
        self.ends, self.tries = ends, tries
        # How wide the ripples are is unknown: from a half to a twentieth of the way to a lower end.
        return ends.x[chosen], distance[chosen] / 2 * 0.1 ** self.rng.random(len(chosen))
