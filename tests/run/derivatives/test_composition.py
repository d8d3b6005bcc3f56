"""Derivatives of solutions inside larger programs, and of large or awkward objectives."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxstoch as js
from jaxstoch.run.derivatives import fields

KEY = jax.random.key(0)
T = np.array([1.0, 2.0])


def half(t, start=None, **settings):
    def f(x):
        return jnp.sum((x - t) ** 2) + jnp.sum(x**2)

    return js.minimize(KEY, f, jnp.zeros(2) if start is None else start, js.BFGS(), **settings)


def outer(a, t):
    return jnp.sum((half(a).params - t) ** 2)


@pytest.mark.slow
def test_a_call_that_is_not_differentiated_traces_no_rule(monkeypatch):
    monkeypatch.delattr(fields, "as_function_of")
    jax.eval_shape(lambda t: js.minimize(KEY, outer, t, js.RandomSearch(), args=(t,)), T)


@pytest.mark.slow
def test_the_inner_problem_of_another():
    found = js.minimize(KEY, outer, jnp.zeros(2), js.BFGS(), args=(T,))
    assert_allclose(found.params, 2 * T, atol=1e-5)


@pytest.mark.slow
def test_warm_starts_in_a_scan_keep_the_derivative_of_their_bounds():
    def loss(gain, upper, start):
        def tick(state, t):
            result = half(gain * t, state)
            return result.state, result.params

        first = half(T, start, upper=upper).state
        return jnp.sum(lax.scan(tick, first, jnp.array([[1.0, 2], [3, 40]]))[1])

    found = jax.jit(jax.grad(loss, (0, 1, 2)))(1.0, 5.0, jnp.zeros(2))
    assert_allclose(np.hstack(found), [3, 1, 0, 0], atol=1e-6)


@jax.custom_vjp
def square(x):
    return x**2


square.defvjp(lambda x: (square(x), x), lambda x, cotangent: (2 * x * cotangent,))


def square_in_a_loop(x):
    return lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * x), (0, 1.0 + 0 * x))[1]


@pytest.mark.slow
@pytest.mark.parametrize("fn", [square, square_in_a_loop], ids=["custom_vjp", "while_loop"])
def test_an_objective_with_one_mode_gives_both(fn):
    def solve(t):
        f = js.Objective(lambda x: (fn(fn(x) - t), fn(x) * t), has_aux=True)
        result = js.minimize(KEY, f, 1.0, js.Brent(), lower=0.1, upper=9)
        return result.params + result.aux

    @jax.jit
    def both(t):
        _, linear = jax.linearize(jax.vmap(solve), t)
        return linear(jnp.ones(2)), jax.linear_transpose(linear, t)(jnp.ones(2))[0]

    assert_allclose(both(T), [0.5 / np.sqrt(T) + 2 * T] * 2, atol=1e-5)


@pytest.mark.slow
def test_a_batched_objective_after_its_trace_has_ended():
    @jax.jit
    def solve(t):
        f = js.Objective(lambda x: jnp.sum((x - t[None]) ** 2 + x**2, axis=1), batched=True)
        return js.minimize(KEY, f, jnp.zeros(2), js.RandomSearch(), max_steps=2).params.sum()

    assert_allclose(jax.jit(jax.grad(solve))(T), 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("constrained", [False, True])
def test_many_parameters_need_no_matrix(constrained):
    """Smoothing with a cap, in units that span 21 decades, beside one unused parameter."""
    n = 1001 if constrained else 10_001
    rng = np.random.default_rng(0)
    unit, signal, weights = 10 ** rng.uniform(-12, 9, n), *rng.normal(size=(2, n - 1))

    def solve(signal):
        def f(x):
            y = (x / unit)[1:]
            return jnp.sum((y - signal) ** 2) + 3 * jnp.sum(jnp.diff(y) ** 2)

        mean = (lambda x: jnp.mean((x / unit)[1:]) + 0.1) if constrained else None
        settings = {"scale": unit, "upper": unit / 2, "equality": mean}
        y = (js.minimize(KEY, f, jnp.zeros(n), js.LBFGS(), **settings).params / unit)[1:]
        return weights @ y, y

    lowered = jax.jit(jax.grad(solve, has_aux=True)).lower(signal)
    assert not re.search(r"\d{4,}x\d{4,}", lowered.as_text())
    found, y = map(np.asarray, lowered.compile()(signal))

    sparse = pytest.importorskip("scipy.sparse")
    differences, free = sparse.eye(n - 2, n - 1, 1) - sparse.eye(n - 2, n - 1), y < 0.5 - 1e-9
    hessian = (sparse.eye(n - 1) + 3 * differences.T @ differences).tocsc()[free][:, free]
    moved, level = sparse.linalg.spsolve(hessian, np.c_[weights[free], np.ones(free.sum())]).T
    expected = np.zeros(n - 1)
    expected[free] = moved - constrained * level * moved.sum() / level.sum()
    assert 0 < free.sum() < n - 1
    assert_allclose(found, expected, atol=1e-6)


@pytest.mark.slow
def test_many_parameters_of_which_only_products_are_determined():
    def solve(t):
        def f(x):
            return jnp.sum((x[:150] * x[150:300] - t) ** 2) + (x[300] - t) ** 2

        x = js.minimize(KEY, f, jnp.linspace(1, 2, 301), js.LBFGS()).params
        return jnp.stack([x[0], x[0] * x[150], x[300]])

    @jax.jit
    def both(t):
        _, linear = jax.linearize(solve, t)
        return linear(1.0), jax.vmap(jax.linear_transpose(linear, t))(jnp.eye(3))[0]

    assert_allclose(both(2.0), [[np.nan, np.nan, 1], [np.nan, 1, 1]], atol=1e-5)
