"""A `State` as the start of `minimize`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js

KEY = jax.random.key(0)


def distance(x, goal):
    return jnp.sum((x - goal) ** 2)


def solve(start, opt, goal, **options):
    return js.minimize(KEY, distance, start, opt, args=(goal,), **options)


@pytest.mark.parametrize(
    "opt", [js.CMAES(), js.BFGS(), pytest.param(None, marks=pytest.mark.slow)], ids=str
)
def test_it_keeps_the_bounds_and_forgets_the_values(opt):
    earlier = solve(np.zeros(2), opt, 0.5, upper=1.0)
    later = solve(earlier.state, opt, 3.0)
    assert later.success
    np.testing.assert_allclose(later.params, 1, atol=1e-3)
    np.testing.assert_allclose([later.value, later.state.best_value], 8, atol=1e-2)
    assert solve(earlier.state, opt, 3.0, max_evals=30).evals <= 30
    np.testing.assert_allclose(solve(later.state, opt, 3.0, upper=2.0).params, 2, atol=1e-3)
    np.testing.assert_allclose(solve(later.state, opt, 3.0, upper=0.1).params, 0.1, atol=1e-3)


def test_sigma_sets_the_new_step_in_units_of_the_old_scale():
    state = js.CMAES().init(KEY, np.zeros(2), scale=np.array([1e-6, 1e3]))
    opt = js.CMAES(sigma=0.01, population=400)
    candidates, _ = opt.ask(KEY, opt.warm_start(state))
    np.testing.assert_allclose(np.std(candidates, axis=0), [1e-8, 10], rtol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("opt", [js.BFGS(), js.IPOP(js.CMAES(), doublings=1)], ids=str)
def test_the_state_is_the_carry_of_a_scan(opt):
    def tick(state, goal):
        result = solve(state, opt, goal, max_evals=1000)
        return result.state, result.params

    goals = jnp.arange(4.0)
    _, path = jax.lax.scan(tick, solve(np.ones(2), opt, 0.0, max_evals=1000).state, goals)
    np.testing.assert_allclose(path[:, 0], goals, atol=1e-2)


@pytest.mark.slow
def test_a_checkpoint_of_a_warm_run_resumes(tmp_path):
    earlier, path = solve(np.zeros(2), js.CMAES(), 0.5, upper=1.0), tmp_path / "warm.npz"
    solve(earlier.state, js.CMAES(), 0.7, max_steps=5, checkpoint=path)
    resumed = solve(earlier.state, js.CMAES(), 0.7, max_steps=9, checkpoint=path)
    assert resumed.value == solve(earlier.state, js.CMAES(), 0.7, max_steps=9).value
    with pytest.raises(ValueError, match="another start"):
        solve(earlier.state.params, js.CMAES(), 0.7, upper=1.0, checkpoint=path)


def test_a_state_that_does_not_fit_is_refused():
    state = js.CMAES().init(KEY, np.zeros(2))
    with pytest.raises(ValueError, match="Go on with CMAES"):
        solve(state, None, 0.0)
    with pytest.raises(ValueError, match="inequality has 2 values"):
        solve(state, js.CMAES(), 0.0, inequality=lambda x: x)
    with pytest.raises(TypeError, match="best_params"):
        js.multistart(KEY, jnp.sum, state, js.CMAES())
    with pytest.raises(ValueError, match="the result of move"):
        js.CMAES().warm_start(state, move=lambda x: x[1:])
