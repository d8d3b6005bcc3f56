"""The derivatives of sparse and projected solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from optax.projections import projection_simplex

import jaxstoch as js
from tests.descent.test_proximal_gradient import KEY, groups, misfit, regression

FEATURES, Y = regression(30, 12)


def solve(kind, y, weight, **options):
    def f(w):
        return misfit(w.ravel(), FEATURES, y) + jnp.sum(jnp.cosh(w / 4))

    terms, opt = {}, None
    if kind in ("lasso", "bounded", "sparse groups"):
        terms["l1"] = weight
    if "groups" in kind:
        terms["penalty"] = groups(2 * weight)
    if kind == "bounded":
        options |= {"lower": -3 * weight, "upper": 0.5}
    if kind == "simplex":
        opt = js.ProximalGradient(lambda w: projection_simplex(w, 10 * weight))
    return js.minimize(KEY, js.Objective(f, **terms), jnp.zeros((6, 2)), opt, **options)


def central(fn, y, weight, direction, h=1e-6):
    ahead, behind = (fn(y + s * direction[0], weight + s * direction[1]) for s in (h, -h))
    return (ahead - behind) / (2 * h)


@pytest.mark.parametrize(
    "kind",
    ["lasso"]
    + [
        pytest.param(kind, marks=pytest.mark.slow)
        for kind in ("bounded", "groups", "sparse groups", "simplex")
    ],
)
def test_the_gradient_is_that_of_differences(kind, x64):
    rng = np.random.default_rng(1)
    mix = rng.normal(size=(6, 2))

    def loss(y, weight):
        result = solve(kind, y, weight)
        return jnp.sum(mix * result.params) + result.value

    both = jax.jit(jax.value_and_grad(loss, (0, 1)))
    # optax's projection mixes integers with floats.
    with jax.numpy_dtype_promotion("standard" if kind == "simplex" else "strict"):
        in_y, in_weight = both(Y, 0.1)[1]
        for direction in [(rng.normal(size=30), 0.0), (0.0, 1.0)]:
            expected = central(lambda *at: both(*at)[0], Y, 0.1, direction)
            found = np.sum(in_y * direction[0]) + in_weight * direction[1]
            np.testing.assert_allclose(found, expected, 1e-6)


@pytest.mark.slow
def test_zeros_stay_zeros_to_second_order(x64):
    def path(weight):
        return jax.jvp(lambda w: solve("lasso", Y, w).params, (weight,), (1.0,))

    twice = jax.jit(lambda weight: jax.jvp(path, (weight,), (1.0,)))
    (params, slope), (_, bend) = twice(0.1)
    assert 0 < np.count_nonzero(params) < params.size
    np.testing.assert_array_equal(slope != 0, params != 0)
    expected = (twice(0.1 + 1e-5)[0][1] - twice(0.1 - 1e-5)[0][1]) / 2e-5
    np.testing.assert_allclose(bend, expected, 1e-4, 1e-8)


@pytest.mark.slow
def test_what_has_no_derivative_has_nan():
    def slopes(t, twin, kink):
        def f(x):
            fits = (x[0] + twin * x[1] - t) ** 2 + (1 - twin) * (x[1] - 2) ** 2 + (x[2] - t) ** 2
            return fits + kink * jnp.abs(x[2] - 1)

        f = js.Objective(f, l1=0.1)
        return js.minimize(KEY, f, jnp.array([1.0, 1, 1]), js.NelderMead()).params

    slopes = jax.jit(jax.jacfwd(slopes))
    np.testing.assert_allclose(slopes(2.0, 0.0, 0.0), [1, 0, 1], atol=1e-4)
    np.testing.assert_allclose(slopes(2.0, 1.0, 0.0), [np.nan, np.nan, 1], atol=1e-4)
    assert np.isnan(slopes(2.0, 0.0, 9.0)).all()


def test_a_function_with_only_a_first_derivative_gets_the_cure():
    @jax.custom_vjp
    def halved(x):
        return jax.lax.while_loop(lambda v: v > 1, lambda v: v / 2, x)

    def back(x, slope):
        return (jax.lax.while_loop(lambda v: v[0] > 1, lambda v: v / 2, jnp.stack([x, slope]))[1],)

    halved.defvjp(lambda x: (halved(x), x), back)

    def solution(t):
        return js.minimize(KEY, lambda x: (halved(x) - t) ** 2, 1.5, js.BFGS(), check=False).params

    with pytest.raises(TypeError, match=r"adjoint=diffrax.ForwardMode\(\)"):
        jax.eval_shape(jax.grad(solution), 0.8)
