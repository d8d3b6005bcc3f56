"""What the derivative of a solution costs, beside the solve alone and beside Optimistix.

Each row takes the gradient of a loss over many solutions, found by BFGS under vmap in float64, in
data of which each problem has its own. Optimistix gets the loosest tolerance at which its gradient
is as accurate as `ACCURACY`, and the quicker of two linear solvers. The errors are those against
a solution that Newton's method has polished in NumPy.

    python -m benchmarks.derivatives [--runs 1000] [--large 10000]
"""

import argparse

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix

import jaxstoch as js
from benchmarks.timing import Program, alternate, device, row, table

jax.config.update("jax_enable_x64", True)

N = 10
ACCURACY = 1e-5
TOLERANCES = [10.0**-k for k in range(3, 13)]
LINEAR_SOLVERS = lineax.LU(), lineax.AutoLinearSolver(well_posed=None)
KEY = jax.random.key(0)
FEATURES = np.random.default_rng(0).normal(size=(40, N))


def sphere(x, data):
    """Solved in a step or two, so that the derivative's share of the time is at its largest."""
    return jnp.sum((x - data) ** 2) + jnp.sum(x**2)


def ridge(x, data):
    return jnp.sum((FEATURES @ x - FEATURES @ data) ** 2) + jnp.sum(x**2)


def logistic(x, data):
    labels = jax.nn.sigmoid(FEATURES @ data)
    return jnp.sum(jax.nn.softplus(FEATURES @ x) - labels * (FEATURES @ x)) + jnp.sum(x**2) / 10


def valley(x, data):
    return 100 * jnp.sum((x[1:] - x[:-1] ** 2) ** 2) + jnp.sum((x - data) ** 2)


def ours(f):
    return lambda data: js.minimize(KEY, f, jnp.zeros(N), js.BFGS(), args=(data,)).params


def peer(f, linear_solver):
    def solve(data, tolerance):
        solver = optimistix.BFGS(rtol=tolerance, atol=tolerance)
        adjoint = optimistix.ImplicitAdjoint(linear_solver)
        settings = {"max_steps": 10_000, "adjoint": adjoint, "throw": False}
        return optimistix.minimise(f, solver, jnp.zeros(N), data, **settings).value

    return solve


def loss(solve):
    return lambda data, *rest: jnp.sum(jax.vmap(lambda own: solve(own, *rest))(data) ** 2)


def exact_gradient(f, points, data):
    slope, curvature, mixed = (
        jax.jit(jax.vmap(fn)) for fn in (jax.grad(f), jax.hessian(f), jax.jacfwd(jax.grad(f), 1))
    )
    for _ in range(3):
        step = np.linalg.solve(curvature(points, data), np.asarray(slope(points, data))[..., None])
        points = points - step[..., 0]
    jacobians = -np.linalg.solve(curvature(points, data), mixed(points, data))
    return np.einsum("ri,rij->rj", 2 * points, jacobians)


def error(found, exact):
    """Relative, of the run at the 99th percentile: a few may end in another local minimum."""
    each = np.max(np.abs(found - exact), axis=1) / np.max(np.abs(exact), axis=1)
    return np.quantile(np.nan_to_num(each, nan=np.inf), 0.99, method="lower")


def many_small(runs):
    columns = "solves, ms", "gradient, ms", "÷ solves", "÷ Optimistix", "error", "Optimistix's"
    table(f"{runs:,} problems in {N} dimensions", "objective", *columns)
    data = jnp.asarray(np.random.default_rng(1).uniform(0.2, 1, (runs, N)))
    for f in sphere, ridge, logistic, valley:
        solves, gradient = Program(jax.vmap(ours(f)), data), Program(jax.grad(loss(ours(f))), data)
        exact = exact_gradient(f, np.asarray(solves()), data)
        peers = [Program(jax.grad(loss(peer(f, each))), data, 1.0) for each in LINEAR_SOLVERS]
        enough = (t for t in TOLERANCES if error(peers[0].compiled(data, t), exact) <= ACCURACY)
        tolerance = next(enough, TOLERANCES[-1])
        for each in peers:
            each.args = data, tolerance
        alone, own, *theirs = alternate([solves, gradient, *peers])
        times = f"{1e3 * alone:.1f}", f"{1e3 * own:.1f}"
        errors = (f"{error(each(), exact):.0e}" for each in (gradient, peers[0]))
        row(f.__name__, *times, f"{own / alone:.2f}", f"{own / min(theirs):.2f}", *errors)


def one_large(n):
    """Smooths a signal that must not be negative. The gradient is in the signal and the weight."""

    def f(x, signal, weight):
        return jnp.sum(jnp.log(jnp.cosh(x - signal))) + weight * jnp.sum(jnp.diff(x) ** 2)

    def total(signal, weight):
        result = js.minimize(KEY, f, jnp.zeros(n), js.LBFGS(), args=(signal, weight), lower=0)
        return jnp.sum(result.params**2)

    signal = jnp.sin(jnp.arange(n) / 50) + 0.3 * jax.random.normal(KEY, (n,))
    solve, gradient = Program(total, signal, 5.0), Program(jax.grad(total, (0, 1)), signal, 5.0)
    difference = (solve.compiled(signal, 5.01) - solve.compiled(signal, 4.99)) / 0.02
    alone, own = alternate([solve, gradient])
    columns = "solve, ms", "gradient, ms", "memory, MB", "an n × n matrix, MB", "÷ a difference"
    table(f"One problem in {n:,} dimensions, with bounds", *columns)
    sizes = f"{gradient.megabytes:.1f}", f"{8 * n * n / 1e6:,.0f}"
    row(f"{1e3 * alone:.0f}", f"{1e3 * own:.0f}", *sizes, f"{gradient()[1] / difference:.4f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--large", type=int, default=10_000)
    options = parser.parse_args()
    print(device())
    many_small(options.runs)
    one_large(options.large)


if __name__ == "__main__":
    main()
