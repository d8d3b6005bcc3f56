"""Several objectives, beside pymoo and Optuna, and on COCO.

python -m benchmarks.fronts [quality] [speed] [coco] [tables]
"""

import subprocess
import sys
import time

import jax
import moocore
import numpy as np
import pymoo.optimize
import pymoo.problems
from pymoo.algorithms.moo.nsga2 import NSGA2

import jaxstoch as js
from benchmarks.fronts_problems import PROBLEMS
from benchmarks.timing import alternate, device, row, table

KEYS, EVALS = 11, 25_000
SPEEDS = {"one run": (1, 100, 250), "256 runs": (256, 100, 250), "one large run": (1, 4096, 25)}
"""The runs, the population and the generations, on ZDT1."""


def theirs(name, seed, population=100, evals=EVALS):
    """The front of pymoo's last population."""
    size = {"n_var": PROBLEMS[name].n} if name not in ("tnk", "osy") else {}
    problem, method = pymoo.problems.get_problem(name, **size), NSGA2(population)
    return pymoo.optimize.minimize(problem, method, ("n_eval", evals), seed=seed).F


def quality():
    title = f"The median hypervolume after {EVALS:,} evaluations, as a multiple of pymoo's."
    table(title, "problem", "pymoo", "`NSGA2`", "its last population", "`MOCMAES`", "default")
    for name, problem in PROBLEMS.items():
        found = []
        for seed in range(KEYS):
            key, optimizers = jax.random.key(seed), (js.NSGA2(), js.MOCMAES(), None)
            results = [problem.solve(key, each, max_evals=EVALS) for each in optimizers]
            members = jax.tree.map(np.asarray, results[0].state.method.members)
            first, *rest = (result.front.value for result in results)
            fronts = theirs(name, seed), first, members.values[members.missed == 0], *rest
            found.append([moocore.hypervolume(each, ref=problem.reference) for each in fronts])
        peer, *own = np.median(found, axis=0)
        row(name.upper(), f"{peer:.4g}", *(f"{each / peer:.3f}" for each in own))


def ours(runs, population, generations):
    many = {"verb": js.multistart, "starts": runs} if runs > 1 else {}
    options = {"max_evals": population * generations, "progress": False}
    optimizer = js.NSGA2(population=population)
    return PROBLEMS["zdt1"].solve(jax.random.key(0), optimizer, **many, **options).front.value


def speed():
    title = "Seconds on ZDT1. The first answer is from a fresh process, after the imports."
    table(title, "case", "first answer", "compiled", "pymoo", "ratio once compiled")
    for label, (runs, population, generations) in SPEEDS.items():
        command = [sys.executable, "-m", "benchmarks.fronts", "first", label]
        first = float(subprocess.check_output(command))
        calls = (
            lambda case=SPEEDS[label]: ours(*case),
            lambda size=population, steps=generations: theirs("zdt1", 0, size, size * steps),
        )
        own, peer = alternate(calls, rounds=3 if population * runs == 100 else 1)
        peer *= runs  # It runs them one after another.
        row(label, f"{first:.3g}", f"{own:.3g}", f"{peer:.3g}", f"{peer / own:.0f}×")


def main(parts):
    if parts[:1] == ["first"]:
        began = time.perf_counter()
        jax.block_until_ready(ours(*SPEEDS[parts[1]]))
        return print(time.perf_counter() - began)
    from benchmarks.fronts_coco import coco
    from benchmarks.fronts_tables import tables

    print(device())
    for part in (quality, speed, coco, tables):
        if part.__name__ in parts or not parts:
            part()


if __name__ == "__main__":
    main(sys.argv[1:])
