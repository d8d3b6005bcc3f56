"""`args` and constraints in `step`, and in `ask` and `tell`."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js

KEY = jax.random.key(0)
START = {"a": np.float32(1.0), "b": np.array([1.0, 2.0], np.float32)}


def distance(p, goal=0.0):
    return (p["a"] - goal) ** 2 + jnp.sum((p["b"] - goal) ** 2)


def plane(p):
    return p["a"] + p["b"][0] - 1


def walls(p):
    return jnp.stack([0.25 - p["b"][1], p["a"] - 5])


CONSTRAINTS = {"equality": plane, "inequality": walls}


def assert_solved(state):
    chex.assert_trees_all_close(
        state.best_params, {"a": 0.5, "b": np.array([0.5, 0.25])}, atol=2e-2
    )
    assert state.best_violation <= 1e-4


def test_new_args_count_and_compile_nothing(compilations):
    opt = js.CMAES()
    state = opt.step(KEY, opt.init(KEY, START), distance, args=(0.0,))
    keys = list(jax.random.split(KEY, 3))
    compilations.clear()
    states = [opt.step(key, opt.warm_start(state), distance, args=(9.0,)) for key in keys[:1]]
    compilations.clear()
    states += [opt.step(key, state, distance, args=(float(i),)) for i, key in enumerate(keys)]
    assert not compilations
    np.testing.assert_allclose(states[0].best_value, distance(states[0].best_params, 9), rtol=1e-5)


@pytest.mark.parametrize("opt", [js.CMAES(), js.BFGS()], ids=lambda opt: opt.name)
def test_a_scan_of_steps_heeds_constraints(opt):
    def step(state, key):
        return opt.step(key, state, distance, **CONSTRAINTS), None

    state = opt.init(KEY, START, **CONSTRAINTS)
    assert_solved(jax.lax.scan(step, state, jax.random.split(KEY, 1500))[0])


def test_a_host_objective_has_host_constraints():
    opt, f = js.CMAES(), js.Objective(lambda p: float(distance(p)), host=True)
    calls = []

    def counted(p):
        calls.append(p)
        return float(plane(p))

    state = opt.init(KEY, START, equality=1)
    for key in jax.random.split(KEY, 3):
        state = opt.step(key, state, f, equality=counted)
    assert len(calls) == state.evals
    np.testing.assert_allclose(state.best_violation, abs(plane(state.best_params)), atol=1e-6)


@pytest.mark.slow
def test_tell_with_constraints_is_step():
    """On a log scale, so that the chain rule counts."""
    opt, start = js.Newton(), START | {"a": js.Real(0.01, 10, log=True, start=1.0)}
    flat = lambda f: lambda x: f({"a": x[0], "b": x[1:]})  # noqa: E731

    @jax.jit
    def orders(candidates):
        rows = jnp.column_stack([candidates["a"], candidates["b"]])
        return [
            (
                jax.vmap(f)(candidates),
                jax.vmap(jax.jacobian(f))(candidates),
                jax.vmap(jax.hessian(flat(f)))(rows),
            )
            for f in (distance, plane, walls)
        ]

    told = stepped = opt.init(KEY, start, equality=1, inequality=2)
    for key in jax.random.split(KEY, 14):
        stepped = opt.step(key, stepped, distance, **CONSTRAINTS)
        candidates, told = opt.ask(key, told)
        objective, equality, inequality = orders(candidates)
        told = opt.tell(told, *objective, equality=equality, inequality=inequality)
    assert abs(told.params["b"][1] - 2) > 1
    chex.assert_trees_all_close(told.params, stepped.params, atol=1e-3)


def test_constraints_cannot_be_forgotten_or_changed():
    opt = js.CMAES()
    state = opt.init(KEY, START, equality=1)
    with pytest.raises(ValueError, match="equality has 0 values, and the state was made for 1"):
        opt.step(KEY, state, distance)
    with pytest.raises(ValueError, match=r"init\(..., inequality=2\)"):
        opt.step(KEY, opt.init(KEY, START), distance, inequality=walls)
    with pytest.raises(TypeError, match="number of its values"):
        opt.init(KEY, START, equality=lambda p, total: p["a"] - total)
    _, asked = opt.ask(KEY, state)
    with pytest.raises(ValueError, match="equality has 0 values"):
        opt.tell(asked, np.zeros(7))
    with pytest.raises(ValueError, match="equality must have shape"):
        opt.tell(asked, np.zeros(7), equality=np.zeros(3))
    _, asked = js.BFGS().ask(KEY, js.BFGS().init(KEY, np.zeros(2), equality=1))
    with pytest.raises(ValueError, match=r"equality=\(values, jacobians\)"):
        js.BFGS().tell(asked, np.zeros(1), np.zeros((1, 2)), equality=np.zeros(1))
