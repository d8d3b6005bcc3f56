"""Where a solution has no derivative: NaN or an error, and no harm to anything else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxstoch as js
from jaxstoch.run.derivatives.elimination import generalized_inverse

KEY = jax.random.key(0)
NAN = np.nan

# Each has the minimum z = t, beside its own trouble in x and y. The rows expected are the
# derivatives of x, y, z, x + y and the value, in reverse mode.
KINDS = {
    "regular": (lambda x, y, t: (x - t) ** 2 + (y - 2 * t) ** 2, [1, 2, 1, 3, 1]),
    "unused": (lambda x, y, t: (x - t) ** 2, [1, NAN, 1, NAN, 1]),
    "straight valley": (lambda x, y, t: (x + y - t) ** 2, [NAN, NAN, 1, 1, 1]),
    "curved valley": (lambda x, y, t: (x * x + 3 * y * y - t) ** 2, [NAN, NAN, 1, NAN, 1]),
    "quartic": (lambda x, y, t: (x - t) ** 4 + (y - t) ** 2, [NAN, 1, 1, NAN, 1]),
    "ill-conditioned": (lambda x, y, t: 1e8 * (x - y) ** 2 + (x + y - 2 * t) ** 2, [1, 1, 1, 2, 1]),
    "kink": (lambda x, y, t: 9 * jnp.abs(x) + (x - t) ** 2 + y**2, [NAN] * 5),
    "no minimum": (lambda x, y, t: t * x, [NAN] * 5),
    "no value": (lambda x, y, t: jnp.sqrt(-t - x * x), [NAN] * 5),
}


def objective(p, t, kind):
    return lax.switch(kind, [f for f, _ in KINDS.values()], p[0], p[1], t) + (p[2] - t) ** 2 + t


@jax.jit
def slopes(kind):
    def solve(t):
        result = js.minimize(KEY, objective, jnp.array([1.0, 0.5, 0]), js.CMAES(), args=(t, kind))
        x, y, z = result.params
        return jnp.stack([x, y, z, x + y, result.value])

    _, linear = jax.linearize(solve, 2.0)
    return linear(1.0), jax.vmap(jax.linear_transpose(linear, 2.0))(jnp.eye(5))[0]


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_what_is_not_determined_is_nan_and_the_rest_is_right(kind):
    forward, reverse = slopes(list(KINDS).index(kind))
    expected = np.array(KINDS[kind][1], float)
    assert_allclose(reverse, expected, atol=1e-5)
    expected[3] = expected[0] + expected[1]
    assert_allclose(forward, expected, atol=1e-5)


def runs(shared, own):
    """A run fails if its `own` is negative, and the slopes of its objective are then NaN too."""

    def solve(own):
        def f(x):
            return (x - jnp.sqrt(shared * own)) ** 2 + shared, jnp.sqrt(shared * own)

        return js.minimize(KEY, js.Objective(f, has_aux=True), 0.0, js.BFGS(), history=True)

    return jax.vmap(solve)(own)


@pytest.mark.slow
def test_a_failed_run_touches_no_other():
    @jax.jit
    def derivatives(shared, own):
        def fields(*inputs):
            found = runs(*inputs)
            state, path = found.state, found.history.params[:, 0]
            return jnp.stack([found.params, found.aux, state.params, state.best_value, path])

        _, linear = jax.linearize(fields, shared, own)
        back = jax.linear_transpose(linear, shared, own)
        good = jnp.zeros((5, 3)).at[:4, ::2].set(1)
        return linear(1.0, 0 * own), back(good), back(good.at[0, 1].set(1)), back(good.at[4].set(1))

    # Through `jit`, so that the batch is staged before it is differentiated.
    forward, good, bad, path = derivatives(4.0, jnp.array([1.0, -1, 4]))
    assert_allclose(forward, [[0.25, NAN, 0.5]] * 3 + [[1, NAN, 1], [NAN] * 3], atol=1e-6)
    assert_allclose(np.hstack(good), [4.25, 3, 0, 1.5], atol=1e-6)
    assert_allclose(np.hstack(bad), [NAN, 3, NAN, 1.5], atol=1e-6)
    assert np.isnan(np.hstack(path)).all()


@pytest.mark.slow
def test_nor_does_it_to_second_order():
    def loss(shared, counted):
        return jnp.sum(jnp.where(counted, runs(shared, jnp.array([1.0, -1])).params, 0))

    second = jax.jit(jax.grad(jax.grad(loss)))
    assert_allclose(second(4.0, np.array([True, False])), -1 / 32, atol=1e-6)
    assert np.isnan(second(4.0, np.array([True, True])))


@pytest.mark.slow
def test_a_run_that_a_limit_ended_is_taken_for_the_minimum():
    def solve(t):
        def f(x):
            return jnp.exp(x) - t * x

        result = js.minimize(KEY, f, 0.0, js.RandomSearch(), max_steps=1, lower=-9, upper=9)
        return result.params, result

    slope, result = jax.jit(jax.grad(solve, has_aux=True))(3.0)
    assert result.status == int(js.Status.BUDGET)
    assert_allclose(slope, np.exp(-result.params))


@pytest.mark.parametrize(
    "f",
    [
        js.Objective(lambda x, key, t: (x - t) ** 2, stochastic=True),
        js.Objective(lambda x, t: float(x - t) ** 2, host=True),
    ],
    ids=["stochastic", "host"],
)
def test_a_host_or_stochastic_objective_names_stop_gradient(f):
    def solve(t, start=0.0):
        return js.minimize(KEY, f, start, js.RandomSearch(), args=(t,), max_steps=2).params

    def lowered(fn):
        return jax.jit(fn).lower(1.0)

    for transform in jax.grad, jax.jacfwd:
        with pytest.raises(TypeError, match="stop_gradient"):
            lowered(transform(solve))
    lowered(jax.grad(lambda t: t * solve(lax.stop_gradient(t))))
    lowered(jax.grad(lambda t: t * lax.stop_gradient(solve(t))))
    lowered(jax.grad(lambda start: solve(1.0, start)))


def test_a_host_objective_that_closes_over_the_input_does_too():
    def solve(t):
        f = js.Objective(lambda x: float(x - t) ** 2, host=True)
        return js.minimize(KEY, f, 0.0, js.RandomSearch()).params

    with pytest.raises(TypeError, match="stop_gradient"):
        jax.grad(solve)(1.0)


@pytest.mark.parametrize("rank", [0, 3, 6])
def test_the_generalized_inverse_of_an_indefinite_matrix(rank):
    factor = np.random.default_rng(rank).normal(size=(6, rank)) / 2
    matrix = factor * (-1.0) ** np.arange(rank) @ factor.T
    inverse = np.asarray(jax.jit(generalized_inverse)(matrix))
    assert_allclose(matrix @ inverse @ matrix, matrix, atol=1e-10)
    assert np.linalg.matrix_rank(inverse) == rank
