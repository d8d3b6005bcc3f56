"""Cutting a multistart into blocks of runs, and joining their results."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core.pytree import Node, is_traced, select, static
from jaxstoch.core.region import Region
from jaxstoch.core.state import beats, index_of_best
from jaxstoch.run import devices, programs
from jaxstoch.run.plan import Plan
from jaxstoch.run.programs import Block
from jaxstoch.run.result import Result


class Job(Node):
    """All the runs of a call."""

    key: Array
    x: Array
    region: Region
    starts: Array | None = None
    count: int = static(1)
    size: int = static(1)
    """Of a block."""

    @property
    def blocks(self) -> int:
        return -(-self.count // self.size)

    def block(self, number: Any) -> Block:
        xp: Any = jnp if is_traced((number, self.starts)) else np
        first, starts = xp.int32(number * self.size), self.starts
        if starts is not None and self.size != self.count:
            starts = xp.asarray(starts)[
                xp.minimum(first + np.arange(self.size, dtype=np.int32), self.count - 1)
            ]
        return Block(self.key, self.x, self.region, starts, first, xp.int32(self.count), self.size)


def block_size(count: int, chunk_size: int | None, mesh_size: int) -> int:
    """As even a cut as `chunk_size` allows, with the same number of runs on each device."""
    blocks = 1 if chunk_size is None else -(-count // chunk_size)
    size = -(-count // blocks)
    return size + -size % mesh_size


def best_run(runs: Result) -> Result:
    index = index_of_best(runs.value, runs.violation)
    return jax.tree.map(lambda a: a[index], runs)


def better(one: Result, other: Result) -> Result:
    """The first, unless the second beats it."""
    return select(beats(other.value, other.violation, one.value, one.violation), other, one)


def slim(runs: Result) -> Result:
    """Without the algorithm's own state, which is most of a run's memory."""
    return runs.replace(state=runs.state.replace(method=None))


@jax.jit
def whole(plan: Plan, job: Job) -> Result:
    """The call as one compiled program."""
    if plan.single:
        return programs.whole(plan, job.block(0))
    if job.blocks == 1:
        runs = jax.tree.map(lambda a: a[: job.count], programs.whole(plan, job.block(0)))
        return best_run(runs).replace(runs=runs)

    def one(best: Result, number: Array) -> tuple[Result, Result]:
        runs = programs.whole(plan, job.block(number))
        own = best_run(runs)
        return select(number == 0, own, better(best, own)), slim(runs)

    form = jax.eval_shape(lambda: best_run(programs.whole(plan, job.block(0))))
    blank = jax.tree.map(jnp.zeros_like, form)
    best, parts = lax.scan(one, blank, lax.iota(jnp.int32, job.blocks))
    runs = jax.tree.map(
        lambda a: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:])[: job.count], parts
    )
    return best.replace(runs=runs)


class Harvest:
    """The results of the blocks that have ended, as the host collects them."""

    def __init__(self, plan: Plan, job: Job) -> None:
        self.plan, self.job = plan, job
        self.best: Result | None = None
        self.parts: list[Result] = []

    @property
    def missing(self) -> int:
        """How many runs are still to come. The next block's further ones only fill it."""
        return self.job.count - len(self.parts) * self.job.size

    def add(self, runs: Result) -> None:
        if self.plan.single:
            self.best = runs
            return
        job, mesh = self.job, self.plan.mesh
        if devices.spans_processes(mesh):
            runs = devices.fetched(mesh, runs)
        own = _best_run(runs)
        self.best = own if self.best is None else _better(self.best, own)
        if job.blocks > 1:
            runs = jax.device_get(slim(runs))
        self.parts.append(runs if self.missing >= job.size else _first(runs, self.missing))

    def result(self) -> Result:
        assert self.best is not None
        if self.plan.single:
            return self.best
        return self.best.replace(runs=self.parts[0] if self.job.blocks == 1 else self.joined())

    def joined(self) -> Result:
        return jax.tree.map(lambda *parts: jnp.asarray(np.concatenate(parts)), *self.parts)


_best_run, _better = jax.jit(best_run), jax.jit(better)
_first = jax.jit(lambda runs, count: jax.tree.map(lambda a: a[:count], runs), static_argnums=1)
