import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxstoch as js
from jaxstoch.descent import damping, triangular

KEY = jax.random.key(0)
LM = js.LevenbergMarquardt()
TIMES = np.linspace(0, 4, 12)
DECAY = 3 * np.exp(-TIMES / 2) + 0.05 * np.cos(7 * TIMES)

# Each takes two parameters, so that all share one compiled program.
MODELS = {
    "decay": lambda p: p[0] * jnp.exp(-p[1] * TIMES) - DECAY,
    "rise": lambda p: p[0] * (1 - jnp.exp(-p[1] * TIMES)) - 4 * (1 - np.exp(-0.8 * TIMES)),
    "sum": lambda p: (p[0] + p[1]) * TIMES - DECAY,
    "product": lambda p: p[0] * p[1] * TIMES - DECAY,
    "saddle": lambda p: jnp.array([p[0] - 1, p[1], 1 - 2 * p[1] ** 2]),
    "slanted_saddle": lambda p: jnp.array([p[0] - 1, p[1] - 1, 1 - 2 * (p[0] - p[1]) ** 2]),
    # Jennrich and Sampson's: at its minimum the Jacobian is singular, and the residuals are large.
    "large": lambda p: (
        2 + 2 * np.arange(1.0, 11) - jnp.exp(jnp.outer(p, np.arange(1.0, 11))).sum(0)
    ),
    "root": lambda p: jnp.array([jnp.sqrt(p[0]) + 1, p[1] ** 2 - 4]),
    "logarithm": lambda p: jnp.log(p) - np.log([1e-3, 5]),
}


def residuals(params, model, units):
    def padded(fn):
        return lambda p: jnp.zeros(len(TIMES), p.dtype).at[: len(fn(p))].set(fn(p))

    return jax.lax.switch(model, [*map(padded, MODELS.values())], params / units)


def fit(model, start, opt=LM, units=(1.0, 1.0), lower=-np.inf, upper=np.inf, **more):
    units = np.array(units)
    f = js.Objective(residuals, (np.int32(list(MODELS).index(model)), units), residuals=True)
    box = {"lower": lower * units, "upper": upper * units}
    return js.minimize(KEY, f, start * units, opt, **box, **more)


def by_scipy(model, start, **box):
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    return scipy.optimize.least_squares(MODELS[model], start, "3-point", **tight, **box)


def test_a_fit_in_any_units_takes_the_same_steps(x64):
    own, other = (fit("decay", (1, 3), units=units) for units in [(1.0, 1.0), (2.0**-70, 2.0**50)])
    assert own.status == other.status == js.Status.CONVERGED
    np.testing.assert_allclose(own.params, by_scipy("decay", (1, 3)).x, rtol=1e-7)
    np.testing.assert_allclose(other.params / np.array([2.0**-70, 2.0**50]), own.params, rtol=1e-12)
    assert own.evals == other.evals == own.steps < 20  # Its own probes stand in for the check.


def test_a_minimum_on_a_bound(x64):
    result = fit("decay", (1, 0.1), upper=np.array([np.inf, 0.4]))
    assert result.success and result.params[1] == 0.4 and result.evals < 15
    column = np.exp(-0.4 * TIMES)
    np.testing.assert_allclose(result.params[0], column @ DECAY / (column @ column), rtol=1e-8)


@pytest.mark.parametrize("model", ["sum", "product"])
@pytest.mark.slow
def test_parameters_that_make_up_for_each_other(model, x64):
    result = fit(model, (1, 2))
    slope = TIMES @ DECAY / (TIMES @ TIMES)
    assert result.success and np.all(np.abs(result.params) < 3)
    np.testing.assert_allclose(result.value, np.sum((slope * TIMES - DECAY) ** 2), rtol=1e-12)


@pytest.mark.parametrize(("model", "value"), [("saddle", 7 / 16), ("slanted_saddle", 15 / 64)])
def test_a_saddle_of_full_rank_is_no_success(model, value, x64):
    result = fit(model, (0, 0))
    assert result.success
    np.testing.assert_allclose(result.value, value, rtol=1e-9)


def test_large_residuals(x64):
    result = fit("large", (0.3, 0.4))
    assert result.success and result.evals < 100
    np.testing.assert_allclose(result.params, 0.257825, rtol=1e-5)


def test_steps_into_nan_are_shortened(x64):
    result = fit("logarithm", (10, 1))
    assert result.success
    np.testing.assert_allclose(result.params, (1e-3, 5), rtol=1e-10)


def test_a_bound_on_which_the_jacobian_is_not_finite(x64):
    np.testing.assert_allclose(fit("root", (1, 9), lower=0).params, (0, 2), atol=1e-6)


@pytest.mark.parametrize(("m", "n"), [(7, 3), (2, 4), (30, 12), (5, 12)])
def test_the_factorization_finds_the_rank(m, n, x64):
    rng = np.random.default_rng(0)
    matrix, rhs = rng.normal(size=(m, n)), rng.normal(size=m)
    matrix[:, 1] = matrix[:, 0] / 3
    factorize = jax.jit(triangular.factorize, static_argnums=1)
    triangle, projection = factorize(np.c_[matrix, rhs].T, True)
    np.testing.assert_allclose(triangle.T @ triangle, matrix.T @ matrix, atol=1e-12)
    np.testing.assert_allclose(triangle.T @ projection, matrix.T @ rhs, atol=1e-12)
    assert np.any(triangle != 0, axis=1).sum() == min(m, n - 1)


def test_a_damped_step_meets_its_radius_and_its_equations(x64):
    rng, solve = np.random.default_rng(0), jax.jit(damping.solve)
    triangle, z, weights = np.triu(rng.normal(size=(3, 3))), rng.normal(size=3), np.r_[1.0, 30, 2]
    for radius in (1e-6, 1e-2, 1):
        found = solve(damping.Subproblem(triangle, z, weights, radius, np.zeros(3, bool), None))
        assert 0.999 * radius < np.linalg.norm(weights * found.step) <= 1.1 * radius
        normal = triangle.T @ triangle + found.damping * np.diag(weights**2)
        np.testing.assert_allclose(normal @ found.step, -triangle.T @ z, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("m", "n"), [(1, 3), (40, 100), (300, 100)])
def test_linear_problems_of_any_shape_in_a_box(m, n, x64):
    rng = np.random.default_rng(0)
    matrix, rhs = rng.normal(size=(m, n)), 10 * rng.normal(size=m)
    f = js.Objective(lambda x: matrix @ x - rhs, residuals=True)
    result = js.minimize(KEY, f, np.zeros(n), LM, lower=-0.5, upper=1)
    least = 2 * scipy.optimize.lsq_linear(matrix, rhs, (-0.5, 1), method="bvls").cost
    assert result.success and result.steps < 60
    np.testing.assert_allclose(result.value, least, rtol=1e-9, atol=1e-20)


@pytest.mark.slow
def test_float32_resolves_what_the_normal_equations_would_lose():
    matrix = np.vander(np.linspace(0, 1, 30), 7).astype(np.float32)
    assert np.linalg.cond(matrix) ** 2 * np.finfo(np.float32).eps > 10
    f = js.Objective(lambda x: matrix @ x - matrix.sum(axis=1), residuals=True)
    result = js.minimize(KEY, f, jnp.zeros(7), LM)
    assert result.success
    np.testing.assert_allclose(result.params, 1, atol=5e-3)


@pytest.mark.slow
def test_a_valley_too_narrow_for_float32_is_no_success():
    """Meyer's problem, whose least value is 87.9."""
    t = np.arange(50, 130, 5, dtype=np.float32)
    y = 100 * np.array([347.8, 286.1, 236.5, 196.3, 163.7, 137.2, 115.4, 97.44], np.float32)
    y = np.r_[y, np.float32([8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872])]
    f = js.Objective(lambda b: b[0] * jnp.exp(b[1] / (t + b[2])) - y, residuals=True)
    for start in [(0.02, 4000, 250), (2, 4e5, 2.5e4), (0.2, 4e4, 2500)]:
        result = js.minimize(KEY, f, np.float32(start), LM)
        assert result.value < 89 or not result.success


@pytest.mark.slow
def test_a_host_function_by_differences(x64):
    calls = []

    def f(p):
        calls.append(p)
        return p[0] * np.exp(-p[1] * TIMES) - DECAY

    host = js.Objective(f, host=True, residuals=True)
    result = js.minimize(KEY, host, np.array([1.0, 3]), js.FiniteDifference(LM), lower=0)
    assert result.success and result.evals == len(calls) < 80
    np.testing.assert_allclose(result.params, by_scipy("decay", (1, 3)).x, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("opt", [LM, js.FiniteDifference(LM)], ids=lambda opt: opt.name)
def test_constraints(opt, x64):
    f = js.Objective(lambda x: x - np.array([3.0, 4]), residuals=True)
    given = {"equality": lambda x: x @ x - 1, "inequality": lambda x: x - np.array([0.28, 5])}
    result = js.minimize(KEY, f, np.zeros(2), opt, **given)
    assert result.success
    np.testing.assert_allclose(result.params, (0.28, 0.96), atol=1e-6)
    np.testing.assert_allclose(result.multipliers["equality"], 4 / 0.96 - 1, rtol=1e-4)


@pytest.mark.slow
def test_the_derivative_of_steps(x64):
    @functools.partial(jax.jit, static_argnums=1)
    def reached(height, steps):
        f = js.Objective(lambda p: p[0] * jnp.exp(-p[1] * TIMES) - height * DECAY, residuals=True)
        first = LM.init(KEY, np.array([0.2, 3]), lower=0)
        return jax.lax.fori_loop(0, steps, lambda i, s: LM.step(KEY, s, f), first).params[0]

    slope = jax.jit(jax.grad(reached), static_argnums=1)
    rise = reached(1 + 1e-6, 3) - reached(1 - 1e-6, 3)
    np.testing.assert_allclose(slope(1.0, 3), rise / 2e-6, rtol=1e-5)


@pytest.mark.slow
def test_thousands_of_fits_under_vmap():
    rates = np.random.default_rng(0).uniform(0.05, 5, 2500).astype(np.float32)

    def run(rate):
        f = js.Objective(lambda p: p[0] * jnp.exp(-p[1] * TIMES) - 9 * jnp.exp(-rate * TIMES))
        return js.minimize(KEY, f.replace(residuals=True), jnp.ones(2), LM, upper=100)

    results = jax.jit(jax.vmap(run))(rates)
    assert results.success.all() and results.steps.max() > results.steps.min() + 3
    np.testing.assert_allclose(results.params, np.c_[np.full(2500, 9), rates], rtol=1e-5)


@pytest.mark.slow
def test_the_default_begins_with_it(x64):
    result = fit("decay", (1, 3), None, max_evals=40)
    assert "LevenbergMarquardt" in result.message
    np.testing.assert_allclose(result.params, by_scipy("decay", (1, 3)).x, rtol=1e-6)


@pytest.mark.parametrize("lower", [0.0, -np.inf])
def test_a_start_at_which_no_parameter_has_an_effect(lower, x64):
    result = fit("rise", (0, 0), lower=lower)
    assert result.success
    np.testing.assert_allclose(result.params, [4, 0.8], rtol=1e-7)
