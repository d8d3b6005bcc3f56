import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import spatial, special, stats

import jaxstoch as js
from jaxstoch.core.unit_cube import variables
from jaxstoch.problem.layout import Layout
from jaxstoch.surrogates import acquisition, gaussian_process, warping

KEY = jax.random.key(0)
SQUARE = js.Real(-5, 5, shape=2)


def bowl(x):
    return jnp.sum((x - 1.3) ** 2)


def test_the_model_agrees_with_the_textbook_in_float64():
    rng = np.random.default_rng(0)
    x, y, new = rng.random((40, 2)), rng.normal(size=40), rng.random((3, 2))
    observed, pending = np.arange(40) < 20, np.arange(40) == 35

    def kernel(a, b, theta):
        r = np.sqrt(5) * np.linalg.norm((a[:, None] - b[None]) / np.exp(theta[:2]), axis=2)
        return (1 + r + r * r / 3) * np.exp(-r)

    def inverse(rows, theta):
        noises = np.where(pending, 1e-5 + np.exp(theta[2]) / 100, np.exp(theta[2]))
        return np.linalg.inv(kernel(x[rows], x[rows], theta) + np.diag(noises[rows]))

    def fitted(theta):
        precision = inverse(observed, theta)
        mean = precision.sum(axis=0) @ y[:20] / precision.sum()
        square = (y[:20] - mean) @ precision @ (y[:20] - mean) + 1
        likelihood = (np.linalg.slogdet(precision)[1] - 21 * np.log(square)) / 2
        return mean, precision @ (y[:20] - mean), square / 21, likelihood

    @jax.jit
    def ours(theta, data, new):
        model, slope = gaussian_process._condition(theta, data, variables(Layout.of(SQUARE)))
        return *model.predict(new), slope

    theta = np.log([0.3, 0.7, 0.01])
    means, deviations, slope = ours(theta, gaussian_process.Data(x, y, observed, pending), new)
    mean, weights, variance, _ = fitted(theta)
    np.testing.assert_allclose(means, mean + kernel(new, x[:20], theta) @ weights, atol=1e-3)
    k = kernel(new, x[observed | pending], theta)
    left = 1 - np.sum(k @ inverse(observed | pending, theta) * k, axis=1)
    np.testing.assert_allclose(deviations, np.sqrt(variance * left), rtol=1e-3)
    differences = [(fitted(theta + h)[3] - fitted(theta - h)[3]) / 2e-5 for h in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(slope, differences, atol=5e-3)


def test_the_acquisition_is_accurate_where_it_would_underflow():
    z = np.array([5, 0, -2.9, -3.1, -10, -100])
    ratio = np.sqrt(np.pi / 2) * special.erfcx(-z / np.sqrt(2))
    found = jax.jit(acquisition.log_expected_improvement)(-z, 1.0, 0.0)
    np.testing.assert_allclose(found, stats.norm.logpdf(z) + np.log1p(z * ratio), 1e-6, 3e-3)
    found = jax.jit(acquisition.log_probability_below_zero)(-z, 1.0)
    np.testing.assert_allclose(found, special.log_ndtr(z), 1e-6, 1e-2)


def test_warping_ignores_units_and_tames_a_diverged_trial():
    values, every = np.float32([1, 2, 3, 4, 5, 6, 7, 1e30, np.inf]), np.ones(9, bool)
    warp = jax.jit(lambda values: warping.warp_of(values, every, every)(values))
    warped = warp(values)
    np.testing.assert_allclose(warped, warp(values / 8 - 5), 1e-4)
    assert np.all(np.diff(warped[:8]) > 0.03) and warped[8] == warped[7]


@pytest.mark.slow
def test_a_batch_is_spread_out():
    results = [
        js.sweep(key, bowl, SQUARE, trials=16, parallel=8) for key in jax.random.split(KEY, 31)
    ]
    gaps = [spatial.distance.pdist(result.trials.params[8:]).min() for result in results]
    assert np.median(gaps) > 0.05


@pytest.mark.slow
def test_a_long_sweep_forgets_only_bad_points():
    optimizer = js.BayesianOptimization(memory=24)
    result = js.sweep(KEY, bowl, SQUARE, optimizer, trials=160, parallel=8)
    kept = np.sort(result.state.method.archive.values)
    np.testing.assert_array_equal(kept[:12], np.sort(result.trials.value)[:12])
    assert result.value < 1e-3


@pytest.mark.slow
def test_with_noise_the_returned_trial_is_better_than_the_luckiest():
    f = js.Objective(lambda x, key: bowl(x) + jax.random.normal(key), stochastic=True)
    results = [js.sweep(key, f, SQUARE, trials=50) for key in jax.random.split(KEY, 30)]
    luckiest = [bowl(r.trials[r.trials.value.argmin()].params) for r in results]
    assert np.median([bowl(r.params) for r in results]) < min(np.median(luckiest), 0.3)


def test_an_equality_is_refused():
    with pytest.raises(ValueError, match="equality is not for"):
        js.minimize(KEY, bowl, SQUARE, js.BayesianOptimization(), equality=jnp.sum)
