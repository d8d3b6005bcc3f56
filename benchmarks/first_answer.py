"""The time to the first answer, ours and a peer's in turn, each in a fresh process.

    python -m benchmarks.first_answer [--rounds 3] [job ...]

A process has no persistent cache and no XLA flag. It imports what it needs and makes its data, and
is then timed from the call to the result: tracing, compilation and the run. The kernels are the
fusions in all the programs that the call compiled. Times are medians of the rounds.
"""

import argparse
import functools
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxstoch as js
from benchmarks import timing
from jaxstoch.functions import rosenbrock

PROBLEMS, N, EVALS, STARTS = 1000, 5, 2000, 64
TIMES = np.linspace(0, 4, 20, dtype=np.float32)

# Each function below prepares one side of a job, and returns the call to time.


def batched(solve):
    """`jit(vmap(solve))` over keys and data, which are `N` numbers for each problem."""
    keys = jax.random.split(jax.random.key(0), PROBLEMS)
    data = np.random.default_rng(0).uniform(-0.5, 0.5, (PROBLEMS, N)).astype(np.float32)
    return functools.partial(jax.jit(jax.vmap(solve)), keys, data)


def valley(x, shift):
    return rosenbrock(x - shift)


def decay(p, shift):
    def model(p):
        return p[0] * jnp.exp(-p[1] * TIMES) + p[2] * jnp.sin(p[3] * TIMES) + p[4]

    return model(p) - model(1 + shift / 2)


def ours(optimizer, f=valley, start=0, **options):
    def solve(key, data):
        x = np.full(N, start, np.float32)
        result = js.minimize(key, f, x, optimizer, args=(data,), **options)
        return result.params, result.success

    return batched(solve)


def our_fit(**options):
    return ours(js.LevenbergMarquardt(), js.Objective(decay, residuals=True), 1, **options)


def by_optimistix(fit):
    import optimistix

    def solve(key, data):
        if fit:
            solver, x = optimistix.LevenbergMarquardt(1e-5, 1e-5), np.ones(N, np.float32)
            found = optimistix.least_squares(decay, solver, x, data, throw=False)
        else:
            solver, x = optimistix.BFGS(1e-5, 1e-5), np.zeros(N, np.float32)
            found = optimistix.minimise(valley, solver, x, data, throw=False)
        return found.value, found.result == optimistix.RESULTS.successful

    return batched(solve)


def evosax_run(n, evals):
    """A `scan` over evosax's CMA-ES, with the population that `CMAES` has by default."""
    from evosax.algorithms import CMA_ES

    population, start = js.CMAES().batch(n), np.zeros(n, np.float32)
    algorithm = CMA_ES(population_size=population, solution=start)

    def solve(key, shift=0):
        settings, keys = algorithm.default_params, jax.random.split(key, 1 + evals // population)

        def step(state, key):
            points, state = algorithm.ask(key, state, settings)
            values = jax.vmap(valley, (0, None))(points, shift)
            return algorithm.tell(key, points, values, state, settings)[0], None

        state = jax.lax.scan(step, algorithm.init(keys[0], start, settings), keys[1:])[0]
        return state.best_solution, state.best_fitness

    return solve


def our_run(verb, *optimizer, **options):
    key, x = jax.random.key(0), np.zeros(10, np.float32)
    return lambda: verb(key, rosenbrock, x, *optimizer, **options).params


def evosax_runs(count):
    """With 10,000 evaluations for each, which is about what `CMAES` needs to converge."""
    solve, keys = evosax_run(10, 10_000), jax.random.split(jax.random.key(0), count)
    return functools.partial(jax.jit(jax.vmap(solve) if count > 1 else solve), keys.squeeze())


def many_fits(solver):
    """Those of `batched_fits.py`, in float64, with the settings that it finds best for each."""
    jax.config.update("jax_enable_x64", True)
    from benchmarks import batched_fits as fits

    data = fits.measurements(10_000)
    cholesky = fits.lineax.Normal(fits.lineax.Cholesky())
    solve = {
        "jaxstoch": jax.jit(fits.ours),
        "Optimistix": jax.jit(functools.partial(fits.by_optimistix, cholesky, tolerance=1e-3)),
        "differences": functools.partial(fits.by_scipy, jac="2-point"),
        "Jacobian": functools.partial(fits.by_scipy, jac=fits.jacobian),
    }[solver]
    return functools.partial(solve, data)


def constrained(family, by_scipy):
    """Those of `constrained_batch.py`, with the tolerance that it finds for SLSQP."""
    from benchmarks import constrained_batch as batch

    problems = getattr(batch, family.lower())()
    rows = problems.draw(np.random.default_rng(0), 4096)
    if by_scipy:
        return functools.partial(batch.scipy_loop, problems, rows, 1e-6)
    return functools.partial(batch.ours(problems), rows)


PEERS = {
    "Optimistix's BFGS": lambda: by_optimistix(fit=False),
    "Optimistix's Levenberg-Marquardt": lambda: by_optimistix(fit=True),
    "evosax": lambda: batched(evosax_run(N, EVALS)),
    "evosax, one run": lambda: evosax_runs(1),
    f"evosax, {STARTS} runs": lambda: evosax_runs(STARTS),
    "Optimistix": lambda: many_fits("Optimistix"),
    "SciPy, on differences": lambda: many_fits("differences"),
    "SciPy, with a Jacobian": lambda: many_fits("Jacobian"),
    "SLSQP on HS71": lambda: constrained("HS71", by_scipy=True),
    "SLSQP on the portfolios": lambda: constrained("portfolio", by_scipy=True),
}
BFGS, FIT, EVOSAX, ONE, MANY, *FITS, HS71, PORTFOLIO = PEERS

JOBS = {
    "BFGS": (lambda: ours(js.BFGS()), BFGS),
    "BFGS-unchecked": (lambda: ours(js.BFGS(), check=False), BFGS),
    "LevenbergMarquardt": (our_fit, FIT),
    "LevenbergMarquardt-unchecked": (lambda: our_fit(check=False), FIT),
    "CMAES": (lambda: ours(js.CMAES(), max_evals=EVALS), EVOSAX),
    "default": (lambda: ours(None, max_evals=EVALS), EVOSAX),
    "default-from-Python": (lambda: our_run(js.minimize), ONE),
    "multistart": (lambda: our_run(js.multistart, js.CMAES(), starts=STARTS), MANY),
    "fits": (lambda: many_fits("jaxstoch"), *FITS),
    "HS71": (lambda: constrained("HS71", by_scipy=False), HS71),
    "portfolio": (lambda: constrained("portfolio", by_scipy=False), PORTFOLIO),
}


def kernels():
    programs = jax.devices()[0].client.live_executables()
    return sum(m.to_string().count(" fusion(") for each in programs for m in each.hlo_modules())


def measure_here(name):
    call = PEERS[name]() if name in PEERS else JOBS[name][0]()
    before = kernels()
    print(timing.seconds(call), kernels() - before)


def measure(name):
    """The seconds and the kernels, in a fresh process."""
    settings = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX_"))}
    command = [sys.executable, "-m", __spec__.name, "--here", name]
    output = subprocess.check_output(command, env=settings, cwd=Path(__file__).parents[1])
    return [float(word) for word in output.split()[-2:]]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("jobs", nargs="*", help=f"any of {', '.join(JOBS)}; all by default")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--here", help="time one job or peer in this process")
    given = parser.parse_args()
    if given.here:
        return measure_here(given.here)
    if unknown := [name for name in given.jobs if name not in JOBS]:
        parser.error(f"no job {unknown[0]}; choose from {', '.join(JOBS)}")
    timing.table(timing.device(), "job", "s", "kernels", "peer", "s", "kernels", "ratio")
    for job in given.jobs or JOBS:
        sides = job, *JOBS[job][1:]
        rounds = [[measure(side) for side in sides] for _ in range(given.rounds)]
        (seconds, count), *others = np.median(rounds, axis=0)
        for peer, (its_seconds, its_count) in zip(sides[1:], others, strict=True):
            cells = f"{seconds:.2f}", f"{count:.0f}", peer, f"{its_seconds:.2f}", f"{its_count:.0f}"
            timing.row(job, *cells, f"**{seconds / its_seconds:.2f}**")


if __name__ == "__main__":
    main()
