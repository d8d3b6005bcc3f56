"""Thousands to millions of parameters: `python -m benchmarks.large [part ...]`."""

import functools
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxstoch as js
from benchmarks.scaling import fresh
from benchmarks.timing import Program, alternate, device, rate, row, table
from jaxstoch.functions import sphere

KEY = jax.random.key(0)
SEEDED = js.OpenES, js.PGPE, js.SNES, js.SepCMAES


def scanned(init, step, steps, read=lambda state: None):
    """A compiled run, which returns its last state and what `read` gave after each step."""

    def run(key):
        keys = jax.random.split(key, steps + 1)
        return jax.lax.scan(lambda s, key: (s := step(key, s), read(s)), init(keys[0]), keys[1:])

    return Program(run, KEY)


def ours(opt, f, start, steps, **options):
    def init(key):
        return opt.init(key, start + 0 * jax.random.uniform(key))  # Or XLA folds large constants.

    return scanned(init, lambda key, state: opt.step(key, state, f), steps, **options)


def theirs(algorithm, params, f, start, steps, **options):
    def step(key, state):
        points, state = algorithm.ask(key, state, params)
        return algorithm.tell(key, points, jax.vmap(f)(points), state, params)[0]

    return scanned(lambda key: algorithm.init(key, start, params), step, steps, **options)


def memory():
    program = """
import jaxstoch as js
key, opt = jax.random.key(0), js.{}(population=1024)
state = opt.init(key, np.ones(10**7, np.float32))
began = clock()
opt.step(key, state, js.Objective(js.functions.sphere, chunk_size=4)).best_value.block_until_ready()
print(clock() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9)"""
    table("One step with 10⁷ parameters, 1,024 candidates and chunks of 4.", "method", "s", "GB")
    for cls in SEEDED:
        row(cls.__name__, *(f"{number:.2f}" for number in fresh(program.format(cls.__name__))))


def chunks(n=100_000, population=128, sizes=(4, 32)):
    table("The time with chunks over the time without.", "method", "whole, ms", *sizes)
    for cls in SEEDED:
        opt, start = cls(population=population), np.ones(n, np.float32)
        calls = [ours(opt, js.Objective(sphere, chunk_size=k), start, 5) for k in (None, *sizes)]
        whole, *parts = alternate(calls, 3)
        row(cls.__name__, f"{whole / 5 * 1e3:.0f}", *(f"{part / whole:.2f}" for part in parts))


def twins(n=100_000, population=128, steps=20, sigma=0.02):
    """Like for like: the same σ, and steps of the same length."""
    from evosax.algorithms import PGPE, Open_ES
    from evosax.core.optimizer import clipup

    start, speed = np.ones(n, np.float32), sigma * n**0.5 / 15
    open_es = Open_ES(
        population, start, optimizer=optax.adam(0.002), std_schedule=optax.constant_schedule(sigma)
    )
    pgpe = PGPE(population, start, optimizer=clipup(speed / 2, speed))
    pairs = [
        (js.OpenES(sigma, population, transform=optax.adam(0.002 / sigma)), open_es, {}),
        (js.PGPE(sigma, population), pgpe, {"std_init": sigma}),
    ]
    table(
        f"A sphere of {n:,} parameters, {steps} steps of {population}: jaxstoch / evosax.",
        *("method", "evaluations/s", "ratio", "fall of the value at the mean"),
    )
    for opt, algorithm, settings in pairs:
        params = algorithm.default_params.replace(**settings)
        a, b = ours(opt, sphere, start, steps), theirs(algorithm, params, sphere, start, steps)
        times, means = np.array(alternate([a, b], 2)), (a()[0].params, b()[0].mean)
        row(
            opt.name,
            " / ".join(map(rate, steps * population / times)),
            f"**{times[1] / times[0]:.1f}**",
            " / ".join(f"{n - sphere(mean):.0f}" for mean in means),
        )


def rotated_cigar(n):
    """A rotation leaves nothing of a cigar but its long axis, so this needs no n × n matrix."""
    axis = np.random.default_rng(0).standard_normal(n)
    axis /= np.linalg.norm(axis)
    return lambda x: (x @ axis) ** 2 + 1e6 * jnp.sum((x - (x @ axis) * axis) ** 2)


@jax.enable_x64()  # In float32 the steps are lost in rounding before either learns the axis.
def cigar(n=1000, steps=80_000, target=1e-8):
    from evosax.algorithms import LM_MA_ES

    f, start, opt = rotated_cigar(n), np.ones(n), js.LMMAES(1.0)
    algorithm = LM_MA_ES(opt.batch(n), start)
    programs = {
        "jaxstoch": ours(opt, f, start, steps, read=lambda state: state.best_value),
        "evosax": theirs(
            algorithm, algorithm.default_params, f, start, steps, read=lambda s: s.best_fitness
        ),
    }
    table(
        f"LMMAES on a rotated cigar in {n:,} dimensions, for {steps * opt.batch(n):,} evaluations.",
        *("library", "evaluations/s", f"evaluations to {target:g}", "least value"),
    )
    for name, program in programs.items():
        began = time.perf_counter()
        values = np.asarray(program()[1])
        speed = rate(steps * opt.batch(n) / (time.perf_counter() - began))
        needed = (np.argmax(values < target) + 1) * opt.batch(n)
        row(name, speed, f"{needed:,}" if values[-1] < target else "never", f"{values[-1]:.2g}")


def policy(steps=60, runs=5):
    """Both have 32 candidates a step. evosax also gets the settings that Toklu et al. advise."""
    from evosax.algorithms import PGPE
    from evosax.core.optimizer import clipup

    from examples import acrobot

    opt, f = js.PGPE(), js.Objective(acrobot.loss, stochastic=True, shared_key=True)

    def with_jaxstoch(key, start):
        state = opt.init(key, start)
        keys = jax.random.split(key, steps)
        return jax.lax.scan(lambda s, key: (opt.step(key, s, f), None), state, keys)[0].params

    def with_evosax(key, start, sigma=None):
        speed = (sigma or 0) * sum(leaf.size for leaf in jax.tree.leaves(start)) ** 0.5 / 15
        algorithm = PGPE(32, start, **{"optimizer": clipup(speed / 2, speed)} if sigma else {})
        params = algorithm.default_params.replace(**{"std_init": sigma} if sigma else {})

        def step(state, key):
            points, state = algorithm.ask(key, state, params)
            values = jax.vmap(acrobot.loss, (0, None))(points, key)
            return algorithm.tell(key, points, values, state, params)[0], None

        state = algorithm.init(key, start, params)
        return algorithm.get_mean(jax.lax.scan(step, state, jax.random.split(key, steps))[0])

    searches = {
        "jaxstoch": with_jaxstoch,
        "evosax": with_evosax,
        "evosax, σ = 0.1 and ClipUp to match": functools.partial(with_evosax, sigma=0.1),
    }
    table(f"PGPE on Acrobot: medians of {runs} runs of {steps} steps.", "library", "reward", "s")
    reward = jax.jit(lambda policy: -acrobot.loss(policy, KEY, 100))
    for name, search in searches.items():
        program, found = Program(search, KEY, acrobot.network(KEY)), []
        for key in jax.random.split(KEY, runs):
            program.args, began = (key, acrobot.network(key)), time.perf_counter()
            best = jax.block_until_ready(program())
            found.append((time.perf_counter() - began, reward(best)))
        took, earned = np.median(found, axis=0)
        row(name, f"{earned:.0f}", f"{took:.1f}")


PARTS = {fn.__name__: fn for fn in (memory, chunks, twins, cigar, policy)}

if __name__ == "__main__":
    print(device())
    for chosen in sys.argv[1:] or PARTS:
        PARTS[chosen]()
