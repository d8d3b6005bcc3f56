import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxstoch as js
from benchmarks.reproduce_annealing import final_values
from examples import travelling_salesman
from jaxstoch.annealing.adaptive_annealing import step_adjustment
from tests.contract.problems import KEY, solve

CENTER = (1.3, -0.7, 0.4, 2.0, -1.1)
BOX = {"lower": -5, "upper": 5}
BOTH = pytest.mark.parametrize(
    "opt", [js.SimulatedAnnealing(), js.AdaptiveAnnealing()], ids=lambda opt: opt.name
)


@BOTH
def test_solves_the_sphere_and_stops_truthfully(opt):
    for key in jax.random.split(KEY, 3):
        assert solve(opt, 5, 0.0, key=key, center=CENTER, **BOX).value < 1e-2

    # The last two coordinates have no effect, and the first ends on a bound.
    problem = {"center": (7, 1, 2, 0, 0), "weights": (1, 1, 1, 0, 0), "max_evals": 60_000}
    result = solve(opt, 5, 0.0, upper=5, **problem)
    assert result.status == js.Status.CONVERGED
    np.testing.assert_allclose(result.params[:3], (5, 1, 2), atol=1e-2)
    for kind in ("constant", "random"):
        assert solve(opt, 5, 0.0, kind=kind).status == js.Status.STALLED


@BOTH
def test_the_default_temperature_follows_the_scale_of_the_objective(opt):
    runs = [
        solve(opt, 5, 0.0, center=CENTER, weights=size, max_evals=1000, **BOX)
        for size in (1, 2.0**-30, 2.0**30)
    ]
    for run in runs[1:]:
        np.testing.assert_allclose(run.state.params, runs[0].state.params, atol=1e-3)
    assert runs[0].state.method.chain.value > 2 * runs[0].value, "the chain is still hot"


def hop(key, x):
    return x + 1


@pytest.mark.parametrize(
    ("settings", "temperatures"),
    [
        ({"temperature": 2, "decay": 0.5}, [2, 1, 0.5]),
        ({"temperature": 2, "schedule": "fast"}, [2, 1, 2 / 3]),
        ({"temperature": 2, "schedule": "logarithmic"}, 2 / np.log2([2, 3, 4])),
        ({"schedule": optax.linear_schedule(3.0, 0.0, 3)}, [3, 2, 1]),
    ],
)
def test_rises_are_accepted_at_the_scheduled_rate(settings, temperatures):
    opt = js.SimulatedAnnealing(transition=hop, **settings)

    def heights(key):
        def step(state, key):
            state = opt.step(key, state, lambda x: x)
            return state, state.params

        return jax.lax.scan(step, opt.init(key, 0), jax.random.split(key, 4))[1]

    rates = np.diff(jax.jit(jax.vmap(heights))(jax.random.split(KEY, 4000))).mean(axis=0)
    np.testing.assert_allclose(rates, np.exp(-1 / np.array(temperatures)), atol=0.025)


def test_at_a_fixed_temperature_the_chain_has_the_boltzmann_distribution():
    opt = js.SimulatedAnnealing(sigma=1, temperature=0.5, decay=1, adaptation_rate=0)

    def end(key):
        return js.minimize(key, js.functions.sphere, 0.0, opt, max_steps=60).state.params

    assert np.var(jax.jit(jax.vmap(end))(jax.random.split(KEY, 2000))) == pytest.approx(0.25, 0.1)


@pytest.mark.slow
def test_on_ackley_the_spread_matters_more_than_the_temperature():
    values = final_values(100)
    assert values[1:].max() < values[0].min()
    assert np.ptp(values.mean(axis=1)) > 3 * np.ptp(values.mean(axis=0))


def test_the_travelling_salesman_example(capsys):
    assert travelling_salesman.main(quick=True) < 0.45
    printed = capsys.readouterr().out
    assert "Converged" in printed
    assert sorted(map(int, printed.split("tour:")[1].split())) == list(range(20))


def nudge(key, p):
    assert (p["count"].dtype, p["flags"].dtype) == (jnp.int32, jnp.bool_)
    choice = jax.random.randint(key, (), 0, 5, jnp.int32)
    change = jnp.array([-1, 1, 0, 0, 0], jnp.int32)[choice]
    flips = jnp.arange(2, 5, dtype=jnp.int32) == choice
    return {"count": p["count"] + change, "flags": p["flags"] ^ flips}


def discrete(start, goal, size=1.0, upper=np.inf):
    params = {"count": np.int32(start), "flags": np.zeros(3, bool)}
    opt = js.SimulatedAnnealing(transition=nudge, population=2)
    return js.minimize(KEY, distance, params, opt, args=(goal, size), upper=upper)


def distance(p, goal, size):
    return size * (jnp.abs(p["count"] - goal) + jnp.sum(~p["flags"]))


def test_discrete_states_keep_their_dtypes_and_stop_truthfully():
    result = discrete(2**24 - 200, 2**24 - 101)
    assert result.status == js.Status.CONVERGED
    assert result.params["count"] == 2**24 - 101 and result.params["flags"].all()
    assert (result.params["count"].dtype, result.params["flags"].dtype) == (np.int32, bool)
    assert discrete(-9, 5, upper={"count": -2.5, "flags": 1}).params["count"] == -3
    assert discrete(0, 5, size=0.0).status == js.Status.STALLED
    assert discrete(0, 5, size=np.nan).status == js.Status.NO_FINITE_VALUE


def test_integers_too_large_for_the_precision_end_the_run():
    result = discrete(2**24 - 9, 2**24 + 9)
    assert result.status == js.Status.DIVERGED
    assert result.params["count"] < 2**24
    with pytest.raises(ValueError, match="integers below"):
        discrete(2**24 + 1, 2**24)


@pytest.mark.parametrize("transition", [None, nudge])
def test_options_pass_strict_promotion(transition, x64):
    schedule = optax.constant_schedule(1.0)
    opt = js.SimulatedAnnealing(population=3, transition=transition, schedule=schedule)

    def stepped():
        state = opt.init(KEY, {"count": np.int32(0), "flags": np.zeros(3, bool)}, lower=0)
        return state, opt.step(KEY, state, lambda p: p["count"])

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        before, after = jax.eval_shape(stepped)
    assert jax.tree.leaves(before) == jax.tree.leaves(after)


@pytest.mark.parametrize("transition", [lambda key, x: x + 0.5, lambda key, x: x[1:]])
def test_a_transition_must_return_what_it_was_given(transition):
    with pytest.raises((TypeError, ValueError), match="transition"):
        js.minimize(KEY, jnp.sum, np.arange(3), js.SimulatedAnnealing(transition=transition))


def test_coranas_step_factor():
    shares = np.array([0, 0.2, 0.4, 0.5, 0.6, 0.8, 1])
    np.testing.assert_allclose(step_adjustment(shares, 2), [1 / 3, 1 / 2, 1, 1, 1, 2, 3], rtol=1e-6)


def test_corana_adapts_each_step_and_cools_from_the_best_point():
    opt, weights = js.AdaptiveAnnealing(temperature=1), np.array([1, 10, 100, 1, 1])
    state = solve(opt, 5, 1.0, weights=weights, max_evals=1 + 10 * 200, **BOX).state
    np.testing.assert_array_equal(state.params, state.best_params)
    assert state.method.relative_temperature == pytest.approx(0.85**10)
    relative = state.method.step_vector * weights
    assert relative.max() < 4 * relative.min()


def test_coranas_tolerance_ends_the_run():
    loose, tight = (
        solve(js.AdaptiveAnnealing(tolerance=t), 5, 0.0, center=CENTER, **BOX) for t in (0.1, 1e-3)
    )
    assert loose.success and tight.success
    assert loose.evals < tight.evals
    assert tight.value < 1e-3


@pytest.mark.parametrize(
    ("cls", "settings"),
    [
        (js.SimulatedAnnealing, {"temperature": -1}),
        (js.SimulatedAnnealing, {"schedule": "linear"}),
        (js.SimulatedAnnealing, {"decay": 0.9, "schedule": "fast"}),
        (js.SimulatedAnnealing, {"temperature": 1, "schedule": optax.constant_schedule(1)}),
        (js.SimulatedAnnealing, {"sigma": 1, "transition": hop}),
        (js.SimulatedAnnealing, {"transition": "swap"}),
        (js.AdaptiveAnnealing, {"decay": 1}),
        (js.AdaptiveAnnealing, {"cycles": 0}),
    ],
)
def test_wrong_settings_are_named(cls, settings):
    with pytest.raises((TypeError, ValueError), match=next(iter(settings))):
        cls(**settings)
