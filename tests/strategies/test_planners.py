"""What is particular to ICEM and MPPI."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import softmax

import jaxstoch as js
from jaxstoch.strategies import coloured_noise

KEY = jax.random.key(0)
START = np.zeros(8, np.float32)
COSTS = np.random.default_rng(0).permutation(32).astype(np.float32)
both = pytest.mark.parametrize("opt", [js.ICEM(), js.MPPI()], ids=["ICEM", "MPPI"])


def told(opt, costs, **bounds):
    """The first candidates, and the state after these costs."""
    candidates, state = opt.ask(KEY, opt.init(KEY, START, **bounds))
    return np.asarray(candidates), opt.tell(state, np.asarray(costs, np.float32))


def shift(plan):
    return jnp.append(plan[1:], 0)


def noise(params, count, exponent):
    space = jax.eval_shape(lambda: js.MPPI().init(KEY, params)).space
    flat = jax.jit(lambda: coloured_noise.sample(KEY, count, exponent, space))()
    return space.layout.decode(np.asarray(flat))


@pytest.mark.parametrize(
    ("horizon", "exponent"), [(15, 2.0), pytest.param(17**2, 1.0, marks=pytest.mark.slow)]
)
def test_the_noise_has_unit_variance_and_a_power_law(horizon, exponent):
    z = noise(np.zeros(horizon), 4000, exponent)
    np.testing.assert_allclose(z.var(axis=0), 1, atol=0.1)
    power = np.mean(np.abs(np.fft.rfft(z)) ** 2, axis=0)
    law = np.maximum(np.arange(len(power)), 1) ** -exponent
    np.testing.assert_allclose(power / law, np.mean(power / law), rtol=0.1)


@pytest.mark.slow
def test_time_is_the_first_axis_of_each_leaf():
    shapes = {"a": (12, 2), "b": (12,), "long": (300, 1, 2), "one": (1, 3), "scalar": ()}
    z = noise({name: np.zeros(shape) for name, shape in shapes.items()}, 2000, 2.0)
    following = (z["a"][:, 1, 0], z["long"][:, 1, 0, 0])
    firsts = [leaf[:, 0].reshape(2000, -1) for leaf in z.values() if leaf.ndim > 1]
    firsts = np.column_stack([*firsts, z["scalar"]])
    np.testing.assert_allclose(np.cov(firsts.T), np.eye(9), atol=0.12)
    assert np.corrcoef(firsts[:, 0], following[0])[0, 1] > 0.6
    assert np.corrcoef(firsts[:, 3], following[1])[0, 1] > 0.95


def test_icem_fits_its_elites_and_moves_those_that_it_keeps():
    opt = js.ICEM()
    candidates, state = told(opt, COSTS)
    elites = candidates[np.argsort(COSTS)[:6]]
    np.testing.assert_allclose(state.params, 0.9 * elites.mean(axis=0), atol=1e-6)
    again = opt.ask(KEY, state)[0]
    np.testing.assert_array_equal(again[0], state.params)
    np.testing.assert_array_equal(again[-2:], elites[:2])
    moved = opt.ask(KEY, opt.warm_start(state, move=shift))[0]
    np.testing.assert_allclose(moved[0], shift(state.params), atol=1e-6)
    np.testing.assert_allclose(moved[-2:], [shift(plan) for plan in elites[:2]], atol=1e-6)


def test_a_given_temperature_is_the_papers():
    opt = js.MPPI(temperature=3.0)
    candidates, state = told(opt, COSTS + 1e4)
    np.testing.assert_allclose(state.params, softmax(-COSTS / 3) @ candidates, atol=1e-5)
    np.testing.assert_allclose(state.method.spread, state.space.step)


@both
def test_the_units_of_the_cost_and_the_size_of_a_penalty_do_not_matter(opt):
    expected = told(opt, COSTS)[1].params
    for costs in (1e-20 * COSTS, 1e20 * COSTS, COSTS - 1e5):
        np.testing.assert_allclose(told(opt, costs)[1].params, expected, atol=1e-5)
    crashed = [told(opt, np.where(COSTS < 8, COSTS, bad))[1].params for bad in (1e6, np.nan)]
    np.testing.assert_allclose(*crashed, atol=1e-6)


@both
def test_plans_without_a_finite_cost_have_no_weight(opt):
    np.testing.assert_array_equal(told(opt, COSTS * np.nan)[1].params, START)
    candidates, state = told(opt, np.where(np.arange(32) == 5, 1, np.inf))
    share = 1 - getattr(opt, "smoothing", 0)
    np.testing.assert_allclose(state.params, share * candidates[5], atol=1e-6)


@both
@pytest.mark.slow
def test_a_bang_bang_plan_is_reached_in_any_units(opt):
    signs = np.repeat([1, -1, 1], 4).astype(np.float32)
    for unit in np.float32([1e-6, 1, 1e6]):
        result = js.minimize(
            KEY, jnp.dot, 0 * signs, opt, args=(signs,), lower=-unit, upper=unit, max_steps=60
        )
        np.testing.assert_array_equal(result.params, -unit * signs)
        np.testing.assert_allclose(result.state.params, -unit * signs, rtol=1e-2)


@pytest.mark.slow
def test_smooth_noise_still_finds_a_rough_plan():
    goal = np.random.default_rng(0).uniform(-1, 1, 30).astype(np.float32)
    result = js.minimize(KEY, lambda x: jnp.sum((x - goal) ** 2), 0 * goal, js.ICEM())
    assert result.success
    np.testing.assert_allclose(result.params, goal, atol=1e-4)


@pytest.mark.slow
def test_the_derivative_of_mppi_is_that_of_its_steps(x64):
    opt = js.MPPI()

    @jax.jit
    @jax.value_and_grad
    def first_action(goal):
        def cost(plan):
            return jnp.where(plan[1] > 0.5, jnp.nan, jnp.sum((plan - goal) ** 2))

        def step(state, key):
            return opt.step(key, state, cost), None

        state = opt.init(KEY, np.zeros(4), lower=-1, upper=1)
        return jax.lax.scan(step, state, jax.random.split(KEY, 3))[0].params[0]

    difference = (first_action(0.3 + 1e-6)[0] - first_action(0.3 - 1e-6)[0]) / 2e-6
    assert abs(difference) > 0.01
    np.testing.assert_allclose(first_action(0.3)[1], difference, rtol=1e-5)


@pytest.mark.parametrize(
    ("make", "settings"),
    [
        (js.ICEM, {"elites": 32}),
        (js.ICEM, {"kept_fraction": 2}),
        (js.ICEM, {"noise_exponent": -1}),
        (js.MPPI, {"temperature": 0}),
        (js.MPPI, {"population": 1}),
    ],
)
def test_a_wrong_setting_is_named(make, settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        make(**settings)


@pytest.mark.parametrize(
    "opt", [js.ICEM(kept_fraction=0), js.ICEM(population=4, elites=3, kept_fraction=1)]
)
def test_none_or_all_of_the_elites_may_be_kept(opt):
    state = jax.eval_shape(lambda: opt.step(KEY, opt.init(KEY, START), js.functions.sphere))
    assert len(state.method.kept) == 2 * opt.kept_fraction


def test_a_choice_among_arrays_has_no_axis_of_time():
    params = {"c": js.Choice([np.zeros(3), np.ones(3)]), "plan": START}
    assert js.ICEM().init(KEY, params).params["c"].shape == (3,)
