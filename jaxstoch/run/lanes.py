"""Shares the runs of a multistart among the cores of a CPU.

Left alone, XLA shares each kernel, and most are too short for that to pay. A lane is a program of
its own with every k-th run. It steps the same tiles, so the number of lanes changes no result.
"""

import contextlib
import functools
import os
import re
import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxlib import xla_client

from jaxstoch.core.kernels import QUICKLY
from jaxstoch.run import programs
from jaxstoch.run.loop import Run
from jaxstoch.run.plan import Plan

_MOST = 32
_SLAB_BYTES = 1 << 24
"""Lanes work on a copy, so they take about this much of the runs at a time."""

# Programs that one thread dispatches wait for each other, unless they are in different streams.
stream = getattr(xla_client, "execution_stream_id", contextlib.nullcontext)


def count(plan: Plan, runs: Run) -> int:
    """How many lanes to use."""
    if plan.single or plan.mesh is not None or jax.default_backend() != "cpu":
        return 1
    return min(_cores(), _MOST, len(runs.key) // plan.tile)


def advance(plan: Plan, runs: Run, steps: np.int32, count: int) -> Run:
    """`programs.advance`, in `count` lanes. It uses up `runs`."""
    total, weight = len(runs.key), sum(leaf.nbytes for leaf in jax.tree.leaves(runs))
    slabs = max(1, min(weight // _SLAB_BYTES, total // (8 * count * plan.tile)))
    size = -(-total // slabs)
    in_turn = _may_wait(_advance_lane, plan, runs, steps, np.int32(0), np.int32(0), size, count)
    for first in np.arange(0, total, size, dtype=np.int32):
        parts = []
        for lane in np.arange(count, dtype=np.int32):
            with stream(int(lane) + 1):
                parts.append(_advance_lane(plan, runs, steps, first, lane, size, count))
            if in_turn:
                parts[-1].key.block_until_ready()
        runs = _join(runs, parts, first, size)
        if slabs > 1:
            runs.key.block_until_ready()  # Or the copies of all slabs would be made at once.
    return runs


def mesh_must_take_turns(plan: Plan, runs: Run) -> bool:
    """Whether a mesh of CPU devices could hang, were all of them to step at once."""
    mesh = plan.mesh
    if plan.single or mesh is None or mesh.devices[0].platform != "cpu":
        return False
    crowded = len(mesh.local_devices) >= max(2, _cores())
    return crowded and _may_wait(_advance_half, plan, runs, np.int32(0), np.int32(0))


def advance_in_turns(plan: Plan, runs: Run, steps: np.int32) -> Run:
    """`programs.advance`, on half the devices of the mesh at a time. It uses up `runs`."""
    for half in np.arange(2, dtype=np.int32):
        runs = jax.block_until_ready(_advance_half(plan, runs, steps, half))
    return runs


def _cores() -> int:
    allowed = getattr(os, "sched_getaffinity", None)
    return len(allowed(0)) if allowed else os.cpu_count() or 1


_waits: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()


def _may_wait(program: Any, *args: Any) -> bool:
    """Whether a jitted program calls code that may hold one of XLA's threads to wait for others.

    LAPACK and FFTs do, and one such program on every thread would wait for ever. Callbacks count
    too, as the user's Python need not be safe in threads.
    """
    traced = program.trace(*args)
    if traced.jaxpr not in _waits:
        calls = re.search(r"stablehlo\.(fft|custom_call @(?!Sharding))", traced.lower().as_text())
        _waits[traced.jaxpr] = calls is not None
    return _waits[traced.jaxpr]


@functools.partial(jax.jit, donate_argnums=1)
def _advance_half(plan: Plan, runs: Run, steps: Array, half: Array) -> Run:
    assert plan.mesh is not None
    device = lax.iota(jnp.int32, len(runs.key)) // (len(runs.key) // plan.mesh.size)
    return programs.advance(plan, runs, jnp.where(device % 2 == half, steps, 0))


@functools.partial(jax.jit, static_argnums=(5, 6))
def _advance_lane(
    plan: Plan, runs: Run, steps: Array, first: Array, lane: Array, size: int, count: int
) -> Run:
    """The last slab reaches back before `first`, and a lane may reach past its slab."""
    start = jnp.minimum(first, len(runs.key) - size)
    rows = start + lane + np.arange(0, size, count, dtype=np.int32)
    part = jax.tree.map(lambda a: a.at[rows].get(mode="clip"), runs)
    due = (rows >= first) & (rows < start + size)
    return programs.advance(plan, part, jnp.where(due, steps, 0))


@functools.partial(jax.jit, static_argnums=3, donate_argnums=0, keep_unused=True, **QUICKLY)
def _join(runs: Run, parts: list[Run], first: Array, size: int) -> Run:
    def interleaved(whole: Array, *shares: Array) -> Array:
        rows = jnp.stack(shares, axis=1)
        rows = rows.reshape(len(rows) * len(shares), *whole.shape[1:])[:size]
        return lax.dynamic_update_slice_in_dim(
            whole, rows, jnp.minimum(first, len(whole) - size), 0
        )

    return jax.tree.map(interleaved, runs, *parts)
