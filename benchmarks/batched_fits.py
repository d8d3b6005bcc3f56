"""Many fits of a·exp(−bt) + c·exp(−dt) under vmap, beside Optimistix under vmap and a SciPy loop.

    python -m benchmarks.batched_fits [--fits 10000] [--loop 10000] [--precision 64 32]

Each fit has 50 times in [0, 10] and unit noise, and starts from (1000, 2, 100, 0.1). It is solved
if its misfit, taken in float64, is within 1e-6 of the least that we or SciPy found in float64; for
a solver in float32, within 1e-3. All use Levenberg-Marquardt. jaxstoch runs with its defaults.
Optimistix gets the faster of two linear solvers, at the loosest tolerance at which it solves the
most of the first 256 fits. SciPy works in float64, once with differences and once with a Jacobian.
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import scipy.optimize

import jaxstoch as js
from benchmarks import timing

TIMES = np.linspace(0, 10, 50)
START = np.array([1000, 2, 100, 0.1])
ACCURACY = {64: 1e-6, 32: 1e-3}
TOLERANCES = [10.0**-k for k in range(1, 11)]


def residuals(p, y, xp=jnp):
    t = TIMES.astype(y.dtype)
    return p[0] * xp.exp(-p[1] * t) + p[2] * xp.exp(-p[3] * t) - y


def jacobian(p, y, xp):
    fast, slow = np.exp(-p[1] * TIMES), np.exp(-p[3] * TIMES)
    return np.array([fast, -p[0] * TIMES * fast, slow, -p[2] * TIMES * slow]).T


def measurements(count):
    rng = np.random.default_rng(0)
    truth = rng.uniform([500, 1, 20, 0.05], [2000, 3, 200, 0.3], (count, 4))
    return residuals(truth.T[..., None], rng.normal(size=(count, len(TIMES))), np)


def misfits(params, data):
    return np.sum(residuals(np.asarray(params, float).T[..., None], data, np) ** 2, axis=1)


@jax.vmap
def ours(y):
    f, start = js.Objective(residuals, residuals=True), START.astype(y.dtype)
    result = js.minimize(jax.random.key(0), f, start, js.LevenbergMarquardt(), args=(y,))
    return result.params, result.success


def by_optimistix(linear_solver, data, tolerance):
    solver = optimistix.LevenbergMarquardt(tolerance, tolerance, linear_solver=linear_solver)

    def fit(y):
        start = jnp.asarray(START, y.dtype)
        found = optimistix.least_squares(residuals, solver, start, y, max_steps=256, throw=False)
        return found.value, found.result == optimistix.RESULTS.successful

    return jax.vmap(fit)(data)


def by_scipy(data, jac):
    fits = [
        scipy.optimize.least_squares(residuals, START, jac, method="lm", args=(y, np)) for y in data
    ]
    return np.array([fit.x for fit in fits]), np.array([fit.success for fit in fits])


def best_optimistix(data, sample, is_solved):
    """Its faster program, and a description of that."""
    programs = {}
    for name, linear in {"QR": lineax.QR(), "Cholesky": lineax.Normal(lineax.Cholesky())}.items():
        solve = jax.jit(functools.partial(by_optimistix, linear))
        counts = [is_solved(solve(data[:sample], t)[0]).sum() for t in TOLERANCES]
        tolerance = TOLERANCES[np.argmax(counts)]
        programs[f"Optimistix, {name}, {tolerance:g}"] = timing.Program(solve, data, tolerance)
    return min(programs.items(), key=lambda item: min(timing.seconds(item[1]) for _ in range(2)))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fits", type=int, default=10_000)
    parser.add_argument("--loop", type=int, help="fits for SciPy, whose time is scaled up; all")
    parser.add_argument("--precision", type=int, nargs="+", choices=ACCURACY, default=[64, 32])
    given = parser.parse_args()
    data, rows = measurements(given.fits), []
    looped = data[: given.loop]

    with jax.enable_x64(True):
        least = misfits(jax.jit(ours)(data)[0], data)
    for name, jac in {"SciPy, differences": "2-point", "SciPy, Jacobian": jacobian}.items():
        found = []
        seconds = timing.seconds(lambda jac=jac, found=found: found.extend(by_scipy(looped, jac)))
        least[: len(looped)] = np.fmin(least[: len(looped)], misfits(found[0], looped))
        rows.append((name, 64, found, 0, seconds * len(data) / len(looped)))

    def is_solved(params, bits):
        count = len(params)
        return misfits(params, data[:count]) <= least[:count] * (1 + ACCURACY[bits])

    for bits in given.precision:
        with jax.enable_x64(bits == 64):
            device_data = jnp.asarray(data)
            name, peer = best_optimistix(device_data, 256, functools.partial(is_solved, bits=bits))
            programs = {"jaxstoch": timing.Program(ours, device_data), name: peer}
            times = timing.alternate(list(programs.values()), rounds=3)
            compared = [
                (name, bits, program(), program.compile_seconds, seconds)
                for (name, program), seconds in zip(programs.items(), times, strict=True)
            ]
        columns = "solved", "successes", "compile, s", "run, s", "÷ jaxstoch"
        timing.table(f"float{bits}, {timing.device()}", "", *columns)
        for name, own_bits, (params, success), compiling, seconds in compared + rows:
            solved = f"{is_solved(params, own_bits).sum()} of {len(params)}"
            cells = f"{compiling:.1f}", f"{seconds:.3f}", f"{seconds / times[0]:.1f}"
            timing.row(name, solved, int(np.sum(success)), *cells)


if __name__ == "__main__":
    main()
