"""What a call compiles, and with what effort. How long that takes is in the benchmarks."""

import os
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js
from jaxstoch import api
from jaxstoch.core import xla
from jaxstoch.functions import rastrigin, rosenbrock, sphere
from jaxstoch.host import engines
from jaxstoch.host.effort import Effort, Efforts
from jaxstoch.run.batch import tiles

KEY, X = jax.random.key(0), np.zeros(5, np.float32)


class Intercepted(Exception):
    pass


def runner_of(monkeypatch, call):
    """The runner that a call would use."""

    def stop(runner, *_):
        raise Intercepted(runner)

    monkeypatch.setattr(api, "Driver", stop)
    monkeypatch.setattr(api, "solve", stop)
    with pytest.raises(Intercepted) as caught:
        call()
    return caught.value.args[0]


def simulated(x):
    return jax.lax.scan(lambda y, _: (y + jnp.sin(y * x), None), x, length=2000)[0].sum()


def looped(x):
    return jax.lax.while_loop(lambda y: y < 9, lambda y: y + 1 + x @ x, 0.0)


@pytest.mark.parametrize("f", [simulated, looped, lambda x: jnp.sum(np.ones((20_000, 5)) @ x)])
def test_a_costly_function_gets_the_full_effort(f, monkeypatch):
    def efforts(f, **options):
        chosen = Efforts(runner_of(monkeypatch, lambda: js.minimize(KEY, f, X, **options)), 5)
        return chosen.steps(8), chosen.verification()

    assert efforts(f) == efforts(sphere, inequality=f) == (Effort.FULL, Effort.FULL)
    assert efforts(rosenbrock) == (Effort.QUICK, Effort.LEAST)


def test_numpy_data_goes_to_the_device_once(monkeypatch):
    def f(x, data):
        return jnp.sum(data @ x)

    call = KEY, f, X, js.CMAES()
    options = {"args": (np.ones((2000, 5)),), "inequality": f}
    config = runner_of(monkeypatch, lambda: js.minimize(*call, **options)).config
    assert isinstance(config.objective.args[0], jax.Array)
    assert config.constraints.inequality.args[0] is config.objective.args[0]


@pytest.mark.parametrize(
    ("verb", "optimizer", "budget", "stages"),
    [
        (js.minimize, None, 200, (0,)),
        (js.minimize, None, 500, (0, 2)),
        (js.minimize, None, 3000, (0, 1, 2, 3)),
        (js.minimize, None, None, (0, 1, 2, 3, 4)),
        (js.multistart, None, None, (0, 1, 3)),
        (js.minimize, js.IPOP(js.CMAES()), 100, (0, 1, 2, 3)),
    ],
)
def test_no_stage_beyond_the_budget_is_traced(verb, optimizer, budget, stages, monkeypatch):
    call = jax.jit(lambda: verb(KEY, sphere, X, optimizer, max_evals=budget))
    assert runner_of(monkeypatch, call).stages == stages


@pytest.mark.slow
@pytest.mark.parametrize("budget", [200, 500, 3000])
def test_a_run_asks_for_no_stage_that_was_left_out(budget, monkeypatch):
    call = jax.jit(lambda: js.minimize(KEY, rastrigin, X + 3, max_evals=budget))
    with monkeypatch.context() as patch:
        reachable = set(runner_of(patch, call).stages)
    seen = set()
    for f in (rastrigin, lambda x: jnp.floor(sphere(x)), lambda x: 0 * x[0]):
        js.minimize(KEY, f, X + 3, max_evals=budget, callback=lambda s: seen.add(s.method.stage))
    assert seen <= reachable and (budget == 200 or len(seen) > 1)


@pytest.mark.slow
def test_a_warm_start_may_begin_in_a_stage_beyond_the_budget():
    opt = js.Auto()
    state = opt.init(KEY, X)
    state = state.replace(method=state.method.replace(next_stage=jnp.int32(2)))
    state = opt.step(KEY, state, sphere)
    result = jax.jit(lambda state: js.minimize(KEY, sphere, state, opt, max_evals=100))(state)
    assert 80 < result.evals <= 100


@pytest.mark.slow
def test_the_default_of_multistart_finds_the_best_of_many_minima():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]
    result = js.multistart(
        KEY, lambda x: rastrigin(rotation @ (x - 1)), X, starts=8, lower=-5, upper=5
    )
    assert result.value < 1e-3 and np.mean(result.runs.value < 1e-3) >= 0.25
    assert result.state.owner == "Auto"


@pytest.mark.slow
def test_on_an_accelerator_the_default_begins_with_a_population(monkeypatch):
    monkeypatch.setattr(xla, "on_cpu", lambda: False)

    def first_batch(f, **limits):
        return js.minimize(KEY, f, X, callback=lambda state: True, **limits).evals

    assert first_batch(rosenbrock) > 16
    assert first_batch(rosenbrock, max_evals=100) < 4
    assert first_batch(js.Objective(np.linalg.norm, host=True)) < 4
    result = js.minimize(KEY, lambda x: rosenbrock(x + 0.5), X)
    assert result.success and result.value < 1e-6


def test_strides_of_steps_change_no_result(monkeypatch):
    def runs():
        call = KEY, sphere, X + 1, js.SNES()
        found = js.multistart(*call, starts=3, target=0.1, max_steps=21, history=True).runs
        return found.steps, found.evals, found.params, found.history.best_value

    usual = runs()
    assert len(set(usual[0].tolist())) > 1
    monkeypatch.setattr(
        tiles, "_with_ended_aside", lambda step, due, runs: tiles._in_strides(step, due, 8, runs)
    )
    jax.clear_caches()
    for found, expected in zip(runs(), usual, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_later_phases_compile_in_another_thread_and_only_once():
    threads = []

    def listen(event, duration, fun_name="", **_):
        if event.endswith("backend_compile_duration") and "advance" in fun_name:
            threads.append(threading.current_thread())

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        assert js.minimize(KEY, lambda x: sphere(x - 0.123), np.ones(7), js.CMAES()).success
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert len(threads) == 2 and set(threads) != {threading.main_thread()}
    assert engines._this_thread.met_new_problem


CACHED = """
import sys, jax, numpy as np, jaxstoch as js

events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
key, x, opt, f = jax.random.key(0), np.ones(2), js.CMAES(), js.functions.sphere
js.minimize(key, f, x)
js.multistart(key, f, x, opt, max_steps=3)
js.minimize(key, js.Objective(np.linalg.norm, host=True), x, opt, max_steps=3)
js.sweep(key, f, js.Real(0, 1, shape=(2,)), js.RandomSearch(), trials=3)
opt.tell(opt.ask(key, opt.init(key, x))[1], np.arange(6.0))
print(events.count("compile_requests_use_cache"), events.count("cache_hits"))
"""


@pytest.mark.slow
def test_every_program_enters_the_persistent_cache(tmp_path):
    settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    settings["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    command = [sys.executable, "-c", CACHED]
    first, second = (
        [*map(int, subprocess.check_output(command, env=os.environ | settings).split())]
        for _ in range(2)
    )
    assert first[1] < 10 < second[1] == second[0]
