"""`sweep` beside Optuna: `python -m benchmarks.tuning [timing tables functions halving] [--gp]`.

Optuna's GP sampler takes a quarter of an hour on the tables, and runs there only with `--gp`.
"""

import functools
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

import jaxstoch as js
from benchmarks import tuning_peers as peers
from benchmarks.timing import row, seconds, table
from benchmarks.tuning_problems import DIGITS, FUNCTIONS, problem, table_names, training

SEEDS = range(10)
HALVING = {"trials": 126, "parallel": 9}


def sweep(task, seed, **options):
    f = task.observed(seed)
    noisy = js.Objective(lambda params, key: f(params), host=True, stochastic=True)
    objective = noisy if task.noise else js.Objective(f, host=True)
    return js.sweep(jax.random.key(seed), objective, task.space, **options)


def table_scores(name, seed, parallel):
    """After 30 trials and after 100. No choice of a trial depends on how many will follow."""
    task = problem(name, seed)
    trials = sweep(task, seed, parallel=parallel).trials
    params, values = jax.device_get((trials.params, trials.value))
    bests = (jax.tree.map(lambda a, n=n: a[np.argmin(values[:n])], params) for n in (30, 100))
    return [task.score(task.loss(best)) for best in bests]


def tables():
    columns = (f"{n} trials: {part}" for n in (30, 100) for part in ("all", "tuned", "held out"))
    table("The geometric mean of the rank of the best entry found.", "search", *columns)
    searches = {
        "`sweep`": functools.partial(table_scores, parallel=1),
        "Optuna's TPE": functools.partial(peers.scores, "TPE"),
        "`sweep`, 10 at a time": functools.partial(table_scores, parallel=10),
        "Optuna's TPE, 10 at a time": functools.partial(peers.scores, "TPE", parallel=10),
    }
    if "--gp" in sys.argv:
        searches["Optuna's GP"] = functools.partial(peers.scores, "GP")
    for label, scores in searches.items():
        logs = np.log([[scores(name, seed) for seed in SEEDS] for name in table_names()])
        parts = logs, logs[::2], logs[1::2]
        row(label, *(f"{np.exp(part[..., n].mean()):.3g}" for n in (0, 1) for part in parts))


def spread(values):
    low, middle, high = np.quantile(values, [0.25, 0.5, 0.75])
    return f"{middle:.3g} ({low:.3g}–{high:.3g})"


def functions():
    title = "The loss after 100 trials: median and quartiles."
    table(title, "problem, parameters", "`sweep`", "Optuna's TPE", "Optuna's GP")
    for name in ["digits", *FUNCTIONS]:
        task = problem(name, 0)
        ours = [
            float(
                task.loss(jax.tree.map(np.ndarray.item, jax.device_get(sweep(task, seed).params)))
            )
            for seed in SEEDS
        ]
        theirs = ([peers.scores(s, name, seed)[1] for seed in SEEDS] for s in ("TPE", "GP"))
        row(name, spread(ours), *map(spread, theirs))


def halve(name, seed):
    return js.sweep(jax.random.key(seed), training(name), problem(name, 0).space, **HALVING)


def halving():
    title = "Successive halving beside 100 whole trainings."
    table(title, "problem", "`Training`", "its share of the steps", "Optuna's TPE")
    for name in DIGITS:
        results = [halve(name, seed) for seed in SEEDS]
        share = results[0].trials.rounds.sum() / (100 * training(name).rounds)
        theirs = [peers.scores("TPE", name, seed)[1] for seed in SEEDS]
        row(name, spread([r.value for r in results]), f"{share:.1%}", spread(theirs))


def busy_share(workers=8, trials=64):
    """Of the workers' time, from the first trial's start to the last's, with nothing compiled."""
    spans, task = [], FUNCTIONS["Hartmann, 6"]
    lengths = np.random.default_rng(0).uniform(1, 10, trials).tolist()

    def f(params):
        began = time.perf_counter()
        time.sleep(lengths.pop())
        spans.append((began, time.perf_counter()))
        return task.loss(params)

    jax.clear_caches()
    called = time.perf_counter()
    with ThreadPoolExecutor(workers) as pool:
        objective = js.Objective(f, host=True, executor=pool)
        js.sweep(jax.random.key(0), objective, task.space, trials=trials, parallel=workers)
    starts, ends = np.transpose(spans)
    work = np.sum(np.minimum(ends, starts.max()) - starts) / workers
    return work / (starts.max() - starts.min()), work / (starts.max() - called)


def timing():
    """The figures that need a quiet machine. A median is of three keys."""

    def median(call):
        return np.median([seconds(functools.partial(call, seed)) for seed in range(3)])

    table("Wall time.", "what", "`sweep`", "Optuna")
    for name in ("Hartmann, 6", table_names()[8]):
        task = problem(name, 0)
        jax.clear_caches()
        first = seconds(functools.partial(sweep, task, 0))
        ours = median(functools.partial(sweep, task))
        peers.study("GP", task, 0, trials=12)  # Imports PyTorch.
        theirs = seconds(functools.partial(peers.study, "GP", task, 0))
        row(f"choosing 100 trials: {name}", f"{ours:.2f} s", f"GP: {theirs:.1f} s")
        row("compilation in the first call", f"{first - ours:.1f} s", "")
    ends = []
    sweep(task, 0, trials=2000, callback=lambda state: ends.append(time.perf_counter()))
    early, late = (1e3 * np.median(np.diff(ends[first : first + 200])) for first in (200, 1800))
    row("a trial, after 200 and after 1,800", f"{early:.1f} ms, {late:.1f} ms", "")
    task = problem("digits", 0)
    first = seconds(functools.partial(halve, "digits", 0))
    peers.study("TPE", task, 0, trials=2)  # Compiles the loss.
    ours, theirs = (
        median(functools.partial(halve, "digits")),
        median(functools.partial(peers.study, "TPE", task)),
    )
    row("the digits by halving", f"{ours:.2f} s; first call {first:.1f} s", f"TPE: {theirs:.2f} s")
    since_first, since_call = busy_share()
    row("8 workers are busy", f"{since_first:.1%}; {since_call:.1%} from the call on", "")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (timing, tables, functions, halving)}
    for name in [word for word in sys.argv[1:] if word != "--gp"] or parts:
        parts[name]()
