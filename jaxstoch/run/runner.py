"""The compiled parts of a call: here of `minimize`, and in `BatchRunner` of `multistart`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh, PartitionSpec
from jax.typing import ArrayLike

from jaxstoch.core.pytree import Node, static
from jaxstoch.core.state import State
from jaxstoch.problem.bounds import Bounds
from jaxstoch.run import course, devices, fronts, loop, turn
from jaxstoch.run.config import RunConfig
from jaxstoch.run.result import Result
from jaxstoch.run.state import EvaluationPhase, Run

T = TypeVar("T")


class Start(NamedTuple):
    """What the runs of a call begin from."""

    key: Array
    x: Array
    bounds: Bounds
    points: Array | None = None
    """The `starts` of a multistart, if the user gave them."""
    earlier: State | None = None
    """The state to warm-start, if the user gave one."""


class Progress(NamedTuple):
    """What the host needs to know between two segments."""

    need: Array
    """The first task that any run needs: see `course.need`."""
    best_value: Array
    evals: Array


class Runner(Node):
    """Applies the functions of one run to the runs of a call."""

    config: RunConfig
    mesh: Mesh | None = static()
    count: int = static(1)
    """How many runs the call has."""
    size: int = static(1)
    """How many are in a block: the runs that are in memory together."""

    stacked = False

    @property
    def blocks(self) -> int:
        return -(-self.count // self.size)

    @property
    def sharding(self) -> PartitionSpec:
        """How the runs lie on the mesh."""
        return devices.WHOLE

    def map(self, fn: Callable[..., T], *runs: Any, shared: tuple[Any, ...] = ()) -> T:
        """`fn(config, *run, *shared)` for each run."""
        return fn(self.config, *runs, *shared)

    def create(self, start: Start, block: Array | int) -> Run:
        """The runs of a block, before any evaluation."""
        return devices.gathered(self.mesh, turn.new_run(self.config, *start[:3], start.earlier))

    def collect(self, earlier: Result | None, results: Result, block: Array | int) -> Result:
        """Join the results of a block to those of the blocks before it."""
        return results

    def first(self, runs: T, count: int) -> T:
        """Only the first `count` runs. Those past the call's last only pad a block."""
        return runs

    def solve(self, start: Start) -> Result:
        """The whole call, with no help from the host."""
        return _solve_alone(self.config, start)

    # The segments that the host asks for.

    def advance(self, phase: EvaluationPhase, runs: Run, ticks: ArrayLike) -> Run:
        """Go on with `phase` for up to `ticks` of its clock, which may differ from run to run."""
        return self.map(
            _advancing(phase), runs, jnp.broadcast_to(ticks, jnp.shape(runs.state.evals))
        )

    def restart(self, task: int, runs: Run) -> Run:
        """Apply the `restart` of the task with this number."""
        restart = course.tasks(self.config, runs.state.space)[task].restart
        assert restart
        return self.map(restart, runs)

    def progress(self, runs: Run) -> Progress:
        state, need = runs.state, jnp.min(self.map(course.need, runs))
        found = Progress(need, jnp.min(state.best_value), jnp.sum(state.evals.astype(float)))
        return devices.gathered(self.mesh, found)

    def close(self, runs: Run, interrupted: Array) -> Result:
        return self.map(course.close, runs, shared=(interrupted,))


@loop.one_by_one
def _solve_alone(config: RunConfig, start: Start) -> Result:
    return course.finish(config, Runner(config, config.mesh).create(start, 0))


@functools.cache
def _advancing(phase: EvaluationPhase) -> Callable[..., Run]:
    return loop.one_by_one(functools.partial(loop.advance, phase), phase.is_step)


solve = jax.jit(lambda runner, start: fronts.with_front(runner.solve(start)))
