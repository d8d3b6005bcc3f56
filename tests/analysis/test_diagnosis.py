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
