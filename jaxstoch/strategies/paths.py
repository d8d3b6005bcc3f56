"""Evolution paths, and the sampling and step-size control that evolution strategies share.

All of it works on standard normal vectors z, before a strategy applies its covariance.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import checks, sampling
from jaxstoch.core.pytree import Scalar
from jaxstoch.core.ranking import ranks
from jaxstoch.core.seeded_population import SeededPopulation
from jaxstoch.problem.space import Space
from jaxstoch.strategies.constants import Constants

_TPA_RATE = 0.3
"""The rate at which two-point adaptation smooths its rank difference."""


def cumulate(path: Array, step: Array, rate: Scalar, mu_eff: float) -> Array:
    """Cumulation: add a step to an evolution path, which under random selection stays N(0, C)."""
    sqrt = math.sqrt if isinstance(rate, float) else jnp.sqrt
    return (1 - rate) * path + sqrt(rate * (2 - rate) * mu_eff) * step


class StepSizeControl(NamedTuple):
    """The state of cumulative (CSA) or two-point (TPA) step-size adaptation."""

    path: Array
    """For CSA, the evolution path p_σ. For TPA, the last shift of the mean."""
    level: Array
    """For CSA, the variance of p_σ under random selection. For TPA, the smoothed rank
    difference."""


def check_options(population: int | None, mirrored: bool, rule: str) -> None:
    checks.flag("mirrored", mirrored)
    checks.one_of("step_size_rule", rule, ("cumulative", "squared_length", "two_point"))
    # The two-point rule needs a sample off its line.
    checks.size("population", population, at_least=4 if rule == "two_point" else 2)


def control(space: Space) -> StepSizeControl:
    return StepSizeControl(jnp.zeros(space.n, space.dtype), jnp.zeros((), space.dtype))


def normal_rows(key: Array, count: int, n: int, dtype: np.dtype, mirrored: bool) -> Array:
    """Standard normal rows. Mirror images are neighbours: rows 0 and 1, 2 and 3, …"""
    if not mirrored:
        return sampling.normal(key, (count, n), dtype)
    half = sampling.normal(key, ((count + 1) // 2, n), dtype)
    return jnp.stack([half, -half], axis=1).reshape(-1, n)[:count]


def draw(key: Array, count: int, previous: StepSizeControl, mirrored: bool, rule: str) -> Array:
    """Standard normal rows. Two-point adaptation replaces the first two by its test steps."""
    z = normal_rows(key, count, len(previous.path), previous.path.dtype, mirrored)
    if rule == "two_point":
        z = jnp.concatenate([_test_steps(z[0], previous), z[2:]])
    return z


def with_test_steps(
    population: SeededPopulation, previous: StepSizeControl, rule: str
) -> SeededPopulation:
    """For two-point adaptation, the population with the test steps first, as in `draw`."""
    if rule != "two_point":
        return population
    steps = _test_steps(population.draw(0, 1)[0], previous)
    return population.replace(leading=steps[: 2 // population.pairing.copies])


def _test_steps(z: Array, previous: StepSizeControl) -> Array:
    """With and against the last shift of the mean, at the length of the random vector `z`."""
    square = jnp.sum(previous.path**2)
    ahead = jnp.where(square > 0, previous.path * jnp.sqrt(jnp.sum(z**2) / square), z)
    return jnp.stack([ahead, -ahead])


def pairwise_selection(sample_ranks: Array, mirrored: bool, injected: Array | None = None) -> Array:
    """The ranks by which to weight the samples, which differ only under mirrored sampling.

    The worse of two mirror images is ranked behind the better one of every pair. If both could be
    parents they would cancel, and the step size would shrink without cause (Auger, Brockhoff and
    Hansen 2011, "Mirrored sampling in evolution strategies with weighted recombination").
    """
    if not mirrored:
        return sample_ranks
    count = len(sample_ranks)
    partner = np.minimum(np.arange(count, dtype=np.int32) ^ 1, count - 1)
    worse = sample_ranks > sample_ranks[partner]
    if injected is not None:
        worse &= ~injected & ~injected[partner]
    return ranks(jnp.where(worse, sample_ranks + count, sample_ranks).astype(jnp.float32))


def adapt_step_size(
    previous: StepSizeControl,
    z_mean: Array,
    sample_ranks: Array,
    c: Constants,
    rule: str,
    injected: Array | None = None,
) -> tuple[StepSizeControl, Array, Array]:
    """The rule's next state, the factor for σ, and h_σ, which is 0 while σ is far too small."""
    n = len(z_mean)
    if rule == "two_point":
        # Akimoto and Hansen 2016, "Projection-based restricted covariance matrix adaptation for
        # high dimension": σ grows if the forward test step ranks better than the backward one.
        rank_difference = (sample_ranks[1] - sample_ranks[0]).astype(z_mean.dtype) / (
            len(sample_ranks) - 1
        )
        if injected is not None:
            # Injected points displaced the test steps, so the angle between shifts stands in.
            lengths = jnp.sqrt(jnp.sum(z_mean**2) * jnp.sum(previous.path**2))
            cosine = jnp.sum(z_mean * previous.path) / jnp.where(lengths > 0, lengths, 1)
            rank_difference = jnp.clip(math.sqrt(n) / 2 * cosine, -1, 1)
        trend = (1 - _TPA_RATE) * previous.level + _TPA_RATE * rank_difference
        h_sigma = trend < 0.5
        return (
            StepSizeControl(z_mean, trend),
            jnp.exp(trend / math.sqrt(n)),
            h_sigma.astype(z_mean.dtype),
        )

    # Hansen 2016, eq. 43-44. The cap keeps one outlier from blowing up the step size.
    rate = c.step_path_rate
    path = cumulate(previous.path, z_mean, rate, c.mu_eff)
    variance = previous.level + rate * (2 - rate) * (1 - previous.level)
    square = jnp.sum(path**2)
    if rule == "squared_length":
        excess = (square / n - 1) / 2  # Hansen and Auger 2014, eq. 27
    else:
        excess = jnp.sqrt(square) / c.expected_norm - 1
    sigma_factor = jnp.exp(jnp.minimum(rate / c.damping * excess, 1))
    h_sigma = square < (2 + 4 / (n + 1)) * n * variance  # Hansen and Auger 2014, table 1
    return StepSizeControl(path, variance), sigma_factor, h_sigma.astype(z_mean.dtype)
