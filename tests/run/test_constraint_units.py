"""Constraints in extreme units, and beside a value or a force that dwarfs all else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxstoch as js

KEY = jax.random.key(0)


def slow(opt):
    return pytest.param(opt, marks=pytest.mark.slow)


@pytest.mark.parametrize("opt", [js.SQP(), js.BFGS(), slow(js.LevenbergMarquardt())], ids=repr)
def test_a_projection_onto_the_simplex_from_afar(opt):
    f = js.Objective(lambda x, far: jnp.append(x, 0) - far, residuals=True)
    for far in [0.2, 0, -1000, 0], [100.2, 100, 99, 0], [0.2, 0, -1, 3000]:
        result = js.minimize(
            KEY,
            f,
            jnp.ones(3) / 3,
            opt,
            args=(np.float32(far),),
            equality=lambda x: x.sum() - 1,
            lower=0,
        )
        assert result.success
        assert_allclose(result.params, [0.6, 0.4, 0], atol=5e-3)


@pytest.mark.parametrize("opt", [js.BFGS(), slow(js.SQP()), slow(js.CMAES())], ids=repr)
def test_a_disc_in_any_units(opt):
    def f(x, center, bend, *_):
        return jnp.sum((x - center) ** 2) - bend * jnp.sum(x**4)

    def disc(x, _, __, square, unit):
        return unit * (x @ x - square)

    def solve(*args):
        args = tuple(map(np.float32, args))
        start = jnp.array([0.1, 0.2])
        return js.minimize(KEY, f, start, opt, args=args, inequality=disc, lower=-2, upper=2)

    for unit in 1e-12, 1e-5, 1e6:
        on_rim, inside = solve([4, 3], 0, 1, unit), solve([0, 0], 2, 0.16, unit)
        assert on_rim.success and inside.success
        assert_allclose(on_rim.params, [0.8, 0.6], atol=2e-3)
        assert_allclose(inside.params, 0, atol=2e-3)  # Lower ground lies outside.
        assert not solve([4, 3], 0, -1, unit).success


def test_linear_programs_with_a_whole_face_of_minima():
    def solve(a):
        limits = {"inequality": lambda x: a @ x - 1, "lower": 0, "check": False}
        return js.minimize(KEY, lambda x: -a[0] @ x, jnp.zeros(4), js.SQP(), **limits)

    rows = np.random.default_rng(0).uniform(0.1, 1, (100, 3, 4))
    assert jax.jit(jax.vmap(solve))(np.float32(rows)).success.all()
