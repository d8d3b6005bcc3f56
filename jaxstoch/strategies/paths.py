"""Evolution paths, and the sampling and step-size control that evolution strategies share.

All of it works on standard normal vectors z, before a strategy gives them its shape.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import checks, sampling
from jaxstoch.core.problem.space import Space
from jaxstoch.core.ranking import ranks
from jaxstoch.strategies.constants import Constants

_TREND_RATE = 0.3


def fade(path: Array, step: Array, rate: Any, mass: float) -> Array:
    """Add a step to an evolution path, so that under random selection it stays N(0, C)."""
    sqrt = math.sqrt if isinstance(rate, float) else jnp.sqrt
    return (1 - rate) * path + sqrt(rate * (2 - rate) * mass) * step


class Control(NamedTuple):
    """What a step-size rule remembers."""

    path: Array
    """Cumulative: p_σ. Two-point: the last shift of the mean."""
    level: Array
    """Cumulative: the variance of p_σ under random selection. Two-point: the trend of the ranks."""


def check_options(population: int | None, mirrored: bool, rule: str) -> None:
    checks.flag("mirrored", mirrored)
    checks.one_of("step_size_rule", rule, ("cumulative", "two_point"))
    # The two-point rule needs a sample off its line.
    checks.size("population", population, at_least=4 if rule == "two_point" else 2)


def control(space: Space) -> Control:
    return Control(jnp.zeros(space.n, space.dtype), jnp.zeros((), space.dtype))


def normal_rows(key: Array, count: int, n: int, dtype: np.dtype, mirrored: bool) -> Array:
    """Standard normal rows. Mirror images are neighbours: rows 0 and 1, 2 and 3, …"""
    if not mirrored:
        return sampling.normal(key, (count, n), dtype)
    half = sampling.normal(key, ((count + 1) // 2, n), dtype)
    return jnp.stack([half, -half], axis=1).reshape(-1, n)[:count]


def draw(key: Array, count: int, past: Control, mirrored: bool, rule: str) -> Array:
    """`normal_rows`, with those that the step-size rule needs."""
    z = normal_rows(key, count, len(past.path), past.path.dtype, mirrored)
    if rule == "two_point":
        # The first two rows go with and against the last shift, at a random vector's length.
        square = jnp.sum(past.path**2)
        ahead = jnp.where(square > 0, past.path * jnp.sqrt(jnp.sum(z[0] ** 2) / square), z[0])
        z = jnp.concatenate([ahead[None], -ahead[None], z[2:]])
    return z


def select(places: Array, mirrored: bool) -> Array:
    """The places by which to weigh the samples, given their ranks.

    The worse of two mirror images goes behind every better one. If both could be parents they
    would cancel, and the step size would shrink without cause (Auger, Brockhoff and Hansen 2011,
    "Mirrored sampling in evolution strategies with weighted recombination").
    """
    if not mirrored:
        return places
    count = len(places)
    partner = np.minimum(np.arange(count, dtype=np.int32) ^ 1, count - 1)
    return ranks(jnp.where(places > places[partner], places + count, places).astype(jnp.float32))


def adapt(
    past: Control, z_mean: Array, places: Array, c: Constants, rule: str
) -> tuple[Control, Array, Array]:
    """The rule's next state, the factor for σ, and h_σ, which is 0 while σ is far too small."""
    n = len(z_mean)
    if rule == "two_point":
        # Akimoto and Hansen 2016, "Projection-based restricted covariance matrix adaptation for
        # high dimension": grow if going on beats going back.
        lead = (places[1] - places[0]).astype(z_mean.dtype) / (len(places) - 1)
        trend = (1 - _TREND_RATE) * past.level + _TREND_RATE * lead
        steady = trend < 0.5
        return Control(z_mean, trend), jnp.exp(trend / math.sqrt(n)), steady.astype(z_mean.dtype)

    # Hansen 2016, eq. 43-44. The cap keeps one freak step from scattering the search.
    rate = c.step_path_rate
    path = fade(past.path, z_mean, rate, c.mass)
    variance = past.level + rate * (2 - rate) * (1 - past.level)
    square = jnp.sum(path**2)
    growth = jnp.exp(jnp.minimum(rate / c.damping * (jnp.sqrt(square) / c.normal_length - 1), 1))
    steady = square < (2 + 4 / (n + 1)) * n * variance  # Hansen and Auger 2014, table 1
    return Control(path, variance), growth, steady.astype(z_mean.dtype)
