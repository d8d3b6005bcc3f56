"""`minimize`, `multistart` and the protocol with several objectives."""

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest

import jaxstoch as js
from benchmarks.fronts_problems import PROBLEMS, dtlz2

KEY, START = jax.random.key(0), np.array([2.0, -1.0], np.float32)
SMALL = js.NSGA2(population=20)
slow = pytest.mark.slow
each_method = pytest.mark.parametrize(
    "optimizer", [SMALL, js.MOCMAES(), js.Auto()], ids=lambda each: each.name
)


def distances(x):
    """The front runs from (0, 2) to (2, 0), along the line from x = 0 to x = 1."""
    return (x**2).sum(axis=-1), ((x - 1) ** 2).sum(axis=-1)


TWO = js.Objective(distances, objectives=2)


def values_of(result):
    return np.asarray(result.front.value)[np.asarray(result.front.done)]


def assert_whole(values):
    assert moocore.is_nondominated(values).all()
    assert moocore.hypervolume(values, ref=2) > 0.98 * 10 / 3


def test_the_front_and_its_balanced_point():
    result = js.minimize(KEY, TWO, START, SMALL, max_evals=2000)
    assert_whole(values_of(result))
    np.testing.assert_allclose(result.front.value.T, distances(result.front.params), 1e-5)
    np.testing.assert_allclose(result.params, 0.5, atol=0.1)
    np.testing.assert_allclose(result.value, distances(result.params), 1e-5)
    assert result.evals == 2000 and result.status == js.Status.BUDGET
    assert js.plot.front(result, ["a", "b"]).axes[0].get_ylabel() == "b"


def test_bad_input():
    three = js.Objective(distances, objectives=3)
    for f in (three, three.replace(host=True)):
        with pytest.raises(ValueError, match="objectives=3"):
            js.minimize(KEY, f, START, js.RandomSearch())
    with pytest.raises((TypeError, ValueError), match="objectives"):
        js.minimize(KEY, distances, START, SMALL)
    with pytest.raises(ValueError, match="CMAES takes one objective.*NSGA2"):
        js.minimize(KEY, TWO, START, js.CMAES())
    with pytest.raises(ValueError, match="target"):
        js.minimize(KEY, TWO, START, target=0)
    with pytest.raises(ValueError, match="maximize"):
        js.Objective(distances, objectives=2, maximize=(True, False, True))


@pytest.mark.parametrize("verb", [js.minimize, js.sweep])
def test_a_front_has_no_derivative(verb):
    def volume(shift):
        f = js.Objective(lambda x: distances(x - shift), objectives=2)
        budget = {"trials" if verb is js.sweep else "max_evals": 12}
        result = verb(KEY, f, js.Real(-2, 2, shape=(2,)), js.RandomSearch(population=4), **budget)
        return js.hypervolume(result.front.value, 9)

    with pytest.raises((TypeError, ValueError), match="front"):
        jax.grad(volume)(0.5)


def test_one_objective_has_no_archive():
    assert js.CMAES().init(KEY, START).archive is None


@slow
@each_method
def test_units_signs_and_failures(optimizer):
    def fn(x, units):
        return jnp.where(x[0] < -0.5, np.nan, jnp.stack(distances(x))) * units

    f = js.Objective(fn, objectives=2, maximize=(True, False))
    plain, scaled = (
        values_of(js.minimize(KEY, f, START, optimizer, args=(units,), max_evals=3000)) / units
        for units in (np.float32([-1, 1]), np.float32([-(2.0**70), 2.0**-50]))
    )
    assert_whole(plain)
    np.testing.assert_array_equal(plain, scaled)


@slow
@each_method
def test_constraints_under_vmap_with_strict_types(optimizer):
    def run(key):
        limits = {"equality": lambda x: x[0] + x[1] - 1, "inequality": lambda x: x[2] - 0.5}
        return js.minimize(key, TWO, jnp.full(3, 3.0), optimizer, **limits, max_evals=3000)

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        results = jax.jit(jax.vmap(run))(jax.random.split(KEY))
    for result in results:
        x = np.asarray(result.front.params)[np.asarray(result.front.done)]
        assert np.all(np.abs(x[:, 0] + x[:, 1] - 1) < 1e-3) and np.all(x[:, 2] < 0.501)
        np.testing.assert_allclose(values_of(result).min(axis=0), [0.5, 0.75], atol=0.03)


@slow
@each_method
def test_a_mixed_space_on_the_host_resumes_from_a_checkpoint(optimizer, tmp_path):
    space = {"n": js.Integer(1, 6), "kind": js.Choice(["a", "b", "c"]), "x": js.Real(-3, 3)}

    def fn(p):
        return (1 / p["n"] + (p["x"] - 1) ** 2 + (p["kind"] != "c"), p["n"]), {"twice": 2 * p["n"]}

    f = js.Objective(fn, host=True, objectives=2, has_aux=True)
    options = {"checkpoint": tmp_path / "run.npz", "max_evals": 2000}
    stopped = js.minimize(KEY, f, space, optimizer, callback=lambda *_: True, **options)
    result = js.minimize(KEY, f, space, optimizer, **options)
    whole = js.minimize(KEY, f, space, optimizer, max_evals=2000)
    assert stopped.evals < result.evals and result.aux["twice"] == 2 * result.params["n"]
    np.testing.assert_array_equal(result.front.value, whole.front.value)
    expected = [[1 / n, n] for n in range(6, 0, -1)]
    np.testing.assert_allclose(sorted(values_of(result).tolist()), expected, atol=0.02)


@slow
@pytest.mark.parametrize("devices", [1, 2])
def test_multistart_joins_the_fronts(devices):
    mesh = jax.sharding.Mesh(jax.devices()[:2], ("runs",)) if devices > 1 else None
    options = {"starts": 6, "chunk_size": 4, "lower": -2, "upper": 2, "mesh": mesh}
    result = js.multistart(KEY, TWO, START, SMALL, max_evals=200, **options)
    runs = result.runs.front
    expected = moocore.filter_dominated(np.asarray(runs.value)[np.asarray(runs.done)])
    assert sorted(values_of(result).tolist()) == sorted(expected.tolist())
    assert result.runs.value.shape == (6, 2)


@slow
@each_method
def test_ask_and_tell_then_a_warm_start(optimizer):
    state = optimizer.init(KEY, START, objectives=2)
    for key in jax.random.split(KEY, 150):
        points, state = optimizer.ask(key, state)
        state = optimizer.tell(state, np.stack(distances(np.asarray(points)), axis=1))
    assert_whole(values_of(state))
    state = optimizer.warm_start(state)
    assert len(values_of(state)) == 0
    moved = js.Objective(lambda x: distances(x - 1), objectives=2)
    for key in jax.random.split(KEY, 150):
        state = optimizer.step(key, state, moved)
    assert_whole(values_of(state))


@slow
@pytest.mark.parametrize(
    ("name", "optimizer", "pymoo"),
    [("zdt1", js.NSGA2(), 0.8697), ("dtlz2", js.NSGA2(), 0.705), ("zdt4", None, 0.86)],
)
def test_hypervolumes_reach_those_of_pymoo(name, optimizer, pymoo):
    problem = PROBLEMS[name]
    results = [problem.solve(key, optimizer, max_evals=25_000) for key in jax.random.split(KEY, 5)]
    found = [moocore.hypervolume(values_of(each), ref=problem.reference) for each in results]
    assert np.median(found) > 0.99 * pymoo


@slow
def test_reference_directions_bring_five_objectives_to_their_front():
    f = js.Objective(lambda x: dtlz2(x, 5), objectives=5)
    result = js.minimize(KEY, f, js.Real(0, 1, shape=(10,)), js.NSGA2(), max_evals=15_000)
    members = result.state.method.members.values
    assert np.median(np.linalg.norm(members, axis=1)) < 1.03 and members.max(axis=0).min() > 0.9
    assert len(js.plot.front(result).axes) == 1


@slow
def test_the_default_leaves_a_failing_start_and_takes_many_parameters():
    def fn(x):
        return jnp.where(x[0] > 0, np.nan, jnp.stack(distances(x + 2)) / 30)

    with jax.enable_x64():
        f = js.Objective(fn, objectives=2)
        values = values_of(js.minimize(KEY, f, np.ones(60), max_evals=40_000))
    assert moocore.hypervolume(values, ref=2) > 0.9 * 10 / 3
