"""JAX's debugging switches report the user's faults, and none of the library's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js
from jaxstoch.functions import sphere

KEY, X = jax.random.key(0), np.ones(2)


@pytest.fixture(autouse=True)
def switches():
    with jax.debug_nans(), jax.debug_infs():
        yield


@pytest.mark.slow
@pytest.mark.parametrize("opt", [js.CMAES(), js.BFGS()], ids=lambda opt: opt.name)
def test_a_sound_objective_passes_without_jit(opt):
    with jax.disable_jit():
        result = js.minimize(KEY, sphere, X, opt, lower=-2, max_steps=3)
        state = opt.step(KEY, opt.init(KEY, X), sphere)
    assert result.steps == 3 and state.steps == 1


@pytest.mark.slow
def test_a_nan_in_the_objective_is_reported():
    with jax.disable_jit(), pytest.raises(FloatingPointError, match="log"):
        js.minimize(KEY, lambda x: jnp.log(x[0] - 2), X, js.CMAES())


def test_host_code_is_checked_and_the_library_is_not():
    opt = js.RandomSearch()
    state = opt.init(KEY, X)
    assert opt.step(KEY, state, js.Objective(sphere, host=True)).steps == 1
    with pytest.raises(FloatingPointError, match="log"):
        opt.step(KEY, state, js.Objective(lambda x: jnp.log(-1.0), host=True))
