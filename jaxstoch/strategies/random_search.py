"""Pure random search."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import checks, sampling
from jaxstoch.core.evaluations import Evaluations, best_of
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import Scalar, static
from jaxstoch.core.status import first_of
from jaxstoch.problem.space import Space


class RandomSearchState(NamedTuple):
    center: Array
    """The start, in unbounded coordinates."""
    best: Array
    value: Array


class RandomSearch(Optimizer[RandomSearchState]):
    """Independent samples from one fixed distribution: the baseline that others must beat.

    From Brooks 1958, "A discussion of random methods for seeking maxima". A coordinate is uniform
    between its bounds if it has both, and else normal around the start. The next sample is always
    as promising as the last, so only a budget or a target ends a run.

    Args:
        sigma: If given, every coordinate is normal around the start with this standard deviation,
            in parameter units times `scale`. By default those without a box follow `scale` or the
            start.
        population: Number of candidates per step (λ); 100 by default.

    Examples:
        >>> key, f, opt = jax.random.key(0), js.functions.sphere, js.RandomSearch()
        >>> result = js.minimize(key, f, jnp.ones(2), opt, lower=-1, upper=1, max_evals=2000)
        >>> bool(result.value < 0.05)
        True
    """

    sigma: Scalar | None = None
    population: int | None = static(None)

    handles_objectives = asks_estimate = True

    def check(self) -> None:
        checks.size("population", self.population)

    def batch(self, n: int) -> int:
        return self.population or 100

    def default_budget(self, n: int) -> int:
        return max(100_000, self.batch(n) + 1)

    def start(self, key: Array, x: Array, space: Space) -> RandomSearchState:
        return RandomSearchState(space.unfold(x), x, jnp.full((), np.inf, space.dtype))

    def propose(self, key: Array, method: RandomSearchState, space: Space) -> tuple[Array, None]:
        shape = (self.batch(space.n), space.n)
        z = sampling.normal(key, shape, space.dtype)
        points = space.fold(method.center[None] + space.step[None] * z)
        if space.bounded and self.sigma is None:
            # Each coordinate uses one of the two draws, so they can share the key.
            known, lower, upper = space.region()
            width = (upper - lower)[None]
            uniform_points = lower[None] + width * sampling.uniform(key, shape, space.dtype)
            points = jnp.where(known, uniform_points, points)
        return points, None

    def update(
        self, method: RandomSearchState, draft: None, told: Evaluations, space: Space
    ) -> tuple[RandomSearchState, Array]:
        point, lowest, _ = best_of(told._replace(violations=None))
        best = jnp.where(lowest < method.value, point, method.best)
        return RandomSearchState(method.center, best, jnp.minimum(lowest, method.value)), first_of()

    def inject(
        self, method: RandomSearchState, draft: None, points: Array, count: int, space: Space
    ) -> None:
        return None

    def estimate(self, method: RandomSearchState, space: Space) -> Array:
        return method.best

    def spread(self, method: RandomSearchState, space: Space) -> Array:
        return space.step
