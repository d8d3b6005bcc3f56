"""Thousands of small constrained problems at once, beside a loop over SciPy's SLSQP.

Two families, in float64, with other data in each problem. Both sides get exact derivatives; SciPy's
are in NumPy, which on one point is quicker than a call of compiled code. A problem is solved if the
point is feasible to 1e-6, and its value within 1e-6 of the lower of the two that were found. SLSQP
gets the loosest tolerance at which it solves as many of the first 256 as jaxstoch does.

    python -m benchmarks.constrained_batch [--problems 4096]
"""

import argparse
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import scipy.optimize

import jaxstoch as js
from benchmarks import timing

jax.config.update("jax_enable_x64", True)

ACCURACY = 1e-6
TOLERANCES = [10.0**-k for k in range(6, 13)]


class Family(NamedTuple):
    """The functions take `(x, data)`, and work in NumPy and in JAX."""

    draw: Callable
    start: np.ndarray
    bounds: tuple[float, float]
    functions: tuple[Callable, Callable, Callable]
    """The objective, the equality and the inequality."""
    gradients: tuple[Callable, Callable, Callable]


def hs71():
    """Problem 71 of Hock and Schittkowski, with other right-hand sides."""

    def gradient(x, data):
        a, b, c, d = x
        return np.array([d * (2 * a + b + c), a * d, a * d + 1, a * (a + b + c)])

    return Family(
        lambda rng, count: rng.uniform([36, 20], [44, 30], (count, 2)),
        np.array([1.0, 5, 5, 1]),
        (1, 5),
        (
            lambda x, data: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
            lambda x, data: x @ x - data[0],
            lambda x, data: data[1] - x[0] * x[1] * x[2] * x[3],
        ),
        (gradient, lambda x, data: 2 * x, lambda x, data: -x.prod() / x),
    )


def portfolio(n=8):
    """The highest return without short sales, at no more than the risk of equal shares."""
    factors = np.random.default_rng(1).normal(size=(n, 3))
    covariance = factors @ factors.T + np.eye(n)
    covariance /= covariance.mean()
    return Family(
        lambda rng, count: rng.uniform(0, 1, (count, n)),
        np.full(n, 1 / n),
        (0, 1),
        (
            lambda x, returns: -returns @ x,
            lambda x, returns: x.sum() - 1,
            lambda x, returns: x @ covariance @ x - 1,
        ),
        (lambda x, returns: -returns, lambda x, _: np.ones(n), lambda x, _: 2 * covariance @ x),
    )


def ours(family):
    f, h, g = family.functions
    lower, upper = family.bounds

    def solve(data):
        settings = {"lower": lower, "upper": upper, "equality": h, "inequality": g}
        key = jax.random.key(0)
        return js.minimize(key, f, family.start, js.SQP(), args=(data,), **settings).params

    return jax.jit(jax.vmap(solve))


def scipy_loop(family, rows, tolerance):
    (f, h, g), (df, dh, dg) = family.functions, family.gradients
    bounds, points = [family.bounds] * len(family.start), []
    for data in rows:
        constraints = [
            {"type": "eq", "fun": h, "jac": dh, "args": (data,)},
            {"type": "ineq", "fun": lambda *a: -g(*a), "jac": lambda *a: -dg(*a), "args": (data,)},
        ]
        settings = {"jac": df, "bounds": bounds, "constraints": constraints, "tol": tolerance}
        points.append(scipy.optimize.minimize(f, family.start, (data,), "SLSQP", **settings).x)
    return np.array(points)


def solved(family, rows, *answers):
    """How many problems each of the answers solves."""
    values = []
    for points in answers:
        f, h, g = (jax.vmap(fn)(np.asarray(points), rows) for fn in family.functions)
        values.append(np.where((np.abs(h) <= ACCURACY) & (g <= ACCURACY), f, np.inf))
    best = np.min(values, axis=0)
    return [int(np.sum((v < np.inf) & (v <= best + ACCURACY * np.abs(best)))) for v in values]


def compare(name, family, count):
    rows, solve = family.draw(np.random.default_rng(0), count), ours(family)
    first = timing.seconds(lambda: solve(rows))
    seconds, points = min(timing.seconds(lambda: solve(rows)) for _ in range(5)), solve(rows)
    for tolerance in TOLERANCES:
        sample = points[:256], scipy_loop(family, rows[:256], tolerance)
        if np.diff(solved(family, rows[:256], *sample)) >= 0:
            break
    began = time.perf_counter()
    theirs = scipy_loop(family, rows, tolerance)
    loop = time.perf_counter() - began
    times = f"{first - seconds:.1f}", f"{seconds:.3f}", f"{loop:.2f}", f"{loop / seconds:.0f}"
    timing.row(name, *solved(family, rows, points, theirs), tolerance, *times)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", type=int, default=4096)
    count = parser.parse_args().problems
    columns = "solved", "by SLSQP", "its tolerance", "compile, s", "run, s", "SLSQP, s", "ratio"
    timing.table(f"{count} problems", "", *columns)
    compare("HS71, n = 4", hs71(), count)
    compare("portfolio, n = 8", portfolio(), count)


if __name__ == "__main__":
    main()
