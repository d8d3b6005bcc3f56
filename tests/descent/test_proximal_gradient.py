"""Sparse and projected solutions, beside scikit-learn and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from optax.projections import projection_l2_ball, projection_non_negative, projection_simplex
from sklearn.linear_model import ElasticNet

import jaxstoch as js

KEY = jax.random.key(0)
SIMPLEX = js.ProximalGradient(projection_simplex)


def misfit(w, features, y):
    return jnp.mean((features @ w - y) ** 2) / 2


def distance(x, goal):
    return jnp.sum(jnp.abs(x - goal) ** 2) / 2


def regression(rows, n, correlation=0.3, seed=0):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(rows, n)) * (1 - correlation) ** 0.5
    features += rng.normal(size=(rows, 1)) * correlation**0.5
    return features, features[:, :6] @ rng.normal(size=6) + 0.1 * rng.normal(size=rows)


def by_sklearn(data, l1, l2=0.0, positive=False):
    model = ElasticNet(l1 + l2, l1_ratio=l1 / (l1 + l2), fit_intercept=False, positive=positive)
    return model.set_params(tol=1e-12, max_iter=10**6).fit(*data).coef_


def groups(weight):
    """The penalty of the group lasso, for groups that are rows."""

    def prox(x, step):
        return x * jnp.maximum(1 - step * weight / jnp.linalg.norm(x, axis=1, keepdims=True), 0)

    return lambda x: weight * jnp.sum(jnp.linalg.norm(x, axis=1)), prox


def assert_solves(result, expected, atol=1e-4):
    assert result.status == js.Status.CONVERGED, result
    np.testing.assert_array_equal(result.params != 0, np.asarray(expected) != 0)
    np.testing.assert_allclose(result.params, expected, atol=atol)


def lasso(data, weight=0.03, start=0.0, **options):
    start = np.full(data[0].shape[1], start, np.float32)
    return js.minimize(KEY, js.Objective(misfit, l1=weight), start, args=data, **options)


@pytest.mark.parametrize("shape", [(60, 20), pytest.param((200, 2000), marks=pytest.mark.slow)])
def test_the_default_solves_a_lasso(shape):
    for correlation in (0, 0.9):
        data = regression(*shape, correlation)
        result, expected = lasso(data), by_sklearn(data, 0.03)
        assert_solves(result, expected)
        value = misfit(expected, *data) + 0.03 * np.abs(expected).sum()
        assert result.state.owner == "ProximalGradient"
        np.testing.assert_allclose(result.value, value, 1e-5)


def test_the_weight_decides_between_all_zeros_and_none():
    data = regression(60, 20)
    assert_solves(lasso(data, 100.0, start=1.0), np.zeros(20), atol=0)
    assert_solves(lasso(data, 0.0), np.linalg.lstsq(*data)[0])


def test_units_cost_no_accuracy():
    features, y = regression(60, 20)
    expected = by_sklearn((features, y), 0.03)
    for units in (1e-9, 1e7, 10 ** np.random.default_rng(0).uniform(-3, 3, 20)):
        result = lasso((features / units, y), np.full(20, 0.03) / units)
        assert result.success
        np.testing.assert_allclose(result.params / units, expected, atol=1e-3)


def test_a_minimum_that_is_not_unique_is_a_success():
    features, y = regression(60, 20)
    features[:, 1] = features[:, 0]
    result, expected = lasso((features, y)), by_sklearn((features, y), 0.03)
    assert result.success
    np.testing.assert_allclose(features @ result.params, features @ expected, atol=1e-3)


@pytest.mark.slow
def test_no_success_short_of_the_minimum():
    def valley(x, stiffness, kink):
        across = x[0] - 2 + 0.6 * (x[1] - 2)
        along = x[1] - 2 - 0.6 * (x[0] - 2)
        return along**2 + stiffness * across**2 + kink * jnp.abs(across)

    f, rng, successes = js.Objective(valley, l1=1e-6), np.random.default_rng(0), 0
    for args in [(1e2, 0.0), (1e4, 0.0), (1e6, 0.0), (1e8, 0.0), (1e11, 0.0), (1.0, 30.0)]:
        for start in rng.uniform(-3, 6, (8, 2)).astype(np.float32):
            result = js.minimize(KEY, f, start, args=args, tolerance=1e-3, max_evals=3000)
            assert not result.success or np.abs(result.params / 2 - 1).max() < 3e-3
            successes += bool(result.success)
    assert successes >= 14


@pytest.mark.slow
def test_no_success_far_along_a_valley_of_any_direction():
    def f(x, rows, goal, offset):
        return jnp.sum((rows @ x - rows @ goal) ** 2) + offset

    def solve(start, *args):
        objective = js.Objective(f, args, l1=0.0)
        return js.minimize(KEY, objective, start, tolerance=1e-3, max_evals=4000)

    rng, solve_all = np.random.default_rng(1), jax.jit(jax.vmap(solve, (0, 0, 0, None)))
    turns = np.linalg.qr(rng.normal(size=(600, 5, 5)))[0]
    goals = np.float32(rng.uniform(1, 3, (600, 5)) * rng.choice([-1, 1], (600, 5)))
    starts, successes = np.float32(rng.uniform(-3, 6, (600, 5))), 0
    for stiffness, offset in [(1e4, 0.0), (3e4, 1000.0), (1e6, 10.0)]:
        rows = np.float32(np.sqrt([1, *4 * [stiffness]])[:, None] * turns)
        result = solve_all(starts, rows, goals, offset)
        errors = np.abs(result.params - goals).max(1) / np.abs(goals).max(1)
        assert np.all(errors[result.success] < 8e-3)
        successes += int(result.success.sum())
    assert successes > 700


@pytest.mark.slow
def test_a_saddle_is_left_and_a_plateau_is_no_success():
    def f(x, weight):
        return weight * (x[0] ** 2 - x[1] ** 2)

    ball = js.ProximalGradient(projection_l2_ball)
    result = js.minimize(KEY, f, jnp.zeros(2), ball, args=(1.0,))
    assert result.success
    np.testing.assert_allclose(np.abs(result.params), [0, 1], atol=1e-3)
    assert not js.minimize(KEY, f, jnp.zeros(2), ball, args=(0.0,)).success


@pytest.mark.slow
def test_an_elastic_net_and_a_lasso_that_is_not_negative():
    data = regression(60, 20)
    ridge = lambda w: 0.1 * w @ w / 2, lambda w, step: w / (1 + 0.1 * step)
    f = js.Objective(misfit, data, l1=0.03, penalty=ridge)
    assert_solves(js.minimize(KEY, f, jnp.zeros(20)), by_sklearn(data, 0.03, 0.1))
    expected = by_sklearn(data, 0.03, positive=True)
    assert_solves(lasso(data, lower=0), expected)
    assert_solves(lasso(data, optimizer=js.ProximalGradient(projection_non_negative)), expected)


@pytest.mark.slow
def test_a_group_lasso_alone_and_within_bounds():
    goal = np.random.default_rng(0).normal(size=(8, 3)).astype(np.float32)
    f = js.Objective(distance, (goal,), penalty=groups(1.2))
    assert_solves(js.minimize(KEY, f, jnp.zeros((8, 3))), groups(1.2)[1](goal, 1))
    for seed in range(30):  # A group that barely survives has the rounding of a far larger one.
        small = np.random.default_rng(seed).normal(size=(8, 3)).astype(np.float32)
        small *= 1.22 / np.linalg.norm(small, axis=1).max()
        result = js.minimize(KEY, f.replace(args=(small,)), jnp.zeros((8, 3)), max_evals=100)
        assert_solves(result, groups(1.2)[1](small, 1))
    # Clipping after the map would give another point.
    expected = groups(1.2)[1](np.maximum(goal, 1e-9), 1)
    result = js.minimize(KEY, f, jnp.zeros((8, 3)), lower=0)
    assert_solves(result, np.where(expected > 1e-6, expected, 0))


def test_the_objective_sees_only_points_of_the_simplex():
    def f(x, goal):
        return jnp.where(
            (jnp.abs(x.sum() - 1) < 1e-3) & (x.min() >= 0), distance(x, goal), -jnp.inf
        )

    for goal, expected in [((0.2, 0, -1000), (0.6, 0.4, 0)), ((0, 9, 1), (0, 1, 0))]:
        result = js.minimize(KEY, f, jnp.full(3, 5.0), SIMPLEX, args=(np.float32(goal),))
        assert_solves(result, expected, atol=1e-5)


@pytest.mark.slow
def test_a_linear_objective_and_one_with_no_slope_on_the_boundary():
    costs = jnp.array([0.3, -1.0, 2.0, 0.5])
    assert_solves(js.minimize(KEY, lambda x: costs @ x, jnp.ones(4), SIMPLEX), [0, 1, 0, 0])
    entropic = js.minimize(KEY, lambda x: x @ (costs + jnp.log(x)), jnp.ones(4), SIMPLEX)
    assert_solves(entropic, jax.nn.softmax(-costs), atol=1e-3)


@pytest.mark.slow
def test_a_penalty_that_is_inf_at_the_start():
    wall = lambda x: jnp.where(jnp.all(x >= 0), 0, jnp.inf), lambda x, _: jnp.maximum(x, 0)
    f = js.Objective(distance, (jnp.array([1.0, -2.0]),), penalty=wall)
    assert_solves(js.minimize(KEY, f, -jnp.ones(2)), [1, 0])


@pytest.mark.slow
def test_l1_shrinks_the_modulus_of_a_complex_number():
    f = js.Objective(distance, (jnp.array([3 + 4j, 0.6 - 0.6j]),), l1=1.0)
    assert_solves(js.minimize(KEY, f, jnp.ones(2, jnp.complex64)), [2.4 + 3.2j, 0])


@pytest.mark.slow
def test_steps_of_ones_own_and_many_starts():
    goal, opt = jnp.array([0.9, 0.5, -1.0]), js.ProximalGradient(projection_simplex)
    state = opt.init(KEY, jnp.zeros(3))
    for _ in range(15):
        candidates, state = opt.ask(KEY, state)
        state = opt.tell(state, jax.vmap(distance, (0, None))(candidates, goal), candidates - goal)
    np.testing.assert_allclose(state.best_params, [0.7, 0.3, 0], atol=1e-3)
    runs = js.multistart(KEY, distance, jnp.zeros(3), opt, args=(goal,), starts=4).runs
    np.testing.assert_allclose(runs.params, np.tile([0.7, 0.3, 0], (4, 1)), atol=1e-5)
    state = js.ProximalGradient().init(KEY, jnp.zeros(3))
    for _ in range(15):
        state = js.ProximalGradient().step(KEY, state, js.Objective(distance, (goal,), l1=0.6))
    np.testing.assert_allclose(state.best_params, [0.3, 0, -0.4], atol=1e-3)


@pytest.mark.slow
def test_a_tolerance_and_a_warm_start_save_evaluations():
    data = regression(60, 20)
    exact, cold = lasso(data), lasso(data, tolerance=1e-3)
    f = js.Objective(misfit, data, l1=0.03003)
    warm = js.minimize(KEY, f, cold.state, tolerance=1e-3)
    assert_solves(cold, exact.params, atol=1e-3)
    assert_solves(warm, by_sklearn(data, 0.03003), atol=1e-3)
    assert 1.5 * warm.evals < cold.evals < exact.evals


def test_what_cannot_keep_to_the_set_is_refused():
    with pytest.raises(TypeError, match="project must be a function"):
        js.ProximalGradient(0.1)
    with pytest.raises(ValueError, match="inner cannot be ProximalGradient with project"):
        js.FiniteDifference(SIMPLEX)
    with pytest.raises(ValueError, match="takes no equality or inequality"):
        js.minimize(KEY, jnp.sum, jnp.ones(2), SIMPLEX, inequality=lambda x: x[0])
    with pytest.raises(ValueError, match="no Real with log"):
        js.minimize(KEY, jnp.sum, js.Real(1, 2, log=True), SIMPLEX)
    with pytest.raises(ValueError, match="the result of project must have the shape"):
        js.minimize(KEY, jnp.sum, jnp.ones(2), js.ProximalGradient(jnp.sum))
