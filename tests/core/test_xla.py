"""Without JAX's unstable features the results stay the same."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js
from jaxstoch.core import xla
from jaxstoch.functions import rosenbrock

KEY, X = jax.random.key(0), np.zeros(3)


def outcomes():
    opt, host = js.CMAES(), js.Objective(lambda x: float(np.sum((x - 1) ** 2)), host=True)
    candidates, state = opt.ask(KEY, opt.init(KEY, X))
    state = opt.step(KEY, opt.tell(state, np.sum(candidates, axis=1)), host)
    call, seen = (KEY, rosenbrock, X, opt), []
    return [
        state.params,
        js.multistart(*call, starts=32, max_steps=5, max_seconds=600).runs.params,
        js.minimize(*call, max_steps=5, callback=seen.append).params,
        len(seen),
        jax.vmap(lambda key: js.minimize(key, *call[1:], max_steps=5).params)(KEY[None]),
    ]


@pytest.mark.slow
def test_the_fallbacks_give_the_same_results(monkeypatch):
    usual, missed = outcomes(), set()
    monkeypatch.setattr(xla, "find", lambda module, name: missed.add(name))
    jax.clear_caches()
    for found, expected in zip(outcomes(), usual, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5)
    jax.clear_caches()
    assert missed >= {"Tracer", "take_current_trace", "set_xla_metadata", "custom_vmap"}
    assert xla._unchecked() == {"mode": "promise_in_bounds"}
    with xla.stream(1):
        assert "execution_stream_id" in missed


def test_an_unknown_version_gets_no_compiler_options(monkeypatch):
    monkeypatch.delattr(jax, "__version_info__")
    assert xla._fast_compile() == {}


def test_a_program_that_cannot_be_read_may_block():
    assert xla.may_block_threads(jnp.sin.__wrapped__, 1.0)
    assert xla.may_block_threads(jax.jit(jnp.linalg.cholesky), jnp.eye(3))
    assert not xla.may_block_threads(jax.jit(jnp.sin), 1.0)


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("jax.extend.core", "take_current_trace"),
        ("jax.experimental.xla_metadata", "set_xla_metadata"),
        ("jax.custom_batching", "custom_vmap"),
        ("jaxlib.xla_client", "execution_stream_id"),
    ],
)
def test_this_version_of_jax_needs_no_fallback(module, name):
    assert xla.find(module, name) is not None
    assert xla.find(module, "gone") is xla.find("jax.gone", name) is None


FIRST_CALL = """
import jax, jaxstoch as js

traces = []
own = jax.jit(lambda x: traces.append(x) or x)
own(1.0)
js.minimize(jax.random.key(0), lambda x: x * x, 1.0, js.RandomSearch(), max_steps=1)
own(1.0)
assert len(traces) == 1
"""


def test_the_first_call_leaves_the_caches_of_jit_valid():
    subprocess.run([sys.executable, "-c", FIRST_CALL], cwd=Path(js.__file__).parents[1], check=True)


@pytest.fixture
def upgraded():
    flags = {"jax_custom_jvp3", "jax_custom_vjp3", "jax_remat3"} & set(jax.config.values)
    before = {flag: jax.config.values[flag] for flag in flags}
    for flag in flags:
        jax.config.update(flag, True)
    yield
    for flag, value in before.items():
        jax.config.update(flag, value)


def test_with_the_upgrade_flags_equal_traces_share_a_program(upgraded, compilations):
    def slope(factor):
        clipped = jax.custom_vjp(lambda x: x)
        clipped.defvjp(lambda x: (x, None), lambda _, change: (factor * change,))
        state = opt.step(KEY, first, lambda x: jax.checkpoint(jnp.abs)(clipped(jax.nn.relu(x))))
        return state.method.grad.item()

    first = (opt := js.SGD()).init(KEY, 1.0)
    assert slope(2.0) == 2
    compilations.clear()
    assert slope(2.0) == 2 and not compilations
    assert slope(3.0) == 3


def test_a_call_is_traced_for_the_device_of_its_data(monkeypatch):
    def f(x, *args):
        seen.append(xla.on_cpu())
        return x @ x

    monkeypatch.setattr(xla, "_default_platform", lambda: "gpu")
    seen, placed = [], jax.device_put(X, jax.devices("cpu")[0])
    for params, args in ((placed, ()), (X, (placed,))):
        js.minimize(KEY, f, params, js.RandomSearch(), args=args, max_steps=1)
    assert len(seen) >= 2 and all(seen) and not xla.on_cpu()
