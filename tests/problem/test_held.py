"""The parts of `params` that are not searched, and complex leaves."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxstoch as js

KEY = jax.random.key(0)
GOAL = np.array([1.0, -2.0], np.float32)


def start(goal=GOAL):
    return {
        "w": jnp.zeros(2),
        "goal": js.Fixed(jnp.asarray(goal)),
        "power": js.Fixed(2),
        "weight": js.Fixed(0.5),
        "mask": np.array([True, True]),
        "count": np.uint32(7),
        "key": KEY,
        "reduce": jnp.sum,
        "name": "toy",
    }


def loss(p):
    assert (p["name"], type(p["power"])) == ("toy", int)
    assert jax.dtypes.issubdtype(p["key"].dtype, jax.dtypes.prng_key)
    return p["weight"] * p["reduce"](jnp.where(p["mask"], p["w"] - p["goal"], 0) ** p["power"])


def assert_whole(params, w=GOAL, batch=()):
    np.testing.assert_allclose(params["w"], np.broadcast_to(w, (*batch, 2)), atol=2e-3)
    assert (params["name"], params["reduce"], params["power"]) == ("toy", jnp.sum, 2)
    assert np.all(params["key"] == KEY) and np.all(params["count"] == 7)
    assert params["key"].shape == np.shape(params["weight"]) == batch
    assert params["mask"].dtype == bool and params["goal"].shape == (*batch, 2)


@pytest.fixture(scope="module")
def result():
    return js.minimize(KEY, loss, start(), js.BFGS())


def test_held_parts_come_back(result):
    assert result.success and result.state.x.shape == (2,)
    for params in (result.params, result.state.params, result.state.best_params):
        assert_whole(params)


def test_new_values_count_and_compile_nothing(result, compilations):
    again = js.minimize(KEY, loss, start(GOAL + 1) | {"weight": js.Fixed(2.0)}, js.BFGS())
    assert not compilations
    assert_whole(again.params, GOAL + 1)


def test_steps_use_the_held_arrays_of_their_own_state():
    opt = js.SGD(optax.masked(optax.sgd(1.0), lambda p: jax.tree.map(lambda _: True, p)))
    for goal in (GOAL, 2 * GOAL):
        assert_whole(opt.step(KEY, opt.init(KEY, start(goal)), loss).params, goal)


def test_ask_tell_inject_and_move():
    opt = js.MPPI(population=6)
    point = start(GOAL + 5) | {"w": GOAL}
    candidates, state = opt.ask(KEY, opt.init(KEY, start()), inject=point)
    assert_whole(candidates, candidates["w"], (6,))
    state = opt.tell(state, np.sum((candidates["w"] - candidates["goal"]) ** 2, axis=1))
    assert_whole(state.best_params)
    moved = opt.warm_start(state, lambda p: p | {"w": 3 * p["goal"], "goal": 0 * p["goal"]})
    assert_whole(moved.params, 3 * GOAL)
    np.testing.assert_array_equal(moved.params["goal"], GOAL)


@pytest.mark.parametrize("batched", [False, True])
def test_a_host_objective_and_constraint_get_them(batched):
    def f(p):
        assert p["goal"].shape == p["w"].shape and p["name"] == "toy"
        return np.sum(np.asarray(p["w"] - p["goal"]) ** 2, axis=-1)

    opt, objective = js.RandomSearch(), js.Objective(f, host=True, batched=batched)
    state = opt.init(KEY, start(), inequality=1)
    state = opt.step(KEY, state, objective, inequality=lambda p: float(p["goal"][0]))
    assert state.best_violation == 1
    np.testing.assert_allclose(state.best_value, f(state.best_params), 1e-5)


def test_a_large_array_is_not_copied_for_each_candidate():
    opt, large = js.RandomSearch(), jnp.ones((600, 600))
    state = opt.init(KEY, {"w": jnp.zeros(2), "large": js.Fixed(large)})
    assert state.params["large"] is large
    assert opt.ask(KEY, state)[0]["large"].strides[0] == 0


def test_save_load_and_checkpoints(result, tmp_path):
    opt, path = js.BFGS(), tmp_path / "run.npz"
    js.save(path, jax.jit(lambda state: state)(result.state))
    loaded = js.load(path, like=opt.init(KEY, start(0 * GOAL)))
    np.testing.assert_array_equal(loaded.params["goal"], GOAL)
    with pytest.raises(ValueError, match="held 'other'"):
        js.load(path, like=opt.init(KEY, start() | {"name": "other"}))

    path, seen = tmp_path / "checkpoint.npz", []
    js.minimize(KEY, loss, start(), opt, checkpoint=path, max_steps=1, callback=seen.append)
    assert_whole(seen[0].best_params, seen[0].best_x)
    assert_whole(js.minimize(KEY, loss, start(), opt, checkpoint=path).params)
    assert_whole(js.load(path, like=opt.init(KEY, start())).params)
    with pytest.raises(ValueError, match="another held part of params"):
        js.minimize(KEY, loss, start(2 * GOAL), opt, checkpoint=path)


@pytest.mark.slow
def test_a_state_starts_a_run(result):
    assert_whole(js.minimize(KEY, loss, result.state, js.BFGS()).params)


@pytest.mark.slow
def test_multistart_with_history_bounds_and_a_large_array():
    params = start() | {"large": js.Fixed(jnp.ones((600, 600)))}
    starts = dict.fromkeys(params) | {"w": jnp.arange(6.0).reshape(3, 2)}
    upper = dict.fromkeys(params) | {"w": 9}
    result = js.multistart(KEY, loss, params, js.BFGS(), starts=starts, upper=upper, history=True)
    assert_whole(result.params)
    assert_whole(result.runs.params, batch=(3,))
    assert_whole(result.runs[1].params)
    assert_whole(js.diagnose(result).params, batch=(1,))
    history = result.runs.history.estimate
    assert_whole(history, history["w"], (3, 512))
    assert history["large"].strides[:2] == (0, 0)
    assert result.runs[[2, 0]].params["large"].strides[0] == 0


@pytest.mark.slow
def test_derivatives_flow_through_fixed_values_under_vmap():
    def solve(goal):
        def below(p):
            return p["w"][0] - p["goal"][0] / 2

        params = js.minimize(KEY, loss, start(goal), js.BFGS(), inequality=below).params
        return jnp.sum(params["w"]) + 10 * params["goal"][1]

    slopes = jax.jit(jax.vmap(jax.grad(solve)))(np.stack([GOAL, -GOAL]))
    np.testing.assert_allclose(slopes, [[0.5, 11], [1, 11]], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["plain", "host", "jit", "training"])
def test_a_sweep(how):
    def f(p):
        return (p["n"] - p["goal"][1]) ** 2 * len(p["name"])

    space = {"n": js.Integer(1, 4), "goal": js.Fixed(np.array([0, 3])), "name": "toy"}
    objective = js.Objective(f, host=how == "host")
    if how == "training":
        objective = js.Training(lambda key, p: p["goal"], lambda c, p: (c, f(p)), rounds=1)

    def run():
        return js.sweep(KEY, objective, space, js.GridSearch(), trials=4)

    result = jax.jit(run)() if how == "jit" else run()
    assert (result.params["n"], result.params["name"]) == (3, "toy")
    assert result.trials.params["goal"].shape == (4, 2) and result.trials[0].params["goal"][1] == 3
    assert list(result.trials.to_pandas())[:2] == ["n", "value"]


@pytest.mark.slow
def test_a_transition_searches_every_number_and_sees_the_rest():
    def flip(key, p):
        return p | {"bits": p["bits"] ^ (jax.random.bernoulli(key, shape=(3,)) & p["free"])}

    params = {"bits": np.zeros(3, bool), "x": 0.0, "free": js.Fixed(np.array([1, 0, 1], bool))}
    opt, f = js.SimulatedAnnealing(transition=flip), lambda p: -jnp.sum(p["bits"])
    for result in (
        js.minimize(KEY, f, params, opt, max_evals=200),
        js.sweep(KEY, f, params, opt, trials=20),
    ):
        assert result.params["bits"].tolist() == [True, False, True]


def test_which_whole_numbers_are_searched():
    def size(params, opt=js.RandomSearch()):  # noqa: B008
        return opt.init(KEY, params).x.size

    with pytest.warns(UserWarning, match=r"params\['n'\].*Fixed.*Integer") as caught:
        assert size({"n": np.arange(2), "w": jnp.ones(1)}) == 3
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        assert size({"n": 1, "w": jnp.ones(2)}) == size([np.ones(2, bool), np.arange(1)]) == 3
        family = js.Family(lambda x, step: x, print, print)
        assert size([np.ones(1, bool), np.arange(1), 1.0], js.CEM(family=family)) == 3


def test_complex_leaves_with_bounds_and_gradients():
    def f(p):
        return jnp.abs(p["z"] - (3 + 2j)).sum() ** 2 + (p["x"] - 1) ** 2

    opt, params = js.SGD(optax.sgd(0.5)), {"z": jnp.zeros(1, jnp.complex64), "x": 0.0}
    state = opt.init(KEY, params, upper={"z": 5 + 1j, "x": None}, lower=-4)
    assert state.space.lower.tolist() == [-4] * 3
    candidates, asked = opt.ask(KEY, state)
    told = opt.tell(asked, *jax.vmap(jax.value_and_grad(f))(candidates))
    for after in (told, opt.step(KEY, state, f), jax.device_get(told)):
        assert after.params["z"].dtype == np.complex64
        np.testing.assert_allclose(after.params["z"], [3 + 1j], 1e-5)


@pytest.mark.parametrize(
    ("message", "params", "options"),
    [
        (r"params\['a'\]\[1\] must be a number", {"a": [1.0, np.array([1.0], object)]}, {}),
        (r"params\['z'\]\[1\]\.imag", {"z": np.array([0, complex(0, np.inf)])}, {}),
        (r"params\['n'\] is Integer", {"n": js.Integer(0, 2**30)}, {}),
        (r"lower\['a'\] must be a number or match", {"a": np.ones(2)}, {"lower": {"a": [0] * 3}}),
        (r"upper\['a'\] must hold only real", {"a": 1.0}, {"upper": {"a": 1j}}),
        (r"params\.a is Fixed", {"a": js.Fixed(js.Real(0, 1)), "b": 1.0}, {}),
        ("no numbers to search", {"a": js.Fixed(1.0), "b": "text"}, {}),
    ],
)
def test_errors_give_the_path(message, params, options):
    with pytest.raises((TypeError, ValueError), match=message):
        js.CMAES().init(KEY, params, **options)


def test_a_state_prints_in_a_few_lines(result):
    lines = repr(result.state).splitlines()
    assert lines[:2] == ["State of BFGS", "  status: CONVERGED"] and len(lines) == 5
    assert "2 CONVERGED" in repr(jax.tree.map(lambda a: np.stack([a, a]), result.state))
    assert repr(jax.tree.map(lambda a: None, result.state)).startswith("State(")
