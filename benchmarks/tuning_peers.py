"""Optuna's samplers at their defaults. Their scores are kept in `.tuning_cache/`."""

import json
import warnings
from pathlib import Path

import numpy as np
import optuna

import jaxstoch as js
from benchmarks.tuning_problems import problem

CACHE = Path(".tuning_cache") / f"optuna-{optuna.__version__}"
SAMPLERS = {
    "random": lambda seed, parallel: optuna.samplers.RandomSampler(seed),
    # Optuna advises the constant liar for trials that run side by side.
    "TPE": lambda seed, parallel: optuna.samplers.TPESampler(
        seed=seed, **({"constant_liar": True} if parallel > 1 else {})
    ),
    "GP": lambda seed, parallel: optuna.samplers.GPSampler(seed=seed),
}
optuna.logging.set_verbosity(optuna.logging.ERROR)
warnings.filterwarnings("ignore", module="optuna")


def _suggest(trial, name, leaf):
    if isinstance(leaf, js.Choice):
        return trial.suggest_categorical(name, leaf.options)
    suggest = trial.suggest_int if isinstance(leaf, js.Integer) else trial.suggest_float
    return suggest(name, leaf.low, leaf.high, log=leaf.log)


def study(sampler, task, seed, trials=100, parallel=1):
    """The points that a sampler tries, and the values that it sees."""
    search = optuna.create_study(sampler=SAMPLERS[sampler](seed, parallel))
    f, points, values = task.observed(seed), [], []
    for _ in range(trials // parallel):
        batch = []
        for _ in range(parallel):
            batch.append(search.ask())
            points.append({name: _suggest(batch[-1], name, v) for name, v in task.space.items()})
        for trial, params in zip(batch, points[-parallel:], strict=True):
            # Optuna learns from inf, and would drop a NaN.
            values.append(float(np.nan_to_num(f(params), nan=np.inf, posinf=np.inf)))
            search.tell(trial, values[-1])
    return points, values


def scores(sampler, name, seed, parallel=1):
    """The scores of the best of 30 trials and of 100."""
    file = CACHE / f"{sampler}-{parallel}" / name / f"{seed}.json"
    if not file.exists():
        task = problem(name, seed)
        points, values = study(sampler, task, seed, parallel=parallel)
        found = [task.score(task.loss(points[np.argmin(values[:n])])) for n in (30, 100)]
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(found))
    return json.loads(file.read_text())
