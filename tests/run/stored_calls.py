"""The calls whose checkpoints are in `stored/calls-<format>/`, each cut short in mid-run.

They use the public API alone, so any release can run them: `python -m tests.run.stored_calls DIR`.
"""

import functools
import itertools
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxstoch as js
from jaxstoch.functions import rastrigin, sphere

KEY = jax.random.key(0)
MIXED = {"k": js.Integer(0, 9), "c": js.Choice([1.0, 2.0, 3.0])}


def noisy(x, key):
    return sphere(x) + jax.random.normal(key)


def ripples(x):
    return rastrigin(jnp.cumsum(x))


def mixed(p):
    return (p["k"] - 7.0) ** 2 + p["c"]


def above_one(x):
    return 1 - x[0]


def call(optimizer, n=2, f=rastrigin, *, verb=js.minimize, params=None, **options):
    params = np.linspace(1.3, 3.4, n, dtype=np.float32) if params is None else params
    options = {"max_evals": 200_000} | options
    return functools.partial(verb, KEY, f, params, optimizer, **options)


def after(steps):
    return lambda state: state.steps.max() >= steps


def on_call(number):
    calls = itertools.count(1)
    return lambda state: next(calls) == number


def in_stage(stage):
    return lambda state: state.method.stage == stage


_PLAIN = """AdaptiveAnnealing BFGS CEM CMAES CSAES ConjugateGradient CoordinateDescent
DifferentialEvolution ExactCMAES GeneticAlgorithm GradientDescent LBFGS MADS NES NelderMead Newton
NoisyDescent OnePlusOneES OpenES ParticleSwarm Powell RandomSearch SGD SNES SepCMAES
SimulatedAnnealing TrustRegion XNES"""
_STOCHASTIC = js.Objective(noisy, stochastic=True)

# Each name has its call, and the callback that cut it short.
CALLS = {name: (call(getattr(js, name)()), after(3)) for name in _PLAIN.split()} | {
    "Brent": (call(js.Brent(), 1), after(3)),
    "GoldenSection": (call(js.GoldenSection(), 1), after(3)),
    "FiniteDifference": (call(js.FiniteDifference(js.BFGS())), after(3)),
    "UncertaintyHandling": (call(js.UncertaintyHandling(js.CMAES()), 2, _STOCHASTIC), after(3)),
    "IPOP": (call(js.IPOP(js.OpenES(transform=optax.adam(0.1)))), in_stage(1)),
    "BIPOP": (call(js.BIPOP(js.CMAES())), in_stage(1)),
    "Auto-0": (call(js.Auto()), after(3)),
    **{f"Auto-{stage}": (call(js.Auto(), 5, ripples), in_stage(stage)) for stage in range(1, 5)},
    "Auto-quasi-newton": (call(js.Auto(), 10), after(15)),
    "Auto-separable": (call(js.Auto(), 201), after(3)),
    "Auto-noise": (call(js.Auto(), 2, _STOCHASTIC), after(3)),
    "Auto-discrete": (call(js.Auto(), f=mixed, params=MIXED), in_stage(1)),
    "Auto-constraints": (call(js.Auto(), inequality=above_one), in_stage(1)),
    "constraints": (call(js.BFGS(), inequality=above_one), after(12)),
    "neighbours": (
        call(js.CMAES(), f=mixed, params=MIXED),
        lambda state: state.status == js.Status.CONVERGED,
    ),
    "host": (call(js.CMAES(), 2, js.Objective(jnp.linalg.norm, host=True)), after(3)),
    "multistart": (call(js.CMAES(), verb=js.multistart, starts=3), after(3)),
    "blocks": (
        call(js.CMAES(), verb=js.multistart, starts=5, chunk_size=2, max_steps=6),
        on_call(9),
    ),
}

_NEWER = "BayesianOptimization GridSearch QuasiRandomSearch ICEM MPPI PGPE LMMAES"
SINCE_FORMAT_2 = [name for name in _NEWER.split() if hasattr(js, name)]
CALLS |= {name: (call(getattr(js, name)()), after(10)) for name in SINCE_FORMAT_2}
if hasattr(js, "SQP"):
    _FIT = js.Objective(lambda x: jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]), residuals=True)
    _MODEL = {"x": np.array([1.3, 3.4], np.float32), "offset": js.Fixed(1.0)}
    _LATER = {
        "SQP": (call(js.SQP(), inequality=above_one), after(3)),
        "LevenbergMarquardt": (call(js.LevenbergMarquardt(), 2, _FIT), after(3)),
        "Auto-residuals": (call(js.Auto(), 2, _FIT), after(3)),
        "Auto-sqp": (call(js.Auto(), inequality=above_one), after(5)),
        "held": (
            call(js.CMAES(), f=lambda p: sphere(p["x"] - p["offset"]), params=_MODEL),
            after(3),
        ),
    }
    CALLS |= _LATER
    SINCE_FORMAT_2 += _LATER

SINCE_FORMAT_3 = {}
if hasattr(js, "NSGA2"):
    _TWO = js.Objective(lambda x: (sphere(x), sphere(x - 1)), objectives=2)
    _ROBUST = js.Objective(lambda x: jnp.exp(x) - 2, residuals=True, loss="huber")
    _ANGLES = js.Real(-3, 3, start=2, shape=(2,), periodic=True)
    _LAYER = np.ones((32, 32), np.float32)
    SINCE_FORMAT_3 = {
        "NSGA2": (call(js.NSGA2(), 2, _TWO), after(3)),
        "MOCMAES": (call(js.MOCMAES(), 2, _TWO), after(3)),
        "Auto-front": (call(js.Auto(), 2, _TWO), after(10)),
        "ProximalGradient": (call(None, 2, js.Objective(rastrigin, l1=0.1)), after(3)),
        "tolerance": (call(js.LBFGS(), tolerance=1e-3), after(3)),
        "loss": (call(js.LevenbergMarquardt(), 2, _ROBUST), after(3)),
        "periodic": (call(js.CMAES(), params=_ANGLES), after(3)),
        "rank": (call(js.PGPE(rank=1), f=lambda w: sphere(w[0] @ w), params=_LAYER), after(3)),
    }
    CALLS |= SINCE_FORMAT_3


def sweep(f, optimizer=None):
    def run(trials=18, **options):
        return js.sweep(KEY, f, MIXED, optimizer, trials=trials, parallel=3, **options)

    return run


def with_metrics(p):
    return mixed(p), {"k": p["k"]}


def training(**options):
    f = js.Training(lambda key, p: 9.0, lambda gap, p: (gap / 2, gap + mixed(p)), rounds=9)
    return sweep(f)(**options)


SWEEPS = {
    "sweep": (
        lambda **options: sweep(js.Objective(with_metrics, has_aux=True))(**options),
        after(9),
    ),
    "sweep-CMAES": (sweep(mixed, js.CMAES()), after(9)),
    "sweep-Training": (training, after(9)),
}


def crease(x):
    return jnp.abs(x[0] - 2 * x[1]) + (x[0] - 1) ** 2


# Runs that check a claim of convergence, and how many evaluations before their end they were cut.
CHECKS = {
    "probing": (call(js.BFGS(), f=js.functions.rosenbrock, lower=-5), 2),
    "kink": (call(js.NelderMead(), f=crease), 30),
}


def write_checks(folder):
    for name, (run, spared) in CHECKS.items():
        run(checkpoint=Path(folder) / f"{name}.npz", max_evals=int(run().evals) - spared)


if __name__ == "__main__":
    write_checks(sys.argv[1])
    for name, (run, stop) in CALLS.items():
        result = run(checkpoint=Path(sys.argv[1]) / f"{name}.npz", callback=stop)
        print(name, int(result.steps), js.Status(int(result.status)).name)
