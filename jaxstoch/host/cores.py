"""Shares the runs of a multistart among the cores of a CPU.

Left alone, XLA shares each kernel, and most are too short for that to pay. Here each of k cores
runs a program of its own on every k-th run. It steps the same tiles, so k changes no result.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core import xla
from jaxstoch.host import deadlocks
from jaxstoch.host.effort import Effort, at_each_effort
from jaxstoch.run.runner import Runner
from jaxstoch.run.state import EvaluationPhase, Run

_MOST = 32
_SLICE_BYTES = 1 << 24
"""The cores work on a copy, so they take a slice of about this much of the runs at a time."""


def count(runner: Runner) -> int:
    """How many cores to use."""
    if runner.mesh is not None or not xla.on_cpu():
        return 1
    return min(deadlocks.available_cores(), _MOST, runner.size // runner.tile)


def share_program(
    runner: Runner, phase: EvaluationPhase, runs: Run, effort: Effort
) -> tuple[Any, tuple[Runner, EvaluationPhase, int, int]]:
    """What each core runs, and its first arguments."""
    total, weight = len(runs.key), sum(leaf.nbytes for leaf in jax.tree.leaves(runs))
    cores = count(runner)
    slices = max(1, min(weight // _SLICE_BYTES, total // (8 * cores * runner.tile)))
    return _advance_share[effort], (runner, phase, -(-total // slices), cores)


def advance(
    runner: Runner, phase: EvaluationPhase, runs: Run, ticks: np.int32, effort: Effort, join: Effort
) -> Run:
    """`runner.advance`, on `count` cores. It uses up `runs`."""
    program, call = share_program(runner, phase, runs, effort)
    (*_, size, cores), total, zero = call, len(runs.key), np.int32(0)
    in_turn = xla.may_block_threads(program, *call, runs, ticks, zero, zero)
    run = functools.partial(deadlocks.in_turn, program) if in_turn else program
    for first in np.arange(0, total, size, dtype=np.int32):
        shares = []
        for core in np.arange(cores, dtype=np.int32):
            with xla.stream(int(core) + 1):
                shares.append(run(*call, runs, ticks, first, core))
            if in_turn:
                shares[-1].key.block_until_ready()
        runs = _join[join](runs, shares, first, size)
        if size < total:
            runs.key.block_until_ready()  # Or the copies of all slices would be made at once.
    return runs


def mesh_must_take_turns(runner: Runner, phase: EvaluationPhase, runs: Run) -> bool:
    """Whether a mesh of CPU devices could hang, were all of them to step at once."""
    crowded, zero = runner.stacked and deadlocks.is_crowded(runner.mesh), np.int32(0)
    return crowded and xla.may_block_threads(_advance_half, runner, phase, runs, zero, zero)


def advance_in_turns(runner: Runner, phase: EvaluationPhase, runs: Run, ticks: np.int32) -> Run:
    """`runner.advance`, on half the devices of the mesh at a time. It uses up `runs`."""
    for half in np.arange(2, dtype=np.int32):
        runs = deadlocks.in_turn(_advance_half, runner, phase, runs, ticks, half)
        jax.block_until_ready(runs)
    return runs


@functools.partial(jax.jit, static_argnums=1, donate_argnums=2)
def _advance_half(
    runner: Runner, phase: EvaluationPhase, runs: Run, ticks: Array, half: Array
) -> Run:
    assert runner.mesh is not None
    device = lax.iota(jnp.int32, runner.size) // (runner.size // runner.mesh.size)
    return runner.advance(phase, runs, jnp.where(device % 2 == half, ticks, 0))


@functools.partial(at_each_effort, static_argnums=(1, 2, 3))
def _advance_share(
    runner: Runner,
    phase: EvaluationPhase,
    size: int,
    cores: int,
    runs: Run,
    ticks: Array,
    first: Array,
    core: Array,
) -> Run:
    """The last slice reaches back before `first`, and a core's share may reach past its slice."""
    start = jnp.minimum(first, len(runs.key) - size)
    rows = start + core + np.arange(0, size, cores, dtype=np.int32)
    share = jax.tree.map(lambda a: a.at[rows].get(mode="clip"), runs)
    due = (rows >= first) & (rows < start + size)
    return runner.advance(phase, share, jnp.where(due, ticks, 0))


@functools.partial(at_each_effort, static_argnums=3, donate_argnums=0, keep_unused=True)
def _join(runs: Run, shares: list[Run], first: Array, size: int) -> Run:
    def interleaved(whole: Array, *parts: Array) -> Array:
        rows = jnp.stack(parts, axis=1)
        rows = rows.reshape(len(rows) * len(parts), *whole.shape[1:])[:size]
        start = jnp.minimum(first, len(whole) - size)
        return lax.dynamic_update_slice_in_dim(whole, rows, start, 0)

    return jax.tree.map(interleaved, runs, *shares)
