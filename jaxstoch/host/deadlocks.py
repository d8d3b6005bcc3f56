"""Keeps batched LAPACK calls and FFTs from holding all of XLA's CPU threads at once.

Before JAX 0.12 such a call shares its batch among the threads, and waits on one of them. With one
such program for every thread, none is left to do the work.
"""

import functools
import os
import threading
from typing import Any

import jax
from jax import Array
from jax.sharding import Mesh

from jaxstoch.core import xla
from jaxstoch.problem.evaluate import evaluate
from jaxstoch.problem.layout import Layout
from jaxstoch.run.config import RunConfig

_turn = threading.RLock()
_FOREIGN = getattr(threading, "_DummyThread", ())


def available_cores() -> int:
    allowed = getattr(os, "sched_getaffinity", None)
    return len(allowed(0)) if allowed else os.cpu_count() or 1


def is_crowded(mesh: Mesh | None) -> bool:
    """Whether the mesh has a CPU device for every core."""
    on_cpu = mesh is not None and mesh.devices.flat[0].platform == "cpu"
    return on_cpu and mesh is not None and len(mesh.local_devices) >= max(2, available_cores())


def safe_mesh(mesh: Mesh | None, config: RunConfig, x: Array, layout: Layout) -> Mesh | None:
    """`mesh`, or a part of it that leaves a core free if the objective needs that."""
    return safe_mesh_for(mesh, _evaluate, config, x, layout)


def safe_mesh_for(mesh: Mesh | None, program: Any, *args: Any) -> Mesh | None:
    """Likewise, for the jitted program that each device is to run."""
    if mesh is None or not xla.LAPACK_MAY_DEADLOCK or mesh.is_multi_process or not is_crowded(mesh):
        return mesh
    if not xla.may_block_threads(program, *args, callbacks=False):
        return mesh
    return Mesh(mesh.devices.ravel()[: max(1, available_cores() - 1)], mesh.axis_names[:1])


@functools.partial(jax.jit, static_argnums=2)
def _evaluate(config: RunConfig, x: Array, layout: Layout) -> Any:
    told = evaluate(config.objective, jax.random.key(0), x[None], layout)
    return config.constraints.add_to(told, layout) if config.constraints else told


def in_turn(program: Any, *args: Any) -> Any:
    """`program(*args)`, while no other thread runs one that may block."""
    run = functools.partial(program, *args)
    # A thread that Python did not start is XLA's, in a callback of the program that has the turn.
    alone = threading.active_count() == 1 or isinstance(threading.current_thread(), _FOREIGN)
    if alone or not (xla.LAPACK_MAY_DEADLOCK and xla.on_cpu()):
        return run()
    # Reading a program takes time, so that is left until two meet.
    if not _turn.acquire(blocking=False):
        if not xla.may_block_threads(program, *args, callbacks=False):
            return run()
        _turn.acquire()
    try:
        return jax.block_until_ready(run())
    finally:
        _turn.release()
