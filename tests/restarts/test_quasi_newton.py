import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxstoch as js
from jaxstoch.functions import ellipsoid, rosenbrock
from jaxstoch.restarts.quasi_newton import QuasiNewton

KEY, N = jax.random.key(0), 12
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(N, N)))[0]


def valley(x, scale, hole):
    return jnp.where(x[0] < hole, jnp.nan, scale * rosenbrock(x))


def descend(scale=1.0, hole=-np.inf, lower=-5.0, upper=5.0):
    start, box = np.zeros(N, np.float32), {"lower": lower, "upper": upper}
    return js.minimize(KEY, valley, start, QuasiNewton(), args=(scale, hole), **box)


@pytest.mark.parametrize("scale", [1e-15, 1.0, 1e15])
def test_float32_at_any_scale(scale):
    result = descend(scale)
    np.testing.assert_allclose(result.params, 1, atol=0.01)
    assert result.status == js.Status.STALLED and result.evals < 150 * N


def test_from_a_corner_to_a_face_with_a_fixed_coordinate():
    lower, upper = np.zeros(N, np.float32), np.full(N, 0.8, np.float32)
    upper[-1] = 0
    peer = optimize.minimize(optimize.rosen, lower, bounds=optimize.Bounds(lower, upper))
    result = descend(lower=lower, upper=upper)
    np.testing.assert_allclose(result.params, peer.x, atol=0.01)


def test_values_that_are_not_finite():
    assert descend(hole=-1e-3).value < 1e-3
    nowhere = descend(hole=np.inf)
    assert nowhere.status == js.Status.NO_FINITE_VALUE and nowhere.evals < 2 * N


def test_gets_closer_than_slsqp_in_a_slanted_valley(x64):
    def f(x):
        return ellipsoid(jnp.matmul(ROTATION, x - 1))

    starts = np.random.default_rng(1).uniform(-4, 4, (5, N))
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        runs = js.multistart(KEY, f, starts[0], QuasiNewton(), starts=starts, target=1e-8).runs
    peers = [optimize.minimize(jax.jit(f), x, method="SLSQP", tol=1e-8) for x in starts]
    assert runs.success.all()
    assert np.median(runs.evals) < 2 * np.median([peer.nfev for peer in peers])
    assert np.median(runs.value) < np.median([peer.fun for peer in peers])
