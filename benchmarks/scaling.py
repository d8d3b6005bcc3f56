"""How time and memory grow, and what the host adds: `python -m benchmarks.scaling [part ...]`."""

import concurrent.futures
import os
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxstoch as js
from benchmarks.timing import Program, alternate, device, row, seconds, table
from benchmarks.workloads import WORKLOADS, Workload
from jaxstoch.functions import rosenbrock, sphere

KEY = jax.random.key(0)


def fresh(program, **environment):
    """The numbers that a program prints in a new process."""
    setup = "import time, resource, jax, optax, numpy as np\nclock = time.perf_counter\n"
    done = subprocess.run(
        [sys.executable, "-c", setup + program],
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | environment,
        stdout=subprocess.PIPE,
        check=True,
    )
    return np.array(done.stdout.split(), float)


def start_up():
    program = "began = clock(); import jaxstoch; print(clock() - began)"
    imported = np.median([fresh(program) for _ in range(3)])
    row("`import jaxstoch`, after JAX and optax", f"{imported:.2f} s")


def tenfold():
    for size, base in {
        "runs": Workload(1024, 10, 10, 100),
        "steps": Workload(1, 100, 17, 500),
        "population": Workload(1, 32, 400, 100),
    }.items():
        large = base._replace(**{size: 10 * getattr(base, size)})
        a, b = alternate([Program(*load.ours(load.cmaes)) for load in (base, large)])
        row(f"ten times the {size} of {' × '.join(map(str, base))}", f"{b / a:.1f}× the time")


def stragglers():
    def f(x):
        """Runs that start far to the right meet a much harder problem."""
        return jnp.where(x[0] > 500, rosenbrock(30 * (x - 1000)) - 1e-3, sphere(x) - 1e-4)

    for count in (64, 1024):
        starts = np.ones((count, 10), np.float32) + 999 * (np.arange(count) % 64 == 0)[:, None]
        opt, keys = js.CMAES(0.3), jax.random.split(KEY, count)
        plain = jax.jit(jax.vmap(lambda key, x, opt=opt: js.minimize(key, f, x, opt, target=0.0)))
        calls = [
            lambda keys=keys, starts=starts, plain=plain: plain(keys, starts),
            lambda s=starts, opt=opt: js.multistart(KEY, f, s[0], opt, starts=s, target=0.0).runs,
        ]
        a, b = alternate(calls)
        spread = calls[1]().steps.max() / np.median(calls[1]().steps)
        row(
            f"{count} runs, the slowest {spread:.0f}× the median",
            f"{a / b:.1f}× sooner than `vmap`",
        )


def two_devices():
    program = """
from benchmarks.timing import alternate
from benchmarks.workloads import WORKLOADS
load = WORKLOADS["A"]
meshes = [jax.sharding.Mesh(np.array(jax.devices()[:k]), ("devices",)) for k in (1, 2)]
print(*alternate([load.driven(mesh=mesh) for mesh in (*meshes, None)], 15))"""
    a, b, c = fresh(program, JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES="2")
    row("workload A on a mesh of 2 CPU devices", f"{a / b:.2f}× faster than on a mesh of one")
    row("the same with no mesh, a program for each core", f"{a / c:.2f}× faster")


def million_starts():
    program = """
import jaxstoch as js
began = clock()
js.multistart(jax.random.key(0), js.functions.rosenbrock, np.zeros(10), js.CMAES(),
              starts={}, chunk_size={}, max_steps=20).runs.value.block_until_ready()
print(clock() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)"""
    for count, chunk in ((100_000, 50_000), (1_000_000, 50_000), (1_000_000, None)):
        took, peak = fresh(program.format(count, chunk))
        row(f"{count:,} starts of 20 steps, `chunk_size={chunk}`", f"{took:.1f} s, {peak:.1f} GB")


def progress_bar():
    load, opt = WORKLOADS["D"], js.IPOP(js.CMAES(), doublings=0)

    def run(steps, progress):
        return js.minimize(
            KEY, rosenbrock, np.zeros(load.n), opt, max_steps=steps, progress=progress
        )

    run(50_000, False)
    steps = int(50_000 * 10 / seconds(lambda: run(50_000, False)))
    a, b = alternate([lambda: run(steps, False), lambda: run(steps, True)], 3)
    row(f"a progress bar on a run of {a:.0f} s", f"{b / a:.3f}× the time")


def threads():
    def slow(x):
        time.sleep(0.05)
        return float(x @ x)

    def run(executor):
        f = js.Objective(slow, host=True, executor=executor)
        return js.minimize(KEY, f, np.ones(5), js.CMAES(), max_steps=10)

    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        a, b = alternate([lambda: run(None), lambda: run(pool)], 1)
    row("a host objective of 50 ms on 8 threads, 10 steps of 8", f"{a / b:.1f}× faster")


PARTS = [start_up, tenfold, stragglers, two_devices, million_starts, progress_bar, threads]

if __name__ == "__main__":
    table(device(), "what", "measured")
    for part in PARTS:
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
