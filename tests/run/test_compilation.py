"""What a call compiles. How long that takes is in the benchmarks."""

import os
import re
import subprocess
import sys
import threading

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify

import jaxstoch as js
from jaxstoch.core import xla
from jaxstoch.functions import rastrigin, rosenbrock, sphere

KEY, X = jax.random.key(0), np.zeros(5, np.float32)


def simulated(x):
    return jax.lax.scan(lambda y, _: (y + jnp.sin(y * x), None), x, length=20_000)[0].sum()


def looped(x):
    return jax.lax.while_loop(lambda y: y < 9, lambda y: y + 1 + x @ x, 0.0)


def batch_of(f, optimizer, count=7, **options):
    def solve(x):
        result = js.minimize(KEY, f, x, optimizer, **options)
        return result.params, result.evals, result.status, result.history

    starts = np.linspace(-1, 0.5, 5 * count, dtype=np.float32).reshape(count, 5)
    return jax.jit(jax.vmap(solve)), starts


@pytest.mark.parametrize("f", [simulated, looped, lambda x: jnp.sum(np.ones((50_000, 5)) @ x)])
def test_a_costly_function_is_evaluated_for_all_runs_at_once(f):
    def is_batched(f, **options):
        def marked(x):
            return f(x) + jnp.arctan(x[0])

        solve, starts = batch_of(marked, js.GradientDescent(), check=False, **options)
        return bool(re.search(r"atan.*tensor<7x", solve.lower(starts).as_text()))

    assert not is_batched(rosenbrock)
    assert is_batched(sphere, inequality=lambda x: f(jax.lax.stop_gradient(x)))
    assert is_batched(lambda x: f(jax.lax.stop_gradient(x)))


@pytest.mark.parametrize("optimizer", [js.BFGS(), pytest.param(js.SNES(), marks=pytest.mark.slow)])
def test_runs_one_by_one_and_in_lockstep_agree(optimizer, monkeypatch):
    def runs():
        solve, starts = batch_of(lambda x: sphere(x - 1), optimizer, target=0.1, history=True)
        return solve(starts)

    usual = runs()
    monkeypatch.setattr(xla, "on_one_cpu", lambda: False)
    chex.assert_trees_all_close(runs(), usual, rtol=1e-3, atol=1e-4)


def briefly(f, key=KEY):
    return js.minimize(key, f, X, js.RandomSearch(), max_steps=2, check=False).value


def test_the_objective_may_name_the_axis_of_the_batch():
    def f(x):
        return 100.0 * jax.lax.axis_index("runs") + jax.lax.pmean(x @ x, "runs")

    values = jax.vmap(lambda key: briefly(f, key), axis_name="runs")(jax.random.split(KEY))
    np.testing.assert_array_equal(values, [0, 100])


def test_the_objective_may_read_a_mutable_array():
    offset = jax.new_ref(jnp.float32(2))
    assert briefly(lambda x: x @ x + offset[...]) == 2


@pytest.mark.parametrize("opt", [js.RandomSearch(), js.GradientDescent()])
def test_a_step_reads_a_mutable_array_as_it_is_now(opt):
    def f(x):
        return 0 * x + offset[...]

    offset, state = jax.new_ref(jnp.float32(2)), opt.init(KEY, 0.0)
    assert opt.step(KEY, state, f).best_value == 2
    offset[...] = 3.0
    assert opt.step(KEY, state, f).best_value == 3


def test_the_objective_may_hold_a_check_of_its_own():
    def f(x):
        checkify.check(x[0] < 1e-3, "too large")
        return x @ x

    assert "too large" in checkify.checkify(lambda key: briefly(f, key))(KEY)[0].get()


@pytest.mark.slow
def test_without_jit_the_objective_sees_the_numbers_of_every_step():
    seen = []
    with jax.disable_jit():
        briefly(lambda x: seen.append(getattr(x, "val", None)) or x @ x)
    steps = [each for each in seen if np.shape(each)[:1] == (js.RandomSearch().batch(5),)]
    assert len(steps) == 2 and not np.array_equal(*steps)


@pytest.mark.skipif(not xla.JOINS_KERNELS, reason="this JAX joins no kernels by itself")
def test_a_sort_keeps_the_kernels_of_a_loop_separate():
    def is_joined(change):
        loop = jax.jit(lambda x: jax.lax.while_loop(lambda x: x < 9, lambda x: change(x) + 1, x))
        return "xla_cpu_small_call" in loop.lower(1).compile().as_text()

    assert is_joined(abs) and not is_joined(xla.in_separate_kernels)


@pytest.mark.slow
def test_a_batch_of_batches():
    solve, starts = batch_of(rosenbrock, js.BFGS(), count=6)
    nested = jax.vmap(solve)(starts.reshape(2, 3, 5))
    np.testing.assert_allclose(nested[0].reshape(6, 5), solve(starts)[0], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [200, 500, 3000])
def test_a_traced_run_lacks_no_stage_that_it_needs(budget):
    def f(x, rough):
        return jnp.where(rough, rastrigin(x), jnp.floor(sphere(x)))

    traced = jax.jit(lambda rough: js.minimize(KEY, f, X + 3, args=(rough,), max_evals=budget))
    for result in map(traced, (True, False)):
        assert result.status != js.Status.BUDGET or result.evals > budget - 70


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
def test_on_an_accelerator_the_default_begins_with_a_population(on_an_accelerator):
    def first_batch(f, **limits):
        return js.minimize(KEY, f, X, callback=lambda state: True, **limits).evals

    assert first_batch(rosenbrock) > 16
    assert first_batch(rosenbrock, max_evals=100) < 4
    assert first_batch(js.Objective(np.linalg.norm, host=True)) < 4
    result = js.minimize(KEY, lambda x: rosenbrock(x + 0.5), X)
    assert result.success and result.value < 1e-6


@pytest.mark.slow
def test_an_accelerator_s_strides_of_steps_change_no_result(request):
    def runs():
        call = KEY, sphere, X + 1, js.SNES()
        found = js.multistart(*call, starts=3, target=0.1, max_steps=21, history=True).runs
        return found.steps, found.evals, found.params, found.history.best_value

    usual = runs()
    assert len(set(usual[0].tolist())) > 1
    request.getfixturevalue("on_an_accelerator")
    chex.assert_trees_all_close(runs(), usual, rtol=1e-4)


def test_on_an_accelerator_a_line_search_makes_the_host_wait_for_nothing(on_an_accelerator):
    opt = js.BFGS()
    step = jax.jit(lambda state: opt.step(KEY, state, rosenbrock))
    program = step.lower(opt.init(KEY, X)).compile().as_text()
    assert not re.search(r" (conditional|while)\(", program)
    result = js.minimize(KEY, rosenbrock, X, opt)
    assert result.success and result.value < 1e-8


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


FRESH = """
import jax, jaxstoch as js

compiled = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: compiled.append(name))
key, opt = jax.random.key(0), js.RandomSearch()
solve = jax.jit(lambda x: js.minimize(key, js.functions.sphere, x, opt, check=False).value)
solve(1.0)
before = len(compiled)
solve(2.0)
print(before, len(compiled) - before)
"""


def test_the_first_jitted_call_of_a_script_compiles_once():
    first, second = map(int, subprocess.check_output([sys.executable, "-c", FRESH]).split())
    assert first > 0 == second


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
