"""Model-predictive path integral control."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core import checks, sampling, stopping
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import Scalar, static
from jaxstoch.core.ranking import ranks
from jaxstoch.problem.space import Space
from jaxstoch.strategies import coloured_noise, plans

_NEGLIGIBLE = 80
"""A cost this many temperatures above the lowest gets no weight: float32 could barely hold it."""


class MPPIState(NamedTuple):
    mean: Array
    """It may lie a little beyond the bounds."""
    spread: Array
    monitor: stopping.Monitor


class MPPI(Optimizer[MPPIState]):
    """Averages noisy copies of a plan, with weights that fall exponentially with their costs.

    From Williams et al. 2017, "Information theoretic MPC for model-based reinforcement learning".
    A batch holds the mean m and samples m + s z. With their costs f and the temperature T:

        w = softmax(−f / T)        m ← Σ wᵢ (m + s zᵢ)

    A sample is clipped for its rollout and averaged as it was drawn, so that the mean can reach a
    bound. The cost is yours alone: the paper's quadratic cost of control is not added to it.
    `warm_start` moves the mean, and resets s.

    Args:
        sigma: The initial standard deviation, in parameter units times `scale`. By default it
            follows the bounds, `scale` or the start.
        population: Number of plans per step (λ), with the mean.
        temperature: T, in the units of the cost. By default, in each step, half the difference
            between the lowest cost and the √λ-th lowest.
        noise_exponent: β, for noise whose power falls as frequency^−β along the first axis of
            each leaf, as in `ICEM`. By default the noise is white.
        covariance_rate: How far s² moves towards the weighted squares of the samples' offsets in
            a step. By default 0.3; with a `temperature` 0, since that suits one size of noise.

    Examples:
        >>> def cost(speeds, place):
        ...     return jnp.sum((place + jnp.cumsum(speeds)) ** 2)
        >>> key, opt = jax.random.key(0), js.MPPI()
        >>> state = opt.init(key, jnp.zeros(8), lower=-1, upper=1)
        >>> for step_key in jax.random.split(key, 20):
        ...     state = opt.step(step_key, state, cost, args=(5.0,))
        >>> float(state.params[0])
        -1.0
    """

    sigma: Scalar | None = None
    population: int = static(32)
    temperature: Scalar | None = None
    noise_exponent: Scalar | None = None
    covariance_rate: Scalar | None = None

    asks_start = True

    def check(self) -> None:
        checks.size("population", self.population, at_least=2)
        checks.number("temperature", self.temperature, above=0)
        checks.number("noise_exponent", self.noise_exponent, at_least=0)
        checks.number("covariance_rate", self.covariance_rate, at_least=0, at_most=1)

    def batch(self, n: int) -> int:
        return self.population

    def start(self, key: Array, x: Array, space: Space) -> MPPIState:
        return MPPIState(x, plans.first_spread(self.sigma, space), stopping.monitor(space))

    def propose(self, key: Array, method: MPPIState, space: Space) -> tuple[Array, Array]:
        if self.noise_exponent is None:
            noise = sampling.normal(key, (self.population - 1, space.n), space.dtype)
        else:
            narrowing = method.spread / plans.first_spread(self.sigma, space)
            exponent = plans.whitened(self.noise_exponent, narrowing, space)
            noise = coloured_noise.sample(key, self.population - 1, exponent, space)
        samples = plans.around(method.mean, method.spread, noise)
        return samples, samples

    def update(
        self, method: MPPIState, draft: Array, told: Evaluations, space: Space
    ) -> tuple[MPPIState, Array]:
        weights, rate = _weights(told.values, self.temperature), self.covariance_rate
        if rate is None:
            rate = 0.3 if self.temperature is None else 0.0

        mean, spread = plans.refit(method.mean, method.spread, draft, weights, (1, rate), space)

        monitor, status = stopping.watch(
            method.monitor, told.values, mean, spread, space, clipped=True
        )
        return MPPIState(mean, spread, monitor), status

    def estimate(self, method: MPPIState, space: Space) -> Array:
        return space.clip(method.mean)

    def spread(self, method: MPPIState, space: Space) -> Array:
        return method.spread

    def widen(self, method: MPPIState, factor: Array, space: Space) -> MPPIState:
        return method._replace(spread=space.limit_spread(method.mean, factor * method.spread))

    def inject(
        self, method: MPPIState, draft: Array, points: Array, count: int, space: Space
    ) -> Array:
        return plans.with_injected(draft, points, count)


def _weights(costs: Array, temperature: Scalar | None) -> Array:
    """softmax(−costs / temperature), where an infinite cost has no weight.

    What is left out is masked before the arithmetic, so that no derivative is NaN.
    """
    lowest = jnp.min(costs)
    finite = jnp.isfinite(costs - lowest)
    excess = jnp.where(finite, costs - lowest, 0)
    if temperature is None:
        # A rank near the top, since the other costs may be huge penalties for a crash.
        leading = ranks(costs) < plans.default_elites(len(costs))
        temperature = jnp.max(jnp.where(leading, excess, 0)) / 2
    # At a temperature of zero, the lowest costs share the weight.
    counted = jnp.where(finite, excess <= _NEGLIGIBLE * temperature, costs == -np.inf)
    temperature = jnp.where(temperature > 0, temperature, 1)
    # The unit cancels. Without it the derivative would hold 1 / T², which can overflow.
    unit = lax.stop_gradient(temperature)
    exponents = jnp.where(counted, excess, 0) / unit / (temperature / unit)
    return plans.normalized(jnp.where(counted, jnp.exp(-exponents), 0))
