"""`sweep` beside Optuna: `python -m benchmarks.tuning [part ...]`.

The parts are timing, tables, functions, conditional and stopping.
"""

import functools
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

import jaxstoch as js
from benchmarks import tuning_peers as peers
from benchmarks.timing import row, table
from benchmarks.tuning_conditional import CONDITIONAL
from benchmarks.tuning_problems import FUNCTIONS, problem, table_names
from benchmarks.tuning_trainings import TRAININGS, curve, training

SEEDS, MORE_SEEDS = range(10), range(20)


def scores(parallel, name, seed):
    """After 30 trials and after 100. No choice of a trial depends on how many will follow."""
    task, seen = problem(name, seed), []
    f = task.observed(seed)
    noisy = js.Objective(lambda params, key: f(params), host=True, stochastic=True)
    objective = noisy if task.noise else js.Objective(f, host=True)
    options = {"parallel": parallel, "on_trial": seen.append}
    result = js.sweep(jax.random.key(seed), objective, task.space, **options)
    early = seen[np.nanargmin([trial.value for trial in seen[:30]])].params
    return [task.score(task.loss(params)) for params in (early, result.plain_params)]


def tables():
    columns = (f"{n} trials: {part}" for n in (30, 100) for part in ("all", "tuned", "held out"))
    table("The geometric mean of the rank of the best entry found.", "search", *columns)
    searches = {
        "`sweep`": functools.partial(scores, 1),
        "`Sampler`, in Optuna": functools.partial(peers.scores, "jaxstoch", 1),
        "Optuna's TPE": functools.partial(peers.scores, "TPE", 1),
        "`sweep`, 10 at a time": functools.partial(scores, 10),
        "Optuna's TPE, 10 at a time": functools.partial(peers.scores, "TPE", 10),
    }
    for label, search in searches.items():
        logs = np.log([[search(name, seed) for seed in SEEDS] for name in table_names()])
        parts = logs, logs[::2], logs[1::2]
        row(label, *(f"{np.exp(part[..., n].mean()):.3g}" for n in (0, 1) for part in parts))


def functions():
    title = "The median loss after 100 trials."
    table(title, "problem, parameters", "`sweep`", "Optuna's TPE", "Optuna's GP")
    searches = scores, *(functools.partial(peers.scores, sampler) for sampler in ("TPE", "GP"))
    for name in FUNCTIONS:
        row(name, *(f"{np.median([s(1, name, k)[1] for k in SEEDS]):.3g}" for s in searches))


def conditional():
    samplers = {"`Sampler`": "jaxstoch", "grouped TPE": "grouped TPE", "Optuna's GP": "GP"}
    table("The median loss after 30 / 100 trials.", "problem", "`sweep`", *samplers)
    searches = scores, *(functools.partial(peers.scores, each) for each in samplers.values())
    for name in CONDITIONAL:
        medians = (np.median([s(1, name, k) for k in MORE_SEEDS], axis=0) for s in searches)
        row(name, *(f"{early:.5g} / {late:.5g}" for early, late in medians))


def stopped(name, seed, host, share=1.0):
    """The rounds and the value of each trial, up to a share of 100 whole ones; inf if stopped."""
    (f, space), found = training(name), []
    whole = f.rounds

    def note(trial):
        complete = len(trial.curve) == whole and not np.isnan(trial.value)
        found.append((len(trial.curve), trial.value if complete else np.inf))

    def rounds(p):
        yield from np.asarray(curve(name)(p))

    js.sweep(
        jax.random.key(seed),
        js.Objective(rounds, host=True, rounds=whole) if host else f,
        space,
        trials=10**4,
        parallel=1 if host else 9,
        on_trial=note,
        callback=lambda state: sum(spent for spent, _ in found) >= share * 100 * whole,
    )
    # The trials of a bracket end together.
    size = 1 if host else 9
    groups = np.reshape(found, (-1, size, 2))
    return list(zip(groups[..., 0].sum(axis=1), groups[..., 1].min(axis=1), strict=True))


def median_curve(runs, total):
    """The median of the best value, after each number of rounds up to `total`."""
    bests = []
    for run in runs:
        spent, values = np.transpose([(0, np.inf), *run])
        ended = np.searchsorted(np.cumsum(spent), np.arange(total + 1), "right") - 1
        bests.append(np.minimum.accumulate(values)[ended])
    return np.median(bests, axis=0)


def stopping():
    """Each search gets the rounds of 100 whole trainings."""
    title = "The median loss at a third of the rounds, and the share at which it reaches TPE's."
    searches = {
        "a generator": functools.partial(stopped, host=True),
        "`Training`, 9 at a time": functools.partial(stopped, host=False),
        "TPE with Hyperband": peers.hyperband,
    }
    table(title, "training", "100 whole trials: TPE", "`sweep`", *searches)
    for name in TRAININGS:
        goal = np.median([peers.scores("TPE", 1, name, seed)[1] for seed in MORE_SEEDS])
        cells = [f"{goal:.4g}", f"{np.median([scores(1, name, k)[1] for k in MORE_SEEDS]):.4g}"]
        for search in searches.values():
            total = 100 * training(name)[0].rounds
            bests = median_curve([search(name, seed) for seed in MORE_SEEDS], total)
            share = f"{np.argmax(bests <= goal) / total:.0%}" if bests[-1] <= goal else "never"
            cells.append(f"{bests[total // 3]:.4g}; {share}")
        row(name, *cells)


def busy_share(workers=8, trials=64):
    """Of the workers' time, from the first trial's start to the last's."""
    spans, task = [], FUNCTIONS["Hartmann, 6"]
    lengths = np.random.default_rng(0).uniform(1, 10, trials).tolist()

    def f(params):
        began = time.perf_counter()
        time.sleep(lengths.pop())
        spans.append((began, time.perf_counter()))
        return task.loss(params)

    called = time.perf_counter()
    with ThreadPoolExecutor(workers) as pool:
        objective = js.Objective(f, host=True, executor=pool)
        js.sweep(jax.random.key(0), objective, task.space, trials=trials, parallel=workers)
    starts, ends = np.transpose(spans)
    work = np.sum(np.minimum(ends, starts.max()) - starts) / workers
    return work / (starts.max() - starts.min()), work / (starts.max() - called)


def timing():
    """The figures that need a quiet machine. Each is the median of three fresh processes."""

    def fresh(job):
        command = [sys.executable, "-m", "benchmarks.tuning_first", job]
        return np.median(
            [[*map(float, subprocess.check_output(command).split())] for _ in "123"], 0
        )

    table("Seconds from the call.", "what", "`sweep`", "Optuna")
    ours, theirs = fresh("instant"), fresh("instant_gp")
    row("the first trial of a host objective begins", f"{ours[0]:.2f}", f"GP: {theirs[0]:.2f}")
    row("100 instant trials have ended", f"{ours[1]:.2f}", f"GP: {theirs[1]:.2f}")
    theirs = f"TPE: {fresh('network_tpe')[0]:.2f}"
    row("27 trainings on the digits, 9 at a time", f"{fresh('network')[0]:.2f}", theirs)
    since_first, since_call = busy_share()
    row("8 workers are busy", f"{since_first:.1%}; {since_call:.1%} from the call on", "")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (timing, tables, functions, conditional, stopping)}
    for name in sys.argv[1:] or parts:
        parts[name]()
