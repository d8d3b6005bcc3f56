import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js
from jaxstoch.core.stepping.call_arguments import read_start

KEY = jax.random.key(0)
INF = np.inf


def space_of(params, sigma=None, lower=None, upper=None, scale=None):
    x, region = read_start(js.CMAES(), params, lower, upper, scale)
    return region.around(x, sigma)[1]


def test_the_first_step():
    box = {"lower": [0, 0, -INF, 0], "upper": [8, INF, INF, 0.3], "scale": [5, 5, 1, 1]}
    np.testing.assert_allclose(space_of(np.zeros(4), **box).step, [2, 5, 1, 0.075])
    np.testing.assert_allclose(space_of(np.zeros(4), 0.2, **box).step, [1, 1, 0.2, 0.1])


def test_a_step_lost_in_rounding_is_not_convergence():
    result = js.minimize(KEY, lambda x: (x / 1e9 - 2) ** 2, 1e9, js.CMAES(sigma=1))
    np.testing.assert_allclose(result.params, 2e9, rtol=1e-4)


def test_fold_covers_the_box_and_unfold_inverts_it():
    lower, upper = np.array([-1, 2, -INF, -INF, 3]), np.array([1, INF, 5, INF, 3])
    space = space_of(np.array([0, 3, 0, 0, 3.0]), lower=lower, upper=upper)
    u = np.tile(np.linspace(-30, 30, 6001, dtype=np.float32)[:, None], 5)
    x = np.asarray(jax.jit(space.fold)(u))
    assert (x[:, :4] >= lower[:4]).all() and (x[:, :4] <= upper[:4]).all()
    assert np.abs(np.diff(x[:, :4], axis=0)).max() < 0.0101
    np.testing.assert_allclose([x[:, 0].min(), x[:, 0].max()], [-1, 1], atol=1e-3)
    again = jax.jit(jax.vmap(lambda x: space.clip(space.fold(space.unfold(space.clip(x))))))(x)
    np.testing.assert_allclose(again, x.clip(lower, upper), atol=1e-5)


def test_bounds_may_be_prefixes_and_sequences():
    params = {"a": np.zeros(2), "b": {"c": 0, "d": np.zeros((1, 2))}, "e": [0, 0]}
    lower = {"a": [-1, None], "b": -2, "e": np.array([-3, -4])}
    np.testing.assert_array_equal(
        space_of(params, lower=lower).lower, [-1, -INF, -2, -2, -2, -3, -4]
    )
    with pytest.raises(ValueError, match="lower must be a number or match params"):
        space_of(params, lower={"a": 0})
    with pytest.raises(ValueError, match=r"params\['b'\]\['c'\]"):
        space_of(params, lower=-1, upper={"a": 1, "b": -5, "e": 1})


def test_a_start_outside_the_box_is_clipped_with_a_warning():
    with pytest.warns(UserWarning, match=r"params\[1\]") as caught:
        state = js.CMAES().init(KEY, np.array([0.0, 7.0]), lower=-1, upper=1)
    assert caught[0].filename == __file__
    np.testing.assert_array_equal(state.params, [0, 1])


def test_each_leaf_keeps_its_precision(x64):
    def dtypes(params):
        form = jax.eval_shape(lambda: js.CMAES().init(KEY, params).params)
        return [leaf.dtype.name for leaf in jax.tree.leaves(form)]

    assert dtypes([0, jnp.zeros(3, int)]) == ["float64", "float64"]
    assert dtypes([0.5, np.zeros(3, np.float32)]) == ["float32", "float32"]
    assert dtypes([np.zeros(3), np.zeros(3, np.float16)]) == ["float64", "float32"]


def test_invalid_traced_settings_never_succeed():
    def run(sigma):
        return js.minimize(KEY, js.functions.sphere, np.ones(2), js.CMAES(sigma)).success

    assert jax.vmap(run)(jnp.array([0.5, 0.0, -1.0])).tolist() == [True, False, False]
