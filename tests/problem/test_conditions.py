"""`when`, and a `Choice` whose options hold parameters."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxstoch as js

KEY, SOBOL = jax.random.key(0), js.QuasiRandomSearch()
FLAT = {
    "model": js.Choice(["forest", "svc"]),
    "kernel": js.Choice(["rbf", "linear"], when=lambda p: p["model"] == "svc"),
    "gamma": js.Real(1e-3, 10, log=True, when=lambda p: p["kernel"] == "rbf"),
    "depth": js.Integer(2, 20, start=3, when=lambda p: p["model"] == "forest"),
}
KERNELS = js.Choice([{"name": "rbf", "gamma": js.Real(1e-3, 10, log=True)}, {"name": "linear"}])
NESTED = js.Choice(
    [{"model": "forest", "depth": js.Integer(2, 20)}, {"model": "svc", "kernel": KERNELS}]
)
NUMERIC = {
    "kind": js.Choice([0, 1]),
    "a": js.Real(-1, 3, when=lambda p: p["kind"] == 0),
    "n": js.Integer(1, 5, when=lambda p: p["kind"] == 1),
    "b": js.Real(0, 4, start=1, when=lambda p: p["kind"] == 1 and p["n"] >= 4),
}


def flat(p):
    if p["model"] == "forest":
        return 1 + abs(p["depth"] - 7)
    return 2 if p["kernel"] == "linear" else np.log10(p["gamma"]) ** 2


def nested(p):
    kernel = p.get("kernel", {})
    return flat(p | {"kernel": kernel.get("name"), "gamma": kernel.get("gamma")})


def numeric(p):
    return jnp.where(p["kind"] == 0, 1 + (p["a"] - 2) ** 2, (p["b"] - 3) ** 2 + (5 - p["n"]) / 9)


def test_an_inactive_parameter_has_its_start_and_is_missing_in_the_table():
    seen = []
    f = js.Objective(lambda p: seen.append(p) or flat(p), host=True)
    result = js.sweep(KEY, f, FLAT, trials=30)
    table, got = result.trials.to_pandas(), pd.DataFrame(seen)
    assert result.value < 0.01 and not got.duplicated().any()
    assert (table.depth.notna() == (table.model == "forest")).all()
    assert (table.gamma.notna() == (table.kernel == "rbf")).all(), "conditions chain"
    assert (got.depth[table.depth.isna()] == 3).all()
    assert (got.kernel[table.kernel.isna()] == "rbf").all()
    np.testing.assert_allclose(got.gamma[table.gamma.isna()], 0.1, rtol=1e-6)
    assert result.plain_params == seen[result.trials.value.argmin()]


def test_a_nested_choice_gives_the_option_filled_in():
    seen = []
    f = js.Objective(lambda p: seen.append(p) or nested(p), host=True)
    result = js.sweep(KEY, f, NESTED, trials=30)
    assert result.value < 0.01 and result.plain_params == seen[result.trials.value.argmin()]
    assert {tuple(p) for p in seen} == {("depth", "model"), ("kernel", "model")}
    np.testing.assert_allclose([*map(nested, result.trials.params)], result.trials.value, atol=1e-5)
    table = result.trials.to_pandas()
    assert set(table) == {"model", "depth", "kernel.name", "kernel.gamma", "value", "error"}
    assert table.model.tolist() == [p["model"] for p in seen]
    assert (table["kernel.gamma"].notna() == (table["kernel.name"] == "rbf")).all()
    for known in (result.trials, table, (seen, result.trials.value)):
        again = js.Study(KEY, NESTED, known=known).result()
        assert again.value == result.value == pytest.approx(nested(again.plain_params), abs=1e-6)


def test_points_of_a_nested_choice():
    space = {"depth": js.Choice([None, js.Integer(2, 9)]), "clf": NESTED}
    first = [{"depth": 4, "clf": {"model": "svc", "kernel": {"name": "linear"}}}]
    first += [{"depth": None, "clf": {"depth": 5}}]
    study = js.Study(KEY, space, first=first)
    assert [trial.params for trial in study.ask(2)] == [
        first[0],
        {"depth": None, "clf": {"model": "forest", "depth": 5}},
    ]
    with pytest.raises(ValueError, match="is not in"):
        study.add({"clf": {"model": "boosting"}}, 1.0)


def test_a_static_nested_choice_is_traced_once_for_each_option():
    def f(p):
        traces.append(p["f"])
        return p["f"](p["x"]) + p.get("y", 0)

    traces, x = [], js.Real(0, 3)
    space = js.Choice(
        [{"f": jnp.sin, "x": x, "y": js.Real(1, 2)}, {"f": jnp.cos, "x": x}], static=True
    )
    result = js.sweep(KEY, f, space, trials=15)
    assert len(traces) == 2 and result.params["f"] is jnp.cos and result.value < -0.98
    assert result.trials.to_pandas().x.notna().all(), "the options share that column"
    with pytest.raises(TypeError, match="static=True"):
        js.sweep(KEY, f, js.Choice(space.options))


@pytest.mark.parametrize("traced", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_points_that_differ_only_where_inactive_are_one(traced):
    space = {"a": js.Integer(1, 50, when=lambda p: p["c"] == 1 and p["b"] > 2)}
    space |= {"b": js.Integer(1, 3, when=lambda p: p["c"] == 1), "c": js.Choice([0, 1])}

    def run():
        return js.sweep(
            KEY, lambda p: p["a"] + p["b"] - p["c"], space, js.RandomSearch(), trials=60
        )

    result = jax.jit(run)() if traced else run()
    table = result.trials.to_pandas()
    assert len(table) == len(table.drop_duplicates()) == 1 + 2 + 50
    assert result.status == js.Status.CONVERGED


@pytest.mark.slow
def test_minimize_and_a_sweep_under_vmap():
    keys = jax.random.split(KEY, 4)
    for verb in (partial(js.minimize, max_evals=2000), partial(js.sweep, trials=40)):
        results = jax.jit(jax.vmap(lambda key, verb=verb: verb(key, numeric, NUMERIC)))(keys)
        assert (
            np.median(results.value) < 0.01 and (results.params["a"][results.value < 1] == 1).all()
        )
    found = js.minimize(KEY, js.Objective(nested, host=True), NESTED)
    assert found.success and found.value < 1e-6 and found.plain_params["kernel"]["name"] == "rbf"


@pytest.mark.parametrize(
    "when",
    [
        lambda p: (p["rate"] > 0.3) & (p["rate"] < 0.8),
        lambda p: 0.3 < p["rate"] < 0.8 and p["name"] == "a",
    ],
    ids=["traceable", "plain"],
)
def test_a_condition_on_a_real_number(when):
    space = {"rate": js.Real(0, 1), "name": js.Choice(["a"]), "x": js.Real(0, 2, when=when)}
    seen = []
    js.sweep(KEY, js.Objective(lambda p: seen.append(p) or 1.0, host=True), space, trials=12)
    assert [p["x"] == 1 for p in seen[1:]] == [not 0.3 < p["rate"] < 0.8 for p in seen[1:]]


def test_conditions_read_any_pytree_and_hold_whatever_an_inactive_parent_is():
    class Net(NamedTuple):
        norm: object
        layers: list

    either = js.Real(0, 1, when=lambda p: (p.norm is None) | (p.layers[0] == 2))
    space = Net(js.Choice([None, "layer"]), [js.Integer(1, 2, when=lambda p: p.norm), either])
    study = js.Study(KEY, space, SOBOL)
    for trial in study.ask(8):
        study.tell(trial, 0)
    table = study.trials.to_pandas()
    assert (table["layers.1"].notna() == (table["layers.0"] != 1)).all()


def test_bad_conditions():
    a, b = (js.Integer(0, 3, when=lambda p, other=other: p[other] > 1) for other in "ba")
    faults = {
        "circle": {"a": a, "b": b},
        "circle: that of params\\['b'\\] reads params\\['b'\\]": {"b": a},
        "when of params\\['a'\\] .* KeyError: 'b'": {"a": a},
        "returned array": {"a": js.Real(0, 1, when=lambda p: np.ones(2) > 0)},
    }
    for words, space in faults.items():
        with pytest.raises(ValueError, match=words):
            js.Study(KEY, space)
    with pytest.raises(TypeError, match="when must be a function"):
        js.Choice([1], when=True)
