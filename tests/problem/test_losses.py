"""Robust losses: their values, their fits and all that follows from a fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxstoch as js
from jaxstoch.problem.losses import Loss

KEY = jax.random.key(0)
RHO = {
    "huber": lambda z: np.where(z <= 1, z, 2 * np.sqrt(z) - 1),
    "soft_l1": lambda z: 2 * z / (np.sqrt(1 + z) + 1),
    "cauchy": np.log1p,
    "arctan": np.arctan,
}
T, START, SCALE = np.linspace(0, 4, 40), np.array([2.9, 0.52]), 0.1


def decay(p, y, xp=jnp):
    # JAX 0.10 keeps the precision in which it first saw a NumPy array, also after x64 changes.
    return p[0] * xp.exp(-p[1] * T.copy()) - y


def measured(count):
    """Series of 3·exp(−t/2) with noise of 0.05, and a tenth of gross outliers."""
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(count, len(T)))
    noise += (rng.random(noise.shape) < 0.1) * rng.choice([-50, 50], noise.shape)
    return 3 * np.exp(-T / 2) + 0.05 * noise


Y = measured(1)[0]


def robust(loss="huber", scale=SCALE, **options):
    return js.Objective(decay, residuals=True, loss=loss, loss_scale=scale, **options)


def solve(f, y=Y, optimizer=None, **options):
    optimizer = optimizer or js.LevenbergMarquardt()
    return js.minimize(KEY, f, START, optimizer, args=(y,), **{"check": False} | options)


def by_scipy(loss, y=Y, scale=SCALE):
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    options = {"loss": loss, "f_scale": scale, "args": (y, np)}
    return scipy.optimize.least_squares(decay, START, "3-point", **options, **tight)


@pytest.mark.parametrize("name", RHO)
def test_the_squares_of_the_new_residuals_are_the_terms_of_the_loss(name):
    residuals = np.float32([0, 1e-15, -1e-5, 0.1, -0.3, 0.5, 2, -1e4, 1e15])
    loss, z = Loss(name, 0.3), (residuals.astype(float) / 0.3) ** 2
    slopes = jax.jit(lambda r: jax.jvp(loss, (r,), (jnp.ones_like(r),)))
    for roots in loss(residuals), slopes(residuals)[0]:
        np.testing.assert_allclose(np.square(roots, dtype=float), 0.09 * RHO[name](z), rtol=1e-5)
        np.testing.assert_array_equal(np.sign(roots), np.sign(residuals))
    np.testing.assert_allclose(slopes(residuals)[1][:3], 1, rtol=1e-5)
    assert np.isfinite(slopes(residuals)[1]).all()


@pytest.mark.parametrize("name", RHO)
def test_reweighting_scales_each_row_by_the_root_of_the_slope(name, x64):
    loss, r = Loss(name, 0.3), np.array([1e-9, -0.1, 0.5, -2.0])

    def rows(r):
        roots, slopes = jax.jvp(loss, (r,), (jnp.ones_like(r),))
        return loss.reweighted(roots, slopes[:, None])

    z, h = (r / 0.3) ** 2, 1e-5
    weights = np.sqrt((RHO[name](z * (1 + h)) - RHO[name](z * (1 - h))) / (2 * h * z))
    residuals, jacobian = jax.jit(rows)(r)
    np.testing.assert_allclose([residuals / r, jacobian[:, 0]], [weights] * 2, rtol=1e-5)


def test_a_bounded_loss_does_not_hide_a_failure():
    failed = np.array([np.nan, np.inf, -np.inf])
    np.testing.assert_array_equal(Loss("arctan", 1.0)(failed), failed)


@pytest.mark.parametrize(
    "name", ["huber", *(pytest.param(name, marks=pytest.mark.slow) for name in list(RHO)[1:])]
)
def test_a_fit_is_that_of_scipy(name, x64):
    result, peer = solve(robust(name)), by_scipy(name)
    assert result.success and result.steps < 40
    np.testing.assert_allclose(result.params, peer.x, rtol=1e-6)
    np.testing.assert_allclose(result.value, 2 * peer.cost, rtol=1e-10)
    assert np.abs(peer.x - by_scipy("linear").x).max() > 0.05


def test_another_scale_compiles_nothing(x64, compilations):
    solve(robust())
    compilations.clear()
    result = solve(robust(scale=0.5))
    assert not compilations
    np.testing.assert_allclose(result.params, by_scipy("huber", scale=0.5).x, rtol=1e-6)


def test_a_checkpoint_knows_its_loss(x64, tmp_path):
    path = tmp_path / "run.npz"
    first = solve(robust(), checkpoint=path, max_steps=2)
    for other in robust("cauchy"), robust(scale=0.2), robust(None, None):
        with pytest.raises(ValueError, match="loss="):
            solve(other, checkpoint=path)
    resumed = solve(robust(), checkpoint=path)
    assert resumed.success and not first.success
    np.testing.assert_allclose(resumed.params, by_scipy("huber").x, rtol=1e-6)


def test_a_sweep_knows_its_loss(tmp_path):
    def sweep(loss):
        f = robust(loss).replace(fn=lambda p: decay(p, Y, np), host=True)
        return js.sweep(KEY, f, js.Real(0, 3, shape=(2,)), trials=2, checkpoint=tmp_path / "sweep")

    result = sweep("cauchy")
    terms = SCALE**2 * RHO["cauchy"]((decay(np.asarray(result.params), Y, np) / SCALE) ** 2)
    np.testing.assert_allclose(result.value, terms.sum(), rtol=1e-5)
    assert sweep("cauchy").value == result.value
    with pytest.raises(ValueError, match="loss="):
        sweep("huber")


@pytest.mark.parametrize(
    "options, words",
    [
        ({"loss": "hubert"}, "loss must be one of"),
        ({"loss": "huber", "loss_scale": 0}, "loss_scale must be"),
        ({"loss": "huber", "loss_scale": np.ones(3)}, "divide them by it"),
        ({"loss": "huber", "residuals": False}, "residuals=True"),
        ({"loss_scale": 2.0}, "give a loss"),
        ({"loss": jnp.sum}, "Do not sum"),
        ({"loss": np.log1p}, "jax.numpy"),
    ],
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        solve(js.Objective(decay, **{"residuals": True} | options))


@pytest.mark.slow
def test_an_optimizer_of_values_gets_the_same_answer(x64):
    result = solve(robust("cauchy"), optimizer=js.NelderMead())
    np.testing.assert_allclose(result.params, by_scipy("cauchy").x, rtol=1e-5)


@pytest.mark.slow
def test_a_host_objective_takes_a_loss_written_for_scipy(x64):
    def cauchy(z):
        return np.stack([np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2])

    f = robust(cauchy).replace(fn=lambda p, y: decay(p, y, np), host=True)
    result = solve(f, optimizer=js.FiniteDifference(js.LevenbergMarquardt()))
    np.testing.assert_allclose(result.params, by_scipy(cauchy).x, rtol=1e-5)
    found, expected = (js.uncertainty(g, result, (Y,)).errors for g in (f, robust("cauchy")))
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.slow
def test_the_derivatives_of_a_solution_allow_for_the_loss(x64):
    def rate(y, scale):
        return solve(robust("soft_l1", scale), y).params[1]

    def by_differences(dy, scale, h=1e-3):
        above, below = (by_scipy("soft_l1", Y + s * dy, SCALE + s * scale).x[1] for s in (h, -h))
        return (above - below) / (2 * h)

    in_data, in_scale = jax.jit(jax.grad(rate, (0, 1)))(Y, SCALE)
    np.testing.assert_allclose(in_data @ np.cos(T), by_differences(np.cos(T), 0), rtol=1e-3)
    np.testing.assert_allclose(in_scale, by_differences(0, 1), rtol=1e-3)


@pytest.mark.slow
def test_errors_cover_the_truth_despite_outliers_and_gaps():
    f = robust(scale=2.0).replace(fn=lambda p, y: jnp.where(jnp.isnan(y), 0, decay(p, y) / 0.05))

    def fit(y):
        result, count = solve(f, y), jnp.sum(~jnp.isnan(y))
        both = [js.uncertainty(f, result, (y,), absolute, count) for absolute in (False, True)]
        return result.params, [u.errors for u in both]

    data = np.where(np.arange(len(T)) % 4 == 3, np.nan, measured(3000))
    params, both = jax.jit(jax.vmap(fit))(data)
    for errors in both:
        covered = np.mean(np.abs(params - np.array([3, 0.5])) <= errors, axis=0)
        assert np.abs(covered - 0.68).max() < 0.04
        assert np.nanmedian(errors[:, 0]) < 0.05  # The noise of one good point.


@pytest.mark.slow
def test_a_scale_far_below_the_noise_gives_no_errors(x64):
    f = robust(scale=1e-5)
    u = js.uncertainty(f, solve(f), (Y,))
    assert np.isnan(u.errors).all() and "loss_scale" in str(u)
