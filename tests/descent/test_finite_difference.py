import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js

KEY = jax.random.key(0)


def test_the_bias_of_forward_differences_is_not_left_in_the_result():
    opt = js.FiniteDifference(js.BFGS())
    result = js.minimize(KEY, js.functions.rosenbrock, jnp.zeros(2), opt)
    assert result.status == js.Status.CONVERGED
    np.testing.assert_allclose(result.params, 1, atol=2e-3)


@pytest.mark.parametrize(
    ("opt", "batch"),
    [
        (js.FiniteDifference(js.BFGS(), central=True), 7),
        (js.FiniteDifference(js.Newton()), 10),
    ],
)
@pytest.mark.slow
def test_a_host_function_with_bounds_and_nan(opt, batch, x64):
    lower, upper = np.array([-1, -1, 0.25]), np.array([0.5, 2, 0.25])
    seen = []

    def f(x):
        seen.append(np.array(x))
        return np.nan if x[1] > 1.5 else 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 + x[2]

    # On a bound and on the edge of the NaN, each coordinate has only one usable side.
    start, host = np.array([-1, 1.5, 0.25]), js.Objective(f, host=True)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        result = js.minimize(KEY, host, start, opt, lower=lower, upper=upper, max_evals=3000)
    assert result.status == js.Status.CONVERGED
    assert result.params[0] == 0.5
    np.testing.assert_allclose(result.params[1], 0.25, atol=1e-8)
    assert len(seen) == result.evals
    assert 0 < result.evals - batch * result.steps < 20  # The check before CONVERGED.
    assert np.all((lower <= np.array(seen)) & (np.array(seen) <= upper))


@pytest.mark.parametrize(("central", "error"), [(False, 1e-7), (True, 1e-9)])
def test_the_accuracy_of_the_gradient(central, error, x64):
    opt, x = js.FiniteDifference(js.BFGS(), central=central), np.array([0.0, 0.5, 1.0])
    state = opt.step(KEY, opt.init(KEY, x, lower=0, upper=1), lambda x: jnp.sum(jnp.exp(x)))
    np.testing.assert_allclose(state.method.inner.line.grad, np.exp(x), rtol=3 * error)


@pytest.mark.parametrize("inner", [js.LBFGS(2), js.SGD(), js.NoisyDescent()], ids=lambda o: o.name)
def test_it_wraps_any_gradient_method(inner):
    opt = js.FiniteDifference(inner)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        first = jax.eval_shape(lambda: opt.init(KEY, np.ones(3, np.float32)))
        later = jax.eval_shape(lambda state: opt.step(KEY, state, js.functions.sphere), first)
    assert jax.tree.leaves(first) == jax.tree.leaves(later)
    assert opt.name == f"FiniteDifference({inner.name})"


def test_wrong_settings():
    with pytest.raises(ValueError, match="inner must be a method that takes gradients"):
        js.FiniteDifference(js.CMAES())
    with pytest.raises(TypeError, match="central must be True or False"):
        js.FiniteDifference(js.BFGS(), central="yes")


class Listener(js.Optimizer):
    """Stays at the start, and keeps the Jacobian of the constraints that it was told."""

    derivatives = 1
    handles_constraints = True

    def batch(self, n):
        return 1

    def start(self, key, x, space):
        return x, jnp.zeros((sum(space.constraints), space.n), x.dtype)

    def propose(self, key, method, space):
        return method[0][None], None

    def update(self, method, draft, told, space):
        return (method[0], told.constraints[1][0]), jnp.int32(0)

    def estimate(self, method, space):
        return method[0]

    def spread(self, method, space):
        return 0 * method[0]


def test_constraints_are_differenced_for_a_method_that_handles_them(x64):
    opt, x = js.FiniteDifference(Listener()), np.array([0.5, 1.0])
    constraints = {"equality": lambda x: x[0] * x[1], "inequality": jnp.exp}
    state, jacobian = opt.init(KEY, x, **constraints), np.vstack([x[::-1], np.diag(np.exp(x))])
    # A forward difference, and then the two halves of a central one.
    for error in (1e-7, 1e-7, 1e-10):
        with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
            state = opt.step(KEY, state, js.functions.sphere, **constraints)
        np.testing.assert_allclose(state.method.inner[1], jacobian, rtol=error)
