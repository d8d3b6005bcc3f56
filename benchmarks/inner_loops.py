"""Inner solvers: warm starts, sparse solutions and fits of an ODE, beside the peers.

    python -m benchmarks.inner_loops [warm] [outer] [sparse] [lassos] [ode]

Everything is in float64. Each library stops by its own rule, so each gets the loosest tolerance, of
the powers of √10, at which its largest error meets the accuracy named in the table. An error is
the largest of any parameter, as a share of the largest parameter. "First answer" is the time to
trace, compile and run once, from empty caches.
"""

import argparse
import bisect
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from optax.projections import projection_simplex

import jaxstoch as js
from benchmarks import timing

jax.config.update("jax_enable_x64", True)
KEY = jax.random.key(0)
TOLERANCES = 10 ** -np.arange(1, 9, 0.5)


def error(found, exact):
    return float(np.max(np.abs(found - exact).max(axis=-1) / np.abs(exact).max(axis=-1)))


def loosest(solve, exact, accuracy):
    """The tolerance for `solve`, and its error there."""
    missed = functools.cache(lambda tolerance: error(solve(tolerance), exact))
    found = bisect.bisect(TOLERANCES[:-1], False, key=lambda t: missed(t) <= accuracy)
    return TOLERANCES[found], missed(TOLERANCES[found])


def compiled(fn):
    """`fn` of a tolerance, and the seconds to compile it."""
    program = timing.Program(fn, 1e-3)
    return program.compiled, program.compile_seconds


def compare(title, sides, exact, accuracy):
    """`sides` has, by name, a function of the tolerance and its seconds to compile."""
    timing.table(f"{title}, to {accuracy:g}", "", "tolerance", "error", "first answer", "later")
    found = [loosest(solve, exact, accuracy) for solve, _ in sides.values()]
    pairs = zip(sides.values(), found, strict=True)
    calls = [lambda solve=solve, t=t: solve(t) for (solve, _), (t, _) in pairs]
    times = timing.alternate(calls, rounds=2)
    for (name, (_, first)), (t, missed), later in zip(sides.items(), found, times, strict=True):
        timing.row(
            name, f"{t:.0e}", f"{missed:.0e}", f"{first + later:.2f} s", f"{later * 1e3:.1f} ms"
        )


# A logistic regression of 20 parameters, with a ridge weight for each.


def classes(seed):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(400, 20)) * 0.7**0.5 + rng.normal(size=(400, 1)) * 0.3**0.5
    labels = np.sign(features @ rng.normal(size=20) / 2 + rng.normal(size=400))
    return np.split(features * labels[:, None], 2)


def logistic(w, rows, ridge=0.0):
    return jnp.mean(jnp.logaddexp(0, -rows @ w)) + jnp.sum(ridge * w**2) / 2


@jax.jit
def by_newton(rows, ridge):
    def step(_, w):
        given = w, rows, ridge
        return w - jnp.linalg.solve(jax.hessian(logistic)(*given), jax.grad(logistic)(*given))

    return jax.lax.fori_loop(0, 12, step, jnp.zeros(20))


def warm():
    title = "LBFGS on 10 logistic regressions, tolerance=1e-4"
    timing.table(title, "start", "mean evaluations", "most", "largest error")
    found = {}

    def solve(name, start, rows, tolerance=1e-4):
        given = {"args": (rows, 0.01), "tolerance": tolerance}
        result = js.minimize(KEY, logistic, start, js.LBFGS(), **given)
        missed = error(result.params, by_newton(rows, 0.01)) if result.success else np.inf
        found.setdefault(name, []).append((int(result.evals), missed))
        return result.state

    for seed in range(10):
        rows = classes(seed)[0]
        shift = np.random.default_rng(seed).normal(size=rows.shape)
        solve("cold, with no tolerance", jnp.zeros(20), rows, None)
        state = solve("cold", jnp.zeros(20), rows)
        solve("warm, nothing changed", state, rows)
        for size in (1e-3, 1e-2, 1e-1):
            solve(f"warm, data shifted by {size:g}", state, rows + size * shift)
    for name, each in found.items():
        evals, errors = np.transpose(each)
        timing.row(name, f"{evals.mean():.1f}", int(evals.max()), f"{errors.max():.0e}")


def outer():
    """Gradient descent on the logarithms of the ridge weights, with every solve warm."""
    import jaxopt
    import optimistix

    training, validation = classes(0)

    def loop(solve, first):
        def loss(logs, start, tolerance):
            w, start = solve(start, jnp.exp(logs), tolerance)
            return logistic(w, validation), (w, start)

        def run(tolerance):
            def step(carry, _):
                slope, (w, start) = jax.grad(loss, has_aux=True)(*carry, tolerance)
                return (carry[0] - slope, start), w

            return jax.lax.scan(step, (jnp.full(20, np.log(0.01)), first), length=200)[1]

        return compiled(run)

    def ours(check):
        def solve(state, ridge, tolerance):
            given = {"args": (training, ridge), "tolerance": tolerance, "check": check}
            result = js.minimize(KEY, logistic, state, js.LBFGS(), **given)
            return result.params, result.state

        return loop(solve, js.LBFGS().init(KEY, jnp.zeros(20)))

    def by_optimistix(kind):
        def solve(w, ridge, tolerance):
            solver = kind(tolerance, tolerance)
            w = optimistix.minimise(lambda w, r: logistic(w, training, r), solver, w, ridge).value
            return w, w

        return loop(solve, jnp.zeros(20))

    def by_jaxopt(w, ridge, tolerance):
        w = jaxopt.LBFGS(lambda w, r: logistic(w, training, r), tol=tolerance).run(w, ridge).params
        return w, w

    exact = loop(lambda w, ridge, _: (by_newton(training, ridge), w), 0)[0](0.1)
    sides = {
        "jaxstoch LBFGS": ours(True),
        "the same, check=False": ours(False),
        "Optimistix BFGS": by_optimistix(optimistix.BFGS),
        "Optimistix LBFGS": by_optimistix(optimistix.LBFGS),
        "JAXopt LBFGS": loop(by_jaxopt, jnp.zeros(20)),
    }
    compare("200 steps of an outer loop, with gradients through the solution", sides, exact, 1e-4)


# Sparse and projected solutions.


def misfit(w, features, y):
    return jnp.mean((features @ w.ravel() - y) ** 2) / 2


def regression(rng, rows, n):
    features = rng.normal(size=(rows, n)) * 0.7**0.5 + rng.normal(size=(rows, 1)) * 0.3**0.5
    return features, features[:, :8] @ rng.normal(size=8) + 0.3 * rng.normal(size=rows)


def elastic_net(l1, l2=0.0, **options):
    from sklearn.linear_model import ElasticNet

    options = {"fit_intercept": False, "max_iter": 10**5, "tol": 1e-13} | options
    return ElasticNet(l1 + l2, l1_ratio=l1 / (l1 + l2), **options)


def by_rows(w, step):
    return w * jnp.maximum(1 - step / jnp.linalg.norm(w, axis=1, keepdims=True), 0)


def solve_sparse(kind, features, y, weight):
    terms, options, start = {"l1": weight}, {}, jnp.zeros(features.shape[1])
    if kind == "elastic net":
        terms["penalty"] = lambda w: 0.1 * w @ w / 2, lambda w, step: w / (1 + 0.1 * step)
    elif kind == "non-negative lasso":
        options["lower"] = 0
    elif kind == "group lasso":
        pair = (
            lambda w: weight * jnp.linalg.norm(w, axis=1).sum(),
            lambda w, s: by_rows(w, s * weight),
        )
        terms, start = {"penalty": pair}, start.reshape(-1, 4)
    elif kind == "simplex":
        terms = {}
        options["optimizer"] = js.ProximalGradient(lambda w: projection_simplex(w, 20 * weight))
    return js.minimize(KEY, js.Objective(misfit, (features, y), **terms), start, **options)


def sparse():
    """The last two kinds have orthogonal features, and so a closed form."""
    columns = "parameters", "evaluations", "wrong zeros", "error", "error of the derivative"
    timing.table("Beside scikit-learn or a closed form, and central differences", "", *columns)
    for kind in ("lasso", "elastic net", "non-negative lasso", "group lasso", "simplex"):
        for rows, n in ((100, 20), (300, 2000)):
            rng = np.random.default_rng(0)
            features, y = regression(rng, rows, n)
            if kind in ("group lasso", "simplex"):
                features = np.linalg.qr(rng.normal(size=(n, n)))[0] * n**0.5
                y = features @ (goal := rng.laplace(size=n) * 0.04)
                exact = by_rows(goal.reshape(-1, 4), 0.1).ravel()
                exact = projection_simplex(goal, 2.0) if kind == "simplex" else exact
            else:
                l2, positive = 0.1 * (kind == "elastic net"), kind == "non-negative lasso"
                exact = elastic_net(0.1, l2, positive=positive).fit(features, y).coef_
            mix, turn = rng.normal(size=n), rng.normal(size=len(y))

            def moved(t, features, kind=kind, y=y, mix=mix, turn=turn):
                result = solve_sparse(kind, features, y + t * turn, 0.1 + t)
                return mix @ result.params.ravel(), (result.params.ravel(), result.evals)

            both = jax.jit(jax.value_and_grad(moved, has_aux=True))
            (_, (w, evals)), slope = both(0.0, features)
            differences = (both(1e-7, features)[0][0] - both(-1e-7, features)[0][0]) / 2e-7
            errors = error(w, exact), abs(slope / differences - 1)
            timing.row(
                kind, n, evals, np.sum((w == 0) != (exact == 0)), *(f"{e:.0e}" for e in errors)
            )


def lassos():
    import jaxopt

    rng = np.random.default_rng(0)
    own = [regression(rng, 100, 20) for _ in range(1000)]
    features, y = map(np.stack, zip(*own, strict=True))
    targets = rng.normal(size=(1000, 8)) @ features[0, :, :8].T + 0.3 * rng.normal(size=y.shape)
    cases = {
        "their own features": (features, y, 0),
        "the same features": (features[0], targets, None),
    }

    def ours(tolerance, *data):
        f = js.Objective(misfit, data, l1=0.1)
        return js.minimize(KEY, f, jnp.zeros(20), tolerance=tolerance).params

    def by_jaxopt(tolerance, *data):
        solver = jaxopt.ProximalGradient(
            misfit, jaxopt.prox.prox_lasso, tol=tolerance, maxiter=10**4
        )
        return solver.run(jnp.zeros(20), 0.1, *data).params

    for name, (features, y, axis) in cases.items():
        data = jax.device_put((features, y))

        def batched(solve, data=data, axis=axis):
            program = timing.Program(jax.vmap(solve, (None, axis, 0)), 1e-3, *data)
            return lambda tolerance: program.compiled(tolerance, *data), program.compile_seconds

        def by_sklearn(tolerance, features=features, y=y):
            each = zip(np.broadcast_to(features, (1000, 100, 20)), y, strict=True)
            return np.stack([elastic_net(0.1, tol=tolerance).fit(*data).coef_ for data in each])

        sides = {"jaxstoch": batched(ours), "JAXopt": batched(by_jaxopt)}
        sides["a loop of scikit-learn"] = by_sklearn, 0
        compare(f"1,000 lassos of 100 × 20 with {name}", sides, by_sklearn(1e-13), 1e-4)


# Fits of an ODE.


def ode():
    import diffrax
    import optimistix

    def field(t, y, p):
        return jnp.stack([p[0] * y[0] - p[1] * y[0] * y[1], p[2] * y[0] * y[1] - p[3] * y[1]])

    def residuals(p, data):
        options = {"saveat": diffrax.SaveAt(ts=jnp.linspace(0, 10, 30)), "throw": False}
        options["stepsize_controller"] = diffrax.PIDController(1e-6, 1e-8)
        given = diffrax.ODETerm(field), diffrax.Tsit5(), 0, 10, 0.1, jnp.array([1.0, 0.5]), p
        return diffrax.diffeqsolve(*given, adjoint=diffrax.ForwardMode(), **options).ys - data

    rng, start = np.random.default_rng(0), jnp.array([1.0, 0.8, 0.6, 0.9])
    truths = start * np.exp(0.1 * rng.normal(size=(200, 4)))
    data = jax.jit(jax.vmap(residuals))(truths, 0.05 * rng.normal(size=(200, 30, 2)))

    def ours(tolerance, data):
        f = js.Objective(residuals, (data,), residuals=True)
        return js.minimize(KEY, f, start, js.LevenbergMarquardt(), tolerance=tolerance).params

    def by_optimistix(tolerance, data):
        solver = optimistix.LevenbergMarquardt(tolerance, tolerance)
        return optimistix.least_squares(residuals, solver, start, data, throw=False).value

    def batched(solve):
        return compiled(lambda tolerance: jax.vmap(solve, (None, 0))(tolerance, data))

    sides = {"jaxstoch": batched(ours), "Optimistix": batched(by_optimistix)}
    exact = sides["Optimistix"][0](1e-10)
    for accuracy in (1e-4, 1e-6):
        compare("200 fits of a Lotka-Volterra model", sides, exact, accuracy)


JOBS = {job.__name__: job for job in (warm, outer, sparse, lassos, ode)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(JOBS))
    warnings.filterwarnings("ignore", "JAXopt is no longer maintained")
    print(timing.device())
    for job in parser.parse_args().jobs:
        JOBS[job]()
