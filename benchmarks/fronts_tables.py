"""Sweeps of two objectives on tables of trained networks, beside Optuna's samplers."""

import jax
import moocore
import numpy as np
import optuna

import jaxstoch as js
from benchmarks import tuning_peers as peers
from benchmarks.timing import row, table
from benchmarks.tuning_problems import entries, table_names
from benchmarks.tuning_problems import table as posed

TRIALS, FLOOR = 100, 1e-4


def ours(name, seed):
    task, seen = posed(name, seed, with_cost=True), []
    f = js.Objective(task.loss, host=True, objectives=2)
    js.sweep(jax.random.key(seed), f, task.space, trials=TRIALS, on_trial=seen.append)
    return [trial.value for trial in seen]


@peers.cached
def theirs(sampler, name, seed):
    task = posed(name, seed, with_cost=True)
    study = optuna.create_study(
        sampler=peers.SAMPLERS[sampler](seed, 1), directions=["minimize"] * 2
    )
    study.optimize(lambda trial: task.loss(peers.suggested(trial, task.space)).tolist(), TRIALS)
    return [trial.values for trial in study.trials]


def missing(name, values, log_cost=False):
    """The share of the true front's hypervolume that `values` lack, and at least `FLOOR`.

    Each objective runs from 0 to 1 along the true front, and the reference point is 1.1.
    """
    front, values = true_front(name).copy(), np.array(values)
    if log_cost:
        front[:, 1], values[:, 1] = np.log(front[:, 1]), np.log(values[:, 1])
    found, whole = (
        moocore.hypervolume((each - front.min(axis=0)) / np.ptp(front, axis=0), ref=1.1)
        for each in (values, front)
    )
    return max(1 - found / whole, FLOOR)


def true_front(name):
    return moocore.filter_dominated(entries(name, True)[1].reshape(-1, 2))


def tables(keys=10):
    title = "The hypervolume that is missing after 100 trials, as a geometric mean."
    table(title, "search", "all", "tuned", "held out", "all, with the cost in logarithms")
    searches = {"`sweep`": ours}
    for sampler in ("TPE", "GP", "NSGA-II"):
        searches[f"Optuna's {sampler}"] = lambda *given, own=sampler: theirs(own, *given)
    for label, search in searches.items():
        runs = [[(name, search(name, seed)) for seed in range(keys)] for name in table_names()]
        plain, logs = (
            np.log([[missing(*run, log) for run in own] for own in runs]) for log in (False, True)
        )
        row(
            label,
            *(f"{np.exp(part.mean()):.2%}" for part in (plain, plain[::2], plain[1::2], logs)),
        )
