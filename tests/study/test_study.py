import pickle
from concurrent.futures import ThreadPoolExecutor

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js
from tests.study.problems import KEY, SOBOL, SPACE, Logged, distinct, loss, run

BEST = {"rate": 1e-2, "depth": 2, "size": 4}


@pytest.mark.parametrize("optimizer", [None, js.CMAES()], ids=["default", "CMAES"])
def test_it_makes_the_trials_of_a_sweep(optimizer):
    study = run(js.Study(KEY, SPACE, optimizer), 25)
    swept = js.sweep(
        KEY, js.Objective(lambda p: loss(p, np), host=True), SPACE, optimizer, trials=25
    )
    assert study.trials.to_pandas().equals(swept.trials.to_pandas())
    result = study.result()
    assert (result.value, result.plain_params, result.evals) == (
        swept.value,
        swept.plain_params,
        25,
    )
    assert "25 trials" in repr(study) and "25 trials" in repr(result)


def test_the_default_compiles_no_model(compilations):
    study = run(js.Study(KEY, {"x": js.Real(0, 1)}), 1, lambda p: p["x"])
    compilations.clear()
    assert run(study, 20, lambda p: p["x"]).result().value < 1e-3
    assert len(compilations) <= 1, "the comparison above"


def test_trials_may_end_in_any_order_or_never():
    study = js.Study(KEY, SPACE)
    assert len(study.trials) == 0 and study.result().status == js.Status.NO_FINITE_VALUE
    trials = study.ask(5)
    assert [trial.number for trial in trials] == [*range(5)] and type(
        trials[0].params["depth"]
    ) is int
    assert len({float(jax.random.normal(trial.key)) for trial in trials}) == 5
    study.tell(pickle.loads(pickle.dumps(trials[3])), jnp.float32(2), aux={"size": 7})
    study.tell(1, np.nan)
    study.add(BEST, np.array([1.0]), aux={"size": 9})
    table = study.trials.to_pandas()
    assert table.index.tolist() == [1, 3, 5] and table.rate[3] == trials[3].params["rate"]
    assert study.result().aux == {"size": 9} and study.trials.seconds[1] > 0


def test_threads_share_one():
    study = js.Study(KEY, SPACE)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: run(study, 6), range(4)))
    assert distinct(study.trials) == 24


@pytest.mark.parametrize("optimizer", [None, pytest.param(js.CMAES(), marks=pytest.mark.slow)])
def test_an_inequality_that_the_trials_measure(optimizer):
    study = js.Study(KEY, js.Real(-5, 5, shape=2), optimizer, maximize=True)
    study.tell(study.ask(), np.nan)
    for _ in range(40 if optimizer is None else 600):
        x = (trial := study.ask()).params
        study.tell(trial, x.sum(), inequality=[x[0] - 1, x[1] - 2])
    result = study.result()
    assert result.value == pytest.approx(3, abs=0.1) and result.violation <= 1e-4
    with pytest.raises(ValueError, match="inequality must have 2 values"):
        study.tell(study.ask(), 9.0)


def test_a_finite_space_runs_out():
    study = js.Study(KEY, js.Integer(1, 3))
    trials = study.ask(5)
    assert sorted(trial.params for trial in trials) == [1, 2, 3] and study.ask(1) == []
    with pytest.raises(ValueError, match="no new point"):
        study.ask()
    for trial in trials:
        study.tell(trial, trial.params)
    assert study.result().status == js.Status.CONVERGED
    noisy = js.Study(KEY, js.Integer(1, 3), stochastic=True, first=[2, 2])
    assert [trial.params for trial in noisy.ask(5)][:2] == [2, 2]


def test_bad_calls_change_nothing(tmp_path):
    study = run(js.Study(KEY, SPACE, path=tmp_path / "s"), 1)
    trial, stored = study.ask(), (tmp_path / "s").read_bytes()
    faults = {
        "already told": lambda: study.tell(0, 1.0),
        "trial 2 is unknown": lambda: study.tell(2, 1.0),
        "trial -1 is unknown": lambda: study.tell(-1, 1.0),
        "from another study": lambda: study.tell(js.Study(KEY, SPACE).ask(2)[1], 1.0),
        "trial must be what ask gave": lambda: study.tell(trial.params, 1.0),
        "value must be one real number": lambda: study.tell(trial, np.ones(2)),
        "got None": lambda: study.tell(trial, None),
        "Give Study its rounds": lambda: study.report(trial, 1.0),
        "widen the space": lambda: study.add(BEST | {"depth": 9}, 1.0),
        "count must be": lambda: study.ask(1.5),
        "has no range": lambda: js.Study(KEY, SPACE | {"epochs": 3}, path=tmp_path / "new"),
        "needs the host": jax.jit(lambda: js.Study(KEY, SPACE)),
    }
    for words, call in faults.items():
        with pytest.raises((TypeError, ValueError), match=words):
            call()
    assert (tmp_path / "s").read_bytes() == stored and not (tmp_path / "new").exists()
    study.tell(trial, 1.0)
    assert len(study.trials) == 2


def test_the_forms_of_known(tmp_path):
    f = Logged().objective()
    earlier = js.sweep(KEY, f, SPACE, SOBOL, trials=6, checkpoint=tmp_path / "s")
    table, pair = earlier.trials.to_pandas(), ([BEST | {"depth": 6}], [50.0])
    for known in (tmp_path / "s", table, [table[:2], pair, earlier.trials[2:]], [pair, table]):
        later = js.sweep(KEY, f, SPACE, SOBOL, trials=1, known=known)
        assert (later.value, later.aux["note"]) == (earlier.value, earlier.aux["note"])
        assert later.trials.params["rate"][0] not in earlier.trials.params["rate"]


def test_a_missing_parameter_has_its_start():
    wider = SPACE | {"drop": js.Real(0, 1, start=0.25)}
    earlier = run(js.Study(KEY, SPACE), 3).trials
    for known in (earlier, earlier.to_pandas(), (earlier.params, earlier.value)):
        study = js.Study(KEY, wider, known=known, first=[{"depth": 5}])
        assert study.result().plain_params["drop"] == 0.25
        chex.assert_trees_all_close(
            study.ask().params, BEST | {"depth": 5, "size": 8, "drop": 0.25}
        )
    with pytest.raises(ValueError, match="has the parameter size, which space lacks"):
        js.Study(KEY, {"rate": SPACE["rate"], "depth": SPACE["depth"]}, known=earlier)


def test_on_trial_gets_each_as_it_ends():
    seen, f = [], Logged(crash=1, error=MemoryError).objective(catch=MemoryError)
    trials = js.sweep(KEY, f, SPACE, trials=3, on_trial=seen.append).trials
    assert [trial.error for trial in seen] == [None, "MemoryError: the node went down", None]
    assert seen[2].aux["depth"] == seen[2].params["depth"] and seen[2].number == 2
    np.testing.assert_allclose([trial.value for trial in seen], trials.value, rtol=1e-6)
    np.testing.assert_allclose([trial.seconds for trial in seen], trials.seconds, rtol=1e-6)


@pytest.mark.parametrize("traced", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_limit_on_a_metric_holds_exactly_in_any_units(traced):
    def sweep(limits):
        f = js.Objective(lambda x: (-x, {"time": {"step": 1e-6 * x}}), has_aux=True)
        return js.sweep(KEY, f, js.Real(0, 10), trials=25, limits=limits)

    call = jax.jit(sweep) if traced else sweep
    result = call({"time.step": 3e-6})
    assert 2.7e-6 < result.aux["time"]["step"] <= 3e-6 and result.violation == 0
    assert call({"time.step": -1.0}).status == js.Status.INFEASIBLE
    with pytest.raises(ValueError, match=r"no number in aux. That holds \['time.step'\]"):
        call({"latency": 1.0})


@pytest.mark.parametrize("name", ["rounds", "violation", "trial", "value"])
@pytest.mark.parametrize("is_metric", [False, True])
def test_a_table_is_read_back_whatever_its_columns_are_named(name, is_metric):
    parameter = "n" if is_metric else name
    space = {parameter: js.Integer(1, 100)}
    study = js.Study(KEY, space)
    for n in (7, 90):
        study.add({parameter: n}, n, {name: n} if is_metric else None)
    table = study.trials.to_pandas()
    assert name == "value" or list(table[name]) == [7, 90]
    again = js.Study(KEY, space, known=table)
    assert again.result().plain_params == {parameter: 7}


def test_a_trial_that_was_added_was_not_stopped_early():
    space = {"n": js.Integer(1, 100)}
    study = js.Study(KEY, space, rounds=1)
    study.add({"n": 7}, 0.0)
    study.report(trial := study.ask(), 1.0)
    study.tell(trial, 1.0)
    for known in (study.trials, study.trials.to_pandas()):
        assert js.Study(KEY, space, rounds=1, known=known).result().value == 0


def test_trials_take_an_empty_list_as_an_index():
    study = js.Study(KEY, {"n": js.Integer(1, 100)})
    study.add({"n": 7}, 0.0)
    assert len(study.trials[[]]) == 0


def test_an_empty_study_blames_no_objective():
    result = js.Study(KEY, {"n": js.Integer(1, 100)}).result()
    assert not result.success and result.message == "No trial has finished yet."
