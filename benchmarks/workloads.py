"""The workloads of the speed benchmarks: Rosenbrock in float32, from 0 with σ = 0.5."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxstoch as js
from jaxstoch.core import sampling
from jaxstoch.functions import rosenbrock

SIGMA = 0.5


class Workload(NamedTuple):
    runs: int
    n: int
    population: int
    steps: int

    @property
    def evals(self):
        return self.runs * self.population * self.steps

    @property
    def cmaes(self):
        return js.CMAES(SIGMA, self.population)

    def over_runs(self, run):
        """`run(key)` for all runs, and the argument to call that with."""
        keys = jax.random.split(jax.random.key(0), self.runs)
        return (jax.vmap(run), keys) if self.runs > 1 else (run, keys[0])

    def scanned(self, init, step):
        """The whole last state is the output, so the compiler can drop no bookkeeping."""

        def run(key):
            keys = jax.random.split(key, self.steps + 1)
            return jax.lax.scan(
                lambda state, key: (step(key, state), None), init(keys[0]), keys[1:]
            )[0]

        return self.over_runs(run)

    def ours(self, opt, **bounds):
        return self.scanned(
            lambda key: opt.init(key, jnp.zeros(self.n), **bounds),
            lambda key, state: opt.step(key, state, rosenbrock),
        )

    def evosax(self, algorithm, params):
        from evosax.algorithms.population_based.base import PopulationBasedAlgorithm

        def init(key):
            if not isinstance(algorithm, PopulationBasedAlgorithm):
                return algorithm.init(key, jnp.zeros(self.n), params)
            first = SIGMA * jax.random.normal(key, (algorithm.population_size, self.n))
            return algorithm.init(key, first, jax.vmap(rosenbrock)(first), params)

        def step(key, state):
            points, state = algorithm.ask(key, state, params)
            return algorithm.tell(key, points, jax.vmap(rosenbrock)(points), state, params)[0]

        return self.scanned(init, step)

    def evosax_cmaes(self):
        from evosax.algorithms import CMA_ES

        algorithm = CMA_ES(population_size=self.population, solution=jnp.zeros(self.n))
        return self.evosax(algorithm, algorithm.default_params.replace(std_init=SIGMA))

    def floor(self):
        """Drawing the samples and evaluating them, and nothing else."""

        def step(key, best):
            points = SIGMA * sampling.normal(key, (self.population, self.n), jnp.float32)
            return jnp.minimum(best, jax.vmap(rosenbrock)(points))

        return self.scanned(lambda _: jnp.full(self.population, jnp.inf), step)

    def driven(self, key=None, **options):
        """The same runs through `minimize` or `multistart`, as a call that returns all runs."""
        x = np.zeros(self.n, np.float32)
        call = jax.random.key(0) if key is None else key, rosenbrock, x, self.cmaes
        if self.runs == 1:
            return lambda: js.minimize(*call, max_steps=self.steps, **options)
        starts = np.tile(x, (self.runs, 1))
        return lambda: js.multistart(*call, starts=starts, max_steps=self.steps, **options).runs


WORKLOADS = {
    "A": Workload(1024, 10, 10, 100),
    "B": Workload(64, 40, 15, 200),
    "C": Workload(1, 10, 10, 5000),
    "D": Workload(1, 100, 17, 500),
    "E": Workload(1, 1000, 24, 20),
    "F": Workload(1, 32, 4096, 100),
}
