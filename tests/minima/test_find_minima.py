import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js
from benchmarks import minima_problems as problems

KEY = jax.random.key(0)
BOX = {"lower": -2, "upper": 2}


def wells(x, tilt):
    return jnp.sum((x**2 - 1) ** 2) + tilt * (x[0] + 2 * x[1])


def find(tilt=0.1, key=KEY, **options):
    return js.find_minima(key, wells, jnp.zeros(2), args=(tilt,), **BOX, **options)


def test_finds_each_minimum_once_and_the_best_first():
    result = find()
    minima = result.minima
    assert np.round(minima.params).tolist() == [[-1, -1], [1, -1], [-1, 1], [1, 1]]
    slopes = jax.vmap(jax.grad(wells), (0, None))(minima.params, 0.1)
    np.testing.assert_allclose(slopes, 0, atol=5e-3)
    assert result.success and result.value == minima.value[0]
    np.testing.assert_array_equal(result.params, minima.params[0])
    assert "minima: 4" in repr(result) and "more may exist" not in result.message


def test_a_second_call_repeats_the_first_and_compiles_nothing(compilations):
    first = find()
    compilations.clear()
    again, other = find(), find(0.2, jax.random.key(1), max_evals=3000)
    assert not compilations
    np.testing.assert_array_equal(first.minima.x, again.minima.x)
    assert first.evals == again.evals and 2900 < other.evals <= 3000


def test_identify_joins_mirror_images():
    assert len(find(0.0, identify=jnp.sort).minima) == 3
    assert len(find(0.0, identify=jnp.abs).minima) == 1


def test_a_small_budget_is_kept_and_owned_up_to():
    for budget in 30, 60, 100, 200:
        assert find(max_evals=budget).evals <= budget
    assert "more may exist" in find(max_evals=100).message
    with pytest.raises(ValueError, match="Raise max_evals"):
        find(max_evals=5)


def test_time_that_runs_out_is_no_success():
    result = find(max_seconds=1e-9, max_evals=10**9)
    assert result.status == js.Status.BUDGET and len(result.minima) == 0


def test_a_result_is_stored_and_loaded(tmp_path):
    result = find()
    js.save(tmp_path / "minima.npz", result)
    loaded = js.load(tmp_path / "minima.npz", like=result)
    np.testing.assert_array_equal(loaded.minima.params, result.minima.params)


def test_an_objective_that_is_nan_everywhere_has_no_minima():
    result = find(np.nan, max_evals=300)
    assert len(result.minima) == 0 and result.status == js.Status.NO_FINITE_VALUE


def test_refuses():
    several = js.Objective(lambda x: (x[0], x[1]), objectives=2)
    with pytest.raises(ValueError, match="2 objectives"):
        js.find_minima(KEY, several, jnp.zeros(2))
    with pytest.raises(ValueError, match="stochastic"):
        js.find_minima(KEY, js.Objective(lambda x, key: x[0], stochastic=True), jnp.zeros(2))
    with pytest.raises(TypeError, match="identify"):
        find(identify="sorted")
    with pytest.raises(ValueError, match="under jit"):
        jax.jit(find)(0.1)


@pytest.mark.slow
def test_a_host_objective_with_all_its_options():
    calls = []

    def peaks(p):
        calls.append(p)
        height = np.cos(3 * p["angle"]) + 0.1 * np.cos(p["angle"]) + float(p["offset"])
        return height, {"degrees": np.degrees(p["angle"])}

    f = js.Objective(peaks, host=True, maximize=True, has_aux=True)
    params = {"angle": js.Real(0, 2 * np.pi, periodic=True), "offset": js.Fixed(5.0)}
    result = js.find_minima(KEY, f, params, js.NelderMead(), max_evals=1500)
    assert len(calls) == result.evals <= 1500
    np.testing.assert_allclose(result.minima.value, [6.1, 5.95, 5.95], atol=1e-3)
    table = result.minima.to_pandas()
    np.testing.assert_allclose(table["degrees"], np.degrees(table["angle"]), rtol=1e-5)
    np.testing.assert_array_equal(result.minima.params["offset"], [5, 5, 5])


@pytest.mark.slow
def test_a_way_down_without_end_is_not_hidden_by_a_minimum():
    result = js.find_minima(KEY, lambda x: x**3 - 3 * x, 0.0, js.BFGS(), max_evals=2000)
    assert result.status == js.Status.DIVERGED
    np.testing.assert_allclose(result.minima.params, [1], atol=1e-3)


@pytest.mark.slow
def test_finds_hundreds_of_minima():
    box = {"lower": -3.4, "upper": 3.4}
    result = js.find_minima(
        KEY, problems.rastrigin, jnp.ones(3), js.BFGS(), **box, max_evals=35_000
    )
    assert len(result.minima) == len(np.unique(np.round(result.minima.params), axis=0)) == 7**3


@pytest.mark.slow
def test_minima_at_kinks_are_left_to_the_wide_search():
    def kinks(x):
        return jnp.sum(jnp.abs(x**2 - 1))

    minima = js.find_minima(KEY, kinks, jnp.zeros(2), **BOX).minima
    assert len(minima) == 4 and minima.value.max() < 1e-5


@pytest.mark.slow
def test_seven_atoms_have_four_minima():
    f, box = js.functions.lennard_jones, {"lower": -1.5, "upper": 1.5}
    result = js.find_minima(KEY, f, jnp.zeros(21), js.BFGS(), identify=problems.distances, **box)
    np.testing.assert_allclose(result.minima.value, problems.CLUSTER_ENERGIES, atol=1e-4)


@pytest.mark.slow
def test_an_arm_has_eight_poses():
    joints, target = js.Real(-np.pi, np.pi, shape=6, periodic=True), problems.hand(problems.POSE)
    minima = js.find_minima(KEY, problems.miss, joints, js.BFGS(), args=(target,)).minima
    assert len(minima) == 8 and minima.value.max() < 1e-8
    assert np.abs(minima.params - problems.POSE[None]).max(axis=1).min() < 1e-3
