"""Single steps against the published formulas, and what `CONVERGED` may claim."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.linalg import expm

import jaxstoch as js
from jaxstoch.strategies import paths
from jaxstoch.strategies.constants import utilities

KEY = jax.random.key(0)


def second_step(opt, n):
    """The mean and factor before it, its points and values, and the mean and factor after it."""
    state, found = opt.init(KEY, np.ones(n)), []
    for key in jax.random.split(KEY):
        points, state = opt.ask(key, state)
        values = np.asarray(points) ** 2 @ np.arange(1, n + 1)
        state = opt.tell(state, values)
        factor = opt.covariance_factor(state.method, state.space)
        found.append((np.asarray(state.params), np.asarray(factor)))
    return found[0], np.asarray(points), values, found[1]


@pytest.mark.parametrize("n", [3, 10])
def test_xnes_takes_the_matrix_exponential(n):
    (mean, factor), points, values, after = second_step(js.XNES(), n)
    z = np.linalg.solve(factor, (points - mean).T).T[np.argsort(values)]
    weights, rate = utilities(len(z)), (9 + 3 * np.log(n)) / (5 * n**1.5)
    np.testing.assert_allclose(after[0], mean + factor @ (weights @ z), atol=1e-5)
    np.testing.assert_allclose(after[1], factor @ expm(rate / 2 * (z.T * weights) @ z), atol=2e-3)


def test_nes_follows_the_log_likelihood_gradient():
    opt = js.NES(sigma=1, transform=optax.sgd(0.01), ranked=False)
    before, points, values, after = second_step(opt, 3)

    def surrogate(mean, factor):
        log_p = jax.scipy.stats.multivariate_normal.logpdf(points, mean, factor @ factor.T)
        return jnp.mean((values - values.mean()) * log_p)

    for_mean, for_factor = jax.jit(jax.grad(surrogate, (0, 1)))(*before)
    np.testing.assert_allclose(after[0], before[0] - 0.01 * for_mean, atol=1e-5)
    np.testing.assert_allclose(after[1], before[1] - 0.01 * np.tril(for_factor), atol=1e-5)


def test_cem_pools_the_elites_with_the_old_moments():
    (mean, factor), points, values, after = second_step(js.CEM(smoothing=0.25), 3)
    elites = points[np.argsort(values)[:10]]
    shift = elites.mean(axis=0) - mean
    pooled = 0.25 * factor @ factor.T + 0.75 * np.cov(elites.T, bias=True)
    np.testing.assert_allclose(after[0], mean + 0.75 * shift, atol=1e-5)
    np.testing.assert_allclose(
        after[1] @ after[1].T, pooled + 0.1875 * np.outer(shift, shift), atol=1e-4
    )


def test_the_worse_of_a_mirrored_pair_is_no_parent():
    places = paths.pairwise_selection(jnp.array([0, 1, 4, 2, 3]), mirrored=True)
    np.testing.assert_array_equal(places, [0, 3, 4, 1, 2])


def test_cem_does_not_call_an_early_collapse_convergence():
    def status(start):
        opt = js.CEM(smoothing=0)
        return js.minimize(KEY, js.functions.sphere, np.full(2, start), opt).status

    assert status(0.5) == js.Status.CONVERGED
    assert status(30.0) == js.Status.STALLED


def test_one_plus_one_does_not_call_a_lucky_value_convergence():
    def noisy(x, key, noise):
        return jnp.sum((x - 1) ** 2) + noise * jax.random.normal(key)

    def status(noise):
        f = js.Objective(noisy, (noise,), stochastic=True)
        return js.minimize(KEY, f, np.zeros(2), js.OnePlusOneES()).status

    assert status(0.0) == js.Status.CONVERGED
    assert status(1.0) == js.Status.STALLED
