"""Whoever adds an algorithm is told which hook broke the protocol."""

import jax
import jax.numpy as jnp
import pytest

import jaxstoch as js
from jaxstoch.core.pytree import static
from jaxstoch.core.status import first_of

KEY = jax.random.key(0)


class Faulty(js.Optimizer):
    fault: str = static("")

    def batch(self, n):
        return 4

    def start(self, key, x, space):
        return {"mean": x}

    def propose(self, key, method, space):
        return jnp.tile(method["mean"], (3 if self.fault == "batch" else 4, 1)), None

    def update(self, method, draft, told, space):
        states = {
            "structure": method | {"extra": told.values},
            "shape": {"mean": told.points},
            "dtype": {"mean": method["mean"].astype(jnp.int32)},
        }
        return states.get(self.fault, method), told.values if self.fault == "status" else first_of()

    def estimate(self, method, space):
        return method["mean"][:1] if self.fault == "estimate" else method["mean"]


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("batch", "Faulty.propose must return"),
        ("structure", "Faulty.update must keep"),
        ("shape", "(?s)Faulty.update must keep.*mean"),
        ("dtype", "(?s)Faulty.update must keep.*mean"),
        ("status", "Faulty.update must return one status"),
        ("estimate", "Faulty.estimate must return"),
    ],
)
def test_a_broken_hook_is_named(fault, words):
    with pytest.raises(TypeError, match=words):
        js.minimize(KEY, js.functions.sphere, jnp.ones(2), Faulty(fault), max_steps=2)


@pytest.mark.parametrize("params", [0.3, pytest.param({"a": 0.3}, marks=pytest.mark.slow)])
def test_tell_as_in_pycma_with_one_number(params):
    opt, key = js.RandomSearch(), jax.random.key(0)
    candidates, state = opt.ask(key, opt.init(key, params))
    (points,) = jax.tree.leaves(candidates)
    with pytest.raises(ValueError, match=r"Write tell\(state, values\)"):
        opt.tell(state, candidates, list(points**2))
    assert opt.tell(state, points**2, 2 * points).best_value == min(points**2)
