"""Derivatives where the chain rule gives NaN, and of functions that have only forward mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxstoch as js
from jaxstoch.core.jaxprs import may_hide_infinity
from jaxstoch.problem.slopes import with_gradients, with_jacobians

KEY = jax.random.key(0)
DOSES = np.float32([0, 0.1, 0.3, 1, 3, 10, 30, 100])
GAPS = np.float32([1, np.nan, 2])


def response(p, doses=DOSES):
    u = (doses / p[1]) ** p[2]
    return p[0] * u / (1 + u)


def simulated(p):
    """Two steps halfway to `p`, from zero."""
    return lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, (c[1] + p) / 2), (0, 0 * p))[1]


def stepwise(p):
    return lax.scan(lambda total, y: (total + jnp.nansum(p[0] * y), None), 0.0, GAPS)[0]


# A function of three parameters, and the same without the terms that have no effect.
HIDDEN = {
    "dose of zero": (lambda p: response(p).sum(), lambda p: response(p, DOSES[1:]).sum()),
    "gaps": (lambda p: jnp.nansum((p - GAPS) ** 2), lambda p: jnp.sum((p - GAPS)[::2] ** 2)),
    "gaps in a loop": (stepwise, lambda p: 3 * p[0]),
    "overflow": (lambda p: p[0] + 1 / (1 + jnp.exp(100 * p[1])), lambda p: p[0]),
    "other branch": (lambda p: jnp.where(p[0] > 9, jnp.sqrt(p[0] - 9), p[1]), lambda p: p[1]),
}


@pytest.mark.parametrize("name", HIDDEN)
def test_a_term_with_no_effect_has_no_slope(name):
    (f, plain), x = HIDDEN[name], np.float32([4, 2, 0.8])
    assert may_hide_infinity(jax.make_jaxpr(f)(x))

    @jax.jit
    def slopes(x):
        forward = with_jacobians(jax.vmap(lambda p: jnp.full(3, f(p))), x[None], True)[1][0, 0]
        reverse = with_gradients(jax.vmap(f), x[None], True)[1][0]
        return forward, reverse, jax.grad(f)(x), jax.grad(plain)(x)

    forward, reverse, unguarded, expected = slopes(x)
    assert np.isnan(unguarded).any()
    assert_allclose([forward, reverse], [expected] * 2, rtol=1e-5)


def test_an_infinite_slope_stays_and_a_plain_function_is_not_guarded():
    assert with_gradients(lambda x: jnp.sqrt(x[:, 0]), jnp.zeros((1, 1)), True)[1] == np.inf
    assert not may_hide_infinity(
        jax.make_jaxpr(lambda p: jnp.exp(-p[1] * DOSES) / jnp.sqrt(2))(GAPS)
    )


def test_a_fit_with_a_dose_of_zero():
    measured = response(np.float32([5, 2, 0.8]))
    f = js.Objective(lambda p: response(p) - measured, residuals=True)
    result = js.minimize(KEY, f, np.float32([4, 1, 1]), js.LevenbergMarquardt(), lower=0)
    assert result.success
    assert_allclose(result.params, [5, 2, 0.8], rtol=1e-4)


@pytest.mark.parametrize("opt", [js.BFGS(), pytest.param(js.Newton(), marks=pytest.mark.slow)])
def test_a_fit_to_data_with_gaps(opt):
    t = np.arange(8, dtype=np.float32)
    y = np.where(t % 4 == 2, np.nan, 3 * np.exp(-t / 2))
    result = js.minimize(
        KEY, lambda p: jnp.nansum((p[0] * jnp.exp(-p[1] * t) - y) ** 2), jnp.ones(2), opt
    )
    assert result.success
    assert_allclose(result.params, [3, 0.5], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("opt", [js.BFGS(), js.LevenbergMarquardt(), js.SQP()])
def test_a_slope_that_the_guard_takes_for_zero_is_no_minimum(opt):
    f = js.Objective(lambda p: jnp.sqrt(p) ** 2 - 1, residuals=True)
    result = js.minimize(KEY, f, jnp.zeros(2), opt, lower=0)
    assert result.success
    assert_allclose(result.params, 1, rtol=1e-3)


@pytest.mark.parametrize(
    "opt", [js.Newton(), *(pytest.param(o, marks=pytest.mark.slow) for o in (js.BFGS(), js.SQP()))]
)
def test_an_objective_and_a_constraint_with_forward_mode_only(opt):
    def f(p):
        return jnp.sum((simulated(p) - 3) ** 2)

    result = js.minimize(KEY, f, jnp.zeros(2), opt, inequality=lambda p: simulated(p)[0] - 1.5)
    assert result.success
    assert_allclose(result.params, [2, 4], rtol=1e-3)


def test_a_gradient_that_is_nan_everywhere_is_named():
    def f(x):
        return (x - 1) ** 2 + jnp.sqrt(x - x)

    result = js.minimize(KEY, f, 0.0, js.BFGS(), check=False)
    assert result.status == js.Status.STALLED and "gradient was NaN" in result.message


@pytest.mark.parametrize(
    ("opt", "advised"),
    [
        (js.Newton(), []),
        (js.FiniteDifference(js.BFGS()), ["sigma"]),
        (js.SNES(), ["sigma", "population"]),
    ],
)
def test_a_message_advises_only_settings_that_the_optimizer_has(opt, advised):
    result = js.minimize(KEY, lambda x: 0 * x, 1.0, opt, check=False)
    assert result.status == js.Status.STALLED
    assert [name for name in ("sigma", "population") if name in result.message] == advised
