"""What a warm start keeps saves evaluations."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxstoch as js
from benchmarks.warm_starts import compare

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)


@pytest.mark.parametrize("opt", [js.CMAES(), js.BFGS()], ids=lambda opt: opt.name)
def test_half_the_evaluations_on_a_moved_ellipsoid(opt):
    runs = [compare(opt, 10, "float32", seed, shift=0.01, offset=1.0) for seed in range(5)]
    cold, warm = np.median(runs, axis=0).reshape(2, 2).T
    assert np.all(warm <= cold / 2) and np.all(cold < np.inf)


@pytest.mark.parametrize("opt", [js.CMAES(), js.BFGS()], ids=lambda opt: opt.name)
def test_multipliers_carry_over_and_penalties_stay_bounded(opt):
    def solve(key, start, level):
        f, g = lambda x, level: jnp.sum(x**2), lambda x, level: level - jnp.sum(x)
        return js.minimize(key, f, start, opt, args=(level,), inequality=g)

    shares = []
    for key in map(jax.random.key, range(9)):
        result, cold, warm = solve(key, np.zeros(3), 1.0), 0, 0
        for level in 1 + np.arange(1, 21) / 1000:
            cold += solve(key, result.params, float(level)).evals
            result = solve(key, result.state, float(level))
            warm += result.evals
            assert result.success
            np.testing.assert_allclose(result.params, level / 3, atol=3e-3)
        shares.append(warm / cold)
    assert np.median(shares) < 0.5
    infeasible = js.minimize(
        KEY,
        lambda x, level: jnp.sum(x**2),
        np.zeros(3),
        opt,
        args=(1.0,),
        inequality=lambda x, level: level - jnp.sum(x),
        upper=0.0,
    )
    assert not infeasible.success
    assert solve(KEY, infeasible.state, -1.0).success


def stepped(opt, state, goal, count):
    def step(state, key):
        return opt.step(key, state, lambda x: jnp.sum((x - goal) ** 2)), None

    return jax.lax.scan(step, state, jax.random.split(KEY, count))[0]


def test_a_transform_goes_on_with_its_moments_and_its_schedule():
    opt = js.SGD(optax.adam(optax.cosine_decay_schedule(0.1, 100)))
    first = opt.init(KEY, np.zeros(2))
    halfway = stepped(opt, first, 1.0, 10)
    whole = stepped(opt, halfway, 1.0, 10)
    np.testing.assert_allclose(stepped(opt, opt.warm_start(halfway), 1.0, 10).params, whole.params)
    spent = opt.warm_start(stepped(opt, first, 1.0, 100))
    np.testing.assert_allclose(stepped(opt, spent, 2.0, 100).params, 2, atol=0.02)


def test_points_within_a_transform_move_too():
    opt = js.SGD(optax.contrib.schedule_free_sgd(0.1))
    state = stepped(opt, opt.init(KEY, np.zeros(2)), 1.0, 100)
    state = opt.warm_start(state, move=lambda x: x + 50)
    np.testing.assert_allclose(stepped(opt, state, 51.0, 10).params, 51, atol=0.05)
