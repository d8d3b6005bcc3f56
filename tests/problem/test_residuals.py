"""`Objective(residuals=True)`, and what a method that needs residuals is told."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js
from jaxstoch.core.status import first_of
from jaxstoch.problem.evaluate import evaluate
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.objective import prepare

KEY = jax.random.key(0)
MATRIX = np.array([[1.0, 2.0], [0.0, 1.0], [3.0, -1.0], [1.0, 1.0], [2.0, 0.0]], np.float32)
DATA = np.array([1.0, -2.0, 0.5, 3.0, 1.0], np.float32)
FIT = np.linalg.lstsq(MATRIX, DATA)[0]
POINTS = np.array([[0.5, 1.0], [-1.0, 2.0], [0.0, 3.0]], np.float32)


def misfit(x):
    return x @ MATRIX.T - DATA[(None,) * (x.ndim - 1)]


class GaussNewton(js.Optimizer):
    """One step solves a linear fit."""

    needs_residuals = True
    derivatives = 1

    def batch(self, n):
        return 1

    def start(self, key, x, space):
        return x

    def propose(self, key, method, space):
        return method[None], None

    def update(self, method, draft, told, space):
        return method - jnp.linalg.lstsq(*self.linear_model(told))[0], first_of()

    def linear_model(self, told):
        return told.residuals[1][0], told.residuals[0][0]

    def estimate(self, method, space):
        return method

    def spread(self, method, space):
        return space.step


class Secant(GaussNewton):
    derivatives = 0

    def batch(self, n):
        return n + 1

    def propose(self, key, method, space):
        return method[None] + jnp.eye(space.n + 1, space.n, -1, method.dtype), None

    def linear_model(self, told):
        (rows,) = told.residuals
        return (rows[1:] - rows[:1]).T, rows[0]


def told(fn, derivatives=1, residuals=True, **options):
    layout = Layout.of(POINTS[0])
    ready = prepare(js.Objective(fn, residuals=True, **options), layout, len(POINTS))
    call = jax.jit(lambda f: evaluate(f, KEY, POINTS, layout, derivatives, residuals=residuals))
    return call(ready)


@pytest.mark.parametrize("options", [{}, {"batched": True, "chunk_size": 2}])
@pytest.mark.parametrize("residuals", [False, True])
def test_values_and_derivatives_are_those_of_the_sum_of_squares(options, residuals):
    found, rows = told(misfit, 2, residuals, **options), misfit(POINTS)
    np.testing.assert_allclose(found.values, np.sum(rows**2, axis=1), 1e-5)
    np.testing.assert_allclose(found.grads, 2 * rows @ MATRIX, 1e-5)
    np.testing.assert_allclose(found.hessians[1], 2 * MATRIX.T @ MATRIX, 1e-5)
    if residuals:
        np.testing.assert_allclose(found.residuals[0], rows, 1e-5)
        np.testing.assert_allclose(found.residuals[1][2], MATRIX, 1e-5)
    else:
        assert found.residuals is None


def test_a_pytree_with_complex_residuals_and_aux():
    found = told(lambda x: ({"a": jax.lax.complex(*x), "b": [x[0], 2.0]}, x), has_aux=True)
    np.testing.assert_allclose(found.residuals[0][1], [-1, 2, -1, 2])
    np.testing.assert_allclose(found.residuals[1][1], [[1, 0], [0, 1], [1, 0], [0, 0]])


@pytest.mark.parametrize("residuals", [False, True])
def test_either_mode_of_differentiation_will_do(residuals):
    backward = jax.custom_vjp(misfit)
    backward.defvjp(lambda x: (misfit(x), None), lambda _, g: (g @ MATRIX,))

    def forward(x):
        return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (1, 3 * c[1]), (0, x[0]))[1]

    np.testing.assert_allclose(
        told(backward, 1, residuals).grads, 2 * misfit(POINTS) @ MATRIX, 1e-5
    )
    np.testing.assert_allclose(told(forward, 1, residuals).grads[:, 0], 18 * POINTS[:, 0])


@pytest.mark.parametrize(("opt", "host"), [(GaussNewton(), False), (Secant(), True)])
def test_step_from_python_and_under_jit(opt, host):
    f, state = js.Objective(misfit, residuals=True, host=host), opt.init(KEY, POINTS[0])
    for step in (opt.step, jax.jit(opt.step, static_argnums=2)):
        after = step(KEY, state, f)
        np.testing.assert_allclose(after.params, FIT, 1e-4)
        assert after.best_value <= np.sum(misfit(POINTS[0]) ** 2) * 1.0001


def test_a_host_run_counts_every_call_and_survives_failures():
    calls = []

    def f(x):
        calls.append(x)
        if x[0] > 50:
            raise OverflowError
        return list(misfit(x))

    objective = js.Objective(f, residuals=True, host=True, catch=(OverflowError,))
    starts = np.array([[0, 0], [99, 0]], np.float32)
    result = js.multistart(KEY, objective, POINTS[0], Secant(), starts=starts, max_steps=2)
    np.testing.assert_allclose(result.params, FIT, 1e-4)
    assert len(calls) == result.runs.evals.sum()


def test_a_run_on_a_mesh():
    f, mesh = js.Objective(misfit, residuals=True), jax.make_mesh((jax.device_count(),), ("d",))
    result = js.minimize(KEY, f, POINTS[0], GaussNewton(), max_steps=2, mesh=mesh)
    np.testing.assert_allclose(result.params, FIT, 1e-4)


def test_tell_takes_pytrees_and_minds_log_scales():
    def f(p):
        rows = misfit(jnp.stack([p["a"], jnp.log(p["b"])]))
        return {"first": rows[0], "rest": rows[1:].reshape(2, 2)}

    opt = GaussNewton()
    points, state = opt.ask(KEY, opt.init(KEY, {"a": 1.0, "b": js.Real(1e-3, 1e2, log=True)}))
    state = opt.tell(state, jax.vmap(f)(points), jax.vmap(jax.jacobian(f))(points))
    np.testing.assert_allclose([state.params["a"], np.log(state.params["b"])], FIT, 1e-4)


def test_tell_takes_the_jacobian_of_a_holomorphic_function():
    def f(z):
        return (2 + 1j) * z - (1 + 8j)

    opt = GaussNewton()
    points, state = opt.ask(KEY, opt.init(KEY, 0j))
    state = opt.tell(state, f(points)[:, None], np.full((1, 1), 2 + 1j))
    np.testing.assert_allclose(state.params, 2 + 3j, 1e-5)


def test_tell_takes_a_list_of_rows():
    opt = Secant()
    points, state = opt.ask(KEY, opt.init(KEY, POINTS[0]))
    np.testing.assert_allclose(opt.tell(state, [misfit(x) for x in points]).params, FIT, 1e-4)
    with pytest.raises(ValueError, match="Stack the first kind"):
        opt.tell(state, [misfit(x)[:3] for x in points])
    with pytest.raises(ValueError, match=r"needs tell\(state, residuals\)"):
        opt.tell(state, np.ones(3))


@pytest.mark.parametrize("host", [False, True])
def test_a_sweep_takes_residuals(host):
    f = js.Objective(lambda n: (n - 2, n - 4), residuals=True, host=host)
    result = js.sweep(KEY, f, js.Integer(1, 5), js.GridSearch())
    assert (result.params, result.value) == (3, 2)


def test_mistakes_are_explained():
    with pytest.raises(ValueError, match=r"Objective\(f, residuals=True\)"):
        js.minimize(KEY, jnp.sum, POINTS[0], GaussNewton())
    with pytest.raises(ValueError, match="no residuals in a sweep"):
        js.sweep(KEY, js.Objective(misfit, residuals=True), POINTS[0], Secant())
    with pytest.raises(TypeError, match=r"f\(params\)\[1\] must be numbers"):
        told(lambda x: (x, "note"))
