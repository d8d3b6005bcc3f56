"""Habits from JAX and from other libraries, which every optimizer must meet alike."""

import gc
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js

KEY = jax.random.key(0)


@pytest.mark.slow
def test_tell_as_in_pycma_is_an_error(opt, traits):
    state = jax.eval_shape(lambda: opt.ask(KEY, opt.init(KEY, np.ones(1), lower=0, upper=2))[1])
    count = len(state.asked[0])
    with pytest.raises(ValueError, match="values|grads|jacobians"):
        opt.tell(state, np.ones((count, 1)), np.ones(count))


@pytest.mark.slow
def test_a_closed_over_tracer_is_an_input_with_full_precision(opt, traits):
    def step(matrix):
        state = opt.init(KEY, np.ones(traits.n), lower=0, upper=2)
        f = js.Objective(lambda x: jnp.sum(matrix @ x), residuals=opt.needs_residuals)
        return opt.step(KEY, state, f).best_value

    gc.freeze()  # Each search for leaks would otherwise walk all that earlier tests have left.
    try:
        with jax.checking_leaks():
            text = str(jax.make_jaxpr(step)(np.ones((37, traits.n))))
    finally:
        gc.unfreeze()
    products = re.findall(r"37[,\d]*\] = dot_general\[.*?\] \w", text, re.DOTALL)
    assert products and all("HIGHEST" in product for product in products)
