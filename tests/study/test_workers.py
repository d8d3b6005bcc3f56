"""Executors, crashes and checkpoints."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import chex
import jax
import numpy as np
import pytest

import jaxstoch as js
from jaxstoch.storage import files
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


@pytest.mark.slow
def test_a_dask_cluster():
    from distributed import Client

    with Client(
        n_workers=2, threads_per_worker=1, dashboard_address=None, host="127.0.0.1"
    ) as client:
        check_pool(client.get_executor(pure=False))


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
        "its space": {"space": SPACE | {"depth": js.Integer(1, 7)}},
        "no sweep wrote it": {"path": tmp_path / "other.npz"},
    }
    for words, change in faults.items():
        with pytest.raises(ValueError, match=words):
            sweep(**change)


def test_the_digest_of_an_objective_is_that_of_released_files(tmp_path):
    """It is read from the trace, so decoding must add the same operations and numbers as ever."""
    space, path = [js.Real(0, 1)] * 40, tmp_path / "sweep.npz"
    js.sweep(KEY, lambda p: sum((v - 1.5) ** 2 for v in p), space, SOBOL, trials=1, checkpoint=path)
    assert "#5311fad05be6355f64a62317ae204aa1" in files.read(path).notes["sweep"].values()


KILLED = """
import os, signal, sys
from concurrent.futures import ThreadPoolExecutor
import numpy as np
import jaxstoch as js
from jaxstoch.storage import files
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
