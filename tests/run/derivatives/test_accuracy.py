"""Derivatives in float32, where the solution is inexact or the problem ill-conditioned."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxstoch as js

KEY = jax.random.key(0)
TIMES = np.linspace(0, 1, 40, dtype=np.float32)
DATA = np.sin(3 * TIMES) + np.cos(99 * TIMES) / 100


@pytest.fixture(autouse=True)
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


def fit(misfit, n, **options):
    f = js.Objective(misfit, residuals=True)
    return js.minimize(KEY, f, jnp.ones(n), js.LevenbergMarquardt(), **options).params


def error(found, expected):
    return np.abs(found - expected).max() / np.abs(expected).max()


def test_the_derivative_of_a_fit_is_as_accurate_as_qr():
    slopes = jax.jit(jax.jacobian(lambda y, basis: fit(lambda p: basis @ p - y, 7, check=False)))
    basis = np.float32(np.vander(TIMES, 7))  # Its condition number is 2e4.
    found = np.float64(slopes(DATA, basis))
    assert error(found, np.linalg.pinv(np.float64(basis))) < 2e-3
    assert error(found @ basis, np.eye(7)) < 1e-2

    basis[:, 0] = basis[:, 1] / 3
    assert np.isnan(slopes(DATA, basis)).any(axis=1).tolist() == [True] * 2 + [False] * 5


@pytest.mark.slow
def test_so_is_that_of_a_fit_with_a_constraint_and_a_bound():
    basis, lower = np.float32(np.vander(TIMES, 8)), np.float32([-np.inf] * 7 + [0.1])

    def solve(y):
        return fit(lambda p: basis @ p - y, 8, lower=lower, equality=lambda p: p[6] - y[20])

    expected = np.zeros((8, 40))
    expected[6, 20] = 1
    expected[:6] = np.linalg.pinv(np.float64(basis[:, :6])) @ (np.eye(40) - basis @ expected)
    assert error(jax.jit(jax.jacfwd(solve))(DATA), expected) < 2e-3


@pytest.mark.slow
def test_a_fit_has_second_derivatives_in_its_model():
    def slope(t):
        return fit(lambda p: jnp.exp(p) * t * TIMES - DATA, 1)[0]  # A constant, less log t.

    assert_allclose(jax.jit(jax.grad(jax.grad(slope)))(2.0), 1 / 4, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("as_bounds", [True, False])
def test_a_weak_force_decides_though_the_solution_is_inexact(as_bounds):
    """The second parameter is held at zero, or is just above, by less than the error of CMAES."""
    rng = np.random.default_rng(0)
    a = np.float32(rng.normal(size=(64, 6, 3)) + 3 * rng.normal(size=(64, 6, 1)))
    best = np.float32([0.5, 0, 0.5]) + np.outer(np.resize([1e-3, -1e-3], 64), [0, 1, 0])
    b = np.float32(np.einsum("kij,kj->ki", a, best) + 20 * np.linalg.qr(a, "complete")[0][..., -1])
    limit = {"lower": 0} if as_bounds else {"inequality": lambda x: -x}

    def solve(b, a):
        result = js.minimize(
            KEY, lambda x: jnp.sum((a @ x - b) ** 2), jnp.ones(3), js.CMAES(), **limit
        )
        return result.params, result.success

    slopes, success = jax.jit(jax.vmap(jax.jacfwd(solve, has_aux=True)))(b, a)
    assert success.sum() > 48
    for i in np.flatnonzero(success):
        free = scipy.optimize.nnls(a[i], b[i])[0] > 0
        assert error(slopes[i], np.linalg.pinv(a[i] * free)) < 1e-2


def test_a_kink_gives_nan_though_a_limit_ends_the_run():
    def solve(t, weight):
        def f(x):
            return (x - t) ** 2 / 2 + weight * jnp.abs(x)

        result = js.minimize(KEY, f, 1.0, js.BFGS(), max_steps=2, check=False)
        return result.params, result.status

    slope = jax.jit(jax.grad(solve, has_aux=True))
    slopes, statuses = zip(slope(0.5, 1.0), slope(3.0, 1.0), slope(0.5, 0.0), strict=True)
    assert set(map(int, statuses)) == {js.Status.BUDGET}
    assert_allclose(slopes, [np.nan, 1, 1], rtol=1e-5)
