"""Inputs that users of other libraries have seen go wrong."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js
from tests.contract.problems import (
    KEY,
    arguments,
    assert_finite,
    keep_stepping,
    posed,
    solve,
    squares,
    vector,
)


def assert_near(found, expected, traits):
    np.testing.assert_allclose(found, vector(expected, traits.n), atol=traits.accuracy)


def test_running_on_after_convergence(opt, traits):
    problem = {"center": (3, -2), "weights": (1, 10)}
    state = keep_stepping(opt, traits.n, 0.0, 10_000, **problem)
    assert_finite(state)
    assert_near(state.params, (3, -2), traits)


@pytest.mark.parametrize("kind", ["constant", "plateau", "random"])
@pytest.mark.slow
def test_no_signal(opt, traits, kind):
    assert_finite(keep_stepping(opt, traits.n, 0.0, 2000, kind=kind))
    result = solve(opt, traits.n, 0.5, kind=kind, max_evals=None)
    assert_finite(result.state)
    ends = (js.Status.STALLED, js.Status.BUDGET)
    if kind == "plateau" and result.value == 0:  # The rim of the lowest terrace is a minimum.
        ends += (js.Status.CONVERGED,)
    assert js.Status(int(result.status)) in ends


def test_no_minimum(opt, traits):
    assert_finite(keep_stepping(opt, traits.n, 0.0, 2000, kind="slope"))
    result = solve(opt, traits.n, 0.0, kind="slope")
    assert_finite(result.state)
    assert js.Status(int(result.status)) in (js.Status.DIVERGED, js.Status.BUDGET)


def test_nothing_finite(opt, traits):
    assert_finite(keep_stepping(opt, traits.n, 0.5, 2000, kind="nan"))
    result = solve(opt, traits.n, 0.5, kind="nan")
    assert result.status == js.Status.NO_FINITE_VALUE
    np.testing.assert_array_equal(result.params, vector(0.5, traits.n))


@pytest.mark.parametrize("kind", ["nan_left", "inf_left"])
def test_some_values_not_finite(opt, traits, kind):
    result = solve(opt, traits.n, (0.1, 3), kind=kind)
    assert_near(result.params, 1.0, traits)
    assert_finite(result.state)


@pytest.mark.slow
def test_one_bad_run_in_a_batch(opt, traits):
    @jax.jit
    @jax.vmap
    def run(key, poison):
        f = squares(opt, lambda x: (x - 1) * poison)
        return js.minimize(key, f, np.zeros(traits.n, np.float32), opt, max_evals=1000, check=False)

    keys = jax.random.split(KEY, 8)
    healthy, mixed = run(keys, np.ones(8)), run(keys, np.r_[np.nan, np.ones(7)])
    assert mixed.status[0] == js.Status.NO_FINITE_VALUE
    assert np.median(healthy.value) < traits.n
    chex.assert_trees_all_equal(*jax.tree.map(lambda a: np.asarray(a)[1:], (healthy, mixed)))


def test_the_best_pair_agrees_and_beats_the_start(opt, traits):
    for start in (1.0, 1.001, -3.0):
        result = solve(opt, traits.n, start, max_evals=500)
        np.testing.assert_allclose(result.value, np.sum((np.asarray(result.params) - 1) ** 2), 1e-6)
        assert result.value <= np.sum((vector(start, traits.n) - 1) ** 2) * (1 + 1e-6)


def test_zero_is_not_special(opt, traits):
    assert_near(solve(opt, traits.n, 0.0, offset=-traits.n).params, 1.0, traits)
    result = solve(opt, traits.n, 0.0, offset=-0.5, target=0.0)
    assert result.status == js.Status.TARGET
    assert result.value <= 0


def test_very_different_scales(opt, traits):
    sizes = vector((1e-6, 1), traits.n)
    result = solve(opt, traits.n, 0.0, center=1.234 * sizes, weights=1 / sizes, scale=sizes)
    np.testing.assert_allclose(result.params / sizes, 1.234, atol=traits.accuracy / 2)


@pytest.mark.slow
def test_one_dimension_in_a_narrow_box(traits):
    settings = {"sigma": 1} if hasattr(traits.make(), "sigma") else {}
    result = solve(traits.make(**settings), 1, 10.0, center=10.04, lower=9.9, upper=10.1)
    np.testing.assert_allclose(result.params, 10.04, atol=min(traits.accuracy / 5, 0.004))


def test_a_start_on_a_bound(opt, traits):
    result = solve(opt, traits.n, 4.0, center=0.0, offset=-3, lower=0, upper=4)
    np.testing.assert_allclose(result.value, -3, atol=traits.accuracy / 10)


@pytest.mark.parametrize("start", [0.5, 1 - 1e-7, 0.0])
def test_a_minimum_beyond_the_box(opt, traits, start):
    result = solve(opt, traits.n, start, center=(2, -1), lower=0, upper=1)
    assert_near(result.params, (1, 0), traits)


@pytest.mark.slow
def test_many_bounded_coordinates(opt):
    center = np.linspace(-3, 3, 1000, dtype=np.float32)
    floor = np.sum((center - center.clip(-1, 1)) ** 2)

    def f(x):
        return jnp.where(jnp.all(jnp.abs(x) <= 1), jnp.sum((x - center) ** 2) - floor, -jnp.inf)

    start, given, lift = np.zeros(1000, np.float32), f, 0
    if opt.needs_residuals:
        given, lift = squares(opt, lambda x: (x - center) * jnp.all(jnp.abs(x) <= 1)), floor
    early, late = (
        js.minimize(KEY, given, start, opt, lower=-1, upper=1, max_evals=evals, check=False).value
        - lift
        for evals in (2100, 4200)
    )
    assert -0.01 < late < f(start)
    assert late < early or late < 0.01


def test_many_dimensions(opt, traits):
    if traits.linear_memory:
        start = np.ones(50_000, np.float32)
        assert_finite(opt.step(KEY, opt.init(KEY, start), js.functions.sphere))
    else:
        with pytest.raises(ValueError, match="SepCMAES|LBFGS"):
            opt.init(KEY, np.ones(1_000_000, np.float32))


@pytest.mark.slow
def test_a_large_population(traits):
    if "population" not in {field.name for field in dataclasses.fields(traits.make())}:
        pytest.skip("has no population")
    state = keep_stepping(traits.make(population=1000), 2, 0.0, 30)
    assert_finite(state)
    assert state.best_value < 0.01


def test_wrong_arguments(opt, traits):
    x = np.zeros(traits.n, np.float32)
    f = posed(opt, arguments(traits.n))
    state = opt.init(KEY, x)
    candidates, asked = opt.ask(KEY, state)
    faults = [
        ("lower must not exceed upper", lambda: opt.init(KEY, x, lower=1, upper=0)),
        ("lower must be a number or match", lambda: opt.init(KEY, x, lower=np.zeros(7))),
        ("scale must be positive", lambda: opt.init(KEY, x, scale=0)),
        ("params must be finite", lambda: opt.init(KEY, x * np.nan)),
        ("params is empty", lambda: opt.init(KEY, {})),
        ("host=True", lambda: opt.step(KEY, state, squares(opt, lambda x: float(x[0])))),
        ("state that ask returned", lambda: opt.tell(state, np.zeros(len(candidates)))),
        ("jax.random.key", lambda: opt.init(0, x)),
        ("jax.random.key", lambda: js.minimize(0, f, x, opt)),
        ("must be an instance", lambda: js.minimize(KEY, f, x, type(opt))),
        ("max_evals", lambda: js.minimize(KEY, f, x, opt, max_evals=len(candidates) - 1)),
    ]
    too_many = np.zeros(len(candidates) + 1)
    if opt.needs_residuals:
        faults += [
            ("residuals=True", lambda: opt.step(KEY, state, js.functions.sphere)),
            ("residuals=True", lambda: js.minimize(KEY, js.functions.sphere, x, opt)),
            ("residuals must have a leading axis", lambda: opt.tell(asked, too_many[:, None])),
            ("as values have", lambda: opt.tell(asked, too_many[1:])),
        ]
    else:
        faults += [
            ("f must return a scalar", lambda: opt.step(KEY, state, lambda x: jnp.tile(x, 2))),
            ("values must have shape", lambda: opt.tell(asked, too_many)),
        ]
    if hasattr(opt, "sigma"):
        faults += [("sigma must be greater", lambda s=s: traits.make(sigma=s)) for s in (0, -1)]
    for words, call in faults:
        with pytest.raises((ValueError, TypeError), match=words):
            call()
