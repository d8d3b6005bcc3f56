"""`l1` and `penalty` are part of the value, however the objective is called."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js

KEY, GOAL = jax.random.key(0), np.float32([3, -2])
RIDGE = lambda x: x @ x, lambda x, step: x / (1 + 2 * step)


def bowl(x):
    return ((x - GOAL) ** 2).sum(axis=-1)


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize("kind", [{}, {"batched": True}, {"maximize": True}])
def test_the_terms_count_against_the_value(host, kind):
    opt = js.RandomSearch(population=3)
    f = js.Objective(bowl, host=host, l1=[0.5, 2], penalty=RIDGE, **kind)
    state = opt.step(KEY, opt.init(KEY, jnp.ones(2)), f)
    x = np.asarray(state.best_params)
    terms = np.abs(x) @ [0.5, 2] + x @ x
    np.testing.assert_allclose(state.best_value, bowl(x) + terms * (-1 if f.maximize else 1), 1e-5)


def test_the_terms_count_for_a_population_of_low_rank():
    opt, start = js.OpenES(population=4, rank=1), jnp.ones((2, 3))
    f = js.Objective(lambda w: jnp.sum(GOAL @ w), l1=2, penalty=(jnp.sum, lambda w, t: w - t))
    state = opt.step(KEY, opt.init(KEY, start), f)
    w = state.best_params
    np.testing.assert_allclose(state.best_value, jnp.sum(GOAL @ w) + jnp.sum(2 * abs(w) + w), 1e-5)


@pytest.mark.parametrize("host", [False, True])
def test_weights_apply_to_the_parameters_as_f_gets_them(host):
    space = {"rate": js.Real(1, 100, log=True), "depth": js.Integer(2, 9), "c": js.Choice([1, 2])}
    f = js.Objective(lambda p: 0.0, host=host, l1={"rate": 1, "depth": 10, "c": None})
    opt = js.RandomSearch(population=2)
    state = opt.step(KEY, opt.init(KEY, space), f)
    best = state.best_params
    np.testing.assert_allclose(state.best_value, best["rate"] + 10 * best["depth"], 1e-5)


@pytest.mark.slow
def test_another_gradient_method_minimizes_the_sum():
    result = js.minimize(KEY, js.Objective(bowl, l1=1.0), jnp.ones(2), js.BFGS(), check=False)
    np.testing.assert_allclose([*result.params, result.value], [2.5, -1.5, 4.5], atol=2e-3)


@pytest.mark.slow
def test_the_default_takes_a_maximum_and_robust_residuals():
    highest = js.minimize(KEY, js.Objective(lambda x: -bowl(x), maximize=True, l1=5), jnp.ones(2))
    np.testing.assert_allclose([*highest.params, highest.value], [0.5, 0, -12.75], 1e-5)
    # Beyond 1, the slope of Huber's loss is 2.
    f = js.Objective(lambda x: x - GOAL, residuals=True, loss="huber", l1=[1, 2.5])
    np.testing.assert_allclose(js.minimize(KEY, f, jnp.ones(2)).params, [2.5, 0], 1e-4)


def test_the_default_needs_no_gradient_where_there_is_none():
    def owner(f, start=GOAL, **options):
        return jax.eval_shape(
            lambda: js.minimize(KEY, f, start, max_evals=20, **options)
        ).state.owner

    def called_back(x):
        return jax.pure_callback(
            bowl, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="sequential"
        )

    assert owner(js.Objective(bowl, l1=1.0)) == "ProximalGradient"
    assert owner(js.Objective(called_back, l1=1.0), check=False) == "Auto"


@pytest.mark.slow
def test_new_weights_compile_nothing_and_a_negative_one_fails(compilations):
    def solve(weight):
        pair = lambda x: weight * x @ x, lambda x, step: x / (1 + 2 * step * weight)
        return js.minimize(KEY, js.Objective(bowl, penalty=pair), jnp.ones(2)).params

    solve(np.float32(2))
    count = len(compilations)
    np.testing.assert_allclose(np.asarray(solve(np.float32(3))), GOAL / 4, 1e-5)
    assert len(compilations) == count
    traced = jax.jit(lambda w: js.minimize(KEY, js.Objective(bowl, l1=w), jnp.ones(2)).success)
    assert traced(1.0) and not traced(-1.0)


@pytest.mark.slow
def test_a_file_knows_its_weights_its_set_and_its_tolerance(tmp_path):
    def run(weight=1.0, tolerance=1e-2, top=2.0):
        opt = js.ProximalGradient(lambda x: jnp.minimum(x, np.float32(top)))
        f, path = js.Objective(bowl, l1=weight), tmp_path / "run.npz"
        return js.minimize(KEY, f, jnp.ones(2), opt, tolerance=tolerance, checkpoint=path)

    def sweep(weight):
        f, space = js.Objective(bowl, host=True, l1=weight), js.Real(0, 1, shape=(2,))
        return js.sweep(KEY, f, space, trials=2, checkpoint=tmp_path / "sweep.npz")

    np.testing.assert_array_equal(run().params, run().params)
    best = sweep(1.0)
    np.testing.assert_allclose(best.value, bowl(best.params) + best.params.sum(), 1e-5)
    for other in (
        lambda: run(2.0),
        lambda: run(tolerance=0.1),
        lambda: run(top=3),
        lambda: sweep(2.0),
    ):
        with pytest.raises(ValueError, match="l1=|other values"):
            other()


@pytest.mark.parametrize(
    ("kind", "optimizer", "message"),
    [
        ({"l1": -1.0}, None, "l1 must be finite and at least 0"),
        ({"l1": [1, 2, 3]}, None, "l1 must be a number or match params"),
        ({"penalty": RIDGE[0]}, None, "penalty must be a pair"),
        ({"penalty": (jnp.abs, RIDGE[1])}, None, "g of penalty must return a real scalar"),
        ({"penalty": (RIDGE[0], lambda x, step: step)}, None, "result of prox must have the shape"),
        ({"l1": 1.0, "objectives": 2}, None, "not for several objectives"),
        ({"l1": 1.0, "residuals": True}, js.LevenbergMarquardt(), "Use ProximalGradient"),
        ({"l1": 1.0, "host": True}, js.ProximalGradient(), "leave the optimizer out"),
    ],
)
def test_errors_name_the_argument(kind, optimizer, message):
    with pytest.raises((TypeError, ValueError), match=message):
        js.minimize(KEY, js.Objective(bowl, **kind), jnp.ones(2), optimizer)
