"""The default for several objectives on COCO's bbob-biobj (Brockhoff et al. 2022).

COCO's observer measures the hypervolume of all points evaluated, against the best one known.
"""

import contextlib
import tempfile
from pathlib import Path

import cocoex
import jax
import numpy as np

import jaxstoch as js
from benchmarks.timing import row, table

N, BUDGETS = 10, (100, 1000, 10_000)
TARGETS = np.concatenate([-np.logspace(-4, -5, 6), [0], np.logspace(-5, 0, 51)])


def shares(optimizer, instance, budget, functions="1-55"):
    """For each function, the share of the targets reached at each of `BUDGETS` up to `budget`."""
    cocoex.log_level("error")
    chosen = f"dimensions: {N} function_indices: {functions}"
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        observer = cocoex.Observer("bbob-biobj", "log_nondominated: none")
        for problem in cocoex.Suite("bbob-biobj", f"instances: {instance}", chosen):
            f = js.Objective(
                _each, (problem.observe_with(observer),), host=True, batched=True, objectives=2
            )
            key = jax.random.key(1000 * instance + problem.id_function)
            js.minimize(key, f, np.zeros(N), optimizer, lower=-5, upper=5, max_evals=budget * N)
            problem.free()
        files = sorted(Path().rglob("*_hyp.dat"), key=lambda file: file.name)
        return np.array([_read(file, budget) for file in files])


def _each(points, problem):
    return np.array([problem(x) for x in points])


def _read(file, budget):
    evals, gaps = np.loadtxt(file, comments="%", usecols=(0, 1), ndmin=2).T
    return [np.mean(gaps[evals <= N * each].min() <= TARGETS) for each in BUDGETS if each <= budget]


def coco(instances=(2,)):
    """The default was tuned on the first instance of every second function."""
    table("The share of COCO's targets.", "optimizer", *(f"{each}n" for each in BUDGETS))
    found = np.array([shares(None, instance, BUDGETS[-1]) for instance in instances])
    for label, part in (("default", found), ("on the functions held out", found[:, 1::2])):
        row(label, *(f"{share:.3f}" for share in part.mean(axis=(0, 1))))
