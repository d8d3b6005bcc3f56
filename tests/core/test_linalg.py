import jax
import numpy as np
import pytest

import jaxstoch as js
from jaxstoch.core.linalg import invert, matmul, maxima, outer_sum, sums, total


@pytest.mark.parametrize("shapes", [((3,), (3, 4)), ((5, 3), (3, 4)), ((20, 30), (30, 40))])
def test_products_alone_and_in_batches(shapes):
    rng = np.random.default_rng(0)
    a, b = (rng.normal(size=(2, *shape)).astype(np.float32) for shape in shapes)
    exact = [x @ y for x, y in zip(a, b, strict=True)]
    np.testing.assert_allclose(matmul(a[0], b[0]), exact[0], atol=1e-5)
    np.testing.assert_allclose(jax.vmap(matmul)(a, b), exact, atol=1e-5)
    np.testing.assert_allclose(jax.vmap(matmul, (0, None))(a, b[0]), a @ b[0], atol=1e-5)


@pytest.mark.parametrize("rows", [1, 16, 17, 128])
def test_outer_sums_alone_and_in_batches(rows):
    rng = np.random.default_rng(0)
    a, b = (rng.normal(size=(2, rows, n)).astype(np.float32) / 4 for n in (130, 30))
    exact = a.mT @ b
    np.testing.assert_allclose(outer_sum(a[0], b[0]), exact[0], atol=1e-5)
    np.testing.assert_allclose(jax.vmap(outer_sum)(a, b), exact, atol=1e-5)
    np.testing.assert_allclose(jax.vmap(outer_sum, (None, 0))(a[0], b), a[0].T @ b, atol=1e-5)
    slope = jax.grad(lambda a: jax.vmap(outer_sum)(a, b).sum())(a)
    np.testing.assert_allclose(slope, np.broadcast_to(b.sum(2)[..., None], a.shape), atol=1e-5)


def test_steps_can_be_differentiated():
    def reached(sigma):
        opt, key = js.CMAES(sigma), jax.random.key(0)
        state = opt.init(key, np.ones(3))
        for step_key in jax.random.split(key):
            state = opt.step(step_key, state, js.functions.sphere)
        return js.functions.sphere(state.params)

    slope = (reached(0.301) - reached(0.299)) / 0.002
    np.testing.assert_allclose(jax.grad(reached)(0.3), slope, rtol=1e-2)


@pytest.mark.parametrize("n", [1, 8, 25, 40])
def test_an_inverse_that_needs_pivoting(n, x64):
    matrices = np.random.default_rng(0).normal(size=(2, n, n)) * (1 - np.eye(n) * (n > 1))
    np.testing.assert_allclose(jax.vmap(invert)(matrices), np.linalg.inv(matrices), atol=1e-9)


@pytest.mark.parametrize("n", [0, 3, 40])
def test_a_total_is_a_sum_with_its_derivatives(n):
    x = np.arange(2 * n, dtype=np.float32).reshape(2, n)
    np.testing.assert_array_equal(total(x, axis=-1), x.sum(axis=1))
    np.testing.assert_array_equal(jax.jit(jax.vmap(total))(x), x.sum(axis=1))
    np.testing.assert_array_equal(jax.hessian(lambda x: total(x**3))(x[0]), np.diag(6 * x[0]))


@pytest.mark.parametrize("n", [3, 40])
def test_reductions_that_share_a_kernel(n):
    x = -np.arange(1, n + 1, dtype=np.float32)
    np.testing.assert_array_equal(sums(x, x * x), [x.sum(), x @ x])
    assert maxima(x, x < -2, x > 0) == [-1, True, False]
    slope = jax.grad(lambda x: sums(x, x * x)[1] + maxima(x, x > 0)[0])(x)
    np.testing.assert_array_equal(slope, 2 * x + (x == -1))


def test_sums_of_wide_rows():
    rng = np.random.default_rng(0)
    weights, rows = np.float32(rng.normal(size=40)), np.float32(rng.normal(size=(40, 9000)))
    np.testing.assert_allclose(total(rows), rows.sum(0), atol=2e-5)
    np.testing.assert_allclose(matmul(weights, rows), weights @ rows, atol=2e-5)
