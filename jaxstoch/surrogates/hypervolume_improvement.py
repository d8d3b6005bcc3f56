"""The expected gain in hypervolume from one more point, by quadrature (Emmerich et al. 2006).

It is the integral, over the region that no point dominates, of the chance that the new one does.
The nodes lie just beyond the front, on rays from the reference point (Golovin and Zhang 2020), so
the cost is linear in the number of objectives, and the volume is measured in the user's values
however the models warp them.
"""

from typing import NamedTuple

import numpy as np

from jaxstoch.core import sampling
from jaxstoch.core.arrays import AnyArray, xp

_NODES = 256
_MARGIN = 0.2
"""The reference point lies this share of the front's extent beyond it."""
_SLOPE = 1.7
"""With this slope the logistic function is within 0.01 of the normal distribution's."""


class Nodes(NamedTuple):
    values: AnyArray
    weights: AnyArray

    def log_improvement(self, means: AnyArray, deviations: AnyArray) -> AnyArray:
        """For the predictions at some points, with a row for each objective."""
        return xp.log(xp.sum(self._terms(means, deviations)[0], axis=1) + 1e-37)

    def slopes(self, means: AnyArray, deviations: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Its derivatives in both."""
        terms, chances, scores = self._terms(means, deviations)
        pulls = (terms / (xp.sum(terms, axis=1, keepdims=True) + 1e-37))[None] * (chances - 1)
        return _SLOPE * xp.sum(pulls, axis=2) / deviations, xp.sum(
            pulls * scores, axis=2
        ) / deviations

    def _terms(self, means: AnyArray, deviations: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        scores = (self.values.T[:, None] - means[:, :, None]) * (_SLOPE / deviations)[:, :, None]
        scores = xp.clip(scores, -30, 30)
        chances = 1 / (1 + xp.exp(-scores))
        return xp.prod(chances, axis=0) * self.weights[None], chances, scores


def nodes_beyond(key: AnyArray, values: AnyArray, front: AnyArray, dtype: np.dtype) -> Nodes:
    """For the rows of `values` that are the `front`. A failed point has inf."""
    k, finite = values.shape[1], xp.all(xp.isfinite(values), axis=1)
    front = xp.where(xp.any(front & finite), front & finite, finite)[:, None]
    ideal = xp.min(values, axis=0, where=front, initial=np.inf, keepdims=True)
    ranges = xp.max(values, axis=0, where=front, initial=-np.inf, keepdims=True) - ideal
    # A front of one point has no extent. The nearest values of other points then stand for it.
    gaps = xp.abs(values - ideal)
    nearest = xp.min(
        gaps, axis=0, where=finite[:, None] & (gaps > 0), initial=np.inf, keepdims=True
    )
    ranges = xp.where(ranges > 0, ranges, xp.where(nearest < np.inf, nearest, 1))
    corner = 1 + _MARGIN
    sides = xp.where(front, corner - (values - ideal) / ranges, 0).astype(dtype)

    draws = sampling.uniform(key, (_NODES, k + 1), dtype)
    rays = draws[:, :k] / xp.max(draws[:, :k], axis=1, keepdims=True)
    surface = xp.max(xp.min(sides.T[:, :, None] / rays.T[:, None], axis=0), axis=0)
    depths = 0.5 * 0.004 ** draws[:, k]
    shares = corner - (surface + depths)[:, None] * rays
    weights = depths * ((surface + depths) / xp.max(surface + depths)) ** (k - 1)
    # The outer half of the margin reaches to the worst value seen. Else a point that is the best
    # in one objective would count only if it lay near the front in the others.
    worst = xp.max(values, axis=0, where=finite[:, None], initial=-np.inf, keepdims=True)
    places = ideal + shares * ranges
    return Nodes(xp.where(shares > 1 + _MARGIN / 2, xp.maximum(places, worst), places), weights)
