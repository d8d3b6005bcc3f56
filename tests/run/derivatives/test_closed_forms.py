"""Derivatives of solutions, against formulas."""

import functools

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxstoch as js

KEY = jax.random.key(0)
INF = np.inf
slow = functools.partial(pytest.param, marks=pytest.mark.slow)
close = functools.partial(assert_allclose, rtol=0, atol=1e-5)


@functools.cache
def boxed(optimizer):
    """For Σ(x − t)² + Σx² in a box, with x in `unit`s: both modes' Jacobians of x and the value."""

    def solve(t, lower, upper, unit):
        def f(x, t):
            return jnp.sum((x / unit - t) ** 2) + jnp.sum((x / unit) ** 2)

        start = jnp.clip(0.3, lower, upper) * unit
        box = {"lower": lower * unit, "upper": upper * unit}
        result = js.minimize(KEY, f, start, optimizer, args=(t,), **box)
        return jnp.append(result.params / unit, result.value)

    return both_modes(solve, (0, 1, 2))


def both_modes(solve, argnums):
    """From one run, which compiles once."""

    @jax.jit
    def jacobians(*args):
        def varied(flat):
            parts = unravel(flat)
            return solve(*parts, *args[len(parts) :])

        flat, unravel = jax.flatten_util.ravel_pytree(args[: len(argnums)])
        found, linear = jax.linearize(varied, flat)
        forward = jax.vmap(linear, out_axes=1)(jnp.eye(len(flat)))
        return forward, jax.vmap(jax.linear_transpose(linear, flat))(jnp.eye(len(found)))[0]

    return lambda *args: jacobians(*(np.array(each, float) for each in args))


BOXES = {
    "open": ([1, -3], [-INF, -INF], [INF, INF]),
    "inactive": ([1, -3], [-5, -INF], [5, 5]),
    "active": ([4, -3], [-5, -1], [1, INF]),
    "one active": ([4, 1], [0, 0], [1, 1]),
    "close but inactive": ([2e-4, 2 - 2e-4], [0, 0], [1, 1]),
    "barely active": ([-2e-4, 2 + 2e-4], [0, 0], [1, 1]),
    "pinned": ([4, 1], [1, 2], [1, 2]),
}


@pytest.mark.parametrize("unit", [(1, 1), (1e-12, 1e9)])
@pytest.mark.parametrize("box", BOXES)
@pytest.mark.parametrize(
    "optimizer", [js.BFGS(), slow(js.CMAES()), slow(js.NelderMead()), slow(None)], ids=repr
)
def test_in_a_box(optimizer, box, unit):
    t, lower, upper = (np.array(each, float) for each in BOXES[box])
    x, at_lower, at_upper = np.clip(t / 2, lower, upper), t / 2 < lower, t / 2 > upper
    slope = 4 * x - 2 * t
    of_x = np.hstack([np.diag(~(at_lower | at_upper) / 2), np.diag(at_lower), np.diag(at_upper)])
    of_value = np.concatenate([2 * (t - x), slope * at_lower, slope * at_upper])
    for found in boxed(optimizer)(t, lower, upper, unit):
        close(found, np.vstack([of_x, of_value]))


@functools.cache
def projected(optimizer):
    """The nearest point to t in a ball, on a plane, below two planes and above a bound."""

    def solve(t, radius, level, caps, floor):
        result = js.minimize(
            KEY,
            lambda x, _: jnp.sum((x - t) ** 2),
            jnp.full(3, 0.1),
            optimizer,
            args=(level,),
            lower=floor,
            equality=lambda x, level: x[2] - level,
            inequality=lambda x: jnp.stack([x @ x - radius**2, x[0] - caps[0], 2 * x[0] - caps[1]]),
        )
        ball = result.multipliers["inequality"][0]
        return jnp.append(result.params, jnp.stack([result.value, ball]))

    return both_modes(solve, range(5))


def free(t, radius, level, caps, floor):
    return jnp.append(t[:2], level), 0.0


def on_ball(t, radius, level, caps, floor):
    shrink = jnp.sqrt(radius**2 - level**2) / jnp.linalg.norm(t[:2])
    return jnp.append(t[:2] * shrink, level), 1 / shrink - 1


def on_ball_and_cap(t, radius, level, caps, floor):
    y = jnp.sqrt(radius**2 - level**2 - caps[0] ** 2)
    return jnp.stack([caps[0], y, level]), t[1] / y - 1


def on_ball_and_floor(t, radius, level, caps, floor):
    y = jnp.sqrt(radius**2 - level**2 - floor**2)
    return jnp.stack([floor, y, level]), t[1] / y - 1


@pytest.mark.parametrize(
    ("formula", "args"),
    [
        (free, ([1, 1, 1], 3, 0.5, [5, 20], -9)),
        (free, ([1, 1, 1], 3, 0.5, [1.0001, 20], -9)),
        (on_ball, ([3, 4, 1], 2, 0.5, [5, 20], -9)),
        (on_ball_and_cap, ([3, 4, 1], 2, 0.5, [0.5, 20], -9)),
        (on_ball_and_floor, ([-3, 4, 1], 2, 0.5, [5, 20], -0.5)),
    ],
)
@pytest.mark.parametrize(
    "optimizer",
    [js.BFGS(), slow(js.SQP()), slow(js.CMAES()), slow(None)],
    ids=repr,
)
@pytest.mark.slow
def test_with_constraints(optimizer, formula, args):
    def solve(t, *rest):
        x, multiplier = formula(t, *rest)
        return jnp.append(x, jnp.stack([jnp.sum((x - t) ** 2), multiplier]))

    expected, _ = both_modes(solve, range(5))(*args)
    for found in projected(optimizer)(*args):
        close(found, expected)


@pytest.mark.slow
def test_redundant_constraints_give_the_derivative_along_which_they_stay_so():
    forward, reverse = projected(js.BFGS())([3, 1, 1], 9, 0.5, [1, 2], -9)
    of_t, of_caps = slice(0, 3), slice(5, 7)
    for found in forward, reverse:
        close(found[:3, of_t], np.diag([0, 1, 0]))
    close(reverse[:4, of_caps] @ np.array([1.0, 2]), [1, 0, 0, -4])


def test_a_weakly_active_bound_gives_the_derivative_of_one_side():
    for found in boxed(js.BFGS())([0, 1], [0, 0], [1, 1], [1, 1]):
        assert np.allclose(found[0, [0, 2]], [0.5, 0]) or np.allclose(found[0, [0, 2]], [0, 1])


@pytest.mark.slow
def test_second_order():
    """The outer derivative is also in an input that the inner one holds still."""

    def solve(t, upper):
        def f(x):
            return jnp.exp(x[0]) - t * x[0] + x[1] ** 2 - x[0] * x[1]

        start, box = jnp.array([0, -1.0]), jnp.stack([INF, upper])
        result = js.minimize(KEY, f, start, js.BFGS(), upper=box)
        return jnp.stack([result.params[0], result.value])

    def formula(t, upper):
        x = jnp.log(t + upper)
        return jnp.stack([x, (t + upper) * (1 - x) + upper**2])

    found, expected = (
        jax.jit(jax.jacfwd(jax.jacrev(fn), (0, 1)))(3.0, -0.5) for fn in (solve, formula)
    )
    close(found, expected)


@pytest.mark.slow
def test_multistart_differentiates_each_run_at_its_own_minimum():
    def solve(t):
        f = js.Objective(lambda x: ((x**2 - t) ** 2 * (x + 9), x**3), has_aux=True)
        starts = jnp.array([-2.5, -1.5, 1.5, 2.5, np.nan, 2.2]) + 0 * t
        result = js.multistart(KEY, f, 1.0, js.BFGS(), starts=starts, chunk_size=4)
        return result.runs.params, result.runs.aux, jnp.abs(result.params)

    of_runs, of_aux, of_best = jax.jit(jax.jacrev(solve))(4.0)
    signs = np.array([-1, -1, 1, 1, np.nan, 1])
    close(of_runs, signs / 4)
    close(of_aux, signs * 3)
    close(of_best, 1 / 4)


@pytest.mark.slow
def test_a_logarithmic_leaf_moves_and_discrete_ones_stay():
    space = {"rate": js.Real(1e-9, 1, log=True), "n": js.Integer(1, 9), "c": js.Choice([1.0, 2.0])}

    def solve(t):
        def f(p):
            n = p["n"].astype(float)
            return jnp.log(p["rate"] * n * p["c"] / t) ** 2 + (n - 3.2) ** 2 + t / 1e-6 / p["c"]

        result = js.minimize(KEY, f, space, js.CMAES())
        return result.params["rate"], result.params["c"], result.value * 1e-6

    close(jax.jit(jax.jacfwd(solve))(1e-6), [1 / 6, 0, 1 / 2])


@pytest.mark.slow
def test_a_fit_in_physical_units_and_float32():
    """The fit of exact data returns the true parameters, whatever they are."""
    with jax.enable_x64(False):
        times, unit = jnp.linspace(0, 4e-6, 20), jnp.array([1e-9, 1e6])

        def model(p):
            return p[0] * jnp.exp(-p[1] * times)

        def fit(true):
            f = js.Objective(lambda p: (model(p) - model(true * unit)) * 1e9, residuals=True)
            return js.minimize(KEY, f, unit, js.LevenbergMarquardt(), lower=0).params / unit

        found = jax.jit(jax.jacrev(fit))(jnp.array([2, 0.5]))
    assert found.dtype == np.float32
    assert_allclose(found, np.eye(2), atol=1e-3)


@pytest.mark.slow
def test_a_fixed_value_is_like_an_argument_and_complex_leaves_move():
    def solve(t):
        def f(p, goal):
            return jnp.abs(p["z"] - goal) ** 2 + p["weight"] * jnp.abs(p["z"]) ** 2

        params = {"z": 1 + 1j, "weight": js.Fixed(t), "mask": np.array([True])}
        found = js.minimize(KEY, f, params, js.BFGS(), args=(jax.lax.complex(t, 2 * t),)).params
        return found["z"].real, found["z"].imag, found["weight"]

    close(jax.jit(jax.jacrev(solve))(1.0), [1 / 4, 1 / 2, 1])
