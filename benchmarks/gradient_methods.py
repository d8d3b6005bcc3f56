"""Gradient methods beside their twins in Optimistix: `python -m benchmarks.gradient_methods`.

All is in float64 and under `jit`. The libraries are held to one accuracy, as in `inner_loops.py`.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import jaxstoch as js
from benchmarks import timing
from benchmarks.inner_loops import KEY, compiled, logistic, loosest

ACCURACY = 1e-5
TIMES = np.linspace(0, 4, 40)
METHODS = {
    "BFGS": (js.BFGS(), optimistix.BFGS),
    "LBFGS": (js.LBFGS(), optimistix.LBFGS),
    "ConjugateGradient": (js.ConjugateGradient(), optimistix.NonlinearCG),
    "LevenbergMarquardt": (js.LevenbergMarquardt(), optimistix.LevenbergMarquardt),
}


def regression(w, rows):
    return logistic(w, rows, 0.01)


def valley(x, shift):
    return js.functions.rosenbrock(x - shift)


def decay(p, measured):
    return p[0] * jnp.exp(-p[1] * TIMES) + p[2] - measured


def problems():
    """Each one's name, methods, function, start and data, with a leading axis over the runs."""
    rng, general = np.random.default_rng(0), ("BFGS", "LBFGS", "ConjugateGradient")
    for runs, shape in (1, (200, 20)), (1, (2000, 200)), (256, (200, 20)):
        rows = rng.normal(size=(runs, *shape)) + rng.normal(size=(runs, shape[0], 1)) / 2 + 0.2
        yield f"logistic, {shape[0]} × {shape[1]}", general, regression, np.zeros(shape[1]), rows
    for runs in 1, 1000:
        yield "Rosenbrock, 3-D", general[:2], valley, np.zeros(3), rng.uniform(-0.5, 0.5, (runs, 3))
    for runs in 1, 1000:
        exact = np.array([decay(p, 0) for p in rng.uniform(0.5, 2, (runs, 3))])
        measured = exact + 0.01 * rng.normal(size=exact.shape)
        yield "an exponential", ("LevenbergMarquardt",), decay, np.ones(3), measured


def ours(opt, f, start, check, tolerance, data):
    f = js.Objective(f, residuals=opt.needs_residuals)
    return js.minimize(KEY, f, start, opt, args=(data,), tolerance=tolerance, check=check).params


def theirs(solver, f, start, tolerance, data):
    solver = solver(tolerance, tolerance)
    fits = isinstance(solver, optimistix.AbstractLeastSquaresSolver)
    solve = optimistix.least_squares if fits else optimistix.minimise
    return solve(f, solver, start, data, max_steps=10_000, throw=False).value


def over_runs(solve, data, tolerance):
    solve = functools.partial(solve, tolerance)
    return jax.vmap(solve)(data) if len(data) > 1 else solve(data[0])[None]


def main():
    columns = "problem", "runs", "method", "compile, s", "ms", "Optimistix ÷ ours"
    timing.table(f"{timing.device()}. Ours / with check=False / Optimistix.", *columns)
    for name, methods, f, start, data in problems():
        for opt, twin in map(METHODS.get, methods):
            sides = [functools.partial(ours, opt, f, start, check) for check in (True, False)]
            sides.append(functools.partial(theirs, twin, f, start))
            built = [compiled(functools.partial(over_runs, side, data)) for side in sides]
            exact = built[0][0](1e-12)
            found = [loosest(solve, exact, ACCURACY) for solve, _ in built]
            calls = [functools.partial(b[0], t) for b, (t, _) in zip(built, found, strict=True)]
            times = timing.alternate(calls, rounds=2)
            cells = [
                f"{1e3 * each:.3g}" + " (inexact)" * (missed > ACCURACY)
                for each, (_, missed) in zip(times, found, strict=True)
            ]
            timing.row(
                *(name, len(data), opt.name, " / ".join(f"{first:.1f}" for _, first in built)),
                " / ".join(cells),
                f"**{times[2] / times[0]:.2f}** / {times[2] / times[1]:.2f}",
            )


if __name__ == "__main__":
    main()
