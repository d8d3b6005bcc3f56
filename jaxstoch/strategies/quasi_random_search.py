"""Search along a low-discrepancy sequence."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import checks, sampling
from jaxstoch.core.asynchronous import AsynchronousOptimizer, Pending
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.pytree import static
from jaxstoch.core.unit_cube import UnitCube, variables
from jaxstoch.problem.space import Space
from jaxstoch.strategies import sobol


class QuasiRandomState(NamedTuple):
    key: Array
    """Scrambles the sequence."""
    number: Array
    center: Array
    best: Array
    value: Array


class QuasiRandomSearch(AsynchronousOptimizer[QuasiRandomState]):
    """A scrambled Sobol sequence, which covers a box more evenly than random points do.

    From Sobol 1967, "On the distribution of points in a cube and the approximate evaluation of
    integrals", and Owen 1995, "Randomly permuted (t, m, s)-nets and (t, s)-sequences". No point
    depends on the values, so all can be evaluated at once. A parameter without a box is searched
    within four times its `scale` of the start.

    Args:
        population: Candidates per step of `minimize`; 64 by default.

    Examples:
        >>> space, search = {"x": js.Real(0, 8)}, js.QuasiRandomSearch()
        >>> result = js.sweep(jax.random.key(0), lambda p: p["x"], space, search, trials=8)
        >>> sorted(result.trials.params["x"].astype(int).tolist())
        [0, 1, 2, 3, 4, 5, 6, 7]
    """

    population: int | None = static(None)

    asks_estimate = handles_objectives = True

    def check(self) -> None:
        checks.size("population", self.population)

    def batch(self, n: int) -> int:
        return self.population or 64

    def default_budget(self, n: int) -> int:
        return max(100_000, self.batch(n) + 1)

    def start(self, key: Array, x: Array, space: Space) -> QuasiRandomState:
        if (size := variables(space.layout).size) > sobol.MAX_DIMENSIONS:
            raise ValueError(
                f"params has {size:,} entries, and Sobol's sequence at most "
                f"{sobol.MAX_DIMENSIONS:,}. Use RandomSearch or SepCMAES."
            )
        words = jax.random.key_data(sampling.fold_in(key, 0))
        return QuasiRandomState(words, jnp.uint32(0), x, x, jnp.full((), np.inf, space.dtype))

    def suggest(
        self, key: Array, method: QuasiRandomState, pending: Pending, space: Space
    ) -> tuple[Array, QuasiRandomState]:
        cube, scramble = UnitCube(space, method.center), sampling.from_words(method.key)
        u = sobol.point(scramble, method.number, cube.variables.size, space.dtype)
        return cube.to_flat(u[None])[0], method._replace(number=method.number + np.uint32(1))

    def observe(
        self, method: QuasiRandomState, told: Evaluations, space: Space
    ) -> QuasiRandomState:
        best = jnp.where(told.values < method.value, told.points, method.best)
        return method._replace(best=best, value=jnp.minimum(told.values, method.value))

    def estimate(self, method: QuasiRandomState, space: Space) -> Array:
        return method.best

    def spread(self, method: QuasiRandomState, space: Space) -> Array:
        return space.step
