"""With `maximize`, a call does what it does for the negative, and shows the user's sign."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js

KEY, X = jax.random.key(0), jnp.array([1.0, 2.0])


def hill(x, top=3.0):
    return top - ((x - 0.5) ** 2).sum()


def bowl(x):
    return -hill(x)


@pytest.mark.parametrize("host", [False, True])
def test_minimize(host, tmp_path):
    up, down = js.Objective(hill, host=host, maximize=True), js.Objective(bowl, host=host)
    seen, opt, path = [], js.CMAES(), tmp_path / "run.npz"
    options = {"history": True, "callback": seen.append}
    high = js.minimize(KEY, up, X, opt, target=2.99, checkpoint=path, **options)
    assert high.status == js.Status.TARGET and 2.99 <= seen[-1].best_value <= high.value
    assert js.load(path, opt.init(KEY, X)).best_value >= 2.99
    low = js.minimize(KEY, down, X, opt, target=-2.99, **options)
    np.testing.assert_allclose(high.history.best_value, -low.history.best_value, rtol=1e-6)
    assert js.minimize(KEY, up, X, opt, checkpoint=path, **options).value == pytest.approx(3)


@pytest.mark.slow
def test_multistart_and_derivatives():
    f = js.Objective(hill, maximize=True)
    result = js.multistart(KEY, f, X, js.BFGS(), starts=4, max_steps=1)
    assert result.value == result.runs.value.max() and f"best {result.value:.8g}" in repr(
        result.runs
    )
    assert js.diagnose(js.multistart(KEY, f, X, js.BFGS(), starts=4)).values == pytest.approx([3])
    assert jax.grad(lambda top: js.minimize(KEY, f, X, js.BFGS(), args=(top,)).value)(2.0) == 1


def test_steps_in_a_scan():
    opt = js.RandomSearch()

    def best(f):
        keys = jax.random.split(KEY, 5)
        return jax.lax.scan(lambda s, k: (opt.step(k, s, f), None), opt.init(KEY, X), keys)[0]

    high, low = best(js.Objective(hill, maximize=True)), best(bowl)
    chex.assert_trees_all_close((high.best_value, high.best_x), (-low.best_value, low.best_x))


@pytest.mark.parametrize("traced", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_sweep(traced):
    def run():
        f, known = js.Objective(hill, maximize=True), ([0.0], [2.75])
        return js.sweep(KEY, f, js.Real(-2, 2), trials=30, target=2.999, known=known)

    result = jax.jit(run)() if traced else run()
    assert result.status == js.Status.TARGET and result.evals < 30
    assert 2.999 <= result.value == result.trials.to_pandas().value.max() == result.state.best_value
    assert "failed" not in repr(result)
