"""The store of a study: `python -m benchmarks.tuning_store [kills [JOBS TRIALS] | growth]`."""

import collections
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import jaxstoch as js

SPACE = {f"x{i}": js.Real(0, 1) for i in range(5)}


def job(path, trials):
    """Prints the number of each trial once it is stored."""

    def f(p):
        time.sleep(0.02)
        return sum(p.values())

    def log(trial):
        # In one write, which no other job's can split.
        os.write(sys.stdout.fileno(), b"%d\n" % trial.number)

    options = {"trials": int(trials), "checkpoint": path, "on_trial": log}
    js.sweep(jax.random.key(0), js.Objective(f, host=True), SPACE, **options)


def kills(jobs=8, trials=2000):
    """Every twentieth of the way one job is killed, wherever it is, and another takes its place."""
    jobs, trials, rng = int(jobs), int(trials), random.Random(0)
    with tempfile.TemporaryDirectory() as folder, open(Path(folder, "log"), "a+") as log:
        path = Path(folder, "study")
        command = [sys.executable, "-m", "benchmarks.tuning_store", "job", path, str(trials)]
        running, killed = [subprocess.Popen(command, stdout=log) for _ in range(jobs)], 0
        while any(each.poll() is None for each in running):
            time.sleep(rng.uniform(0, 0.2))
            if (killed + 1) * max(trials / 20, 50) < len(Path(log.name).read_text().split()):
                victim = running.pop(rng.randrange(jobs))
                victim.kill()
                victim.wait()
                running.append(subprocess.Popen(command, stdout=log))
                killed += 1
        assert not any(each.returncode for each in running)
        table, told = js.read_trials(path).to_pandas(), Path(log.name).read_text().split()
        events = [e for line in path.read_text().splitlines()[1:] for e in json.loads(line[9:])]
        counts = collections.Counter(event["is"] for event in events)
    np.testing.assert_allclose(table.value, table[list(SPACE)].sum(axis=1), atol=1e-5)
    assert set(map(int, told)) <= set(table.index)
    twice = counts["end"] - len(table) + len(told) - len(set(told))
    print(
        f"{jobs} jobs, {killed} kills: {len(table)} of {trials} trials, {twice} twice, "
        f"{counts['retake']} taken up again"
    )


def growth():
    """The median milliseconds of 100 trials around the 100th, and of 100 up to the 10,000th."""
    with tempfile.TemporaryDirectory() as folder:
        for optimizer in (js.QuasiRandomSearch(), js.BayesianOptimization()):
            path, times = Path(folder, optimizer.name), []
            study = js.Study(jax.random.key(0), SPACE, optimizer, path=path)
            for _ in range(10_000):
                began, trial = time.perf_counter(), study.ask()
                asked = time.perf_counter()
                study.tell(trial, sum(trial.params.values()), {"first": trial.params["x0"]})
                times.append((asked - began, time.perf_counter() - asked))
            early, late = (1e3 * np.median(part, axis=0) for part in (times[50:150], times[-100:]))
            began = time.perf_counter()
            js.read_trials(path)
            print(
                f"{optimizer.name}: ask {early[0]:.2f} and {late[0]:.2f}; tell {early[1]:.2f} and "
                f"{late[1]:.2f}; reading all takes {time.perf_counter() - began:.1f} s"
            )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (job, kills, growth)}
    for name, *arguments in [sys.argv[1:]] if sys.argv[1:] else [["kills"], ["growth"]]:
        parts[name](*arguments)
