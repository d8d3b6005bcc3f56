"""Policy gradients with parameter-based exploration."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxstoch.core import checks, low_rank, reopening, stopping
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.pairing import Pairing, Weights
from jaxstoch.core.pytree import Scalar, static
from jaxstoch.core.ranking import ranks
from jaxstoch.core.seeded import SeededOptimizer
from jaxstoch.core.seeded_population import SeededPopulation
from jaxstoch.core.warm_starts import Move
from jaxstoch.problem.space import Space
from jaxstoch.strategies import injection
from jaxstoch.strategies.gradients import Descent, check_descent

_MOMENTUM = 0.9
_MAX_SPEED = 2.0
"""In steps of ClipUp."""
_RATE = 1 / 30
"""Toklu et al. advise a radius ‖σ‖ of 15 times the maximum speed."""


class PGPEState(NamedTuple):
    mean: Array
    spread: Array
    opt_state: optax.OptState
    """The state of the transform."""
    monitor: stopping.Monitor


class PGPE(SeededOptimizer[PGPEState]):
    """Gradient descent on a Gaussian's mean and on its standard deviation σ in each coordinate.

    From Sehnke et al. 2010, "Parameter-exploring policy gradients". Samples come in pairs m ± σz,
    and their ranks r, scaled to [−½, ½], stand in for their values:

        g_m = σ Σ rᵢzᵢ / population        σ ← σ (1 − η_σ Σ rᵢ(zᵢ² − 1) / population)

    The mean follows g_m by ClipUp (Toklu et al. 2020, arXiv:2008.02387): steps of one length, with
    a momentum of 0.9, up to a speed of two steps. Here that length follows the present ‖σ‖, so that
    a run can converge. While all values are equal, as before a policy's first reward, σ grows up
    to the size of the parameters.

    Args:
        sigma: The first σ, in parameter units times `scale`. By default it follows the bounds,
            `scale` or the start.
        population: Number of candidates per step (λ); 32 by default. With an odd number, the last
            is the mean.
        learning_rate: The length of ClipUp's step, as a share of ‖σ‖; 1/30 by default.
        transform: An optax transform to use in place of ClipUp. It sees the mean in the structure
            of `params` and in units of the first σ. Each new transform compiles anew.
        covariance_rate: η_σ.
        max_change: The largest share by which σ changes in one step.
        rank: Perturb each matrix of `params` by a product of factors with so many columns (Sarkar
            et al. 2025). All candidates then share its products with the inputs, and a step of a
            network costs a few passes of it. 1 is usually enough.

    Examples:
        >>> key, f = jax.random.key(0), js.Objective(js.functions.sphere, chunk_size=8)
        >>> result = js.minimize(key, f, jnp.ones(10), js.PGPE(), target=1e-4)
        >>> bool(result.success)
        True
    """

    sigma: Scalar | None = None
    population: int | None = static(None)
    learning_rate: Scalar | None = None
    transform: optax.GradientTransformation | None = static(None)
    covariance_rate: Scalar = 0.1
    max_change: Scalar = 0.2
    rank: int | None = static(None)

    def check(self) -> None:
        checks.size("population", self.population, at_least=2)
        checks.size("rank", self.rank)
        check_descent(self.learning_rate, self.transform)
        checks.number("covariance_rate", self.covariance_rate, at_least=0)
        checks.number("max_change", self.max_change, above=0, below=1)

    def batch(self, n: int) -> int:
        return self.population or 32

    def pairing(self, n: int) -> Pairing:
        return Pairing(self.batch(n), "halves")

    def start(self, key: Array, x: Array, space: Space) -> PGPEState:
        mean = space.unfold(x)
        opt_state = self._descent(space).init(mean / space.step)
        return PGPEState(mean, space.step, opt_state, stopping.monitor(space))

    def seeded(self, key: Array, method: PGPEState, space: Space) -> SeededPopulation:
        pairing = self.pairing(space.n)
        return low_rank.population(key, method.mean, method.spread, space, pairing, self.rank)

    def update(
        self, method: PGPEState, draft: Any, told: Evaluations, space: Space
    ) -> tuple[PGPEState, Array]:
        z, injected = injection.read(draft)
        method = method._replace(spread=low_rank.usable_spread(method.spread, self.rank, space))
        # Equal rewards are common, and must not favour the first of two mirror images.
        count = len(told.values)
        centered = (ranks(told.values) - ranks(-told.values)).astype(space.dtype) / (2 * count - 2)
        weights = -injection.balanced(-centered, injected) / count
        # The mean, as the last of an odd population, is no sample. The others' average rank is
        # the baseline, and with weights that sum to 0 the −1 of the formula cancels.
        samples = jnp.arange(len(weights)) < len(weights) - len(weights) % 2
        for_spread = jnp.where(samples, weights - jnp.mean(weights, where=samples), 0)
        z_mean, z_square = self.moments(z, Weights(weights, for_spread), space)

        sigma = method.spread / space.step
        move, opt_state = self._descent(space).update(
            sigma * z_mean, method.opt_state, method.mean / space.step
        )
        if self.transform is None:
            rate = _RATE if self.learning_rate is None else self.learning_rate
            move *= rate * _length(sigma)
        mean = method.mean + space.step * move

        change = jnp.clip(self.covariance_rate * z_square, -self.max_change, self.max_change)
        # Equal values at a σ that has shrunk are the rounding at a minimum, and no plateau.
        wide = jnp.all((sigma > 0.5) | ~space.free)
        level = jnp.all(centered == 0) & (told.values[0] < np.inf) & wide
        widest = jnp.maximum(space.size, method.spread)
        widened = jnp.minimum(method.spread * (1 + self.max_change), widest)
        spread = space.limit_spread(mean, jnp.where(level, widened, method.spread * (1 - change)))

        monitor, status = stopping.watch(method.monitor, told.values, mean, spread, space)
        return PGPEState(mean, spread, opt_state, monitor), status

    def reopen(self, key: Array, method: PGPEState, move: Move, space: Space) -> PGPEState:
        _, spread = reopening.diagonal(method.mean, method.spread, move, 0.1, space)
        mean, descent = space.unfold(move(self.estimate(method, space))), self._descent(space)
        opt_state = reopening.transform_state(
            method.opt_state,
            mean / space.step,
            descent.init,
            lambda grad, state: descent.update(grad, state, mean / space.step)[0],
        )
        return PGPEState(mean, spread, opt_state, stopping.monitor(space))

    def inject(
        self, method: PGPEState, draft: Array, points: Array, count: int, space: Space
    ) -> Any:
        rows = injection.as_normal(points[:count], method.mean, method.spread, None, space)
        return injection.into(self.pairing(space.n).expand(draft), rows)

    def estimate(self, method: PGPEState, space: Space) -> Array:
        average = self._descent(space).estimate(method.opt_state, method.mean / space.step)
        return space.fold(method.mean if average is None else average * space.step)

    def spread(self, method: PGPEState, space: Space) -> Array:
        return method.spread

    def widen(self, method: PGPEState, factor: Array, space: Space) -> PGPEState:
        return method._replace(spread=space.limit_spread(method.mean, factor * method.spread))

    def _descent(self, space: Space) -> Descent:
        return Descent(self.name, self.transform, space.layout, _CLIPUP)


def _length(vector: Array) -> Array:
    """The Euclidean norm. It scales first, as the squares of a tiny σ underflow in float32."""
    largest = jnp.maximum(jnp.max(jnp.abs(vector)), jnp.finfo(vector.dtype).tiny)
    return largest * jnp.sqrt(jnp.sum((vector / largest) ** 2))


def _clipup(gradient: Array, velocity: Array, params: Any = None) -> tuple[Array, Array]:
    """The update of ClipUp with steps of length 1."""
    length = _length(gradient)
    velocity = _MOMENTUM * velocity + gradient / jnp.where(length > 0, length, 1)
    velocity *= _MAX_SPEED / jnp.maximum(jnp.sqrt(jnp.sum(velocity**2)), _MAX_SPEED)
    return -velocity, velocity


_CLIPUP = optax.GradientTransformation(jnp.zeros_like, _clipup)
