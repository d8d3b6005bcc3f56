"""optax's conventions, in each optimizer that takes a transform."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxstoch as js

KEY = jax.random.key(0)
PARAMS = {"b": jnp.ones(2), "w": jnp.ones((2, 2))}
slow = pytest.mark.slow


def loss(params):
    return sum(jnp.sum((leaf - 3) ** 2) for leaf in jax.tree.leaves(params))


def stepped(opt, f=loss, steps=1):
    state = opt.init(KEY, PARAMS, scale=1)
    for key in jax.random.split(KEY, steps):
        state = opt.step(key, state, f)
    return state


@pytest.mark.parametrize("chained", [False, pytest.param(True, marks=slow)])
def test_a_schedule_free_transform_gives_its_average(chained):
    transform = optax.contrib.schedule_free_sgd(0.1)
    params, state = PARAMS, transform.init(PARAMS)
    for _ in range(5):
        updates, state = transform.update(jax.grad(loss)(params), state, params)
        params = optax.apply_updates(params, updates)
    opt = js.SGD(optax.chain(optax.identity(), transform) if chained else transform)
    expected = optax.contrib.schedule_free_eval_params(state, params)
    chex.assert_trees_all_close(stepped(opt, steps=5).params, expected, rtol=1e-5)


@slow
@pytest.mark.parametrize("cls", [js.OpenES, js.NES])
def test_a_strategy_gives_the_average_too(cls):
    state = stepped(cls(1.0, transform=optax.contrib.schedule_free_sgd(0.5)), steps=5)
    inner, y = state.method.opt_state, state.method.mean
    z = jax.tree.leaves(inner.z)[0]
    np.testing.assert_allclose(state.x, (y - (1 - inner.b1) * z) / inner.b1, 1e-5)
    assert not np.allclose(state.x, y, 1e-3)


def test_a_transform_gets_only_the_further_arguments_that_it_takes():
    opt = js.SGD(optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.01)))
    assert loss(stepped(opt, steps=2).params) < loss(PARAMS)


def by_ndim(tree):
    return jax.tree.map(lambda leaf: leaf.ndim > 1, tree)


@pytest.mark.parametrize(
    ("cls", "mask"),
    [
        (js.OpenES, by_ndim),
        pytest.param(js.OpenES, {"b": False, "w": True}, marks=slow),
        pytest.param(js.NES, by_ndim, marks=slow),
        pytest.param(js.SGD, by_ndim, marks=slow),
    ],
)
def test_a_mask_sees_the_structure_of_params(cls, mask):
    decay = optax.chain(
        optax.masked(optax.trace(0.5), mask), optax.adamw(0.1, weight_decay=1, mask=mask)
    )
    state = stepped(cls(transform=optax.chain(optax.set_to_zero(), decay)))
    chex.assert_trees_all_close(state.params, {"b": PARAMS["b"], "w": 0.9 * PARAMS["w"]}, rtol=1e-5)


def test_the_moments_of_a_strategy_stay_flat_as_in_its_checkpoints():
    state = jax.eval_shape(js.OpenES(transform=optax.adam(0.1)).init, KEY, PARAMS)
    assert state.method.opt_state[0].mu.shape == (6,)


@pytest.mark.parametrize(
    ("opt", "needs"),
    [
        (js.SGD(optax.lbfgs()), "value_fn"),
        (js.NoisyDescent(js.SGD(optax.scale_by_backtracking_linesearch(5))), "value_fn"),
        (js.SGD(optax.lookahead(optax.sgd(0.1), 2, 0.5)), "fast"),
        (js.OpenES(transform=optax.polyak_sgd()), "value"),
        (js.NES(transform=optax.contrib.reduce_on_plateau()), "value"),
    ],
)
def test_a_transform_that_needs_more_is_refused(opt, needs):
    with pytest.raises(ValueError, match=f"transform does not work with.*It raised.*{needs}.*For"):
        jax.eval_shape(lambda: stepped(opt))


@slow
@pytest.mark.parametrize(
    ("opt", "mesh"),
    [
        (js.SGD(optax.noisy_sgd(0.1, key=0)), None),
        (js.SGD(optax.noisy_sgd(0.1, key=0)), jax.make_mesh((4,), ("devices",))),
        (js.OpenES(transform=optax.adam(0.1, mu_dtype=jnp.bfloat16)), None),
    ],
)
def test_keys_and_bfloat16_pass_through_a_callback_and_a_checkpoint(opt, mesh, tmp_path):
    def run(steps, **options):
        call = KEY, loss, PARAMS, opt
        return js.multistart(*call, starts=3, max_steps=steps, mesh=mesh, **options).runs.params

    seen, path = [], tmp_path / "run.npz"
    run(2, checkpoint=path, callback=seen.append)
    chex.assert_trees_all_equal(run(4, checkpoint=path, callback=seen.append), run(4))
    assert len(seen) == 4
