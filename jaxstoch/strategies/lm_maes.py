"""Matrix adaptation in limited memory."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxstoch.core import checks, reopening, sampling, stopping
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.linalg import matmul
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import Scalar, static
from jaxstoch.core.ranking import by_rank, ranks
from jaxstoch.core.warm_starts import Move
from jaxstoch.problem.space import Space
from jaxstoch.strategies import injection
from jaxstoch.strategies.constants import constants, default_population
from jaxstoch.strategies.paths import cumulate


class LMMAESState(NamedTuple):
    """Samples are `mean + spread * y`, where y is z after a stretch along each of `paths`."""

    mean: Array
    spread: Array
    """σ, in the units of each coordinate."""
    paths: Array  # The rows mᵢ.
    step_size_path: Array  # p_σ
    monitor: stopping.Monitor


class Rates(NamedTuple):
    step_path: float  # c_σ
    paths: np.ndarray  # c_c,i
    stretches: np.ndarray  # c_d,i / (1 − c_d,i)


class LMMAES(Optimizer[LMMAESState]):
    """Learns the few longest axes of a covariance, in O(n log n) time and memory a sample.

    From Loshchilov, Glasmachers and Beyer 2017, "Limited-memory matrix adaptation for large scale
    black-box optimization" (arXiv:1705.06693). It keeps evolution paths mᵢ, each four times as slow
    as the one before, and stretches a sample along each in turn:

        y ← (1 − c_d,i) y + c_d,i mᵢ (mᵢᵀy)

    Here σ takes up the constant factors 1 − c_d,i, and three matrix products do all the stretches.

    Args:
        sigma: The initial step size, in parameter units times `scale`. By default it follows the
            bounds, `scale` or the start.
        population: Number of candidates per step (λ); 4 + ⌊3 ln n⌋ by default.
        memory: Number of paths; 4 + ⌊3 ln n⌋ by default.

    Examples:
        >>> cigar = lambda x: jnp.mean(x) ** 2 + 1e4 * jnp.var(x)  # Long along a diagonal.
        >>> result = js.minimize(jax.random.key(0), cigar, jnp.ones(100), js.LMMAES(), target=1e-6)
        >>> bool(result.success)
        True
    """

    sigma: Scalar | None = None
    population: int | None = static(None)
    memory: int | None = static(None)

    def check(self) -> None:
        checks.size("population", self.population, at_least=2)
        checks.size("memory", self.memory)

    def batch(self, n: int) -> int:
        return self.population or default_population(n)

    def start(self, key: Array, x: Array, space: Space) -> LMMAESState:
        paths = jnp.zeros((len(self._rates(space).paths), space.n), space.dtype)
        return LMMAESState(
            space.unfold(x), space.step, paths, jnp.zeros_like(x), stopping.monitor(space)
        )

    def propose(self, key: Array, method: LMMAESState, space: Space) -> tuple[Array, Any]:
        z = sampling.normal(key, (self.batch(space.n), space.n), space.dtype)
        shares = self._shares(z, method.paths, space)
        y = z + matmul(shares, method.paths)
        return space.fold(method.mean[None] + method.spread[None] * y), (z, shares)

    def update(
        self, method: LMMAESState, draft: Any, told: Evaluations, space: Space
    ) -> tuple[LMMAESState, Array]:
        n, ((z, shares), _) = space.n, injection.read(draft)
        c, rates = constants(n, len(z)), self._rates(space)
        weights = by_rank(c.weights.clip(0), ranks(told.values), space.dtype)
        z_mean = matmul(weights, z)
        y_mean = z_mean + matmul(matmul(weights, shares), method.paths)
        mean = method.mean + method.spread * y_mean

        path = cumulate(method.step_size_path, z_mean, rates.step_path, c.mu_eff)
        paths = cumulate(method.paths, z_mean[None], jnp.asarray(rates.paths[:, None]), c.mu_eff)
        # The cap keeps one outlier from blowing up the step size.
        sigma_factor = jnp.exp(jnp.minimum(rates.step_path / 2 * (jnp.sum(path**2) / n - 1), 1))
        spread = space.limit_spread(mean, method.spread * sigma_factor)

        monitor, status = stopping.watch(method.monitor, told.values, mean, spread, space)
        return LMMAESState(mean, spread, paths, path, monitor), status

    def reopen(self, key: Array, method: LMMAESState, move: Move, space: Space) -> LMMAESState:
        paths = method.paths * reopening.orientation(method.mean, space)[None]
        # The widest coordinate gets the first step.
        z = sampling.normal(key, (self.batch(space.n), space.n), space.dtype)
        y = z + matmul(self._shares(z, paths, space), paths)
        widest = jnp.sqrt(jnp.max(jnp.mean((y - z) ** 2, axis=0)) + 1)
        mean = reopening.moved_mean(method.mean, move, space)
        spread = space.limit_spread(mean, space.step / widest)
        return self.start(key, mean, space)._replace(mean=mean, spread=spread, paths=paths)

    def inject(
        self, method: LMMAESState, draft: Any, points: Array, count: int, space: Space
    ) -> Any:
        def undo(y: Array, stretch: tuple[Array, Array]) -> tuple[Array, None]:
            path, rate = stretch
            along = rate * matmul(y, path) / (1 + rate * jnp.sum(path**2))
            return y - along[:, None] * path[None], None

        stretches = method.paths, jnp.asarray(self._rates(space).stretches)
        y = injection.offsets(points[:count], method.mean, method.spread, space)
        rows = injection.cut(lax.scan(undo, y, stretches, reverse=True)[0])
        marked = injection.into(draft[0], rows)
        z = marked["draft"]
        return marked | {"draft": (z, self._shares(z, method.paths, space))}

    def estimate(self, method: LMMAESState, space: Space) -> Array:
        return space.fold(method.mean)

    def spread(self, method: LMMAESState, space: Space) -> Array:
        return method.spread

    def widen(self, method: LMMAESState, factor: Array, space: Space) -> LMMAESState:
        return method._replace(spread=space.limit_spread(method.mean, factor * method.spread))

    def _shares(self, z: Array, paths: Array, space: Space) -> Array:
        """How much of each path the stretches add to each row of `z`.

        Stretch j adds sⱼ = γⱼ mⱼᵀ(z + Σ sᵢmᵢ) over i < j, which is a triangular system for s.
        """
        rates = self._rates(space).stretches[:, None]
        products = rates * matmul(paths, jnp.concatenate([paths, z]).T)
        among_paths, with_samples = jnp.split(products, [len(paths)], axis=1)
        return solve_triangular(-among_paths, with_samples, lower=True, unit_diagonal=True).T

    def _rates(self, space: Space) -> Rates:
        population = self.batch(space.n)
        # The paper's rates pass 1 unless n is large beside the population.
        n = max(space.n, 4 * population)
        index = np.arange(self.memory or default_population(space.n))
        paths, stretches = population / n * 0.25**index, 1.5**-index / n
        stretches /= 1 - stretches
        return Rates(2 * population / n, paths.astype(space.dtype), stretches.astype(space.dtype))
