"""Compiles every optimizer for an A100, with XLA's GPU compiler and no GPU: `make gpu-check`.

It fails if a program calls back to the host, multiplies matrices at reduced precision, or makes the
host wait after every step of a multistart. It prints each program's kernels and planned memory.
Nothing runs, so it says nothing of time. Names as arguments choose programs.
"""

import concurrent.futures
import functools
import importlib.util
import os
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import jaxstoch as js
from benchmarks.timing import row, table
from jaxstoch.core import xla
from jaxstoch.functions import rosenbrock
from tests.contract.subjects import subjects

N, RUNS, KB = 10, 1024, 1024
A100 = {  # From NVIDIA's data sheet for the model with 80 GB, and compute capability 8.0.
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * KB * KB,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 64 * KB,
    "registers_per_core_limit": 64 * KB,
    "shared_memory_per_block": 48 * KB,
    "shared_memory_per_block_optin": 163 * KB,
    "shared_memory_per_core": 164 * KB,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{major: 8}",
}


def absent_gpu():
    """A device to compile for. This must come before JAX's first computation."""
    nvcc = importlib.util.find_spec("nvidia.cuda_nvcc").submodule_search_locations[0]
    os.environ["XLA_FLAGS"] = f"--xla_gpu_autotune_level=0 --xla_gpu_cuda_data_dir={nvcc}"
    jax.config.update("jax_platforms", "cpu")
    jax.devices()  # This loads the plugin.
    xla.on_cpu = lambda: False  # So that the library chooses as it would on that device.
    fields = " ".join(f"{name}: {value}" for name, value in A100.items())
    target = f'platform_name: "CUDA" dnn_version_info {{major: 9}} gpu_device_info {{{fields}}}'
    found = topologies.get_topology_desc("A100", "cuda", target_config=target, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(found.devices[0])


def lower(gpu, fn, *args):
    """`None` if it holds a callback, for which JAX needs a real device."""

    def on_gpu(a):
        return jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=gpu)

    try:
        return jax.jit(fn).lower(*jax.tree.map(on_gpu, args))
    except RuntimeError as error:
        if "Unknown backend" not in str(error):
            raise
        return None


def faults(lowered, text=""):
    """What is wrong with a program, before or after optimization."""
    source = lowered.as_text() if lowered else ""
    if not lowered or re.search(r"@\w*callback|stablehlo\.(send|recv|infeed|outfeed)", source):
        yield "a host callback"
    products = re.findall(r"= stablehlo\.(?:dot_general|convolution).*<\S*f32>", source)
    if any("HIGHEST" not in line for line in products) or re.search(r"\bb?f16\[", text):
        yield "a product of reduced precision"


def computations(text):
    found = re.findall(r"^(ENTRY )?(%\S+) .*\{\n((?:  .*\n)+)\}", text, re.MULTILINE)
    return {"entry" if entry else name: body for entry, name, body in found}


def kernels(bodies, name="entry"):
    """The launches and copies of one pass. A loop's body counts once, and so does each branch."""
    body = bodies[name]
    own = len(re.findall(r"[\])}] (?:fusion|custom-call|copy|sort)\(", body))
    nested = re.findall(r"(?:body|condition)=(%[\w.-]+)| call\(.*to_apply=(%[\w.-]+)", body)
    branches = re.findall(r"%[\w.-]+", "".join(re.findall(r"branch_computations=\{.*?\}", body)))
    return own + sum(kernels(bodies, each) for each in [*map("".join, nested), *branches])


def steps_between_waits(bodies):
    """The length of the loop around a step, if known. The host waits for any other loop."""
    loops = [line for body in bodies.values() for line in body.splitlines() if " while(" in line]
    sizes = {line: kernels(bodies, re.search(r"body=(%[\w.-]+)", line)[1]) for line in loops}
    step = min((line for line in loops if sizes[line] > 10), key=sizes.get)
    known = re.search(r"known_trip_count\W+n\W+(\d+)", step)
    return int(known[1]) if known else 1


def residuals(x):
    return jnp.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])


def programs():
    """Each one's name, function and arguments."""
    key = jax.random.key(0)
    keys = jax.random.split(key, RUNS)

    def stepping(opt, n, f=rosenbrock, **constraints):
        f = js.Objective(residuals, residuals=True) if opt.needs_residuals else f
        state = jax.eval_shape(lambda x: opt.init(key, x, **constraints), np.ones(n, np.float32))
        return lambda key, state: opt.step(key, state, f, **constraints), key, state

    for name, traits in subjects().items():
        n, f = (1, js.functions.sphere) if traits.n == 1 else (N, rosenbrock)
        constraints = {"inequality": lambda x: x @ x - 1} if name == "SQP" else {}
        yield name, *stepping(traits.make(), n, f, **constraints)

    step, _, state = stepping(js.CMAES(), N)
    states = jax.tree.map(lambda a: jax.ShapeDtypeStruct((RUNS, *a.shape), a.dtype), state)
    # A state that leaves a program has its bounds copied, which a loop of steps does not repeat.
    yield "CMAES, without the bounds' copies", lambda *a: step(*a).replace(space=None), key, state
    yield f"CMAES, {RUNS} runs", jax.vmap(step), keys, states
    yield "CMAES, n = 1000", *stepping(js.CMAES(), 1000)
    chunked = js.Objective(js.functions.sphere, chunk_size=4)
    yield "OpenES, 1024 × 10⁷ in chunks of 4", *stepping(js.OpenES(population=1024), 10**7, chunked)
    two = js.Objective(lambda x: (rosenbrock(x), jnp.sum(x**2)), objectives=2)
    for opt in js.NSGA2(), js.Auto():
        state = jax.eval_shape(functools.partial(opt.init, objectives=2), key, np.ones(N, "f"))
        yield f"{opt.name}, two objectives", functools.partial(opt.step, f=two), key, state
    layer = js.Objective(lambda w: jnp.sum(jnp.tanh(w[0] @ w)))
    yield "PGPE, rank 1", *stepping(js.PGPE(rank=1), (64, 64), layer)

    x, space = np.zeros(N, np.float32), {"rate": js.Real(0, 1), "layers": js.Integer(1, 8)}
    yield "minimize", lambda key: js.minimize(key, rosenbrock, x), key
    yield "multistart", lambda key: js.multistart(key, rosenbrock, x, js.CMAES(), starts=RUNS), key
    yield "sweep", lambda key: js.sweep(key, lambda p: p["rate"] / p["layers"], space), key


def check_the_check(gpu):
    """Programs that must fail."""
    matrix = np.ones((64, 64), np.float32)
    for fn in (lambda a: a @ a, lambda a: jax.pure_callback(np.negative, matrix, a)):
        assert list(faults(lower(gpu, fn, matrix))), "A faulty program passed."


def examine(name, lowered):
    """A row of the table."""
    if lowered is None:
        return name, "", "", ", ".join(faults(lowered))
    compiled = lowered.compile()
    text, memory = compiled.as_text(), compiled.memory_analysis()
    bodies, found = computations(text), list(faults(lowered, text))
    if name == "multistart" and (steps := steps_between_waits(bodies)) < 8:
        found.append(f"a wait after every {steps} steps")
    planned = memory.temp_size_in_bytes + memory.output_size_in_bytes
    return name, kernels(bodies), f"{planned / 1e3:,.1f}", ", ".join(found)


def main():
    gpu = absent_gpu()
    check_the_check(gpu)
    table(f"JAX {jax.__version__}, for an A100.", "program", "kernels", "memory, kB", "faults")
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        results = [
            pool.submit(examine, name, lower(gpu, *call))
            for name, *call in programs()
            if name in (sys.argv[1:] or [name])
        ]
    for each in results:
        row(*each.result())
    return any(each.result()[-1] for each in results)


if __name__ == "__main__":
    sys.exit(main())
