"""The objective and the result get the very option of a `Choice`, or the call is refused."""

import functools
import json
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js

KEY = jax.random.key(0)
SEARCH = js.RandomSearch(population=32)
WANTED = {"share": 1, "twin": 1.0, "seed": 2**31 + 5, "flag": True, "tiny": 1e-60}
OTHERS = {"share": 0.5, "twin": 1, "seed": 1, "flag": 2, "tiny": 0.1}


@pytest.mark.parametrize("verb", ["minimize", "multistart", "sweep"])
def test_the_result_is_what_the_host_got(verb):
    def f(p):
        return sum(repr(p[name]) != repr(WANTED[name]) for name in WANTED)

    space = {name: js.Choice([OTHERS[name], WANTED[name]]) for name in WANTED}
    call = KEY, js.Objective(f, host=True), space
    if verb == "sweep":
        result = js.sweep(*call, js.RandomSearch(), trials=32)
        assert [f(trial.params) for trial in result.trials] == result.trials.value.tolist()
    elif verb == "minimize":
        result = js.minimize(*call, SEARCH, max_steps=8)
    else:
        starts = {name: np.array([WANTED[name]], object) for name in WANTED}
        result = js.multistart(*call, SEARCH, starts=starts, max_steps=1)
    assert result.value == f(result.params) == f(result.plain_params) == 0


def test_plain_params_suit_json():
    def f(p):
        seen.append(json.dumps(p, default=np.generic.item))
        return -len(seen)

    seen, choices = [], [js.Choice(o) for o in (["rbf"], [0.1, 0.3], np.arange(3), [None, (1, 2)])]
    space = [js.Real(1e-3, 1, log=True), js.Integer(1, 9), 0.5, js.Fixed(0.1), "name", *choices]
    result = js.minimize(KEY, js.Objective(f, host=True), space, SEARCH, max_steps=1)
    assert json.dumps(result.plain_params) == seen[-1]


@pytest.mark.parametrize("options", [[10**8, 5 * 10**9], [1.0, 1e-60], [1.0, 1e60]])
def test_an_option_that_32_bits_cannot_hold_is_refused_under_a_trace(options):
    call = KEY, lambda n: -jnp.abs(jnp.log(n * 1.0)), js.Choice(options), SEARCH
    with pytest.raises(TypeError, match="32 bits cannot hold"):
        js.minimize(*call)
    assert set(SEARCH.ask(KEY, SEARCH.init(KEY, call[2]))[0]) == set(options)


def test_mixed_numbers_stay_an_array_for_a_traced_objective():
    result = js.minimize(KEY, lambda p: -p, js.Choice([0.5, 1]), SEARCH, max_steps=1)
    assert result.params.dtype == np.float32 and repr(result.plain_params) == "1"


def test_a_domain_that_would_not_be_searched_is_refused():
    trees = js.Integer(5, 30)
    settings = types.SimpleNamespace(trees=trees)
    for option in (functools.partial(dict, n=trees), settings, {"forest": [settings]}):
        with pytest.raises(TypeError, match=r"Integer.*would not be searched"):
            js.Choice([None, option])
    with pytest.raises(TypeError, match="no pytree"):
        SEARCH.init(KEY, (0.0, settings))
