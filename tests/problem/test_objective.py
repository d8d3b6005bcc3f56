import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js
from jaxstoch.problem.evaluate import evaluate
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.objective import as_objective, prepare

KEY = jax.random.key(0)
POINTS = np.random.default_rng(0).normal(size=(7, 3)).astype(np.float32)


def told(objective, derivatives=0):
    layout = Layout.of(POINTS[0])

    def call():
        ready = prepare(as_objective(objective), layout, len(POINTS))
        return evaluate(ready, KEY, POINTS, layout, derivatives)

    return jax.jit(call)()


@pytest.mark.parametrize("chunk_size", [None, 3])
@pytest.mark.parametrize("batched", [False, True])
def test_all_forms_give_the_same_values_and_derivatives(batched, chunk_size):
    def f(x, a):
        assert not batched or len(x) <= (chunk_size or 7)
        return a * jnp.sum(x**3, axis=-1)

    found = told(js.Objective(f, (2.0,), batched=batched, chunk_size=chunk_size), 2)
    np.testing.assert_allclose(found.values, 2 * (POINTS**3).sum(1), 1e-5)
    np.testing.assert_allclose(found.grads, 6 * POINTS**2, 1e-5)
    np.testing.assert_allclose(found.hessians, 12 * POINTS[:, None] * np.eye(3), 1e-5)


@pytest.mark.parametrize("host", [False, True])
def test_candidates_get_their_own_keys_or_share_one(host):
    def noise(x, key):
        return np.random.default_rng(key).random() if host else jax.random.uniform(key)

    own = js.Objective(noise, stochastic=True, host=host)
    assert len(set(told(own).values.tolist())) == 7
    assert len(set(told(own.replace(shared_key=True)).values.tolist())) == 1


def test_a_shared_key_is_single_for_a_batched_objective():
    def f(x, key):
        return jax.random.uniform(key) + 0 * x[:, 0]

    values = told(js.Objective(f, stochastic=True, shared_key=True, batched=True)).values
    assert len(set(values.tolist())) == 1


def test_unhashable_functions_and_arguments_that_are_no_arrays():
    @dataclasses.dataclass
    class Model:
        offset: float

        def __call__(self, x, name, act):
            return act(x[0]) + self.offset + len(name)

    values = told(js.Objective(Model(1.0), ("ab", jnp.abs))).values
    np.testing.assert_allclose(values, abs(POINTS[:, 0]) + 3, 1e-6)


@pytest.mark.parametrize(
    ("words", "call"),
    [
        ("args must be a tuple", lambda: js.Objective(abs, args=np.ones(2))),
        ("stochastic=True", lambda: js.Objective(abs, shared_key=True)),
        ("host=True", lambda: js.Objective(abs, executor=object())),
        ("f must be a function", lambda: js.Objective(3.0)),
        ("given twice", lambda: js.minimize(KEY, js.Objective(abs, (1,)), 0.0, args=(2,))),
        ("real scalar", lambda: told(lambda x: (x[0], "aux"))),
        ("real scalar", lambda: told(lambda x: 1j * x[0])),
        ("each of 7 candidates", lambda: told(js.Objective(jnp.sum, batched=True))),
    ],
)
def test_wrong_objectives(words, call):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


def test_init_explains_a_list_of_constraints():
    with pytest.raises(TypeError, match="inequality must be one function"):
        js.CMAES().init(jax.random.key(0), jnp.ones(2), inequality=[jnp.sum, jnp.max])
