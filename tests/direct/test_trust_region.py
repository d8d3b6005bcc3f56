import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxstoch as js
from jaxstoch.direct.quadratic import BoxConstraints, Interpolation, Quadratic, truncated_cg

KEY = jax.random.key(0)
N = 5
RNG = np.random.default_rng(0)
ROTATION = np.linalg.qr(RNG.normal(size=(N, N)))[0].astype(np.float32)
STARTS = RNG.uniform(-1, 0, (8, N)).astype(np.float32)
KINDS = {
    "sphere": lambda y: jnp.sum(y**2),
    "ellipsoid": lambda y: jnp.sum(np.logspace(0, 6, N, dtype=np.float32) * y**2),
    "tilted": lambda y: jnp.sum(np.logspace(0, 2, N, dtype=np.float32) * y**2),
    "rosenbrock": lambda y: js.functions.rosenbrock(y + 1),
    "kinks": lambda y: 3 + jnp.max(jnp.abs(y)),
    "steep": lambda y: jnp.sum(jnp.cosh(15 * y) - 1),
}


def objective(x, kind):
    return jax.lax.switch(kind, list(KINDS.values()), ROTATION @ (x - 1))


def runs(kind, upper=np.inf, **limits):
    args = (np.int32(list(KINDS).index(kind)),)
    return js.multistart(
        KEY, objective, STARTS[0], js.TrustRegion(), starts=STARTS, args=args, upper=upper, **limits
    ).runs


@pytest.mark.parametrize(
    ("kind", "evals"), [("sphere", 35), ("ellipsoid", 150), ("rosenbrock", 500), ("steep", 900)]
)
@pytest.mark.slow
def test_evaluations_to_a_minimum(kind, evals):
    found = runs(kind, target=1e-5)
    assert np.median(np.where(found.success, found.evals, np.inf)) < evals


@pytest.mark.slow
def test_a_minimum_on_several_faces():
    upper = np.float32([0.5, 0.2, np.inf, 0.7, np.inf])
    matrix = np.logspace(0, 1, N)[:, None] * ROTATION
    exact = optimize.lsq_linear(matrix, matrix.sum(axis=1), bounds=(-np.inf, upper), method="bvls")
    found = runs("tilted", upper)
    assert np.sum(exact.active_mask) >= 2
    np.testing.assert_allclose(found.value, 2 * exact.cost, rtol=1e-4)
    assert np.all(found.success)


def test_stopping_at_a_kink_is_success_only_at_the_minimum():
    found = runs("kinks")
    stalled = np.asarray(found.status) == js.Status.STALLED
    # For about 3 runs in 100, rounding makes the minimum look smooth.
    assert stalled.sum() >= len(STARTS) - 2
    np.testing.assert_allclose(found.params[~stalled], 1, atol=1e-4)


def test_the_model_interpolates_and_keeps_what_the_points_do_not_contradict():
    truth = Quadratic(jnp.arange(1.0, N + 1), jnp.asarray(ROTATION + ROTATION.T))
    steps = jnp.asarray(RNG.normal(size=(2 * N, N)), jnp.float32) / 10
    values = truth.at(steps)
    fit = jax.jit(lambda before: Interpolation.of(steps).nearest(values, before))
    np.testing.assert_allclose(fit(0 * truth.hessian).at(steps), values, atol=1e-3)
    for swollen in (1, 1e20):
        np.testing.assert_allclose(fit(swollen * truth.hessian).hessian, truth.hessian, atol=0.02)


def test_a_step_slides_along_a_bound():
    eye = jnp.eye(2)
    box = BoxConstraints(eye, eye, -jnp.ones(2), jnp.array([0.1, 1.0]))
    step = jax.jit(truncated_cg)(Quadratic(jnp.array([-1.0, -0.5]), eye), box)
    np.testing.assert_allclose(step, [0.1, 0.5], atol=1e-6)
