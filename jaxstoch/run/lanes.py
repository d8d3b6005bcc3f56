"""Shares the runs of a multistart among the cores of a CPU.

Left alone, XLA shares each kernel, and most are too short for that to pay. A lane is a program of
its own with every k-th run. It steps the same tiles, so the number of lanes changes no result.
"""

import contextlib
import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxlib import xla_client

from jaxstoch.core.kernels import QUICKLY
from jaxstoch.run import programs
from jaxstoch.run.loop import Run
from jaxstoch.run.plan import Plan

_MOST = 32

# Programs that one thread dispatches wait for each other, unless they are in different streams.
stream = getattr(xla_client, "execution_stream_id", contextlib.nullcontext)


def count(plan: Plan, runs: Run) -> int:
    """How many lanes to use."""
    if plan.single or plan.mesh is not None or jax.default_backend() != "cpu":
        return 1
    allowed = getattr(os, "sched_getaffinity", None)
    cores = len(allowed(0)) if allowed else os.cpu_count() or 1
    return min(cores, _MOST, len(runs.key) // plan.tile)


def advance(plan: Plan, runs: Run, steps: np.int32, count: int) -> Run:
    """`programs.advance`, in `count` lanes. It uses up `runs`."""
    parts = []
    for lane in range(count):
        with stream(lane + 1):
            parts.append(_advance_lane(plan, runs, steps, np.int32(lane), count))
    return _join(runs, parts)


def _rows(runs: Run, lane: Array, count: int) -> Array:
    """The last may be past the end."""
    return lane + np.arange(0, len(runs.key), count, dtype=np.int32)


@functools.partial(jax.jit, static_argnums=4)
def _advance_lane(plan: Plan, runs: Run, steps: Array, lane: Array, count: int) -> Run:
    rows = _rows(runs, lane, count)
    part = jax.tree.map(lambda a: a.at[rows].get(mode="clip"), runs)
    return programs.advance(plan, part, jnp.where(rows < len(runs.key), steps, 0))


@functools.partial(jax.jit, donate_argnums=0, keep_unused=True, **QUICKLY)
def _join(runs: Run, parts: list[Run]) -> Run:
    def interleaved(whole: Array, *shares: Array) -> Array:
        rows = jnp.stack(shares, axis=1)
        return rows.reshape(len(rows) * len(shares), *whole.shape[1:])[: len(whole)]

    return jax.tree.map(interleaved, runs, *parts)
