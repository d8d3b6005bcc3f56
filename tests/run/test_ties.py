"""Where values tie within rounding, the gradient decides which point a run returns."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxstoch as js

KEY, START = jax.random.key(0), np.zeros(10, np.float32)
CENTER, WEIGHTS = np.linspace(1, 2, 10, dtype=np.float32), np.geomspace(1, 4, 10, dtype=np.float32)


def residuals(x, offset):
    z = x - CENTER
    return jnp.append(WEIGHTS * (z + z**3), jnp.sqrt(offset))


def value(x, offset):
    return jnp.sum(residuals(x, 0.0) ** 2) + offset


def slow(optimizer):
    return pytest.param(optimizer, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "optimizer",
    [js.BFGS(), js.LevenbergMarquardt()]
    + [slow(cls()) for cls in (js.LBFGS, js.ConjugateGradient, js.Newton)],
    ids=lambda optimizer: optimizer.name,
)
def test_an_offset_costs_the_result_no_accuracy(optimizer):
    f = js.Objective(residuals, residuals=True) if optimizer.needs_residuals else value
    for offset in np.float32([1, 1e4]):
        result = js.minimize(KEY, f, START, optimizer, args=(offset,))
        assert result.success
        np.testing.assert_allclose(result.params, CENTER, atol=1e-4)
        np.testing.assert_allclose(result.value, offset, rtol=1e-6)


@pytest.mark.slow
def test_what_an_offset_costs_sqp_does_not_grow_with_it():
    """It stops where a gain is lost in rounding, but counts no offset beyond the curvature."""
    for offset in np.float32([1e2, 1e4, 1e6]):
        result = js.minimize(KEY, value, START, js.SQP(), args=(offset,))
        assert result.success
        np.testing.assert_allclose(result.params, CENTER, atol=1e-3)


@pytest.mark.parametrize("optimizer", [js.BFGS(), js.SGD(optax.sgd(1e-3))], ids=["BFGS", "SGD"])
def test_also_when_a_limit_ends_the_run(optimizer):
    """The offset is so large that all values near the start are equal."""
    start = CENTER + np.float32(0.05)
    result = js.minimize(KEY, value, start, optimizer, args=(1e8,), max_steps=7, check=False)
    assert value(result.params, 0.0) < 0.9 * value(start, 0.0)


def test_a_point_that_is_really_lower_is_kept():
    result = js.minimize(
        KEY, value, CENTER + 0.01, js.SGD(optax.sgd(0.07)), args=(1.0,), max_steps=5
    )
    assert result.value == result.state.best_value < value(result.state.params, 1.0)
