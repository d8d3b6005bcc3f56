"""No success short of the minimum, whatever the units, and no failure at it."""

import jax
import numpy as np
import pytest

import jaxstoch as js
from tests.contract.problems import solve, vector

MOST = np.finfo(np.float32).max
# Those that must reach the end of each.
FOLLOW = {
    "valley": ("Auto", "BFGS", "CMAES", "LevenbergMarquardt", "NelderMead", "Newton", "Powell"),
    "crease": ("Auto", "CMAES", "NelderMead", "Powell"),
}


def assert_near(result, expected, traits):
    np.testing.assert_allclose(result.params, vector(expected, traits.n), atol=3 * traits.accuracy)


def judged(result, error, must_succeed=False):
    """Whether the run gained. A success must be at the minimum, as far as float32 shows."""
    assert np.all(np.abs(error) < 5e-3) if result.success else not must_succeed, result
    return bool(result.value < result.start_value)


@pytest.mark.parametrize("box", [(-1e20, 1e20), (-1e12, 1e12), (0, 1e20), (0, MOST), (-MOST, MOST)])
def test_a_huge_number_for_no_bound(opt, traits, box):
    assert_near(solve(opt, traits.n, 1.0, center=3, lower=box[0], upper=box[1]), 3, traits)


def test_the_verdict_in_random_units(opt, traits):
    n, rng, gains = traits.n, np.random.default_rng(0), 0
    for seed in range(12):
        units, center = 10.0 ** rng.integers(-12, 10, n), rng.uniform(0.5, 3, n)
        start = center * rng.uniform(0.3, 3, n) * (rng.random(n) < 0.8)
        must_succeed = traits.converges and np.all(start != 0)  # A start of zero hides a unit.
        far = 10.0 ** rng.choice([np.inf, 12, 20])
        result = solve(
            opt,
            n,
            start * units,
            key=jax.random.key(seed),
            center=center * units,
            weights=10.0 ** rng.integers(-4, 5) / units,
            lower=rng.choice([-far, 0]),
            upper=far,
            max_evals=None if must_succeed else 5000,
        )
        gains += judged(result, result.params / (center * units) - 1, must_succeed)
    assert gains >= 8


def test_units_cost_no_accuracy(opt, traits):
    units = vector((1e-9, 1e6), traits.n)
    result = solve(opt, traits.n, 1.5 * units, center=2 * units, weights=1 / units)
    np.testing.assert_allclose(result.params / units, 2, atol=traits.accuracy)


@pytest.mark.parametrize("kind", ["valley", "crease"])
def test_the_verdict_off_the_axes(opt, traits, kind):
    gains = 0
    for seed, start in enumerate([(0, 0), (2.6, 1), (-1, 7)]):
        result = solve(opt, traits.n, start, key=jax.random.key(seed), kind=kind, center=2)
        gains += judged(result, result.params / 2 - 1, opt.name in FOLLOW[kind])
    assert gains


def test_the_verdict_where_a_term_has_saturated(opt, traits):
    result = solve(opt, traits.n, (3, 300), kind="saturating", center=2)
    assert judged(result, result.params / 2 - 1)


def test_a_bound_holds_against_a_slope_beside_a_coordinate_with_no_effect(opt, traits):
    result = solve(opt, traits.n, (0.5, 2)[-traits.n :], kind="last_only", lower=-2, upper=2)
    assert result.value == -2
    if opt.smooth and opt.name != "TrustRegion":
        assert result.status == js.Status.CONVERGED


def test_a_gradient_that_is_nan_at_the_start(opt, traits):
    assert_near(solve(opt, traits.n, 0.0, kind="norm", center=(1, 2)), (0.5, 1), traits)
