"""`uncertainty` against the closed forms of linear fits, and what it says where there is no error.

Most cases are one linear model with other `args`, so that they share their compiled programs.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxstoch as js
from benchmarks import nist

KEY = jax.random.key(0)
T = np.linspace(0, 1, 20)
DESIGN = np.vander(T, 3, increasing=True)
Y = DESIGN @ [1.0, -2.0, 3.0] + 0.1 * np.random.default_rng(0).normal(size=20)


def linear(p, design, y):
    return design @ p - y


LINEAR = js.Objective(linear, residuals=True)


def solve(f, start, args=(), optimizer=None, **options):
    optimizer = optimizer or js.LevenbergMarquardt()
    return js.minimize(KEY, f, start, optimizer, args=args, check=False, **options)


def fitted(design=DESIGN, y=Y, **options):
    return solve(LINEAR, np.ones(3), (design, y), **options)


def of_linear(design=DESIGN, y=Y, **options):
    return js.uncertainty(LINEAR, fitted(design, y), (design, y), **options)


def covariance(design=DESIGN, y=Y, variance=None):
    inverse = np.linalg.pinv(design)
    if variance is None:
        variance = np.sum((design @ (inverse @ y) - y) ** 2) / (len(y) - design.shape[1])
    return variance * inverse @ inverse.T


def errors(*args, **options):
    return np.sqrt(np.diagonal(covariance(*args, **options)))


def assert_close(found, expected, rtol=1e-3):
    """NaN and inf must be in the same places."""
    np.testing.assert_allclose(found, expected, rtol=rtol)


def test_a_linear_fit_has_the_covariance_of_the_textbook():
    u, expected = of_linear(), errors()
    assert_close(u.errors, expected)
    assert_close(u.covariance, covariance())
    assert_close(u.correlation, covariance() / np.outer(expected, expected))


def test_the_table_has_names_values_errors_and_strong_correlations():
    assert str(of_linear()).splitlines()[:6] == [
        "Standard errors",
        "             value  error",
        "  params[0]  1.071  0.051",
        "  params[1]  -2.45   0.24",
        "  params[2]   3.40   0.23",
        "  correlation -0.965: params[1] and params[2]",
    ]


def test_absolute_takes_the_residuals_as_divided_by_their_errors():
    assert_close(of_linear(DESIGN / 0.3, Y / 0.3, absolute=True).errors, errors(variance=0.09))


@pytest.mark.parametrize("units", [(1e-12, 1, 1e9, 1), (1e6, 1e-6, 1e3, 1e-9), (1, 1e-9, 1, 1e9)])
def test_units_do_not_matter_in_float32(units):
    *own, of_residuals = units
    args = DESIGN * of_residuals / own, Y * of_residuals
    result = solve(LINEAR, np.array(own), args)
    assert_close(js.uncertainty(LINEAR, result, args).errors / np.array(own), errors())


def test_float32_serves_where_the_normal_equations_have_no_digit():
    design = np.vander(T + 10, 3).astype(np.float32)
    assert np.linalg.cond(design / np.linalg.norm(design, axis=0)) ** 2 > 1 / 2**-24
    assert_close(of_linear(design).errors, errors(design.astype(float)), 2e-3)


def test_parameters_that_the_data_leave_open_have_infinite_errors():
    line = errors(DESIGN[:, :2])
    unused, twice = of_linear(DESIGN * [1, 1, 0]), of_linear(DESIGN[:, [0, 1, 1]] * [1, 1, 7])
    assert_close(unused.errors, [*line, np.inf])
    assert_close(twice.errors, [line[0], np.inf, np.inf])
    assert np.isnan(twice.correlation[0, 1]) and twice.covariance[1, 1] == np.inf
    assert str(twice).count("not determined") == 2


def masked(points):
    kept = np.arange(len(T)) < points
    return DESIGN * kept[:, None], Y * kept


def test_a_series_with_gaps_counts_its_own_points():
    assert_close(of_linear(*masked(12), count=12).errors, errors(DESIGN[:12], Y[:12]))


@pytest.mark.parametrize(
    "points, count, cause",
    [(12, 11, "count must be"), (12, 21, "count must be"), (3, 3, "no more data points")],
)
def test_a_count_that_gives_no_scatter_gives_no_errors(points, count, cause):
    u = of_linear(*masked(points), count=count)
    assert np.isnan(u.errors).all() and cause in str(u)


def test_a_failed_run_has_no_errors():
    u = of_linear(y=Y * np.nan)
    assert np.isnan(u.errors).all() and np.isnan(u.covariance).all() and "failed" in str(u)
    stalled = fitted().replace(status=jnp.int32(js.Status.STALLED))
    assert np.isnan(js.uncertainty(LINEAR, stalled, (DESIGN, Y)).errors).all()


def test_a_point_that_is_no_minimum_has_no_errors():
    early = js.uncertainty(LINEAR, fitted(max_steps=1), (DESIGN, Y))
    other_data = js.uncertainty(LINEAR, fitted(), (DESIGN, Y + 1))
    for u in early, other_data:
        assert np.isnan(u.errors).all() and "not at a smooth minimum" in str(u)


def test_a_run_that_a_limit_ends_at_the_minimum_has_errors():
    result = fitted(max_steps=3)
    assert result.status == js.Status.BUDGET
    assert_close(js.uncertainty(LINEAR, result, (DESIGN, Y)).errors, errors())


def test_jit_and_vmap_give_the_errors_of_each_fit():
    counts, data = np.array([20, 12, 9]), [masked(20), masked(12), masked(9)]
    results = jax.tree.map(lambda *leaves: np.stack(leaves), *(fitted(*each) for each in data))
    args = tuple(map(np.stack, zip(*data, strict=True)))
    mapped = jax.vmap(lambda result, args, n: js.uncertainty(LINEAR, result, args, count=n))
    u = jax.jit(mapped)(results, args, counts)
    assert_close(u.errors, [errors(DESIGN[:n], Y[:n]) for n in counts])
    assert_close(u[1].covariance, covariance(DESIGN[:12], Y[:12]))
    assert "of 3 runs" in str(u)


def test_a_host_objective_is_differenced():
    host = js.Objective(lambda p: DESIGN @ np.asarray(p, float) - Y, residuals=True, host=True)
    assert_close(js.uncertainty(host, fitted()).covariance, covariance())
    assert_close(jax.jit(lambda result: js.uncertainty(host, result).errors)(fitted()), errors())


def test_a_sweep_has_errors_for_its_real_parameters():
    f = js.Objective(lambda p: 2 * (p["a"] - 1) ** 2 + p["n"] + (p["c"] == "x"), host=True)
    space = {"a": js.Real(0, 3), "c": js.Choice(["x", "y"]), "n": js.Integer(1, 4)}
    result = js.sweep(KEY, f, space, trials=2, first=[{"a": 1.1, "c": "y", "n": 1}])
    assert_close(jax.tree.leaves(js.uncertainty(f, result).errors), [0.5, np.nan, np.nan])


def test_a_noisy_host_objective_has_no_errors():
    rng = np.random.default_rng(0)
    noisy = js.Objective(
        lambda p: DESIGN @ np.tanh(p) - Y + rng.normal(size=20), residuals=True, host=True
    )
    u = js.uncertainty(noisy, fitted())
    assert np.isnan(u.errors).all() and "noisy" in str(u)


@pytest.mark.parametrize(
    "f, options, words",
    [
        (js.Objective(lambda p, key: p @ p, stochastic=True), {}, "stochastic"),
        (js.Objective(lambda p: -p @ p, maximize=True), {}, "maximize"),
        (js.Objective(lambda p: p[:2], objectives=2), {}, "2 objectives"),
        (js.Objective(lambda p: iter(p), host=True, rounds=3), {}, "rounds"),
        (lambda p: p @ p, {"count": 3}, "count is for residuals"),
        (LINEAR.replace(l1=1.0), {}, "l1 or penalty"),
        (LINEAR, {"count": -1}, "count must be"),
        (LINEAR, {"count": T > 0}, "count must be one number"),
        (LINEAR, {"absolute": 0.1}, "absolute"),
        (LINEAR, {"args": (DESIGN, Y), "equality": jnp.sum}, "same equality="),
    ],
)
def test_bad_arguments_are_named(f, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        js.uncertainty(f, fitted(), **options)


def test_params_are_no_result():
    with pytest.raises(TypeError, match=r"uncertainty\(f, result\)"):
        js.uncertainty(LINEAR, fitted().params)


@pytest.mark.slow
def test_a_parameter_on_a_bound_has_no_error_and_the_others_take_it_as_fixed():
    args, free = (DESIGN, Y), errors(DESIGN[:, :2], Y - 2 * DESIGN[:, 2])
    u = js.uncertainty(LINEAR, fitted(upper=np.array([9, 9, 2.0])), args)
    assert_close(u.errors, [*free, np.nan])
    assert "on a bound" in str(u).splitlines()[4]
    assert_close(js.uncertainty(LINEAR, fitted(upper=np.full(3, 9.0)), args).errors, errors())


@pytest.mark.slow
def test_errors_have_the_form_of_params_and_the_units_of_their_values():
    def misfit(p):
        return p["line"][0] + p["line"][1] * T + p["bend"] * T ** p["power"] - Y

    f = js.Objective(misfit, residuals=True)
    start = {"line": np.ones(2), "bend": js.Real(1e-3, 1e3, log=True), "power": js.Fixed(2.0)}
    u = js.uncertainty(f, solve(f, start))
    assert u.errors["power"] == 0 and u.covariance.shape == (3, 3)
    assert_close([*u.errors["line"], u.errors["bend"]], errors())
    assert_close(u.covariance[0], covariance()[2, [2, 0, 1]])
    assert "params['line'][1]" in str(u)


@pytest.mark.slow
def test_any_optimizer_will_do_and_so_will_all_the_runs_of_a_multistart():
    result = js.multistart(
        KEY, LINEAR, np.ones(3), js.NelderMead(), args=(DESIGN, Y), starts=3, check=False
    )
    assert_close(js.uncertainty(LINEAR, result, (DESIGN, Y)).errors, errors())
    assert_close(js.uncertainty(LINEAR, result.runs, (DESIGN, Y)).errors, [errors()] * 3)


@pytest.mark.slow
def test_an_active_constraint_removes_a_parameter():
    given = {"equality": lambda p: p[0] + p[1] + 1.5, "inequality": lambda p: p[2] - 50}
    result = solve(LINEAR, np.ones(3), (DESIGN, Y), js.SQP(), **given)
    moves = np.array([[1, -1, 0], [0, 0, 1]]).T
    expected = moves @ covariance(DESIGN @ moves, Y + 1.5 * DESIGN[:, 1]) @ moves.T
    assert_close(js.uncertainty(LINEAR, result, (DESIGN, Y), **given).covariance, expected)
    assert_close(
        js.uncertainty(LINEAR.replace(host=True), result, (DESIGN, Y), **given).covariance, expected
    )
    with pytest.raises(ValueError, match="same equality="):
        js.uncertainty(LINEAR, result, (DESIGN, Y))


def normal(p, mixing, xp=jnp):
    """The negative log-likelihood of a mean, mixed from two parameters, and a deviation."""
    return len(Y) * xp.log(p[2]) + xp.sum((Y - p[:2] @ mixing) ** 2) / (2 * p[2] ** 2)


@pytest.mark.slow
def test_a_likelihood_has_its_inverse_hessian():
    of_mean, of_deviation = Y.std() / 20**0.5, Y.std() / 40**0.5
    host = js.Objective(lambda p, mixing: normal(p.astype(float), mixing, np), host=True)
    for mixing, first in ([1.0, 0.0], of_mean), ([1.0, 3.0], np.inf):
        args = (np.array(mixing),)
        result = solve(normal, np.ones(3), args, js.BFGS())
        for f in normal, host:
            assert_close(js.uncertainty(f, result, args).errors, [first, np.inf, of_deviation])

    # The gradient vanishes at a saddle too.
    saddle = js.uncertainty(lambda p: (p - result.x) ** 2 @ np.array([1.0, -1, 1]), result)
    assert np.isnan(saddle.errors).all() and "not at a smooth minimum" in str(saddle)


@pytest.mark.slow
def test_a_curved_constraint_counts_in_a_likelihood_that_is_maximized():
    """For a direction with the log-likelihood κ·cos θ, the variance of θ is 1/κ."""
    f = js.Objective(lambda p: 25 * p @ np.array([0.6, 0.8]), maximize=True)
    circle = {"equality": lambda p: p @ p - 1}
    result = solve(f, np.array([1.0, 0.0]), optimizer=js.SQP(), **circle)
    assert_close(js.uncertainty(f, result, **circle).errors, [0.8 / 5, 0.6 / 5])


@pytest.mark.slow
def test_errors_have_a_derivative_for_the_design_of_an_experiment():
    result = fitted()

    def error(gain):
        return js.uncertainty(LINEAR, result, (gain * DESIGN, gain * Y), absolute=True).errors[0]

    slopes = jax.jit(jax.vmap(jax.grad(error)))(np.array([1.0, 2.0]))
    assert_close(slopes, -errors(variance=1)[0] / np.array([1, 4]))


@pytest.mark.slow
def test_many_parameters_go_through_lapack(x64):
    rng = np.random.default_rng(0)
    design, y = rng.normal(size=(60, 12)), rng.normal(size=60)
    result = solve(LINEAR, np.ones(12), (design, y))
    assert_close(
        js.uncertainty(LINEAR, result, (design, y)).covariance, covariance(design, y), 1e-8
    )


def decay(t, height, rate, *, xp=np):
    return height * xp.exp(-rate * t)


@pytest.mark.slow
def test_one_error_covers_the_truth_in_two_fits_of_three():
    f = js.Objective(lambda p, y: decay(T, *p, xp=jnp) - y, residuals=True)

    def fit(y):
        result = solve(f, np.ones(2), (y,))
        return result.params, js.uncertainty(f, result, (y,)).errors

    data = decay(T, 3, 2) + 0.1 * np.random.default_rng(0).normal(size=(10_000, len(T)))
    params, found = jax.jit(jax.vmap(fit))(data)
    # Student's t with 18 degrees of freedom is within ±1 with a probability of 0.669.
    assert np.abs(np.mean(np.abs(params - np.array([3, 2])) <= found, 0) - 0.669).max() < 0.015
    assert_close(found[0] ** 2, np.diagonal(scipy.optimize.curve_fit(decay, T, data[0], [1, 1])[1]))


@pytest.mark.slow
@pytest.mark.skipif("NIST" not in os.environ, reason="NIST must name the folder of NIST's files")
def test_nist_certifies_the_errors(x64):
    f = js.Objective(nist.residuals, residuals=True)
    for fit in nist.read(os.environ["NIST"]):
        if fit.name != "Lanczos1":  # Its residuals are rounding errors.
            result = solve(f, fit.starts[1], (fit.data,))
            u = js.uncertainty(f, result, (fit.data,), count=fit.data[2].sum())
            assert_close(u.errors, fit.deviations, 1e-4)
