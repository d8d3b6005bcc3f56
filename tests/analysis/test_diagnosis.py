import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js

KEY = jax.random.key(0)


def landscape(x, ripples, bowl, offset):
    return jnp.sum(bowl * x**2 + ripples * jnp.sin(jnp.pi * x) ** 2) + offset


def diagnose(ripples, bowl, offset=3.0, **options):
    box = {"lower": -2.4, "upper": 2.4, "args": (ripples, bowl, offset), "starts": 200}
    return js.diagnose(js.multistart(KEY, landscape, np.ones(2), js.CMAES(0.05), **box, **options))


@pytest.mark.slow
def test_tells_the_three_kinds_apart():
    bowl, lattice, funnel = diagnose(0.0, 1.0), diagnose(20.0, 0.0), diagnose(20.0, 1.0)
    assert (bowl.kind, bowl.counts.tolist()) == ("one_basin", [200])
    assert (lattice.kind, len(lattice.values)) == ("similar_depths", 25)
    assert (funnel.kind, len(funnel.values)) == ("wide_range", 25)
    np.testing.assert_allclose(funnel.params[0], 0, atol=1e-3)
    np.testing.assert_array_equal(np.bincount(funnel.labels), funnel.counts)
    assert "BIPOP" in repr(funnel)


@pytest.mark.slow
def test_an_offset_that_blurs_a_minimum_does_not_split_it():
    assert diagnose(0.0, 1.0, offset=1000.0).counts.tolist() == [200]
    assert len(diagnose(20.0, 1.0, offset=1000.0).values) == 25


@pytest.mark.slow
def test_says_when_there_is_nothing_to_read():
    assert "did not converge" in diagnose(0.0, 1.0, max_steps=3).advice
    assert diagnose(np.nan, 1.0).kind == "unknown"
    with pytest.raises(ValueError, match="multistart"):
        js.diagnose(js.minimize(KEY, js.functions.sphere, np.ones(2), js.CMAES()))


@pytest.mark.slow
def test_knows_periods_symmetries_and_valleys():
    def f(p):  # Minima at the angles 0 and π, whatever the other parameter is.
        return jnp.sin(p["angle"]) ** 2 + 0 * p["idle"]

    params = {"angle": js.Real(-np.pi, np.pi, periodic=True), "idle": js.Real(0, 1)}
    result = js.multistart(KEY, f, params, js.BFGS(), check=False)
    assert len(js.diagnose(result).values) > 20
    assert len(js.diagnose(result, identify=lambda p: jnp.cos(p["angle"])).values) == 2
    joined = js.diagnose(result, f=f)
    np.testing.assert_allclose(np.sort(np.abs(joined.params["angle"])), [0, np.pi], atol=1e-3)
    np.testing.assert_array_equal(np.bincount(joined.labels), joined.counts)


@pytest.mark.slow
def test_refuses_several_objectives():
    f = js.Objective(lambda x: (x[0], 1 - x[0]), objectives=2)
    options = {"lower": 0, "upper": 1, "starts": 2, "max_steps": 1}
    with pytest.raises(ValueError, match="several objectives"):
        js.diagnose(js.multistart(KEY, f, np.zeros(1), js.NSGA2(), **options))
