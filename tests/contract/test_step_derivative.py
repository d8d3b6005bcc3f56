"""The derivative through `step` is that of the steps taken, and is never NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js
from tests.contract.problems import KEY, affordable

pytestmark = pytest.mark.slow

STEPS = 60
PROBLEMS = {
    "bowl": {},
    "at the minimum": {"start": 0.0, "center": 0.0},
    "start on a bound": {"start": 0.0, "lower": 0.0, "upper": 4.0},
    "minimum beyond the box": {"center": (2, -1), "lower": 0.0, "upper": 1.0},
    "fixed coordinate": {"lower": (-5, 0.6), "upper": (5, 0.6)},
    "constant": {"weights": 0.0},
    "some NaN": {"edge": 0.25},
    "only NaN": {"edge": 1e9},
}


def residuals(x, center, weights, edge):
    z = weights * (x - center)
    return z + z**3 / 10 + 0 * jnp.sqrt(x[0] - edge)


@jax.jit
@jax.value_and_grad
def outcome(varied, given, step, of_value):
    """After `step`, a sum of the estimate's entries or else the best value."""
    (opt, start, center, weights), (lower, upper, edge) = varied, given

    def f(x, center):  # One input is an argument, and the other is closed over.
        found = residuals(x, center, weights, edge)
        return found if opt.needs_residuals else jnp.sum(found**2)

    def one(state, key):
        state = opt.step(key, state, js.Objective(f, (center,), residuals=opt.needs_residuals))
        value = jnp.where(state.best_value < np.inf, state.best_value, 0)
        return state, jnp.where(
            of_value, value, jnp.sum(state.params * jnp.arange(1, len(start) + 1))
        )

    state = opt.init(KEY, start, lower=lower, upper=upper)
    keys = jax.random.split(KEY, STEPS if affordable(opt, len(start), 1000) == 1000 else 12)
    return jax.lax.scan(one, state, keys)[1][step]


def posed(
    opt,
    n,
    start=(0.3, 0.6),
    center=(1.3, -0.7),
    weights=(1, 2),
    lower=-np.inf,
    upper=np.inf,
    edge=-1e9,
):
    vectors = [np.resize(np.array(v, float), n) for v in (start, center, weights, lower, upper)]
    return (jax.tree.map(np.float64, opt), *vectors[:3]), (*vectors[3:], edge)


def test_it_is_never_nan(opt, traits, x64):
    for name, problem in PROBLEMS.items():
        for step, of_value in [(0, False), (3, True), (-1, False), (-1, True)]:
            _, slopes = outcome(*posed(opt, traits.n, **problem), step, of_value)
            assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes)), (name, step)


@pytest.mark.parametrize("bounds", [{}, {"lower": -1.1, "upper": 1.2}], ids=["open", "bounded"])
def test_it_agrees_with_differences(opt, traits, x64, bounds):
    """So for a method that only ranks, the estimate has no slope in the objective's data."""
    varied, given = posed(opt, traits.n, **bounds)
    leaves, structure = jax.tree.flatten(varied)
    rng, size, step = np.random.default_rng(0), 1e-5, traits.derivative_step
    for of_value in (False, True):
        _, slopes = outcome(varied, given, step, of_value)
        for i, slope in enumerate(jax.tree.leaves(slopes)):
            change = rng.normal(size=np.shape(slope))
            ahead, behind = (
                outcome(
                    structure.unflatten([*leaves[:i], leaves[i] + h * change, *leaves[i + 1 :]]),
                    given,
                    step,
                    of_value,
                )[0]
                for h in (size, -size)
            )
            expected = (ahead - behind) / (2 * size)
            # A method that takes differences itself has that much rounding noise in its steps.
            noise = 1e-2 if opt.derivatives == 0 and (opt.smooth or "Newton" in opt.name) else 1e-5
            np.testing.assert_allclose(
                np.sum(slope * change), expected, noise, noise, err_msg=str(i)
            )
