"""Distances between flat points, in given units and the short way round a period."""

from typing import Any

import numpy as np

from jaxstoch.problem.domains import Choice, Integer
from jaxstoch.problem.layout import Layout


class Chart:
    """Coordinates in which points that the objective cannot tell apart coincide."""

    def __init__(self, layout: Layout, unit: np.ndarray) -> None:
        """`unit` is the length that counts as 1, in each coordinate."""
        self.layout, self.unit = layout, np.where(unit > 0, unit, 1).astype(float)
        self.low, period = layout.periods().astype(float)
        self.period = period / self.unit

    def places(self, x: Any) -> np.ndarray:
        """The coordinates of flat points. A periodic one runs from 0 to its period."""
        x = np.array(self.layout.settled(x), float)
        for part, domain in self.layout.domains():
            own = x[:, part]
            if isinstance(domain, Choice):
                x[:, part] = np.eye(domain.size)[own.argmax(axis=1)]
            elif isinstance(domain, Integer):
                whole = np.round(np.exp(own) if domain.log else own).clip(domain.low, domain.high)
                x[:, part] = np.log(whole) if domain.log else whole
        places = (self.layout.wrapped(x) - self.low) / self.unit
        past_the_end = (self.period > 0) & ((places < 0) | (places >= self.period))  # By rounding.
        return np.where(past_the_end, 0, places)

    def tree(self, x: np.ndarray) -> Any:
        """A `KDTree` of the places of `x`."""
        from scipy.spatial import KDTree

        return KDTree(self.places(x), boxsize=self.period if self.layout.periodic else None)

    def nearest(self, x: np.ndarray, among: np.ndarray, count: int) -> tuple[Any, Any]:
        """For each of `x`, the distances and indices of up to `count` points, the nearest first."""
        if not len(x) or not len(among):
            return np.zeros((len(x), 0)), np.zeros((len(x), 0), int)
        return self.tree(among).query(self.places(x), range(1, min(count, len(among)) + 1))

    def offset(self, x: np.ndarray, to: np.ndarray) -> np.ndarray:
        """The shortest moves from `x`, in flat coordinates."""
        return self.layout.wrapped(to, near=x) - x

    def to_earlier(self, x: np.ndarray) -> np.ndarray:
        """For each point, the distance to the nearest before it; inf for the first."""
        places, found = self.places(x), np.full(len(x), np.inf)
        period = np.where(self.period > 0, self.period, np.inf)
        for i in range(1, len(x)):
            gaps = np.abs(places[:i] - places[i])
            found[i] = np.square(np.minimum(gaps, period - gaps)).sum(axis=1).min()
        return np.sqrt(found)
