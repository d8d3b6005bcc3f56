"""The hill-valley test, from Ursem 1999, "Multinational evolutionary algorithms"."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxstoch.minima.chart import Chart

Evaluate = Callable[[np.ndarray], np.ndarray]

FRACTIONS = 0.47, 0.21, 0.77, 0.06, 0.013
"""Where to look, on the way from the higher point. No simple fractions, which would meet other
minima of a lattice; and most near that point, as the rim of a shallow basin is close to it."""


class Points(NamedTuple):
    """Flat points and their values, which are to be small."""

    x: np.ndarray
    values: np.ndarray

    @classmethod
    def empty(cls, n: int, dtype: np.dtype) -> "Points":
        return cls(np.zeros((0, n), dtype), np.zeros(0))

    @property
    def size(self) -> int:
        return len(self.values)

    def at(self, rows: np.ndarray | slice) -> "Points":
        return Points(self.x[rows], self.values[rows])

    def joined(self, other: "Points") -> "Points":
        return Points(*map(np.concatenate, zip(self, other, strict=True)))


def hill_between(
    evaluate: Evaluate,
    chart: Chart,
    one: Points,
    other: Points,
    looks: int = len(FRACTIONS),
    noise: np.ndarray | float = 0,
) -> np.ndarray:
    """For each pair, whether a point between them is higher than both, or NaN.

    A rise within `noise`, or within the rounding of the values, does not count. A pair takes up to
    `looks` evaluations, and no more once a hill is found.
    """
    swap = (one.values < other.values)[:, None]
    high, low = np.where(swap, other.x, one.x), np.where(swap, one.x, other.x)
    way, level = chart.offset(high, low), np.maximum(one.values, other.values)
    level = level + 16 * np.finfo(chart.layout.dtype).eps * np.abs(level) + noise
    hill = np.zeros(len(level), bool)
    for fraction in FRACTIONS[:looks]:
        if len(rows := np.flatnonzero(~hill)):
            hill[rows] = ~(evaluate(high[rows] + fraction * way[rows]) <= level[rows])
    return hill
