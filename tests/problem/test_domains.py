import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js

KEY = jax.random.key(0)


@pytest.mark.parametrize("condition", [1.0, 1e6])
@pytest.mark.slow
def test_ten_integers_among_ten_reals_are_found_exactly(condition):
    wanted = np.array([3, -7, 0, 10, -10, 1, 9, -2, 5, -5])

    def f(p, condition):
        # The heaviest weights fall on the reals, whose convergence then freezes plain integers.
        weights = condition ** jnp.linspace(0, 1, 20)
        return jnp.sum(weights * jnp.concatenate([p["k"] - wanted, p["x"] - 0.3]) ** 2)

    params = {"k": js.Integer(-10, 10, shape=10), "x": js.Real(-10, 10, shape=10)}
    runs = js.multistart(
        KEY, f, params, js.CMAES(), starts=100, args=(condition,), target=1e-6
    ).runs
    assert runs.params["k"].dtype == jnp.int32
    assert runs.success.all() and (runs.params["k"] == wanted).all()


def easy_but_for_a_few_moves(p):
    return jnp.log(p["size"] / 700) ** 2 + (p["k"] - 4) ** 2 + p["option"] + 1e12 * p["x"] ** 2


def far_from_it():
    return {
        "size": js.Integer(1, 1000, log=True, start=690),
        "k": js.Integer(-5, 5, start=-5),
        "option": js.Choice([3.0, 2.0, 0.0, 1.0]),
        "x": 1e-4,
    }


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.slow
def test_a_search_too_narrow_to_see_other_values_still_tries_them_before_it_ends(traced):
    def search(evals):
        call = KEY, easy_but_for_a_few_moves, far_from_it(), js.NelderMead(1e-5)
        return js.minimize(*call, max_evals=evals)

    search = jax.jit(search) if traced else search
    result = search(10_000)
    assert result.success
    assert [result.params[name] for name in ("size", "k", "option")] == [700, 4, 0]
    assert search(result.evals - 2).status == js.Status.BUDGET


@pytest.mark.slow
def test_a_constrained_search_goes_on_from_a_better_neighbour():
    call = KEY, easy_but_for_a_few_moves, far_from_it(), js.NelderMead(1e-5)
    result = js.minimize(*call, inequality=lambda p: p["x"] - 1)
    assert result.success and result.params["k"] == 4 and result.params["size"] == 700


def test_the_first_candidates_cover_decades_and_options_evenly():
    params = {"rate": js.Real(1e-6, 1, log=True), "width": js.Choice([8, 16, 32, 64, 128])}
    opt = js.CMAES(population=20_000)
    found, _ = opt.ask(KEY, opt.init(KEY, params))
    assert found["rate"].min() >= np.float32(1e-6) and found["rate"].max() <= 1
    decades, _ = np.histogram(np.log10(found["rate"]), np.linspace(-6.001, 0, 7))
    np.testing.assert_allclose(decades / 20_000, 1 / 6, atol=0.035)
    np.testing.assert_allclose(np.unique_counts(found["width"]).counts / 20_000, 0.2, atol=0.01)


@pytest.mark.slow
def test_a_mixed_space_under_a_trace():
    params = {
        "rate": js.Real(1e-6, 1, log=True, start=0.1),
        "size": js.Integer(1, 1000, log=True),
        "pair": js.Choice([np.array([0.0, 1.0]), np.array([1.0, 1.0]), np.array([2.0, 0.0])]),
        "plain": 0.0,
    }

    def f(p):
        smooth = jnp.log(p["rate"] / 3e-4) ** 2 + (p["plain"] - 2) ** 2
        return 1 + smooth + jnp.log(p["size"] / 37) ** 2 + p["pair"][1]

    result = jax.jit(jax.vmap(lambda key: js.minimize(key, f, params, js.CMAES())))(
        jax.random.split(KEY, 16)
    )
    assert result.success.all()
    assert (result.params["size"] == 37).all() and (result.params["pair"][:, 0] == 2).all()
    np.testing.assert_allclose(result.params["rate"], 3e-4, rtol=1e-2)


@pytest.mark.slow
def test_a_search_over_integers_alone_converges():
    def f(k):
        return jnp.sum((k - np.array([0, 200, 17])) ** 2)

    runs = js.multistart(KEY, f, js.Integer(0, 200, shape=3), js.CMAES(), starts=16).runs
    assert runs.success.all() and (runs.value == 0).all()


def test_choices_among_objects_work_on_the_host_only():
    params = {"kind": js.Choice(["gini", None, (64, 64)]), "depth": js.Integer(1, 9)}

    def f(p):
        assert type(p["depth"]) is int
        return (p["kind"] != (64, 64)) + (p["depth"] - 9) ** 2

    opt = js.CMAES()
    result = js.minimize(KEY, js.Objective(f, host=True), params, opt, target=0)
    assert result.params == {"kind": (64, 64), "depth": 9}
    assert "(64, 64)" in repr(result)
    candidates, _ = opt.ask(KEY, opt.init(KEY, params))
    assert set(candidates["kind"]) <= {"gini", None, (64, 64)}
    with pytest.raises(TypeError, match=r"params\['kind'\].*host=True"):
        js.minimize(KEY, f, params, opt)


def test_gradient_methods_refuse_discrete_leaves_and_follow_log_scales():
    for opt in (js.BFGS(), js.FiniteDifference(js.BFGS())):
        with pytest.raises(ValueError, match=r"params\['depth'\] is an Integer.*BFGS"):
            opt.init(KEY, {"a": 0.0, "depth": js.Integer(1, 9)})

    def f(rate):
        return (rate - 0.5) ** 2

    opt = js.Newton()
    stepped = asked = opt.init(KEY, js.Real(1e-3, 1, log=True, start=0.4))
    for _ in range(2):
        stepped = opt.step(KEY, stepped, f)
        rate, asked = opt.ask(KEY, asked)
        asked = opt.tell(asked, f(rate), 2 * (rate - 0.5), np.full((1, 1, 1), 2.0))
    np.testing.assert_allclose(asked.best_params, stepped.best_params, 1e-5)
    assert stepped.best_params > 0.41


@pytest.mark.parametrize(
    ("words", "call"),
    [
        ("low must not exceed high", lambda: js.Real(2, 1)),
        ("low must be positive", lambda: js.Real(0, 1, log=True)),
        ("high must be finite", lambda: js.Real(0, np.inf)),
        ("start must lie", lambda: js.Real(0, 1, start=2)),
        ("whole number", lambda: js.Integer(0.5, 3)),
        ("at least one", lambda: js.Choice([])),
        ("list or a tuple", lambda: js.Choice("abc")),
        ("float64", lambda: js.CMAES().init(KEY, js.Integer(0, 10**9))),
        ("cut into", lambda: js.CMAES().init(KEY, js.Real(-1, 1), lower=0)),
    ],
)
def test_wrong_domains(words, call):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


def test_a_real_too_wide_for_its_precision_is_refused():
    with pytest.raises(ValueError, match=r"params\['x'\] is .* too wide to be searched in float32"):
        js.CMAES().init(jax.random.key(0), {"x": js.Real(0, float(np.finfo(np.float32).max))})


@pytest.mark.filterwarnings("error")
def test_the_only_option_is_a_start_within_bounds():
    assert js.CMAES().init(KEY, js.Choice(["a"], start="a")).params == "a"


@pytest.mark.parametrize("option", [None, (64, 64), {"depth": 2}])
def test_an_option_that_is_none_or_a_container_can_be_injected(option):
    opt = js.CMAES()
    state = opt.init(KEY, {"c": js.Choice(["a", option]), "x": 1.0})
    assert opt.ask(KEY, state, inject={"c": option, "x": 2.0})[0]["c"][0] == option
    with pytest.raises(ValueError, match="inject must hold options"):
        opt.ask(KEY, state, inject={"c": "b", "x": 2.0})


def test_a_host_objective_gets_an_option_that_is_nan():
    opt, seen = js.RandomSearch(), []
    f = js.Objective(lambda option: seen.append(option) or 0.0, host=True)
    opt.step(KEY, opt.init(KEY, js.Choice([1.0, np.nan])), f)
    assert 0 < np.isnan(seen).sum() < len(seen)


@pytest.mark.filterwarnings("error")
def test_a_logarithmic_start_on_its_bound_is_inside(x64):
    draws = np.random.default_rng(0).uniform(1, 100, 50_000)
    # Where the two logarithms differ, if they do on this machine.
    for end in [2.0, *[each for each in draws if math.log(each) != np.log(each)][:4]]:
        for low, high in (end, 1e3), (1e-9, end):
            state = js.CMAES().init(jax.random.key(0), js.Real(low, high, log=True, start=end))
            np.testing.assert_allclose(state.best_params, end)
