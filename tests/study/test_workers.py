"""Executors, crashes and checkpoints."""

import itertools
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
import types
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)

import chex
import jax
import numpy as np
import pytest

import jaxstoch as js
from tests.study.problems import KEY, SOBOL, SPACE, Logged, distinct, loss


def on_a_worker(p):
    if p["depth"] == 6:
        raise MemoryError("too deep")
    return loss(p, np), {"process": os.getpid()}


def test_no_worker_waits_for_a_slow_one():
    released, calls, lock = threading.Event(), [], threading.Lock()

    def f(p):
        with lock:
            calls.append(p)
            number = len(calls)
        if number == 12:
            released.set()
        assert number > 1 or released.wait(60), "the first trial held up the others"
        return loss(p, np)

    with ThreadPoolExecutor(3) as pool:
        objective = js.Objective(f, host=True, executor=pool)
        result = js.sweep(KEY, objective, SPACE, SOBOL, trials=12, parallel=3)
    assert len(calls) == distinct(result.trials) == 12
    np.testing.assert_allclose(result.trials.value, jax.vmap(loss)(result.trials.params), atol=1e-5)


def check_pool(pool):
    f = js.Objective(on_a_worker, host=True, executor=pool, has_aux=True, catch=(MemoryError,))
    result = js.sweep(KEY, f, SPACE, trials=30, parallel=2)
    table = result.trials.to_pandas()
    assert distinct(result.trials) == 30 and result.value < 0.5
    assert (table["error"].notna() == (table["depth"] == 6)).all() and table["error"].notna().any()
    assert result.aux["process"] != os.getpid()


@pytest.mark.slow
def test_processes():
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        check_pool(pool)


@pytest.fixture(scope="module")
def client():
    from distributed import Client

    options = {"dashboard_address": None, "host": "127.0.0.1"}
    with Client(n_workers=2, threads_per_worker=2, **options) as client:
        yield client


@pytest.mark.slow
@pytest.mark.xdist_group("dask")
def test_a_dask_cluster(client):
    check_pool(client.get_executor(pure=False))


@pytest.mark.slow
@pytest.mark.xdist_group("dask")
@pytest.mark.parametrize("wrapped", [False, True], ids=["client", "executor"])
def test_dask_finishes_the_trials_under_way(client, wrapped, tmp_path):
    def f(p):
        while p["depth"] != 1 and not (tmp_path / "reached").exists():
            time.sleep(0.01)
        time.sleep(0.3 * (p["depth"] != 1))
        return float(p["depth"])

    executor = client.get_executor() if wrapped else client
    objective = js.Objective(f, host=True, executor=executor, catch=Exception)
    first = [{"rate": 0.1, "depth": depth, "size": 2} for depth in (4, 3, 2, 1)]
    options = {"parallel": 4, "first": first, "target": 1}
    release = lambda state: (tmp_path / "reached").touch()  # noqa: E731
    result = js.sweep(KEY, objective, SPACE, SOBOL, callback=release, **options)
    assert result.trials.value.tolist() == [4, 3, 2, 1]
    with pytest.raises(TypeError, match=r"(?i)serialize|pickle"):
        unsendable = objective.replace(fn=lambda p: (1.0, threading.Lock()), has_aux=True)
        js.sweep(KEY, unsendable, SPACE, SOBOL, trials=2)


def with_a_lock(p):
    return 1.0, threading.Lock()


@pytest.mark.slow
def test_what_a_pool_cannot_send_is_no_failed_trial(tmp_path):
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        for name, fn in {"call": lambda p: (1.0, 0), "answer": with_a_lock}.items():
            f = js.Objective(fn, host=True, executor=pool, has_aux=True, catch=Exception)
            with pytest.raises(Exception, match=r"pickle|local object"):
                js.sweep(KEY, f, SPACE, SOBOL, trials=3, checkpoint=tmp_path / name)
            assert not js.read_trials(tmp_path / name)
            with pytest.raises(Exception, match=r"pickle|local object"):
                js.minimize(KEY, f, SPACE, js.RandomSearch(), max_steps=1)


def test_an_executor_with_futures_of_its_own():
    class Lazy:
        def submit(self, fn, *arguments):
            return types.SimpleNamespace(result=lambda: fn(*arguments))

    f = Logged(crash=1, error=MemoryError).objective(executor=Lazy(), catch=MemoryError)
    trials = js.sweep(KEY, f, SPACE, SOBOL, trials=4).trials
    assert np.isnan(trials.value).tolist() == [False, True, False, False]
    with pytest.raises(TypeError, match="which is no future"):
        js.sweep(KEY, f.replace(executor=types.SimpleNamespace(submit=print)), SPACE, SOBOL)


def test_a_pool_that_is_shut_down_ends_the_sweep():
    pool, calls = ThreadPoolExecutor(1), itertools.count()

    def f(p):
        if next(calls) == 1:
            pool.shutdown(wait=False, cancel_futures=True)
        return 1.0

    objective = js.Objective(f, host=True, executor=pool, catch=Exception)
    with pytest.raises((CancelledError, RuntimeError)) as caught:
        js.sweep(KEY, objective, SPACE, SOBOL, parallel=8)
    assert len(caught.value.partial_result.trials) == 2


@pytest.mark.parametrize("error", [KeyboardInterrupt(), BrokenExecutor(), OSError("child died")])
def test_ctrl_c_that_reaches_the_workers_too_loses_nothing(error):
    futures = []

    def submit(fn, *arguments):
        futures.append(Future())
        if len(futures) <= 2:
            futures[-1].set_result(fn(*arguments))
        if len(futures) == 6:
            futures[2].set_result(fn(*arguments))
            for future in futures[3:5]:
                future.set_exception(error)
            signal.raise_signal(signal.SIGINT)
        return futures[-1]

    f = Logged().objective(executor=types.SimpleNamespace(submit=submit), catch=OSError)
    result = js.sweep(KEY, f, SPACE, SOBOL, parallel=4)
    assert result.status == js.Status.INTERRUPTED and len(result.trials) == 3
    assert futures[-1].cancelled()


@pytest.mark.parametrize(
    "optimizer", [None, pytest.param(js.IPOP(js.CMAES()), marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_a_crash_loses_nothing_and_more_trials_carry_on(optimizer, tmp_path):
    def sweep(f, trials, path=tmp_path / "sweep.npz"):
        return js.sweep(KEY, f.objective(), SPACE, optimizer, trials=trials, checkpoint=path)

    f = Logged(crash=11)
    with pytest.raises(RuntimeError, match="went down") as caught:
        sweep(f, 14)
    assert len(caught.value.partial_result.trials) == 11 and caught.value.failed_params
    assert len(sweep(f, 14).trials) == len(f.calls) == 14
    resumed, unbroken = sweep(f, 18), sweep(Logged(), 18, None)
    assert len(f.calls) == len(set(f.calls)) == 18
    assert resumed.trials.to_pandas().equals(unbroken.trials.to_pandas())
    assert sweep(f, 18).aux == unbroken.aux and len(f.calls) == 18


def test_ctrl_c_returns_the_trials_so_far():
    result = js.sweep(KEY, Logged(3, KeyboardInterrupt).objective(), SPACE, SOBOL)
    assert result.status == js.Status.INTERRUPTED and len(result.trials) == 3


def test_a_crash_keeps_what_the_other_workers_find():
    everyone = threading.Barrier(3, timeout=60)

    def f(p):
        if everyone.wait() == 0:
            raise RuntimeError
        return loss(p, np)

    with ThreadPoolExecutor(3) as pool, pytest.raises(RuntimeError) as caught:
        objective = js.Objective(f, host=True, executor=pool)
        js.sweep(KEY, objective, SPACE, SOBOL, trials=3, parallel=3)
    assert len(caught.value.partial_result.trials) == 2


def test_the_checkpoint_of_another_sweep_is_refused(tmp_path):
    def sweep(offset=1.0, key=KEY, space=SPACE, path=tmp_path / "sweep.npz"):
        return js.sweep(key, lambda p: loss(p) + offset, space, SOBOL, trials=2, checkpoint=path)

    chex.assert_trees_all_equal(sweep().trials, sweep().trials)
    js.save(tmp_path / "other.npz", np.ones(2))
    faults = {
        "another objective": {"offset": 3.0},
        "another key": {"key": jax.random.key(1)},
        "its space": {"space": SPACE | {"depth": js.Real(1, 7)}},
        "no sweep wrote it": {"path": tmp_path / "other.npz"},
    }
    for words, change in faults.items():
        with pytest.raises(ValueError, match=words):
            sweep(**change)


def test_metrics_of_any_form_come_back_from_a_checkpoint(tmp_path):
    def f(p):
        return 1.0, {"name": "x" * p["depth"], "sizes": np.ones(p["size"]), "depth": p["depth"]}

    def sweep():
        objective = js.Objective(f, host=True, has_aux=True)
        return js.sweep(KEY, objective, SPACE, SOBOL, trials=20, checkpoint=tmp_path / "s").trials

    made, read = sweep(), sweep()
    assert made.aux["name"].tolist() == read.aux["name"].tolist()
    assert list(map(len, read.aux["sizes"])) == read.params["size"].tolist()
    assert os.listdir(tmp_path) == ["s"]


KILLED = """
import os, signal, sys
from concurrent.futures import ThreadPoolExecutor
import numpy as np
import jaxstoch as js
from tests.study.problems import KEY, SOBOL, SPACE, loss

def f(p):
    os.write(1, f"began {p['rate']}\\n".encode())
    return loss(p, np)

def kill(state):
    if state.evals == int(sys.argv[2]):
        os.kill(os.getpid(), signal.SIGKILL)

with ThreadPoolExecutor(3) as pool:
    objective = js.Objective(f, host=True, executor=pool)
    options = {"trials": 20, "parallel": 3, "checkpoint": sys.argv[1], "callback": kill}
    assert len(js.sweep(KEY, objective, SPACE, SOBOL, **options).trials) == 20
"""


@pytest.mark.slow
def test_sigkill_repeats_no_finished_trial(tmp_path):
    killed, resumed = (
        subprocess.run([sys.executable, "-c", KILLED, tmp_path / "s.npz", at], capture_output=True)
        for at in ("9", "-1")
    )
    assert (killed.returncode, resumed.returncode) == (-signal.SIGKILL, 0), resumed.stderr
    before, after = killed.stdout.splitlines(), resumed.stdout.splitlines()
    assert len(after) == 20 - 9 and len({*before, *after}) == 20


def test_minimize_asks_nothing_more_of_workers_that_ctrl_c_has_ended():
    def submit(fn, *arguments):
        if (call := next(calls)) >= 5:
            raise KeyboardInterrupt if call == 5 else OSError("handle is closed")
        return types.SimpleNamespace(result=lambda: fn(*arguments))

    def run(**options):
        f = Logged().objective(executor=types.SimpleNamespace(submit=submit))
        return js.minimize(KEY, f, SPACE, js.RandomSearch(population=2), max_steps=9, **options)

    calls = itertools.count()
    result = run()
    assert result.status == js.Status.INTERRUPTED and result.value < np.inf and result.aux is None
    calls = itertools.count()
    assert "depth" in run(callback=lambda state: True).aux
