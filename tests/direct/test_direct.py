"""What the direct searches share: bounds, and the truth of their statuses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js

KEY = jax.random.key(0)
OPTIMIZERS = {
    "simplex": js.NelderMead(),
    "powell": js.Powell(),
    "coordinates, golden": js.CoordinateDescent(line_search="golden"),
    "mads": js.MADS(),
    "mads, batch": js.MADS(opportunistic=False),
}
KINDS = {
    "coupled": lambda x: 5 + jnp.sum((x - jnp.array([3, -3, 0.3])) ** 2) + x[0] * x[2] / 5,
    "rosenbrock": js.functions.rosenbrock,
    "near a bound": lambda x: jnp.sum((x - 0.01) ** 2),
    "stairs": lambda x: 1 + jnp.floor(jnp.sum(x**2) / 100),
    "wall": lambda x: jnp.where(x[0] + x[1] < 1, jnp.nan, jnp.sum(x**2)),
    "unused": lambda x: 3 + jnp.sum((x[:2] - 0.7) ** 2),
    "faint": lambda x: 1e-20 * jnp.sum((x - 0.7) ** 2),
}


def objective(x, kind):
    return jax.lax.switch(kind, list(KINDS.values()), x)


def solve(opt, kind, start, lower=-np.inf, upper=np.inf):
    kind = np.int32(list(KINDS).index(kind))
    x = np.array(start, np.float32)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        return js.minimize(KEY, objective, x, opt, args=(kind,), lower=lower, upper=upper)


@pytest.fixture(params=OPTIMIZERS)
def opt(request):
    return OPTIMIZERS[request.param]


@pytest.mark.slow
def test_a_minimum_on_bounds_is_exact_and_converged(opt):
    for start in np.random.default_rng(0).uniform(-1, 1, (10, 3)):
        result = solve(opt, "coupled", start, -1.0, 1.0)
        assert result.status == js.Status.CONVERGED
        np.testing.assert_array_equal(result.params[:2], [1, -1])
        np.testing.assert_allclose(result.params[2], 0.2, atol=5e-3)


@pytest.mark.parametrize("start", [0.0, 3.0])
@pytest.mark.slow
def test_a_minimum_just_inside_a_corner(opt, start):
    result = solve(opt, "near a bound", [start] * 3, 0.0, 4.0)
    assert result.status == js.Status.CONVERGED
    np.testing.assert_allclose(result.params, 0.01, rtol=1e-4)


@pytest.mark.slow
def test_the_limit_of_float32_is_converged(opt):
    result = solve(opt, "rosenbrock", [-1, -1, -1])
    assert result.status == js.Status.CONVERGED
    np.testing.assert_allclose(result.params, 1, atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["unused", "faint"])
def test_neither_an_unused_parameter_nor_tiny_values_mislead(opt, kind):
    result = solve(opt, kind, [0, 0, 0])
    assert result.status == js.Status.CONVERGED
    np.testing.assert_allclose(result.params[:2], 0.7, atol=3e-3)


@pytest.mark.parametrize("kind", ["stairs", "wall"])
@pytest.mark.slow
def test_a_plateau_or_a_wall_is_not_a_minimum(opt, kind):
    assert solve(opt, kind, [3, 0.5, 1]).status == js.Status.STALLED


@pytest.mark.parametrize(
    ("cls", "setting", "value"),
    [
        (js.NelderMead, "momentum", 1.0),
        (js.Powell, "line_search", "armijo"),
        (js.CoordinateDescent, "line_search", None),
        (js.MADS, "spanning_set", "full"),
        (js.MADS, "opportunistic", 1),
    ],
)
def test_wrong_settings(cls, setting, value):
    with pytest.raises((ValueError, TypeError), match=setting):
        cls(**{setting: value})
