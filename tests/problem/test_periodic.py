import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js
from jaxstoch.problem.layout import Layout
from jaxstoch.study.store import spaces
from tests.contract.subjects import subjects

KEY = jax.random.key(0)
GOAL = -2.9
# One of each way in which a method meets bounds.
NAMES = "DifferentialEvolution", "ParticleSwarm", "GeneticAlgorithm", "CMAES", "NelderMead", "Brent"


def angles(n=2, start=2.6):
    return js.Real(-np.pi, np.pi, start=start, shape=n, periodic=True)


def beyond_the_end(x):
    """From the start, the way down leads through π. NaN for a value out of range."""
    return jnp.sum(jnp.where(jnp.abs(x) <= np.pi, 2 * jnp.sin((x - GOAL) / 2) ** 2, np.nan))


def test_a_search_passes_through_the_end_where_a_wall_stops_it():
    periodic = js.minimize(KEY, beyond_the_end, angles(), js.BFGS(0.1))
    assert periodic.success
    np.testing.assert_allclose(periodic.params, GOAL, atol=1e-3)
    np.testing.assert_allclose(periodic.plain_params, GOAL, atol=1e-3)
    walled = js.Real(-np.pi, np.pi, start=2.6, shape=2)
    assert js.minimize(KEY, beyond_the_end, walled, js.BFGS(0.1), check=False).value > 0.05


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name == "DifferentialEvolution" else [pytest.mark.slow])
        for name in NAMES
    ],
)
def test_an_optimizer_finds_a_minimum_beyond_the_end(name):
    traits = subjects()[name]
    result = js.minimize(KEY, beyond_the_end, angles(traits.n), traits.make(), check=False)
    np.testing.assert_allclose(result.params, GOAL, atol=traits.accuracy)
    assert result.success or not traits.converges


def test_values_are_wrapped_and_slopes_are_not():
    layout = Layout.of(js.Real(0, 360, shape=4, periodic=True))
    x = jnp.array([-1e-6, 10.25, 725.0, -90.0])
    np.testing.assert_allclose(layout.decode(x), [360, 10.25, 5, 270])
    np.testing.assert_array_equal(jax.grad(lambda x: layout.decode(x).sum())(x), 1)


def test_samples_fill_the_period():
    optimizer = js.RandomSearch(population=4000)
    points = optimizer.ask(KEY, optimizer.init(KEY, angles(1)))[0]
    counts = np.histogram(points, 4, (-np.pi, np.pi))[0]
    assert counts.sum() == 4000 and counts.min() > 920


def test_a_sweep_covers_the_period():
    f = js.Objective(lambda p: np.cos(p["phase"]), host=True)
    space = {"phase": js.Real(0, 2 * np.pi, periodic=True)}
    phases = js.sweep(KEY, f, space, js.QuasiRandomSearch(), trials=17).trials.params["phase"]
    assert np.histogram(phases, 4, (0, 2 * np.pi))[0].min() >= 3


def test_a_store_knows_which_parameters_are_periodic():
    layout = Layout.of({"a": js.Real(0, 1, periodic=True), "b": js.Real(0, 1)})
    described = spaces.describe(layout.outline)
    assert spaces.layout_of(described).leaves == layout.leaves
    assert described[1]["b"] == ["Real", 0, 1, False, []]


def test_other_parameters_look_to_a_checkpoint_as_they_did():
    plain = js.Real(0, 1)
    assert repr(plain) == "Real(low=0, high=1, log=False, start=None, shape=())"
    assert plain.describe() == "Real(0, 1, log=False)[]"
    assert list(vars(plain)) == ["low", "high", "log", "start", "shape", "when"]
    periodic = js.Real(0, 1, periodic=True)
    assert periodic != plain and periodic.describe() != plain.describe()


@pytest.mark.parametrize(
    "given", [{"log": True}, {"high": 1}, {"periodic": "yes"}], ids=["log", "empty", "flag"]
)
def test_refuses(given):
    with pytest.raises((TypeError, ValueError), match="periodic"):
        js.Real(**{"low": 1, "high": 2, "periodic": True} | given)


def test_a_sweep_passes_through_the_end():
    f = js.Objective(lambda a: 1 - np.cos(a - GOAL), host=True)
    space = js.Real(-np.pi, np.pi, start=2.9, periodic=True)
    assert abs(js.sweep(KEY, f, space, js.CMAES(0.3), trials=40).params - GOAL) < 0.05
