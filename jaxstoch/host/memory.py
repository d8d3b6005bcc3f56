"""Refuses a multistart whose runs cannot fit in memory, before any is allocated."""

from collections.abc import Callable

import jax

from jaxstoch.core import checks
from jaxstoch.problem.layout import Layout
from jaxstoch.run.history import LENGTH
from jaxstoch.run.runner import Runner
from jaxstoch.run.state import Run


def check_block(runner: Runner, layout: Layout, make: Callable[[], Run]) -> None:
    """Raise if the runs that `make` would return are too large for their devices."""
    config, n, mesh = runner.config, layout.size, runner.mesh
    if runner.stacked:
        # Its start, best point, estimate, bounds and sizes, whatever `chunk_size` is.
        kept = runner.count * (6 * n + 8) * layout.dtype.itemsize // (mesh.size if mesh else 1)
        cure = "Make several calls with fewer starts."
        checks.room_for(f"The result of {runner.count:,} runs on {n:,} parameters", kept, cure)
    # Finding the true size takes a trace, which a generous bound spares most calls.
    rows = 64 * (n + config.batch) + 4 * LENGTH * config.history
    if not runner.stacked or runner.size * rows * n * layout.dtype.itemsize < 2**30:
        return
    needed = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(jax.eval_shape(make)))
    available = checks.device_memory()
    if mesh is not None:
        # The CPU devices of one process share their memory.
        shared = len(mesh.local_devices) if mesh.devices.flat[0].platform == "cpu" else 1
        available *= mesh.size / shared
    if needed > available:
        fitting = max(1, int(runner.size * available / needed / 4))
        raise ValueError(
            f"{runner.size:,} runs of {config.optimizer.name} on {n:,} parameters need "
            f"{needed / 1e9:,.0f} GB, and there are {available / 1e9:,.0f} GB. Pass "
            f"chunk_size={fitting} to hold fewer in memory at once."
        )
