"""The Markov chain of Metropolis et al. 1953, which both kinds of annealing run."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.problem.space import Space

_CALIBRATION_MOVES = 32
"""How many changes of the value set the default temperature."""


class Chain(NamedTuple):
    """The current and the best point, and the statistics that calibrate the temperature."""

    x: Array
    value: Array
    best_x: Array
    best_value: Array
    change_count: Array
    """How many changes `mean_log_change` has averaged."""
    mean_log_change: Array
    recent_change: Array
    """The largest change among the last few moves."""

    @property
    def typical_change(self) -> Array:
        """The geometric mean of the first moves' changes, which a rare huge one cannot sway."""
        return jnp.exp(self.mean_log_change)


def chain_at(x: Array, space: Space) -> Chain:
    """A chain that has evaluated nothing, and so accepts any point."""
    inf, zero = jnp.full((), np.inf, space.dtype), jnp.zeros((), space.dtype)
    return Chain(x, inf, x, inf, zero, zero, zero)


def with_scale_of(chain: Chain, earlier: Chain) -> Chain:
    """A new `chain` that takes the objective's scale from an earlier one, until it has its own.

    The old scale counts as less than one change, so it is no evidence of a slope here.
    """
    count = jnp.minimum(earlier.change_count, 0.5)
    return chain._replace(change_count=count, mean_log_change=earlier.mean_log_change)


def record_change(chain: Chain, value: Array) -> Chain:
    """Learn the scale of the objective from the value of a proposed point."""
    change = jnp.abs(value - chain.value)
    change = jnp.where(change < np.inf, change, 0)
    counts = (change > 0) & (chain.change_count < _CALIBRATION_MOVES)
    mean_log_change = chain.mean_log_change + (jnp.log(change) - chain.mean_log_change) / (
        chain.change_count + 1
    )
    return chain._replace(
        change_count=jnp.where(counts, chain.change_count + 1, chain.change_count),
        mean_log_change=jnp.where(counts, mean_log_change, chain.mean_log_change),
        recent_change=jnp.maximum(change, chain.recent_change / 2),
    )


def metropolis_accepts(
    chain: Chain, values: Array, temperature: Array, exponential_draw: Array
) -> Array:
    """The Metropolis criterion: accept an increase Δ with probability exp(−Δ/T).

    `exponential_draw` is a sample of the standard exponential distribution.
    """
    return (values <= chain.value) | (values - chain.value < temperature * exponential_draw)


def move(chain: Chain, point: Array, value: Array, accepted: Array) -> Chain:
    """Go to `point` if it is accepted."""
    return chain._replace(
        x=jnp.where(accepted, point, chain.x),
        value=jnp.where(accepted, value, chain.value),
        best_x=jnp.where(value < chain.best_value, point, chain.best_x),
        best_value=jnp.minimum(value, chain.best_value),
    )


def back_to_best(chain: Chain, wanted: Array) -> Chain:
    """Return to the best point if `wanted`."""
    return move(chain, chain.best_x, chain.best_value, wanted)


def is_noisy(chain: Chain, space: Space) -> Array:
    """Whether moves that have become tiny still change the value, which indicates noise."""
    if space.layout.discrete:
        return jnp.bool_(space.noisy)  # Moves to other discrete values go on, and are not noise.
    rounding = space.eps ** (2 / 3) * jnp.abs(chain.value)
    return chain.recent_change > chain.typical_change / 1000 + rounding
