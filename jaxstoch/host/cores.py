"""Shares the runs of a multistart among the cores of a CPU.

Left alone, XLA shares each kernel, and most are too short for that to pay. Here the runs that are
due are packed into tiles, and the cores take those in turn. So finished runs cost nothing, and as
the size of a tile does not depend on the number of cores, neither does any result.
"""

import collections
from collections.abc import Callable

import jax
import numpy as np

from jaxstoch.core import xla
from jaxstoch.run.runner import Runner
from jaxstoch.run.state import Run


def tile_size(runner: Runner, n: int) -> int:
    """Enough runs to outlast the call of a program, and few enough to stay in a core's cache.

    Tiles fill whole vector registers. The places in a remainder would be computed by other code,
    which rounds differently.
    """
    wanted = max(8, min(runner.size // 8, 10_000 // (runner.config.batch * n)))
    return min(runner.size, 1 << (wanted.bit_length() - 1))


def as_tile(runs: Run, rows: np.ndarray, size: int) -> Run:
    """These of the runs, with copies of the last up to `size`."""
    rows = rows.take(np.arange(size), mode="clip")
    return jax.tree.map(lambda leaf: np.asarray(leaf)[rows], runs)


def in_tiles(
    advance: Callable[[Run, np.ndarray], Run], runs: Run, due: np.ndarray, size: int, cores: int
) -> Run:
    """Apply `advance(tile, is_real)` to the runs that are `due`. It uses up `runs`."""
    runs = jax.tree.map(lambda leaf: np.require(leaf, requirements="W"), runs)
    queue, under_way = np.flatnonzero(due), collections.deque[tuple[np.ndarray, Run]]()

    def write_back() -> None:
        rows, moved = under_way.popleft()
        for whole, part in zip(jax.tree.leaves(runs), jax.tree.leaves(moved), strict=True):
            whole[rows] = np.asarray(part)[: len(rows)]

    for number, first in enumerate(range(0, len(queue), size)):
        rows = queue[first : first + size]
        with xla.stream(1 + number % cores):
            under_way.append(
                (rows, advance(as_tile(runs, rows, size), np.arange(size) < len(rows)))
            )
        # A core has its next tile at hand while the host writes one back.
        if len(under_way) > 2 * (cores - 1):
            write_back()
    while under_way:
        write_back()
    return runs
