"""Sweeps and studies with several objectives."""

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest

import jaxstoch as js

KEY = jax.random.key(0)
SPACE = {"width": js.Integer(1, 64, log=True), "rate": js.Real(1e-4, 1, log=True)}
MAXIMIZE = (True, False)


def accuracy_and_size(p, xp=np):
    return 1 - 0.5 / p["width"] ** 0.5 - 0.02 * xp.log10(p["rate"] / 0.01) ** 2, 100.0 * p["width"]


def on_host(fn=accuracy_and_size, **options):
    return js.Objective(fn, host=True, objectives=2, maximize=MAXIMIZE, **options)


def traced():
    return js.Objective(lambda p: accuracy_and_size(p, jnp), objectives=2, maximize=MAXIMIZE)


def volume(result):
    return moocore.hypervolume(np.asarray(result.front.value), ref=[0.4, 6500], maximise=MAXIMIZE)


def assert_front_of(result, eligible=None):
    trials, front = result.trials, result.front
    values = np.asarray(trials.value)
    eligible = np.isfinite(values).all(axis=1) & (True if eligible is None else eligible)
    expected = np.zeros(len(values), bool)
    expected[eligible] = moocore.is_nondominated(
        values[eligible], maximise=MAXIMIZE, keep_weakly=True
    )
    np.testing.assert_array_equal(trials.on_front, expected)
    found = np.asarray(front.value)[np.asarray(front.done)]
    assert sorted(found.tolist()) == sorted(values[expected].tolist())
    assert result.value.tolist() in found.tolist()


def test_a_sweep_finds_the_front_and_marks_it():
    result = js.sweep(KEY, on_host(), SPACE, trials=40)
    assert_front_of(result)
    whole = [accuracy_and_size({"width": w, "rate": 0.01}) for w in range(1, 65)]
    assert volume(result) > 0.97 * moocore.hypervolume(whole, ref=[0.4, 6500], maximise=MAXIMIZE)
    np.testing.assert_allclose(result.value, accuracy_and_size(result.plain_params), 1e-6)
    assert 2 < result.plain_params["width"] < 32
    table = result.trials.to_pandas()
    assert list(table) == ["rate", "width", "value[0]", "value[1]", "front", "error"]
    assert sorted(table.index[table["front"]]) == sorted(result.front.to_pandas().index)
    best = result.trials.to_optuna().best_trials
    assert [trial.number for trial in best] == list(table.index[table["front"]])
    assert "front" in repr(result)
    assert js.importance(result, objective=1)["width"] > 0.95
    with pytest.raises(ValueError, match="objective must say which"):
        js.importance(result)


def test_the_units_of_the_objectives_do_not_matter():
    def scaled(p):
        return np.multiply(accuracy_and_size(p), [2.0**40, 2.0**-60])

    one, other = (js.sweep(KEY, f, SPACE, trials=15) for f in (on_host(), on_host(scaled)))
    np.testing.assert_array_equal(one.trials.x, other.trials.x)


def test_failures_and_constraints_stay_off_the_front():
    def fragile(p):
        if p["rate"] > 0.2:
            raise MemoryError
        accuracy, size = accuracy_and_size(p)
        return (accuracy, np.nan if p["width"] == 2 else size), {"latency": p["width"]}

    f = on_host(fragile, has_aux=True, catch=MemoryError)
    limited = {"inequality": lambda p: 0.02 - p["rate"], "limits": {"latency": 20}}
    result = js.sweep(KEY, f, SPACE, trials=30, parallel=3, **limited)
    assert np.isnan(result.trials.value).any() and np.any(result.trials.violation > 0)
    assert_front_of(result, np.asarray(result.trials.violation) <= 1e-4)
    assert len(result.front) >= 5 and np.all(result.front.aux["latency"] <= 20)
    assert result.aux["latency"] == result.plain_params["width"]

    hopeless = js.sweep(KEY, on_host(), SPACE, trials=8, inequality=lambda p: 2 - p["rate"])
    assert hopeless.status == js.Status.INFEASIBLE and len(hopeless.front) == 0
    failing = js.sweep(KEY, on_host(lambda p: np.nan), SPACE, trials=8)
    assert failing.status == js.Status.NO_FINITE_VALUE and len(failing.front) == 0


def test_a_study_is_a_sweep_and_its_store_keeps_the_front(tmp_path):
    path, settings = tmp_path / "two.study", {"objectives": 2, "maximize": MAXIMIZE}
    for _ in range(2):
        study = js.Study(KEY, SPACE, path=path, **settings)
        for _ in range(6):
            trial = study.ask()
            study.tell(trial, accuracy_and_size(trial.params))
    swept = js.sweep(KEY, on_host(), SPACE, trials=12)
    for trials in (study.trials, js.read_trials(path)):
        np.testing.assert_allclose(trials.value, swept.trials.value, 1e-5)
        np.testing.assert_array_equal(trials.on_front, swept.trials.on_front)
    with pytest.raises(ValueError, match="value must be 2 real numbers"):
        study.tell(trial := study.ask(), 0.5)
    study.tell(trial, np.nan)
    study.add({"width": 1, "rate": 0.5}, (2.0, 1.0))
    assert study.result().front.value.tolist() == [[2, 1]]
    with pytest.raises(ValueError, match="number of objectives is 2, not 1"):
        js.Study(KEY, SPACE, path=path)


def test_known_points_join_the_front():
    earlier = js.sweep(KEY, on_host(), SPACE, trials=12)
    points = [{"width": 1, "rate": 0.01}, {"width": 64, "rate": 0.01}]
    for known in (
        earlier.trials,
        earlier.trials.to_pandas(),
        (points, [*map(accuracy_and_size, points)]),
    ):
        later = js.sweep(jax.random.key(1), on_host(), SPACE, trials=2, known=known)
        assert later.front.to_pandas().index.min() < 0 and len(later.trials) == 2
        assert isinstance(known, tuple) or volume(later) >= volume(earlier)
    with pytest.raises(ValueError, match="known must have 2 values"):
        js.sweep(KEY, on_host(), SPACE, known=(points, [1.0, 2.0]))


def learning(p, done, xp=np):
    accuracy, size = accuracy_and_size(p, xp)
    return accuracy - 0.3 / done, size


def training_on_host(p):
    for done in range(1, 10):
        yield learning(p, done)


def assert_stopped_early(result):
    trials = result.trials
    assert trials.curve.shape == (len(trials), 9, 2)
    assert trials.rounds.sum() < 0.8 * 9 * len(trials)
    assert_front_of(result, ~np.asarray(trials.stopped))


def test_a_generator_is_stopped_where_others_dominate_it():
    given = KEY, on_host(training_on_host, rounds=9), SPACE, js.QuasiRandomSearch()
    result = js.sweep(*given, trials=60)
    assert_stopped_early(result)
    whole = js.sweep(KEY, on_host(lambda p: learning(p, 9)), *given[2:], trials=60)
    np.testing.assert_array_equal(result.front.value, whole.front.value)
    assert_front_of(own := js.sweep(*given[:3], trials=20), ~np.asarray(own.trials.stopped))


@pytest.mark.slow
def test_a_worker_in_another_process_stops_its_generator():
    loky = pytest.importorskip("joblib.externals.loky")

    def training(p):
        for done in range(1, 10):
            yield p["width"] ** 0.1 - p["rate"] ** 0.1 - 1 / done, p["width"]

    with loky.ProcessPoolExecutor(1) as pool:
        f = on_host(training, rounds=9, executor=pool)
        assert_stopped_early(js.sweep(KEY, f, SPACE, js.QuasiRandomSearch(), trials=60))


@pytest.mark.slow
@pytest.mark.parametrize("compiled", [False, True])
def test_a_training_is_halved(compiled):
    def advance(carry, p):
        return (carry[0] + 1, p["rate"]), learning(p, carry[0] + 1, jnp)

    f = js.Training(lambda key, p: (0.0, 0.0), advance, rounds=9, objectives=2, maximize=MAXIMIZE)
    run = jax.jit if compiled else lambda fn: fn
    result = run(lambda key: js.sweep(key, f, SPACE, trials=36, parallel=9))(KEY)
    assert_stopped_early(result)
    np.testing.assert_allclose(result.carry, (9, result.params["rate"]), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer", [None, js.NSGA2(population=6), js.Auto(), js.GridSearch()], ids=str
)
def test_traced_objectives_from_python_and_under_vmap(optimizer):
    options = {"trials": 24, "parallel": 2, "inequality": lambda p: p["width"] - 40.0}
    options["known"] = [{"width": 50, "rate": 0.01}], [(0.99, 10.0)]

    def run(key):
        return js.sweep(key, traced(), SPACE, optimizer, **options)

    for result in (run(KEY), *jax.jit(jax.vmap(run))(jax.random.split(KEY))):
        assert_front_of(result, np.asarray(result.trials.violation) == 0)
        assert volume(result) > 2000


@pytest.mark.slow
def test_four_objectives_beat_a_design():
    def distances(p):
        return np.sum((np.asarray(p) - np.eye(4)) ** 2, axis=1)

    f, space = js.Objective(distances, host=True, objectives=4), js.Real(-2, 2, shape=(4,))
    ours, design = (
        np.median(
            [
                js.hypervolume(js.sweep(k, f, space, o, trials=40).front.value, 2.2)
                for k in jax.random.split(KEY, 3)
            ]
        )
        for o in (None, js.QuasiRandomSearch())
    )
    assert ours > 3 * design
