"""Running statistics of noisy values."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.ranking import median


def smoothed_median(level: Array, values: Array, rate: float) -> Array:
    """Move `level`, an exponential moving average that starts at inf, towards a step's median.

    One outlier would carry a mean away. A median that is not finite leaves `level` as it is.
    """
    latest = median(values)
    moved = jnp.where(level < np.inf, level + min(rate, 1) * (latest - level), latest)
    return jnp.where(jnp.isfinite(latest), moved, level)


class RunningMoments(NamedTuple):
    """The mean and the variance of a series of values, by Welford's update."""

    draws: Array
    mean: Array
    squares: Array
    """The sum of squared deviations from `mean`."""

    def add(self, value: Array) -> "RunningMoments":
        mean = self.mean + (value - self.mean) / (self.draws + 1).astype(value.dtype)
        squares = jnp.nan_to_num(self.squares + (value - self.mean) * (value - mean))
        return RunningMoments(self.draws + 1, jnp.where(jnp.isnan(mean), np.inf, mean), squares)

    @property
    def deviation(self) -> Array:
        return jnp.sqrt(self.squares / jnp.maximum(self.draws - 1, 1).astype(self.mean.dtype))
