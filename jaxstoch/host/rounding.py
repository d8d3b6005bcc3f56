"""Notices when a host objective's float64 values differ only in digits that float32 drops."""

import warnings

import jax.numpy as jnp
import numpy as np

from jaxstoch.core.status import Status
from jaxstoch.run.result import Result

_SHARE_OF_RANGE, _SHARE_OF_SIZE = 3e-5, 0.01


class RoundingMonitor:
    """For each run of a block, the points whose values tie with the lowest once they are rounded.

    Near any minimum some do. That misleads a run only if their values differ by a noticeable share
    of all that it has seen, and they lie far apart or it has stalled.
    """

    def __init__(self, runs: tuple[int, ...], n: int) -> None:
        self.lowest = np.full(runs, np.inf, np.float32)
        self.highest = np.full(runs, -np.inf)
        # The least and the greatest of the tied values and, after those, of each coordinate.
        self.least, self.greatest = (np.full((*runs, 1 + n), side) for side in (np.inf, -np.inf))
        self.batches: list[tuple[np.ndarray, np.ndarray]] = []
        """Not yet taken in: a hundred take about as long as one."""

    def add(self, points: np.ndarray, values: np.ndarray) -> None:
        """Note a batch for each run. Values that are not finite are left out."""
        self.batches.append((points, values))
        if len(self.batches) * points.size > 4096:
            self._take_in()

    def _take_in(self) -> None:
        if not self.batches:
            return
        points = np.concatenate([each for each, _ in self.batches], axis=-2)
        values = np.concatenate([each for _, each in self.batches], axis=-1)
        self.batches = []
        with np.errstate(over="ignore"):
            rounded = values.astype(points.dtype)
        finite = np.isfinite(values)
        lowest = np.minimum(self.lowest, rounded.min(-1, where=finite, initial=np.inf))
        self.highest = np.maximum(self.highest, values.max(-1, where=finite, initial=-np.inf))
        same, tied = (lowest == self.lowest)[..., None], finite & (rounded == lowest[..., None])
        rows = np.concatenate([values[..., None], points], axis=-1)
        least = rows.min(-2, where=tied[..., None], initial=np.inf)
        greatest = rows.max(-2, where=tied[..., None], initial=-np.inf)
        self.least = np.where(same, np.minimum(self.least, least), least)
        self.greatest = np.where(same, np.maximum(self.greatest, greatest), greatest)
        self.lowest = lowest

    def judge(self, result: Result) -> Result:
        """Warn of the runs that rounding misled, and withdraw their convergence."""
        self._take_in()
        spans = self.greatest - self.least
        sizes = np.maximum(np.abs(np.asarray(result.x)), np.asarray(result.state.space.step))
        misled = spans[..., 0] > _SHARE_OF_RANGE * np.abs(self.highest - self.least[..., 0])
        apart = np.any(spans[..., 1:] > _SHARE_OF_SIZE * sizes, axis=-1)
        misled &= apart | (np.asarray(result.status) == Status.STALLED)
        if not misled.any():
            return result
        level = self.least[..., 0][misled].flat[0]
        warnings.warn(
            f"f returns float64 values near {level:.9g} that are equal "
            "in float32, the precision of params, so the search cannot tell its best points apart. "
            'Turn on x64 with jax.config.update("jax_enable_x64", True) and give float64 params, '
            "or subtract a constant from f.",
            RuntimeWarning,
            stacklevel=2,
        )
        withdrawn = misled & (result.status == Status.CONVERGED)
        return result.replace(status=jnp.where(withdrawn, np.int32(Status.STALLED), result.status))
