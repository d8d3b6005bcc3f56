"""A function among an optimizer's settings counts as it is now."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxstoch as js
from jaxstoch.core.stepping import versions

KEY = jax.random.key(0)


def slope(x):
    return -x[0]


def optimizers(size):
    """Each moves from 0 to `size[0]` in its second step, at the latest."""
    family = js.Family(
        lambda x, step: x, lambda key, _, n: jnp.full((n, 1), size[0]), lambda e: e[0]
    )
    return {
        "schedule": js.SGD(optax.sgd(lambda count: size[0] * (count == 0))),
        "transition": js.SimulatedAnnealing(transition=lambda key, x: 0 * x + size[0]),
        "family": js.IPOP(js.CEM(family=family)),
    }


@pytest.mark.parametrize(
    "kind",
    ["schedule", *(pytest.param(k, marks=pytest.mark.slow) for k in ("transition", "family"))],
)
def test_new_values_count(kind):
    size = [1.0]
    opt = optimizers(size)[kind]
    for size[0] in (1.0, 2.0):
        state = opt.step(KEY, opt.step(KEY, opt.init(KEY, np.zeros(1)), slope), slope)
        assert state.best_params == size[0]


def test_a_function_that_counts_its_calls_is_unchanged():
    calls = []
    opt = js.NoisyDescent(schedule=lambda count: calls.append(1) or 1.0)
    before = versions.current(opt)
    before.schedule(0)
    assert versions.current(opt).schedule is before.schedule
