"""Every optimizer is a pair of pure functions that JAX can transform."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js
from tests.contract.problems import KEY, arguments, keep_stepping, posed, solve, squares, tell_from

STEPS = 6
CENTER = (1.3, -0.7)


def bowl(opt, n):
    return posed(opt, arguments(n, center=CENTER))


def by_hand(opt, n, key=KEY):
    state = opt.init(key, np.zeros(n, np.float32))
    for i in range(STEPS):
        state = opt.step(jax.random.fold_in(key, i), state, bowl(opt, n))
    return state


def assert_agree(a, b):
    # Separate compilations round differently, and finite differences amplify that.
    chex.assert_trees_all_close(
        (a.params, a.best_params, a.best_value),
        (b.params, b.best_params, b.best_value),
        rtol=2e-3,
        atol=2e-3,
    )
    chex.assert_trees_all_equal((a.evals, a.steps), (b.evals, b.steps))


def test_same_key_same_result(opt, traits):
    state = by_hand(opt, traits.n)
    chex.assert_trees_all_equal(state, by_hand(opt, traits.n))
    chex.assert_trees_all_equal(state, by_hand(opt, traits.n, jax.random.PRNGKey(0)))
    assert state.steps == STEPS


def test_settings_are_immutable_and_portable(opt):
    with pytest.raises(AttributeError):
        opt.sigma = 2.0
    assert jax.tree.structure(jax.tree.map(lambda a: a, opt)) == jax.tree.structure(opt)
    assert type(pickle.loads(pickle.dumps(opt))) is type(opt)


def test_state_keeps_its_form(opt, traits):
    first, later = opt.init(KEY, np.zeros(traits.n, np.float32)), by_hand(opt, traits.n)
    assert jax.tree.structure(first) == jax.tree.structure(later)
    assert [*map(jax.typeof, jax.tree.leaves(first))] == [*map(jax.typeof, jax.tree.leaves(later))]


@pytest.mark.slow
def test_eager_jit_vmap_and_scan_agree(opt, traits):
    def scanned(key):
        def step(state, i):
            return opt.step(jax.random.fold_in(key, i), state, bowl(opt, traits.n)), None

        return jax.lax.scan(step, opt.init(key, jnp.zeros(traits.n)), jnp.arange(STEPS))[0]

    keys = jnp.stack([KEY, jax.random.key(1)])
    batch = jax.jit(jax.vmap(scanned))(keys)
    for i, key in enumerate(keys):
        assert_agree(by_hand(opt, traits.n, key), jax.tree.map(lambda a, i=i: a[i], batch))
    assert_agree(by_hand(opt, traits.n), keep_stepping(opt, traits.n, 0.0, STEPS, center=CENTER))


def test_step_is_ask_then_tell_and_keeps_the_best(opt, traits):
    problem = bowl(opt, traits.n)
    f = jax.jit(lambda x: problem.fn(x, *problem.args))
    state, points = opt.init(KEY, np.zeros(traits.n, np.float32)), []
    for i in range(STEPS):
        candidates, state = opt.ask(jax.random.fold_in(KEY, i), state)
        state = tell_from(opt, state, f, candidates)
        points.extend(np.asarray(candidates))
    assert_agree(state, by_hand(opt, traits.n))
    values = np.asarray(jax.vmap(f)(np.stack(points)))
    if opt.needs_residuals:
        values = np.sum(values**2, axis=1)
    assert state.evals == len(points)
    assert state.best_value == values.min()
    np.testing.assert_array_equal(state.best_params, points[values.argmin()])


@pytest.mark.slow
def test_pytrees_in_float64_with_a_fixed_coordinate(opt, traits, x64):
    if traits.n == 1:
        params, lower, upper = {"a": (0,)}, -4.0, 4.0
    else:
        params = {"a": (0, np.zeros((1, 1))), "fixed": 0.25}
        lower, upper = {"a": -4.0, "fixed": 0.25}, {"a": 4.0, "fixed": 0.25}

    def f(p):
        value = sum(jnp.sum((leaf - 1.1) ** 2) for leaf in jax.tree.leaves(p["a"]))
        return jnp.where(p.get("fixed", 0.25) == 0.25, value, -jnp.inf)

    def misfits(p):  # Any move of the fixed coordinate would gain.
        return jax.tree.map(lambda leaf: leaf - 1.1, p["a"]), jnp.where(f(p) >= 0, 1e-3, 0)

    given, least = (squares(opt, misfits), 1e-3**2) if opt.needs_residuals else (f, 0)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        result = js.minimize(
            KEY, given, params, opt, lower=lower, upper=upper, max_evals=20_000, history=True
        )
    assert jax.tree.map(np.shape, result.params) == jax.tree.map(np.shape, params)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(result.params)} == {"float64"}
    for leaf in jax.tree.leaves(result.params["a"]):
        np.testing.assert_allclose(leaf, 1.1, atol=traits.accuracy)
    assert result.value >= least
    assert result.history.best_value[-1] == result.value
    assert np.all(np.diff(result.history.evals) >= 0)
    assert not np.isnan(result.history.step_size).any()


@pytest.mark.parametrize("given", [jnp.float32, jnp.bfloat16])
def test_float32_stays_float32_with_x64_on(opt, traits, x64, given):
    f = squares(opt, lambda x: x.astype(jnp.float64))

    def stepped():
        return opt.step(KEY, opt.init(KEY, np.ones(traits.n, given), lower=-2.0), f)

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        state = jax.eval_shape(stepped)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(state)} <= {
        "float32",
        "int32",
        "uint32",
        "bool",
    }


def test_lowers_for_accelerators(opt, traits):
    state = opt.init(KEY, np.zeros(traits.n, np.float32), lower=-1.0, upper=1.0)
    step = jax.jit(lambda key, state: opt.step(key, state, squares(opt, lambda x: x)).params)
    leaves, structure = jax.tree.flatten(state)
    flat = jax.jit(lambda key, *leaves: step(key, structure.unflatten(leaves)))
    text = jax.export.export(flat, platforms=["cuda", "tpu"])(KEY, *leaves).mlir_module()
    assert "callback" not in text
    products = [line for line in text.splitlines() if "dot_general" in line and "= stable" in line]
    assert all("HIGHEST" in line for line in products)


def test_new_values_do_not_recompile(opt, traits, compilations):
    solve(opt, traits.n, 0.0, max_evals=500, scale=1)
    keys = list(jax.random.split(KEY, 100))
    compilations.clear()
    arrays = len(jax.live_arrays())
    for i, key in enumerate(keys):
        nudged = jax.tree.map(lambda setting, i=i: setting * (1 - i * 1e-4), opt)
        limits = {"max_evals": 500 + i, "target": i * 1e-9, "lower": -5.0 - i, "upper": 9}
        solve(nudged, traits.n, i / 50, key=key, center=i / 100, scale=1 + i, **limits)
    assert not compilations
    assert len(jax.live_arrays()) < arrays + 100
