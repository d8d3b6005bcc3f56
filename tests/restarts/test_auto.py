import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js

N = 4
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(N, N)))[0].astype(np.float32)
CENTER = np.float32([1.3, -2.1, 0.4, 2.7])
KINDS = {
    "rosenbrock": lambda y: js.functions.rosenbrock(y / 2 + 1),
    "separable": js.functions.rastrigin,
    "rotated": lambda y: js.functions.rastrigin(ROTATION @ y),
    "terraces": lambda y: jnp.sum(jnp.round(jnp.arange(1, N + 1) * (ROTATION @ y)) ** 2),
}


def objective(x, kind):
    return jax.lax.switch(kind, list(KINDS.values()), x - CENTER)


def solve(kind, seed=0, **limits):
    args = (np.int32(list(KINDS).index(kind)),)
    key, start = jax.random.key(seed), np.zeros(N, np.float32)
    return js.minimize(key, objective, start, js.Auto(), args=args, lower=-5, upper=5, **limits)


def test_a_smooth_function_is_left_to_the_model():
    result = solve("rosenbrock", target=1e-6)
    assert result.success and result.evals < 500
    assert "TrustRegion" in result.message


def test_independent_coordinates_are_searched_one_by_one():
    result = solve("separable", target=1e-2, max_evals=2000)
    assert result.success and result.evals < 700
    assert "axes" in result.message


@pytest.mark.parametrize("kind", ["rotated", "terraces"])
@pytest.mark.slow
def test_restarts_find_what_the_local_phases_miss(kind):
    results = [solve(kind, seed, target=1e-3, max_evals=100_000) for seed in range(5)]
    assert sum(bool(result.success) for result in results) >= 4


@pytest.mark.slow
def test_it_stops_early_only_when_runs_agree():
    agreed = solve("rosenbrock", max_evals=100_000)
    assert agreed.status == js.Status.CONVERGED and agreed.value < 1e-6
    assert 5000 <= agreed.evals < 20_000
    assert solve("rotated", max_evals=10_000).status == js.Status.BUDGET


@pytest.mark.parametrize(
    ("params", "known", "first"),
    [
        (np.zeros(9), {}, "TrustRegion"),
        (np.zeros(10), {}, "QuasiNewton"),
        (np.zeros(200), {}, "QuasiNewton"),
        (np.zeros(2), {"constraints": (1, 0)}, "DifferenceSQP"),
        (np.zeros(200), {"constraints": (1, 0)}, "DifferenceSQP"),
        (np.zeros(3), {"constraints": (1, 0), "noisy": True}, "UncertaintyHandling(CMAES)"),
        ([0.0, js.Integer(0, 9)], {}, "CMAES"),
        (np.zeros(3), {"noisy": True}, "UncertaintyHandling(CMAES)"),
        (np.zeros(201), {}, "SepCMAES"),
    ],
)
def test_the_first_phase_suits_the_problem(params, known, first):
    space = jax.eval_shape(lambda: js.Auto().init(jax.random.key(0), params)).space
    space = space.replace(**known)
    assert js.Auto().stages(space)[js.Auto().first_stage(space)].name == first


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rosenbrock", "separable"])
def test_a_minimum_that_a_quasi_newton_search_found_is_a_success(kind):
    def f(x, kind):
        return jax.lax.switch(kind, [KINDS["rosenbrock"], KINDS["separable"]], x - 0.7)

    args = (np.int32(kind == "separable"),)
    result = js.minimize(jax.random.key(0), f, np.full(10, 2.0), args=args, lower=-5, upper=5)
    assert result.status == js.Status.CONVERGED and result.value < 1e-4


def test_constraints():
    result = js.minimize(
        jax.random.key(0),
        lambda p: p[1] - p[0] ** 2,
        np.float32([0.5, 0.5]),
        js.Auto(),
        equality=lambda p: jnp.sum(p**2) - 1,
        target=-1.2499,
    )
    assert result.success and result.evals < 60 and "SQP" in result.message
    np.testing.assert_allclose(np.abs(result.params), [0.75**0.5, 0.5], atol=0.02)


def under_a_constraint(kind):
    """The plane passes through the minimum of every kind."""
    args, start = (np.int32(list(KINDS).index(kind)),), np.zeros(N, np.float32)
    settings = {"lower": -5, "upper": 5, "inequality": lambda x: jnp.sum(CENTER - x)}
    return js.minimize(jax.random.key(0), objective, start, args=args, **settings)


@pytest.mark.slow
def test_what_sqp_solves_needs_no_population():
    result = under_a_constraint("rosenbrock")
    assert result.status == js.Status.CONVERGED and result.value < 1e-6
    assert result.evals < 3000 and "SQP" in result.message


@pytest.mark.slow
def test_cmaes_takes_over_where_differences_show_nothing():
    result = under_a_constraint("terraces")
    assert result.value == 0 and result.violation < 1e-4


def test_discrete_leaves():
    def f(p):
        return (p["k"] - 7) ** 2 + (p["x"] - 0.3) ** 2

    params = {"k": js.Integer(0, 20), "x": js.Real(-1, 1)}
    result = js.minimize(jax.random.key(0), f, params, js.Auto())
    assert result.success and result.params["k"] == 7
    assert result.evals < js.Auto().default_budget(2) / 2
    with pytest.raises(ValueError, match="max_evals=5 is less than the 8"):
        js.minimize(jax.random.key(0), f, params, max_evals=5)


def test_noise():
    def f(x, key):
        return jnp.sum((x - 1) ** 2) + 0.1 * jax.random.normal(key)

    noisy = js.Objective(f, stochastic=True)
    result = js.minimize(jax.random.key(0), noisy, np.zeros(3), js.Auto(), max_evals=3000)
    assert result.status != js.Status.CONVERGED
    np.testing.assert_allclose(result.params, 1, atol=0.2)
