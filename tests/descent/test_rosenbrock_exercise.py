"""Gershenfeld, "The Nature of Mathematical Modeling": Rosenbrock's function from −1."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js


@pytest.mark.parametrize("n", [2, 10])
@pytest.mark.parametrize("name", ["NelderMead", "GradientDescent", "ConjugateGradient", "CMAES"])
@pytest.mark.slow
def test_each_method_reaches_the_minimum(name, n):
    key, opt = jax.random.key(0), getattr(js, name)()
    result = js.minimize(key, js.functions.rosenbrock, -jnp.ones(n), opt, target=1e-6)
    assert result.status == js.Status.TARGET
    np.testing.assert_allclose(result.params, 1, atol=1e-2)
