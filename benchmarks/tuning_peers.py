"""Optuna's samplers and its pruner. Their scores are kept in `.tuning_cache/`."""

import contextlib
import functools
import importlib
import json
import warnings
from pathlib import Path

import numpy as np
import optuna

import jaxstoch as js
from benchmarks.tuning_problems import problem
from benchmarks.tuning_trainings import curve, training

CACHE = Path(".tuning_cache") / f"optuna-{optuna.__version__}"
SAMPLERS = {
    "random": lambda seed, parallel: optuna.samplers.RandomSampler(seed),
    # Optuna advises the constant liar for trials that run side by side.
    "TPE": lambda seed, parallel: optuna.samplers.TPESampler(
        seed=seed, **({"constant_liar": True} if parallel > 1 else {})
    ),
    "grouped TPE": lambda seed, parallel: optuna.samplers.TPESampler(
        seed=seed, multivariate=True, group=True
    ),
    "jaxstoch": lambda seed, parallel: importlib.import_module("jaxstoch.optuna").Sampler(seed),
    "NSGA-II": lambda seed, parallel: optuna.samplers.NSGAIISampler(seed=seed),
    "GP": lambda seed, parallel: optuna.samplers.GPSampler(seed=seed),
}
optuna.logging.set_verbosity(optuna.logging.ERROR)
warnings.filterwarnings("ignore", module="optuna")
warnings.filterwarnings("ignore", category=optuna.exceptions.ExperimentalWarning)


def _suggest(trial, name, leaf):
    if isinstance(leaf, js.Choice):
        return trial.suggest_categorical(name, leaf.options)
    suggest = trial.suggest_int if isinstance(leaf, js.Integer) else trial.suggest_float
    return suggest(name, leaf.low, leaf.high, log=leaf.log)


def suggested(trial, space):
    """The active parameters, as a define-by-run objective asks for them."""
    params = {}
    for name, leaf in space.items():
        with contextlib.suppress(KeyError):  # It depends on one that is inactive.
            if leaf.when is None or leaf.when(params):
                params[name] = _suggest(trial, name, leaf)
    return params


def study(sampler, task, seed, trials=100, parallel=1):
    """The points that a sampler tries, and the values that it sees."""
    search = optuna.create_study(sampler=SAMPLERS[sampler](seed, parallel))
    f, points, values = task.observed(seed), [], []
    for _ in range(trials // parallel):
        batch = []
        for _ in range(parallel):
            batch.append(search.ask())
            points.append(suggested(batch[-1], task.space))
        for trial, params in zip(batch, points[-parallel:], strict=True):
            # Optuna learns from inf, and would drop a NaN.
            values.append(float(np.nan_to_num(f(params), nan=np.inf, posinf=np.inf)))
            search.tell(trial, values[-1])
    return points, values


def cached(compute):
    @functools.wraps(compute)
    def read(*arguments):
        file = CACHE.joinpath(compute.__name__, *map(str, arguments[:-1]), f"{arguments[-1]}.json")
        if "jaxstoch" in arguments:
            return compute(*arguments)
        if not file.exists():
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(json.dumps(compute(*arguments)))
        return json.loads(file.read_text())

    return read


@cached
def scores(sampler, parallel, name, seed):
    """The scores of the best of 30 trials and of 100."""
    task = problem(name, seed)
    points, values = study(sampler, task, seed, parallel=parallel)
    return [task.score(task.loss(points[np.argmin(values[:n])])) for n in (30, 100)]


@cached
def hyperband(name, seed):
    """The rounds and the value of each trial of TPE with pruning; inf if it was pruned."""
    f, space = training(name)
    pruner = optuna.pruners.HyperbandPruner(min_resource=f.rungs[0], max_resource=f.rounds)
    search = optuna.create_study(
        sampler=SAMPLERS["TPE"](seed, 1), pruner=pruner, study_name=f"{seed}"
    )
    found = []
    while sum(rounds for rounds, _ in found) < 100 * f.rounds:
        trial = search.ask()
        values = np.nan_to_num(curve(name)(suggested(trial, space)), nan=np.inf, posinf=np.inf)
        for rounds, value in enumerate(values.tolist(), 1):
            trial.report(value, rounds)
            if rounds < f.rounds and trial.should_prune():
                search.tell(trial, state=optuna.trial.TrialState.PRUNED)
                found.append((rounds, np.inf))
                break
        else:
            search.tell(trial, value)
            found.append((rounds, value))
    return found
