"""The compiled parts of `multistart`, on blocks of stacked runs."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxstoch.core import sampling
from jaxstoch.core.status import Status, first_of
from jaxstoch.run import devices, loop
from jaxstoch.run.batch import collecting, tiles
from jaxstoch.run.batch.starts import draw_start
from jaxstoch.run.config import RunConfig
from jaxstoch.run.result import Result
from jaxstoch.run.runner import Runner, Start
from jaxstoch.run.state import EvaluationPhase, Run

T = TypeVar("T")


class BatchRunner(Runner):
    """Each device of the mesh has its own runs."""

    stacked = True

    @classmethod
    def of(
        cls, config: RunConfig, mesh: Mesh | None, count: int, most: int | None, n: int, host: bool
    ) -> "BatchRunner":
        """With blocks of at most `most` runs, as even as can be and equal on every device."""
        blocks = 1 if most is None else -(-count // most)
        size = -(-count // blocks)
        size += -size % (1 if mesh is None else mesh.size)
        tile = tiles.tile_size(size, config.batch * n, host)
        return cls(config, mesh, count, size, tile, tiles.STRIDE)

    @property
    def sharding(self) -> PartitionSpec:
        return devices.split(self.mesh)

    def map(self, fn: Callable[..., T], *runs: Any, shared: tuple[Any, ...] = ()) -> T:
        def local(given: tuple[Any, ...], rows: Any) -> T:
            return jax.vmap(lambda *run: fn(given[0], *run, *given[1:]))(*rows)

        return devices.on_each(self.mesh, local)((self.config, *shared), runs)

    def create(self, start: Start, block: Array | int) -> Run:
        def one(config: RunConfig, index: Array, x: Array | None, start: Start) -> Run:
            key = sampling.fold_in(start.key, index)
            bounds = start.bounds
            if x is None:
                bounds = bounds.sized_by(start.x)  # A drawn coordinate may be small by chance.
                drawn = draw_start(config.optimizer, sampling.fold_in(key, 2), *start[1:3])
                x = jnp.where(index == 0, start.x, drawn)
            run = loop.new_run(config, key, x, bounds)
            padding = (index >= self.count, Status.INTERRUPTED)
            return run.with_state(status=first_of(padding, (True, run.state.status)))

        index = block * self.size + lax.iota(jnp.int32, self.size)
        points = None if start.points is None else jnp.take(start.points, index, 0, mode="clip")
        return self.map(one, index, points, shared=(start._replace(points=None),))

    def iterate(self, phase: EvaluationPhase, runs: Run, until: Array) -> Run:
        # The phases that come once, for all runs together, are not worth regrouping for.
        tile, stride = (self.tile, self.stride) if phase.regroups else (self.size, 1)

        def local(config: RunConfig, rows: tuple[Run, Array]) -> Run:
            return tiles.iterate(phase, config, tile, stride, *rows)

        return devices.on_each(self.mesh, local)(self.config, (runs, until))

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
            return self.collect(earlier, self.solve_block(start, block), block)

        if self.blocks == 1:
            return add(0, None)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: add(0, None)))
        result = lax.fori_loop(jnp.int32(0), jnp.int32(self.blocks), add, blank)
        return result.replace(runs=self.first(result.runs, self.count))
