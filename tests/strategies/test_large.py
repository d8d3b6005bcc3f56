"""The methods for many parameters."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxstoch as js
from jaxstoch.functions import sphere
from jaxstoch.storage import migrations, trees
from jaxstoch.strategies import factor_update
from jaxstoch.strategies.factor_update import Update

KEY = jax.random.key(0)


def slanted_cigar(n, condition):
    axis = np.random.default_rng(0).standard_normal(n).astype(np.float32)
    axis /= np.linalg.norm(axis)
    return lambda x: (x @ axis) ** 2 + condition * jnp.sum((x - (x @ axis) * axis) ** 2)


def test_updates_in_turns_add_up_to_the_same_factor():
    n, rng = 403, np.random.default_rng(0)
    rows = [*rng.normal(size=(11, 2, 21, n)).astype(np.float32) * 3e-3]
    updates = [Update(1e-4, a[1:], b[1:], a[0], b[0]) for a, b in rows]
    updates += [jax.tree.map(lambda a: 0 * a, updates[0])] * 7  # Until every block has had all.

    def final(backlog):
        factor, norms, scale = jnp.eye(n), jnp.ones(n), 1
        for update in updates:
            factor, norms, backlog, divisor, _ = jax.jit(factor_update.apply)(
                factor, norms, backlog, update
            )
            scale *= divisor
        return factor * scale[None] - np.eye(n)

    at_once = final(None)
    error = final(factor_update.empty_backlog(n, np.float32)) - at_once
    assert np.abs(error).max() < 0.01 * np.abs(at_once).max()


@pytest.mark.slow
def test_a_lagging_factor_costs_no_evaluations(monkeypatch):
    def evals():
        jax.clear_caches()
        f, x = slanted_cigar(400, 1e3), np.ones(400, np.float32)
        result = js.minimize(KEY, f, x, js.CMAES(1), target=1e-4)
        assert result.success
        return result.evals

    lagging = evals()
    monkeypatch.setattr(factor_update, "_LARGE", 1000)
    assert lagging < 1.1 * evals()
    jax.clear_caches()


@pytest.mark.slow
def test_lmmaes_learns_an_axis_that_a_diagonal_cannot():
    f, x = slanted_cigar(100, 1e4), np.ones(100, np.float32)
    limited, diagonal = (
        js.minimize(KEY, f, x, opt, target=1e-6, max_evals=150_000)
        for opt in (js.LMMAES(1), js.SepCMAES(1))
    )
    assert limited.success and not diagonal.success


@pytest.mark.slow
def test_a_run_that_rounding_stops_in_a_slanted_valley_is_no_success():
    opt, f, x = js.LMMAES(1), slanted_cigar(1000, 1e6), np.ones(1000, np.float32)
    result = js.minimize(KEY, f, x, opt, max_evals=130_000)
    assert result.value > 0.1 and not result.success
    assert result.state.method.monitor.age < 1000 < result.steps  # It had claimed, and restarted.


def test_the_check_confirms_a_minimum_of_many_parameters():
    result = js.minimize(KEY, lambda x: 1 + sphere(x - 2), np.ones(80), js.SepCMAES(), upper=2.5)
    assert result.success and np.abs(result.params - 2).max() < 1e-2


def test_clipup_steps_have_one_length_and_a_top_speed():
    opt = js.PGPE(sigma=0.1, covariance_rate=0.0, population=200)
    states = [opt.init(KEY, np.zeros(9))]
    for key in jax.random.split(KEY, 6):
        states.append(opt.step(key, states[-1], lambda x: 1e6 * x[0]))
    moves = np.linalg.norm(np.diff([state.params for state in states], axis=0), axis=1)
    np.testing.assert_allclose(moves[[0, -1]], [0.3 / 30, 0.3 / 15], rtol=1e-4)


@pytest.mark.parametrize("transform", [None, optax.adam(0.1)])
def test_pgpe_widens_on_a_plateau_and_stays_where_it_is(transform):
    opt, x = js.PGPE(sigma=1e-3, transform=transform), np.ones(3, np.float32)
    state = opt.init(KEY, x)
    for key in jax.random.split(KEY, 10):
        state = opt.step(key, state, lambda x: jnp.float32(500))
    np.testing.assert_array_equal(state.params, x)
    np.testing.assert_allclose(state.method.spread, 1e-3 * 1.2**10, rtol=1e-4)


@pytest.mark.slow
def test_the_default_trains_a_network_from_its_usual_weights():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(64, 48)).astype(np.float32)
    labels = np.sin(inputs @ rng.normal(size=48) / 5)
    start = rng.normal(size=(48, 100)) / 7, np.zeros(100), rng.normal(size=100) / 10

    def loss(p):
        return jnp.mean((jnp.tanh(inputs @ p[0] + p[1]) @ p[2] - labels) ** 2)

    assert js.minimize(KEY, loss, start, max_evals=10_000).value < loss(start) / 20


@pytest.mark.parametrize("n", [399, 400])
def test_a_state_of_format_1_gets_the_backlog_that_it_would_begin_with(n):
    fields = {"mean": np.zeros((2, n), np.float32)}
    migrations._add_backlog(fields)
    like = jax.vmap(lambda _: factor_update.empty_backlog(n, np.float32))(np.arange(2))
    chex.assert_trees_all_equal(trees.restore(fields["backlog"], like, "backlog"), like)
