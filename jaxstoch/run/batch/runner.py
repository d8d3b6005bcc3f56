"""The compiled parts of `multistart`, on blocks of stacked runs."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxstoch.core import sampling
from jaxstoch.core.status import Status, first_of
from jaxstoch.run import course, devices, loop, turn
from jaxstoch.run.batch import collecting
from jaxstoch.run.batch.starts import draw_start
from jaxstoch.run.config import RunConfig
from jaxstoch.run.result import Result
from jaxstoch.run.runner import Runner, Start
from jaxstoch.run.state import Run

T = TypeVar("T")


class BatchRunner(Runner):
    """Each device of the mesh has its own runs."""

    stacked = True

    @classmethod
    def of(
        cls, config: RunConfig, mesh: Mesh | None, count: int, most: int | None
    ) -> "BatchRunner":
        """With blocks of at most `most` runs, as even as can be and equal on every device."""
        blocks = 1 if most is None else -(-count // most)
        size = -(-count // blocks)
        return cls(config, mesh, count, size + -size % (1 if mesh is None else mesh.size))

    @property
    def sharding(self) -> PartitionSpec:
        return devices.split(self.mesh)

    def map(self, fn: Callable[..., T], *runs: Any, shared: tuple[Any, ...] = ()) -> T:
        def local(given: tuple[Any, ...], rows: Any) -> T:
            return jax.vmap(lambda *run: fn(given[0], *run, *given[1:]))(*rows)

        return devices.on_each(self.mesh, local)((self.config, *shared), runs)

    def create(self, start: Start, block: Array | int) -> Run:
        return self._for_each_start(_new_run, start, block)

    def _for_each_start(self, fn: Callable[..., T], start: Start, block: Array | int) -> T:
        index = block * self.size + lax.iota(jnp.int32, self.size)
        points = None if start.points is None else jnp.take(start.points, index, 0, mode="clip")
        shared = start._replace(points=None)
        return self.map(fn, index, index >= self.count, points, shared=(shared,))

    def collect(self, earlier: Result | None, results: Result, block: Array | int) -> Result:
        if self.blocks == 1:
            return collecting.best_run(results).replace(runs=self.first(results, self.count))
        if earlier is None:
            earlier = collecting.blank(results, self.blocks * self.size)
        return collecting.add_block(earlier, results, block * self.size)

    def first(self, runs: T, count: int) -> T:
        return runs if count >= len(jax.tree.leaves(runs)[0]) else collecting.first(runs, count)

    def solve(self, start: Start) -> Result:
        def add(block: Array | int, earlier: Result | None) -> Result:
            return self.collect(earlier, self._for_each_start(_solve_run, start, block), block)

        if self.blocks == 1:
            return add(0, None)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: add(0, None)))
        result = lax.fori_loop(jnp.int32(0), jnp.int32(self.blocks), add, blank)
        return result.replace(runs=self.first(result.runs, self.count))


def _new_run(config: RunConfig, index: Array, pads: Array, x: Array | None, start: Start) -> Run:
    """Run number `index`. One that only `pads` a block never evaluates anything."""
    key, bounds = sampling.fold_in(start.key, index), start.bounds
    if x is None:
        bounds = bounds.sized_by(start.x)  # A drawn coordinate may be small by chance.
        drawn = draw_start(config.optimizer, sampling.fold_in(key, 2), start.x, start.bounds)
        x = jnp.where(index == 0, start.x, drawn)
    run = turn.new_run(config, key, x, bounds)
    return run.with_state(status=first_of((pads, Status.INTERRUPTED), (True, run.state.status)))


@loop.one_by_one
def _solve_run(config: RunConfig, *start: Any) -> Result:
    return course.finish(config, _new_run(config, *start))
