import jax
import numpy as np
import pytest

import jaxstoch as js
from jaxstoch.core.linalg import matmul, outer_sum


@pytest.mark.parametrize("shapes", [((3,), (3, 4)), ((5, 3), (3, 4)), ((20, 30), (30, 40))])
def test_products_alone_and_in_batches(shapes):
    rng = np.random.default_rng(0)
    a, b = (rng.normal(size=(2, *shape)).astype(np.float32) for shape in shapes)
    exact = [x @ y for x, y in zip(a, b, strict=True)]
    np.testing.assert_allclose(matmul(a[0], b[0]), exact[0], atol=1e-5)
    np.testing.assert_allclose(jax.vmap(matmul)(a, b), exact, atol=1e-5)
    np.testing.assert_allclose(jax.vmap(matmul, (0, None))(a, b[0]), a @ b[0], atol=1e-5)


@pytest.mark.parametrize("rows", [1, 16, 17])
def test_outer_sums_alone_and_in_batches(rows):
    rng = np.random.default_rng(0)
    a, b = (rng.normal(size=(2, rows, n)).astype(np.float32) for n in (20, 30))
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
