"""Wide batches compile. Each test has its own process, without the suite's flags for XLA."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

PRELUDE = """
import jax, jax.numpy as jnp, numpy as np
import jaxstoch as js
from jaxstoch.core import sampling, xla
key, f, space = jax.random.key(0), lambda x: (x - 0.3) ** 2, js.Real(0, 1)
"""
SCRIPTS = {
    "chains of keys": """
def chains(key, rows):
    inner = sampling.fold_in(sampling.fold_in(key, 1), 2)
    splits = jax.vmap(lambda row: sampling.split(sampling.fold_in(inner, row)))(rows)
    words = jnp.stack([sampling.bits(inner, rows.shape), rows], axis=1)
    return sampling.fold_in(inner, rows), splits, words, sampling.fold_in(key, rows)
for impl, width in (("threefry2x32", 16), ("threefry2x32", 3000), ("rbg", 64)):
    rows = np.arange(width, dtype=np.uint32)
    jax.jit(chains, **xla.FAST_COMPILE)(jax.random.key(0, impl=impl), rows)
""",
    "sweep": """
result = js.sweep(key, f, space, js.RandomSearch(), trials=64, parallel=32)
assert len(result.trials) == 64
training = js.Training(lambda key, x: 0.0, lambda carry, x: (carry, f(x)), rounds=3)
result = js.sweep(key, training, space, js.RandomSearch(), trials=27, parallel=27)
assert len(result.trials) == 27
""",
    "minimize and multistart": """
noisy = js.Objective(lambda x, key: f(x) + 1e-3 * jax.random.uniform(key), stochastic=True)
result = js.minimize(key, noisy, space, js.RandomSearch(population=512), max_steps=2)
assert result.value < 0.01
result = js.multistart(key, noisy, space, js.RandomSearch(), starts=64, max_steps=2)
assert result.value < 0.01
""",
}


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_wide_batch_compiles(name):
    subprocess.run(
        [sys.executable, "-c", PRELUDE + SCRIPTS[name]],
        env=os.environ | {"XLA_FLAGS": ""},
        cwd=Path(__file__).parents[2],
        check=True,
        timeout=300,  # Only against a hang.
    )
