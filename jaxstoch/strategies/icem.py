"""The improved cross-entropy method, for planning."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import checks, sampling, stopping
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import Scalar, is_traced, static
from jaxstoch.core.ranking import order
from jaxstoch.core.warm_starts import Move
from jaxstoch.problem.space import Space
from jaxstoch.strategies import coloured_noise, plans


class ICEMState(NamedTuple):
    mean: Array
    """It may lie a little beyond the bounds, and so may the kept plans."""
    spread: Array
    kept: Array
    """The best plans of the last step, which take the last places of the next batch."""
    monitor: stopping.Monitor


class ICEM(Optimizer[ICEMState]):
    """The cross-entropy method for plans: sequences of actions along the first axis of each leaf.

    From Pinneri et al. 2020, "Sample-efficient cross-entropy method for real-time planning". A
    batch holds the mean m, samples clip(m + s z) with noise z that is smooth in time, and the best
    elites of the step before. With the elites x, smoothing α and covariance rate c:

        m ← α m + (1 − α) mean(x)        s² ← (1 − c) s² + c mean((x − m)²)

    `warm_start` moves the mean and the kept elites, and resets s. The paper's controller takes the
    first action of the best plan, `state.best_params`.

    Unlike in the paper, the population does not shrink from step to step. The elites are fitted as
    they were before clipping, so that plans settle on a bound; s is measured around the old mean,
    so that it grows on a slope; and the noise whitens as a long search closes in.

    Args:
        sigma: The initial standard deviation, in parameter units times `scale`. By default it
            follows the bounds, `scale` or the start.
        population: Number of plans per step, with the mean and the kept elites.
        elites: Number of best plans to which the distribution is fitted. By default the square
            root of the population.
        noise_exponent: β. The power of the noise falls as frequency^−β: 0 is white noise, and
            larger values give smoother plans.
        kept_fraction: The share of the elites that is evaluated again in the next step.
        smoothing: α, the share of the old mean in the new.
        covariance_rate: c.

    Examples:
        >>> def cost(speeds, place):
        ...     return jnp.sum((place + jnp.cumsum(speeds)) ** 2)
        >>> key, opt = jax.random.key(0), js.ICEM()
        >>> limits = {"lower": -1, "upper": 1, "max_steps": 10}
        >>> result = js.minimize(key, cost, jnp.zeros(8), opt, args=(5.0,), **limits)
        >>> float(result.params[0])
        -1.0
        >>> state = opt.warm_start(result.state, move=lambda plan: jnp.append(plan[1:], 0))
        >>> float(js.minimize(key, cost, state, opt, args=(4.0,), max_steps=3).params[0])
        -1.0
    """

    sigma: Scalar | None = None
    population: int = static(32)
    elites: int | None = static(None)
    noise_exponent: Scalar = 2.0
    kept_fraction: float = static(0.3)
    smoothing: Scalar = 0.1
    covariance_rate: Scalar = 0.3

    asks_start = True

    def check(self) -> None:
        checks.size("population", self.population, at_least=4)
        checks.size("elites", self.elites)
        checks.number("noise_exponent", self.noise_exponent, at_least=0)
        checks.number("kept_fraction", self.kept_fraction, at_least=0, at_most=1)
        checks.number("smoothing", self.smoothing, at_least=0, below=1)
        checks.number("covariance_rate", self.covariance_rate, at_least=0, at_most=1)
        if is_traced(self.kept_fraction):
            raise TypeError(
                "kept_fraction sets a shape, so it cannot be traced: loop over its values instead."
            )
        if self._elites >= self.population:
            raise ValueError(
                f"elites must be less than population ({self.population}), got {self.elites}."
            )

    @property
    def _elites(self) -> int:
        return self.elites or plans.default_elites(self.population)

    @property
    def _kept(self) -> int:
        """At least one if any is asked for, and few enough to leave room for a new sample."""
        count = max(round(self.kept_fraction * self._elites), int(self.kept_fraction > 0))
        return min(count, self.population - 2)

    def batch(self, n: int) -> int:
        return self.population

    def start(self, key: Array, x: Array, space: Space) -> ICEMState:
        # Samples stand in for the first elites. Their key differs even if a step gets this one.
        key, spread = sampling.fold_in(key, 2**20), plans.first_spread(self.sigma, space)
        noise = coloured_noise.sample(key, self._kept, self.noise_exponent, space)
        return ICEMState(x, spread, x[None] + spread[None] * noise, stopping.monitor(space))

    def propose(self, key: Array, method: ICEMState, space: Space) -> tuple[Array, Array]:
        count = self.population - 1 - len(method.kept)
        narrowing = method.spread / plans.first_spread(self.sigma, space)
        exponent = plans.whitened(self.noise_exponent, narrowing, space)
        noise = coloured_noise.sample(key, count, exponent, space)
        # Kept plans carry no values, so that a lucky or outdated one cannot hold its place. They
        # come last, where injected points do not displace them.
        samples = jnp.concatenate([plans.around(method.mean, method.spread, noise), method.kept])
        return samples, samples

    def update(
        self, method: ICEMState, draft: Array, told: Evaluations, space: Space
    ) -> tuple[ICEMState, Array]:
        best = order(told.values)[: self._elites]
        elites = draft[best]
        weights = plans.normalized((told.values[best] < np.inf).astype(space.dtype))

        rates = 1 - self.smoothing, self.covariance_rate
        mean, spread = plans.refit(method.mean, method.spread, elites, weights, rates, space)

        monitor, status = stopping.watch(
            method.monitor, told.values, mean, spread, space, clipped=True
        )
        return ICEMState(mean, spread, elites[: len(method.kept)], monitor), status

    def estimate(self, method: ICEMState, space: Space) -> Array:
        return space.clip(method.mean)

    def spread(self, method: ICEMState, space: Space) -> Array:
        return method.spread

    def widen(self, method: ICEMState, factor: Array, space: Space) -> ICEMState:
        return method._replace(spread=space.limit_spread(method.mean, factor * method.spread))

    def reopen(self, key: Array, method: ICEMState, move: Move, space: Space) -> ICEMState:
        mean, kept = move(space.clip(method.mean)), jax.vmap(move)(space.clip(method.kept))
        return ICEMState(mean, plans.first_spread(self.sigma, space), kept, stopping.monitor(space))

    def inject(
        self, method: ICEMState, draft: Array, points: Array, count: int, space: Space
    ) -> Array:
        return plans.with_injected(draft, points, count)
