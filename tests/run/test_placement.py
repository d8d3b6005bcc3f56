"""A call runs where its data is, within JAX's own ways of sharding."""

import contextlib
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType

import jaxstoch as js
from jaxstoch.core import checks

KEY, X, OPT = jax.random.key(0), np.zeros(4, np.float32), js.RandomSearch(population=8)
DATA, SECOND = np.arange(4, dtype=np.float32), jax.devices()[1]


def loss(x, data):
    return jnp.sum(jnp.where(data > 0, x - data, 0) ** 2)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("verb", "axes", "inside", "data", "how"),
    [
        (js.minimize, AxisType.Explicit, True, jax.P(), "closed over"),
        slow(js.multistart, AxisType.Explicit, True, jax.P(), "jit"),
        slow(js.minimize, AxisType.Explicit, False, jax.P(), "jit"),
        slow(js.multistart, AxisType.Explicit, False, jax.P("a"), "args"),
        slow(js.minimize, AxisType.Auto, True, jax.P("a"), "args"),
        slow(js.minimize, AxisType.Explicit, False, SECOND, "args"),
        slow(js.multistart, AxisType.Auto, False, SECOND, "closed over"),
    ],
)
def test_a_mesh_with_data_anywhere(verb, axes, inside, data, how):
    mesh = jax.make_mesh((2, 2), ("a", "b"), (axes, axes))
    data = jax.device_put(DATA, data if data is SECOND else jax.NamedSharding(mesh, data))

    def run(data):
        f = (lambda x: loss(x, data)) if how == "closed over" else js.Objective(loss, (data,))
        return verb(KEY, f, X, OPT, max_steps=2, mesh=mesh)

    with jax.set_mesh(mesh) if inside else contextlib.nullcontext():
        params = (jax.jit(run) if how == "jit" else run)(data).params + 0
    expected = verb(KEY, loss, X, OPT, args=(DATA,), max_steps=2).params
    np.testing.assert_allclose(params, expected, 1e-5)
    assert len(params.devices()) == 4


@pytest.mark.slow
def test_a_run_takes_place_on_the_device_of_params():
    x, f = jax.device_put(X, SECOND), js.Objective(loss, (DATA,))
    assert js.minimize(KEY, f, x, OPT, max_steps=2).params.devices() == {SECOND}
    assert OPT.step(KEY, OPT.init(KEY, x), f).params.devices() == {SECOND}


def test_too_many_runs_for_the_memory(monkeypatch):
    monkeypatch.setattr(checks, "device_memory", lambda: 16e9)
    with pytest.raises(ValueError, match=r"need 11\d GB.*chunk_size=7\d\d "):
        js.multistart(KEY, js.functions.sphere, np.zeros(1000), js.CMAES(), starts=20_000)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="pins the process to two cores")
@pytest.mark.parametrize("verb", ["minimize", "multistart"])
@pytest.mark.parametrize("where", ["on a mesh", "in threads"])
def test_lapack_on_every_thread_does_not_hang(verb, where):
    command = [sys.executable, "-m", "tests.run.deadlock_calls", f"{verb} {where}"]
    root = Path(__file__).parents[2]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=240)
    assert done.stdout.split() == ["20"], done.stderr
