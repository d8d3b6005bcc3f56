import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js
from jaxstoch.functions import rosenbrock

KEY, X, OPT = jax.random.key(0), np.zeros(3), js.CMAES()
MESH = jax.make_mesh((2, 2), ("a", "b"))


def noisy(x, key):
    return rosenbrock(x) + jax.random.normal(key)


def test_a_sharded_population_is_the_same_population():
    f = js.Objective(noisy, stochastic=True)
    plain, sharded = (js.minimize(KEY, f, X, OPT, max_steps=9, mesh=m) for m in (None, MESH))
    np.testing.assert_allclose(sharded.params, plain.params, 1e-4)
    assert sharded.evals == plain.evals
    assert len(sharded.value.sharding.device_set) == 4


@pytest.mark.slow
def test_sharded_runs_are_the_same_runs():
    def run(mesh):
        return js.multistart(KEY, rosenbrock, X, OPT, starts=7, max_steps=9, mesh=mesh).runs

    plain = run(None)
    for sharded in (run(MESH), jax.jit(run, static_argnums=0)(MESH)):
        np.testing.assert_allclose(sharded.params, plain.params, 1e-4, 1e-5)
        np.testing.assert_array_equal(sharded.evals, plain.evals)


def test_the_devices_exchange_nothing_within_the_loop():
    def runs(key):
        return js.multistart(key, rosenbrock, X, OPT, starts=8, max_steps=9, mesh=MESH).runs.value

    program = jax.jit(runs).lower(KEY).compile().as_text()
    loops = program.split("\nENTRY ")[0]
    assert "num_partitions=4" in program and " while(" in program
    assert not re.search("all-reduce|all-gather|all-to-all|collective-permute", loops)


def test_wrong_meshes():
    with pytest.raises(TypeError, match="make_mesh"):
        js.minimize(KEY, rosenbrock, X, mesh=jax.devices())
    with pytest.raises(ValueError, match="executor"):
        js.minimize(KEY, js.Objective(jnp.sum, host=True), X, mesh=MESH)


WORKER = """
import sys
import jax, numpy as np, jaxstoch as js

jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1])
call = jax.random.key(0), js.functions.rosenbrock, np.zeros(3), js.CMAES()
mesh = jax.make_mesh((jax.device_count(),), ("devices",))
for steps in (4, 9):
    many = js.multistart(*call, starts=7, max_steps=steps, mesh=mesh, checkpoint=sys.argv[3])
one = js.minimize(*call, max_steps=9, mesh=mesh)
f = js.Objective(call[1], chunk_size=2)
seeded = js.minimize(call[0], f, np.zeros(30), js.PGPE(), max_steps=9, mesh=mesh).state.params
print("values", *np.asarray(many.runs.value), float(one.value), *np.asarray(seeded))
"""


@pytest.mark.slow
def test_two_processes(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "1")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    commands = [[sys.executable, "-c", WORKER, address, i, tmp_path / "run.npz"] for i in "01"]
    workers = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for command in commands]
    try:
        outputs = [worker.communicate(timeout=300)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert [worker.returncode for worker in workers] == [0, 0]
    many = js.multistart(KEY, rosenbrock, X, OPT, starts=7, max_steps=9).runs.value
    one = js.minimize(KEY, rosenbrock, X, OPT, max_steps=9).value
    seeded = js.minimize(KEY, rosenbrock, np.zeros(30), js.PGPE(), max_steps=9).state.params
    for output in outputs:
        found = np.array(re.search("values (.*)", output)[1].split(), float)
        np.testing.assert_allclose(found, [*many, one, *seeded], 1e-3, 1e-5)


def test_ask_and_tell_with_values_from_a_mesh():
    opt, key = js.CMAES(population=8), jax.random.key(0)
    mesh = jax.make_mesh((4,), ("devices",), (jax.sharding.AxisType.Auto,))
    points, asked = opt.ask(key, opt.init(key, np.ones(3)))
    values = np.sum(np.asarray(points) ** 2, axis=1)
    spread = jax.device_put(values, jax.NamedSharding(mesh, jax.P("devices")))
    ours, plain = (opt.ask(key, opt.tell(asked, told))[0] for told in (spread, values))
    np.testing.assert_allclose(ours, plain, rtol=1e-5)
    with jax.set_mesh(jax.make_mesh((4,), ("devices",))):
        np.testing.assert_allclose(opt.ask(key, opt.tell(asked, values))[0], plain, rtol=1e-5)
