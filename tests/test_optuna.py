"""Against Optuna itself."""

import pickle

import jax
import numpy as np
import optuna
import pytest

import jaxstoch as js
from jaxstoch.optuna import Sampler
from tests.problem.test_conditions import NESTED, nested

optuna.logging.set_verbosity(optuna.logging.ERROR)


def objective(trial):
    shared = (trial.suggest_float("shared", 1e9, 1e9 + 1) - 1e9 - 0.3) ** 2
    if trial.suggest_categorical("model", ["forest", None, "svc"]) == "svc":
        return shared + np.log10(trial.suggest_float("C", 1e-3, 1e3, log=True) / 10) ** 2
    if trial.params["model"] is None:
        return shared + 1 + trial.suggest_float("drop", 0, 0.5, step=0.1)
    layers = range(trial.suggest_int("layers", 1, 3))
    return 2 + sum(1 / trial.suggest_int(f"width{i}", 8, 64, step=8) for i in layers)


@pytest.mark.slow
def test_a_define_by_run_space_in_sqlite_by_two_samplers(tmp_path):
    options = {"storage": f"sqlite:///{tmp_path}/study.db", "study_name": "a"}
    optuna.create_study(sampler=Sampler(0), **options).optimize(objective, n_trials=20)
    study = optuna.load_study(sampler=pickle.loads(pickle.dumps(Sampler(0))), **options)
    study.optimize(objective, n_trials=30)
    assert study.best_value < 1e-3
    assert len({str(trial.params) for trial in study.trials}) == 50


def test_a_seed_repeats_and_maximizing_mirrors():
    def run(seed, sign):
        direction = "minimize" if sign > 0 else "maximize"
        study = optuna.create_study(sampler=Sampler(seed), direction=direction)
        study.optimize(lambda trial: sign * objective(trial), n_trials=14)
        return [trial.params for trial in study.trials]

    assert run(1, 1) == run(1, -1) != run(2, 1)


def test_pruned_failed_and_running_trials_and_a_range_that_changes():
    def f(trial):
        x = trial.suggest_float("x", -5, 5 if trial.number % 2 else 4)
        n = trial.suggest_int("n", 1, 1000, log=True) * trial.suggest_int("one", 1, 1)
        if x > 3:
            raise MemoryError
        for step in range(5):
            trial.report(value := (x - 1) ** 2 + np.log(n / 30) ** 2 + 1 / (step + 1), step)
            if trial.should_prune() or trial.number % 10 == 9:  # Threads make the pruner vary.
                raise optuna.TrialPruned
        return value

    study = optuna.create_study(sampler=Sampler(0), pruner=optuna.pruners.MedianPruner())
    study.optimize(f, n_trials=40, n_jobs=2, catch=MemoryError)
    assert {trial.state.name for trial in study.trials} == {"COMPLETE", "PRUNED", "FAIL"}
    assert study.best_value < 0.25


def test_several_objectives_are_refused():
    study = optuna.create_study(sampler=Sampler(), directions=["minimize"] * 2)
    with pytest.raises(ValueError, match="one objective"):
        study.ask().suggest_float("x", 0, 1)


def test_to_optuna():
    def f(p):
        for done in range(1, 10):
            yield np.nan if p.get("depth", 0) > 15 else -nested(p) - 1 / done, {"done": done}

    f = js.Objective(f, host=True, has_aux=True, rounds=9, maximize=True)
    result = js.sweep(jax.random.key(0), f, NESTED, trials=25)
    study, table = result.trials.to_optuna(), result.trials.to_pandas()
    assert study.best_value == result.value and study.best_trial.user_attrs == {"done": 9}
    gamma = result.plain_params["kernel"]["gamma"]
    assert study.best_params == {"model": "svc", "kernel.name": "rbf", "kernel.gamma": gamma}
    states = np.where(table.value.isna(), "FAIL", np.where(table.rounds < 9, "PRUNED", "COMPLETE"))
    assert [trial.state.name for trial in study.trials] == states.tolist()
    assert [*study.best_trial.intermediate_values] == [*range(1, 10)]
    copy = optuna.create_study(storage="sqlite://", direction="maximize", sampler=Sampler(0))
    copy.add_trials(study.trials)
    assert copy.ask().suggest_categorical("model", ["forest", "svc"]) in ("forest", "svc")


def test_a_sampler_serves_a_new_study_of_the_same_name():
    sampler = Sampler(0)
    for center in (0.1, 0.8):
        study = optuna.create_study(study_name="same", sampler=sampler)
        study.optimize(
            lambda t, c=center: sum((t.suggest_float(n, 0, 1) - c) ** 2 for n in "xy"), n_trials=25
        )
        assert study.best_value < 1e-3
