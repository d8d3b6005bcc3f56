"""What a compiled call adds to the user's objective: `python -m benchmarks.latency [part ...]`."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxstoch as js
from benchmarks.timing import alternate, device, row, table

KEY = jax.random.key(0)


def logistic_regression(w, inputs, labels):
    return jnp.mean(jnp.logaddexp(0, -labels * (inputs @ w)))


def predator_and_prey(log_rates, observed):
    a, b, c, d = jnp.exp(log_rates)

    def step(y, _):
        y += 0.005 * jnp.array([a * y[0] - b * y[0] * y[1], c * y[0] * y[1] - d * y[1]])
        return y, y

    return jnp.mean((jax.lax.scan(step, jnp.array([2.0, 1.0]), observed)[1] - observed) ** 2)


def objectives():
    """Each run lasts about a second, and gets its data as NumPy arrays."""
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(20_000, 20))
    data = inputs, np.sign(inputs @ rng.normal(size=20) + rng.normal(size=20_000))
    problems = {
        "a logistic regression on 20,000 rows": (logistic_regression, 20, data),
        "an ODE, as a `scan` of 5,000 steps": (predator_and_prey, 4, (rng.random((5000, 2)),)),
    }
    table("`minimize` with `CMAES`, over its evaluations alone.", "objective", "ms a step", "ratio")
    for name, (f, n, args) in problems.items():
        opt, start, resident = js.CMAES(0.3), np.zeros(n, np.float32), jax.device_put(args)
        alone = jax.jit(jax.vmap(f, (0, *[None] * len(args))))
        points = 0.3 * jax.random.normal(KEY, (opt.batch(n), n))

        def inside(f=f, start=start, opt=opt, args=args):
            return js.minimize(KEY, f, start, opt, args=args, max_steps=100)

        def outside(alone=alone, points=points, resident=resident):
            return [alone(points, *resident) for _ in range(100)]

        assert inside().steps == 100
        a, b = alternate([inside, outside])
        row(name, f"{10 * b:.2f}", f"**{a / b:.2f}**")


def host_objective():
    f, start = scipy.optimize.rosen, np.zeros(10)
    options = {"maxfev": 3000, "xatol": 0, "fatol": 0}

    def ours(opt):
        return lambda: js.minimize(KEY, js.Objective(f, host=True), start, opt, max_evals=3000)

    def theirs():
        return scipy.optimize.minimize(f, start, method="Nelder-Mead", options=options)

    calls = [ours(js.NelderMead()), ours(js.CMAES()), theirs]
    evals = [int(call().evals) for call in calls[:2]] + [theirs().nfev]
    a, b, c = 1e6 * np.array(alternate(calls)) / evals
    table("A host objective, in µs an evaluation.", "`NelderMead`", "`CMAES`", "SciPy's", "ratio")
    row(f"{a:.0f}", f"{b:.0f}", f"{c:.0f}", f"**{a / c:.1f}**")


PARTS = {fn.__name__: fn for fn in (objectives, host_objective)}

if __name__ == "__main__":
    print(device())
    for chosen in sys.argv[1:] or PARTS:
        PARTS[chosen]()
