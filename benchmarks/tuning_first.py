"""One job of `benchmarks.tuning timing`. Prints seconds from the call, after the imports."""

import sys
import time

import jax

import jaxstoch as js
from benchmarks.tuning_problems import FUNCTIONS


def _timed(search):
    """When its first trial began, and when it ended."""
    task, calls = FUNCTIONS["Hartmann, 6"], []
    began = time.perf_counter()
    search(task._replace(loss=lambda p: calls.append(time.perf_counter()) or task.loss(p)))
    return calls[0] - began, time.perf_counter() - began


def instant():
    return _timed(lambda t: js.sweep(jax.random.key(0), js.Objective(t.loss, host=True), t.space))


def instant_gp():
    import torch  # noqa: F401

    from benchmarks import tuning_peers

    return _timed(lambda task: tuning_peers.study("GP", task, 0))


def network():
    from examples.digits_sweep import SPACE, validation_loss

    began = time.perf_counter()
    js.sweep(jax.random.key(0), validation_loss, SPACE, trials=27, parallel=9).value.item()
    return (time.perf_counter() - began,)


def network_tpe():
    from benchmarks import tuning_peers
    from benchmarks.tuning_problems import Problem
    from examples.digits_sweep import SPACE, validation_loss

    began = time.perf_counter()
    tuning_peers.study("TPE", Problem(SPACE, jax.jit(validation_loss)), 0, trials=27)
    return (time.perf_counter() - began,)


if __name__ == "__main__":
    print(*globals()[sys.argv[1]]())
