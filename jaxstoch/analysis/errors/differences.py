"""Derivatives of a Python function by central differences, with an estimate of their error.

No one rule gives a good step: a line at 10⁹ Hz may be 10 Hz wide, and an offset may be zero. So
each coordinate has a ladder of steps, and takes the one whose derivative agrees best with that of
the next (Stepleman and Winarsky 1979, "Adaptive numerical differentiation").
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_RATIO = 3.7
"""Of one step to the next. It is no round number, so that rounded values do not agree by chance."""
USABLE = 0.02
"""The relative error up to which a difference counts as a derivative."""
_AMPLE = 1e-8
_FARTHEST = 1000
"""No step is longer than so many times the size of its parameter."""


class Quotients(NamedTuple):
    """The difference quotients of a parabola through the center and two points on one axis."""

    step: float
    offsets: np.ndarray
    rises: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    rounding: float
    """The least error of the rises."""


class Stencil:
    """The points around `x` within a box, for a function from rows of points to rows of outputs."""

    def __init__(
        self,
        fn: Callable[[np.ndarray], np.ndarray],
        x: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        size: np.ndarray,
    ) -> None:
        self.fn, self.x, self.lower, self.upper = fn, x, lower, upper
        self.size, self.center = np.maximum(size, np.abs(x)), fn(x[None])[0]

    def quotients(self, i: int, step: float) -> Quotients:
        """At ±`step`, or next to a bound at one and two steps towards the interior."""
        above, below = self.upper[i] - self.x[i], self.x[i] - self.lower[i]
        step = min(step, self._room(i))
        inward = [1, -1] if min(above, below) >= step else [1, 2] if above > below else [-1, -2]
        points = np.stack([self.x, self.x])
        points[:, i] = np.clip(self.x[i] + step * np.array(inward), self.lower[i], self.upper[i])
        outputs = self._outputs(points)
        (a, b), rises = points[:, i].astype(float) - self.x[i], outputs - self.center
        curvature = 2 * (rises[0] / a - rises[1] / b) / (a - b)
        precision = np.float32 if np.all(outputs == outputs.astype(np.float32)) else np.float64
        rounding = np.finfo(precision).eps * float(np.linalg.norm(outputs[0]))
        slope = rises[0] / a - curvature * a / 2
        return Quotients(step, np.array([a, b]), rises, slope, curvature, rounding)

    def best(self, i: int, order: int) -> tuple[Quotients, float]:
        """The quotients with the best derivative of this order, and its relative error."""
        eps, magnitude = float(np.finfo(self.x.dtype).eps), float(abs(self.x[i]))
        longest = min(self._room(i), _FARTHEST * float(self.size[i]))
        first = eps ** (1 / (2 + order)) / 4 * (magnitude or float(self.size[i]))
        first = min(
            max(first, eps * float(self.size[i]) * (magnitude < eps * self.size[i])),
            longest / _RATIO**2,
        )
        at = functools.cache(lambda rung: self.quotients(i, first * _RATIO**rung))

        def error(rung: int) -> float:
            if not eps * max(magnitude, first) <= first * _RATIO**rung <= longest / _RATIO:
                return np.inf
            own, other = (q.slope if order == 1 else q.curvature for q in (at(rung), at(rung + 1)))
            least = at(rung).rounding / at(rung).step ** order
            found = np.maximum(np.linalg.norm(own - other), least) / np.linalg.norm(own)
            return float(found) if np.isfinite(found) else np.inf

        rung = next((k for k in sorted(range(-30, 45), key=abs) if error(k) < USABLE), None)
        if rung is None:
            # No step moves the outputs, or only a long one does, as beside a threshold.
            return at(0), np.inf if at(0).rises.any() else 0
        for way in (1, -1):
            while error(rung) > _AMPLE and error(rung + way) < error(rung):
                rung += way
        return at(rung), error(rung)

    def derivatives(
        self, moving: np.ndarray, order: int
    ) -> tuple[dict[int, Quotients], np.ndarray]:
        """`best` for the coordinates that are `moving`. The error of the others is zero."""
        found, errors = {}, np.zeros(len(self.x))
        for i in map(int, np.flatnonzero(moving)):
            found[i], errors[i] = self.best(i, order)
        return found, errors

    def jacobian(self, along: dict[int, Quotients]) -> np.ndarray:
        found = np.zeros((len(self.center), len(self.x)))
        for i, quotients in along.items():
            found[:, i] = quotients.slope
        return found

    def hessians(self, along: dict[int, Quotients]) -> np.ndarray:
        """One for each output. A pair of coordinates takes two more points, one on each side."""
        found = np.zeros((len(self.center), len(self.x), len(self.x)))
        for i, own in along.items():
            found[:, i, i] = own.curvature
            if not (others := [j for j in along if j < i]):
                continue
            points = np.tile(self.x.astype(float), (len(others), 2, 1))
            points[:, :, i] += own.offsets
            for pair, j in zip(points, others, strict=True):
                pair[:, j] += along[j].offsets
            outputs = self._outputs(np.concatenate(points).astype(self.x.dtype))
            for pair, j in zip(np.split(outputs, len(others)), others, strict=True):
                mixed = pair - self.center - own.rises - along[j].rises
                areas = own.offsets * along[j].offsets
                found[:, i, j] = found[:, j, i] = np.mean(mixed / areas[:, None], axis=0)
        return found

    def _room(self, i: int) -> float:
        return float(max(self.upper[i] - self.x[i], self.x[i] - self.lower[i])) / 2

    def _outputs(self, points: np.ndarray) -> np.ndarray:
        """A single NaN may stand for all the outputs of a point that failed."""
        return np.broadcast_to(self.fn(points), (len(points), len(self.center)))
