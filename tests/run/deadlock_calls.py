"""Calls that put a batched LAPACK routine on every thread. Each runs in a process of its own."""

import concurrent.futures
import os
import sys

os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=2"

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402

import jaxstoch as js  # noqa: E402

KEY, X, MESH = jax.random.key(0), np.ones(4), jax.make_mesh((2,), ("devices",))
OPT = js.RandomSearch(population=64)


def f(x, key=None):
    noise = 0 if key is None else jax.random.normal(key)
    return jnp.sum(jnp.linalg.cholesky((1 + x @ x) * jnp.eye(64) + 0.1)) + noise


def twice(call):
    call()
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        return [*pool.map(lambda _: [call() for _ in range(3)][-1], range(2))][-1]


NOISY, EXACT = js.Objective(f, stochastic=True), (js.functions.sphere, np.ones(64), js.ExactCMAES())
CALLS = {
    "multistart on a mesh": lambda: js.multistart(KEY, NOISY, X, OPT, max_steps=20, mesh=MESH),
    "minimize on a mesh": lambda: js.minimize(KEY, f, X, OPT, max_steps=20, mesh=MESH),
    "minimize in threads": lambda: twice(lambda: js.minimize(KEY, f, X, OPT, max_steps=20)),
    "multistart in threads": lambda: twice(
        lambda: js.multistart(KEY, *EXACT, starts=16, max_steps=20)
    ),
}

if __name__ == "__main__":
    print(int(CALLS[sys.argv[1]]().steps))
