import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js
from tests.study.problems import KEY, SOBOL, SPACE, Logged, distinct, loss

FINITE = {"n": js.Integer(1, 4), "c": js.Choice([0.5, 1.5, 2.5])}
BEST = {"rate": 1e-2, "depth": 2, "size": 4}


def product(p):
    return p["n"] * p["c"]


def with_metrics(p):
    return loss(p), {"twice": 2 * loss(p), "pair": jnp.stack([p["depth"], p["size"]])}


MEASURED = js.Objective(with_metrics, has_aux=True)


def test_the_default_finds_the_minimum_and_keeps_every_trial():
    result = js.sweep(KEY, MEASURED, SPACE, trials=40)
    trials = result.trials
    assert len(trials) == result.evals == distinct(trials) == 40
    assert result.value == trials.value.min() < 1e-3 and result.status == js.Status.BUDGET
    np.testing.assert_allclose(trials.value, jax.vmap(loss)(trials.params), atol=1e-5)
    np.testing.assert_allclose(trials.aux["twice"], 2 * trials.value)
    best = trials[trials.value.argmin()]
    chex.assert_trees_all_equal((best.params, best.aux), (result.params, result.aux))
    columns = ["depth", "rate", "size", "value", "pair[0]", "pair[1]", "twice", "error"]
    assert list(trials.to_pandas()) == columns
    assert len(trials[:5]) == 5 and "40 trials" in repr(result)
    with pytest.raises(IndexError):
        trials[40]


def test_known_trials_are_learned_from_and_not_repeated():
    earlier = js.sweep(KEY, MEASURED, SPACE, trials=20)
    later = js.sweep(KEY, MEASURED, SPACE, trials=6, known=earlier.trials)
    both = jax.tree.map(lambda *a: np.concatenate(a), earlier.trials, later.trials)
    assert len(later.trials) == 6 and distinct(both) == 26
    assert later.value == both.value.min() and later.aux["twice"] == 2 * later.value
    assert np.median(later.trials.value) < np.median(earlier.trials.value[:6]) / 2


def test_first_points_come_first_and_once():
    other, f = BEST | {"depth": 5}, Logged()
    known = {"rate": [1e-2, 50.0], "depth": [5, 2], "size": [4, 4]}, [9.0, -1.0]
    result = js.sweep(
        KEY, f.objective(), SPACE, SOBOL, trials=3, first=[BEST, other, BEST], known=known
    )
    assert f.calls[0] == pytest.approx((2, 1e-2, 4)) and len(f.calls) == 3
    assert all(call[1] != pytest.approx(1e-2) for call in f.calls[1:])
    assert 0 <= result.value < 1e-9, "the known point outside the space must not win"


@pytest.mark.parametrize(
    "optimizer",
    [SOBOL, js.GridSearch()]
    + [pytest.param(each, marks=pytest.mark.slow) for each in (None, js.CMAES(), js.NelderMead())],
    ids=lambda each: getattr(each, "name", "default"),
)
def test_a_finite_space_is_used_up(optimizer):
    result = js.sweep(KEY, product, FINITE, optimizer, trials=50, parallel=5)
    assert len(result.trials) == distinct(result.trials) == 12
    assert result.value == 0.5 and result.status == js.Status.CONVERGED


@pytest.mark.parametrize(
    "optimizer", [js.CMAES(), pytest.param(js.Auto(), marks=pytest.mark.slow)], ids=lambda o: o.name
)
def test_an_optimizer_with_generations_learns(optimizer):
    def f(x):
        return jnp.sum((x - 1.3) ** 2)

    result = js.sweep(KEY, f, js.Real(-5, 5, shape=2), optimizer, trials=200, parallel=3)
    assert len(np.unique(result.trials.params, axis=0)) == 200
    assert result.value < 1e-3 and result.state.owner == optimizer.name


def test_a_target_a_callback_and_a_deadline_end_it():
    reached = js.sweep(KEY, loss, SPACE, SOBOL, target=1.0)
    assert reached.success and reached.trials.value[-1] <= 1 < reached.trials.value[:-1].min()
    stopped = js.sweep(KEY, loss, SPACE, SOBOL, callback=lambda state: state.evals == 3)
    assert stopped.status == js.Status.INTERRUPTED and len(stopped.trials) == 3
    late = js.sweep(KEY, loss, SPACE, SOBOL, max_seconds=1e-9)
    assert late.status == js.Status.BUDGET and len(late.trials) == 1


@pytest.mark.slow
def test_failures_are_trials_too():
    f = Logged(crash=2, error=MemoryError).objective(catch=MemoryError)
    table = js.sweep(KEY, f, SPACE, SOBOL, trials=4).trials.to_pandas()
    assert table["value"].isna().tolist() == table["error"].notna().tolist() == [0, 0, 1, 0]
    assert table["error"][2] == "MemoryError: the node went down"
    assert table["note"][0].startswith("size") and "aux.depth" in table
    nothing = js.sweep(KEY, lambda p: loss(p) * np.nan, SPACE, trials=12)
    assert nothing.status == js.Status.NO_FINITE_VALUE and distinct(nothing.trials) == 12


@pytest.mark.slow
def test_under_vmap_it_makes_the_same_trials():
    def run(key, target):
        return js.sweep(
            key, MEASURED, SPACE, SOBOL, trials=10, parallel=4, first=[BEST], target=target
        )

    results = jax.jit(jax.vmap(run))(jnp.stack([KEY, KEY]), jnp.array([-1.0, 1e-6]))
    whole, early = results
    plain = run(KEY, None)
    chex.assert_trees_all_close((whole.trials, whole.aux), (plain.trials, plain.aux), atol=1e-5)
    assert early.status == js.Status.TARGET and early.evals == len(early.trials.to_pandas()) == 4


@pytest.mark.slow
def test_the_default_under_jit_and_vmap_with_known_points_and_a_constraint():
    def run(key, least):
        known = {"rate": least[None] * 9, "depth": np.array([2]), "size": np.array([4])}, [1.5]
        options = {"trials": 42, "parallel": 3, "inequality": lambda p: 1 - p["rate"] / least}
        return js.sweep(key, loss, SPACE, known=known, **options)

    results = jax.jit(jax.vmap(run))(jax.random.split(KEY), jnp.array([0.02, 0.1]))
    np.testing.assert_allclose(results.params["rate"], [0.02, 0.1], rtol=0.15)
    assert (results.violation <= 1e-4).all() and (results.evals == 42).all()


@pytest.mark.slow
def test_a_mesh_changes_no_trial():
    mesh = jax.make_mesh((4,), ("devices",))
    spread, alone = (
        js.sweep(KEY, MEASURED, SPACE, SOBOL, trials=6, parallel=6, mesh=each)
        for each in (mesh, None)
    )
    chex.assert_trees_all_close(spread.trials, alone.trials, atol=1e-5)


def test_static_choices_are_python_values_and_compile_once():
    space = {
        "width": js.Choice([2, 5], static=True),
        "f": js.Choice([jnp.sin, jnp.cos], static=True),
    }
    traces = []

    def f(p):
        traces.append((p["width"], p["f"]))
        hidden = p["f"](jnp.full(p["width"], p["x"]))
        return jnp.sum(hidden), hidden

    objective = js.Objective(f, has_aux=True)
    result = js.sweep(KEY, objective, space | {"x": js.Real(0, 3)}, SOBOL, trials=16, parallel=4)
    assert len(traces) == len(set(traces)) == 4
    assert (result.params["width"], result.params["f"], len(result.aux)) == (5, jnp.cos, 5)


@pytest.mark.slow
def test_each_noisy_trial_has_its_own_key():
    f = js.Objective(lambda p, key: product(p) + jax.random.normal(key), stochastic=True)
    trials = js.sweep(KEY, f, FINITE, SOBOL, trials=20, parallel=5).trials
    assert len(np.unique(trials.value - product(trials.params))) == 20


def test_values_that_float32_cannot_tell_apart():
    f = js.Objective(lambda p: 1e9 - product(p), host=True)
    assert product(js.sweep(KEY, f, FINITE, SOBOL).params) == 10


def test_an_impossible_constraint_is_no_success():
    result = js.sweep(KEY, product, FINITE, SOBOL, inequality=lambda p: 9 - p["n"])
    assert result.status == js.Status.INFEASIBLE and result.violation == 5


def test_memory_follows_the_trials_done(tmp_path):
    def sweep(trials, stop):
        options = {"callback": lambda state: state.evals == stop, "checkpoint": tmp_path / "s"}
        return js.sweep(KEY, loss, SPACE, SOBOL, trials=trials, **options).trials

    whole = js.sweep(KEY, loss, SPACE, SOBOL, trials=12).trials
    assert len(sweep(10**30, 7)) == 7
    chex.assert_trees_all_equal(sweep(10**9, 12), whole)


def test_wrong_arguments():
    def sweep(f=loss, space=SPACE, optimizer=SOBOL, **options):
        return lambda: js.sweep(KEY, f, space, optimizer, **options)

    static = {"n": js.Choice([1, 2], static=True)}
    faults = [
        ("trials must be at least 1", sweep(trials=0)),
        ("parallel must be a Python integer", sweep(parallel=2.0)),
        ("parallel must be at most", sweep(trials=10**9, parallel=10**9)),
        ("trials must be at most", jax.jit(sweep(trials=10**9))),
        ("at most 100,000 options", sweep(space=js.Choice(range(100_001)))),
        ("must need no gradient", sweep(optimizer=js.BFGS())),
        ("first=\\[point\\]", sweep(first=BEST)),
        ("first\\[0\\]\\['rat'\\], which is no parameter", sweep(first=[{"rat": 0.1}])),
        ("whose params\\['size'\\] is not in", sweep(first=[BEST | {"size": 3}])),
        ("whose params\\['depth'\\] is not in", sweep(first=[BEST | {"depth": 2.5}])),
        ("known must be result.trials", sweep(known=BEST)),
        ("known must have 1 entries", sweep(known=(BEST, [1.0]))),
        ("has no range", sweep(space=SPACE | {"epochs": 10})),
        ("static=True", sweep(lambda p: jnp.ones(p["size"]).sum())),
        ("static=True", sweep(lambda p: jnp.ones(9)[: p["size"]].sum())),
        ("static=True", sweep(lambda p: sum(range(p["depth"])))),
        ("has_aux=True", sweep(with_metrics)),
        ("must return \\(value, aux\\)", sweep(js.Objective(loss, has_aux=True))),
        ("checkpoint needs the host", jax.jit(sweep(checkpoint="sweep.npz"))),
        ("static=True\\) needs the host", jax.jit(sweep(lambda p: p["n"], static))),
    ]
    for words, call in faults:
        with pytest.raises((TypeError, ValueError), match=words):
            call()


def test_known_points_as_a_list():
    points = [{"rate": 0.5, "depth": 6, "size": 8}, BEST]
    result = js.sweep(KEY, loss, SPACE, SOBOL, trials=2, known=(points, [9.0, -1.0]))
    assert result.value == -1 and result.plain_params == pytest.approx(BEST, rel=1e-5)
    with pytest.raises(ValueError, match=r"has known\[0\]\[1\]\['rat'\]"):
        js.sweep(KEY, loss, SPACE, SOBOL, known=([BEST, {"rat": 0.1}], [1.0, 2.0]))
    with pytest.raises(ValueError, match="3 entries"):
        js.sweep(KEY, loss, SPACE, SOBOL, known=(points, [1.0, 2.0, 3.0]))


def test_known_points_of_a_space_that_is_a_list():
    from jaxstoch.problem.layout import Layout
    from jaxstoch.study.points import read_points

    def read(points, count):
        return read_points(points, count, Layout.of([js.Real(0, 9)] * 2), np.zeros(2))[0].tolist()

    assert read([[1, 2]], 1) == read([[1], [2]], 1) == [[1, 2]]
    assert read([np.array([1, 2]), np.array([3, 4])], 2) == [[1, 3], [2, 4]]
    with pytest.warns(UserWarning, match="one for each parameter"):
        assert read([[1, 2], [3, 4]], 2) == [[1, 3], [2, 4]]


def test_a_table_sorts_by_narrow_floats_and_drops_no_metric():
    def f(p):
        narrow = {name: jnp.asarray(p["depth"], name) for name in ("bfloat16", "float8_e4m3fn")}
        return 1.0, narrow | {"a.b": 1, "a": {"b": 2}}

    objective = js.Objective(f, host=True, has_aux=True)
    table = js.sweep(KEY, objective, SPACE, SOBOL, trials=5).trials.to_pandas()
    for name in ("bfloat16", "float8_e4m3fn"):
        assert table.sort_values(name).depth.tolist() == sorted(table.depth)
    assert (table["a.b"][0], table["aux['a.b']"][0]) == (2, 1)


@pytest.mark.slow
def test_the_options_of_a_long_choice_are_tried():
    def f(p):
        return abs(p["c"] - 7) + abs(p["d"] - 3) / 10 + p["x"] ** 2

    space = {"c": js.Choice(range(50)), "d": js.Choice(range(10)), "x": js.Real(-1, 1)}
    optimizer = js.BayesianOptimization(memory=32)
    for key in jax.random.split(KEY, 3):
        result = js.sweep(key, js.Objective(f, host=True), space, optimizer, trials=100)
        assert len(set(result.trials.params["c"].tolist())) == 50 and result.value < 0.5
