"""The order of a run's phases, and the compiled parts of `minimize`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxstoch.core import xla
from jaxstoch.core.pytree import Node, static
from jaxstoch.core.state import State
from jaxstoch.core.status import first_of
from jaxstoch.problem.bounds import Bounds
from jaxstoch.problem.space import MAX_COUNT
from jaxstoch.restarts.schedule import STAY
from jaxstoch.run import devices, loop, regrouping, restarting
from jaxstoch.run.config import RunConfig
from jaxstoch.run.estimate import FINAL
from jaxstoch.run.loop import START, STEP
from jaxstoch.run.outcome import conclude
from jaxstoch.run.result import Result
from jaxstoch.run.state import EvaluationPhase, Run
from jaxstoch.wrappers.check import verdict
from jaxstoch.wrappers.check.kinks import SEARCH_KINK
from jaxstoch.wrappers.check.probing import PROBE

T = TypeVar("T")

# What a run can need next. Of several runs' needs the least comes first, and the numbers from 0 up
# are the restart stages to enter.
TO_START, TO_STEP = -3, -2
TO_PROBE, TO_SEARCH_KINK, TO_RESUME, TO_END = range(MAX_COUNT - 3, MAX_COUNT + 1)
PHASES = {TO_START: START, TO_STEP: STEP, TO_PROBE: PROBE, TO_SEARCH_KINK: SEARCH_KINK}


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
    best_value: Array
    evals: Array


def _need(config: RunConfig, run: Run) -> Array:
    stage = restarting.next_stage(config, run)
    return first_of(
        (config.evaluates_start & START.is_due(config, run), TO_START),
        (STEP.is_due(config, run), TO_STEP),
        (stage != STAY, stage),
        (PROBE.is_due(config, run), TO_PROBE),
        (SEARCH_KINK.is_due(config, run), TO_SEARCH_KINK),
        (verdict.can_resume(config, run), TO_RESUME),
        (True, TO_END),
    )


class Runner(Node):
    """Takes one run through its phases. `BatchRunner` overrides what differs for stacked runs."""

    config: RunConfig
    mesh: Mesh | None = static()
    count: int = static(1)
    """How many runs the call has."""
    size: int = static(1)
    """How many are in a block: the runs that are in memory together."""
    tile: int = static(1)
    """How many step together."""
    stride: int = static(1)
    """How many steps they take on an accelerator before they are asked whether to go on."""
    stages: tuple[int, ...] | None = static(None)
    """For `solve`, the restart stages that the limits allow a run to reach, if that is known."""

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
        return devices.gathered(self.mesh, loop.new_run(self.config, *start[:3], start.earlier))

    def iterate(self, phase: EvaluationPhase, runs: Run, until: Array) -> Run:
        """Repeat `phase` for each run, while it is due and its clock is short of `until`."""

        def is_due(config: RunConfig, until: Array, run: Run) -> Array:
            return phase.is_due(config, run) & (phase.clock(run) < until)

        def step(config: RunConfig, run: Run) -> Run:
            return loop.perform(phase, config, run, jnp.bool_(True))

        # Runs with derivatives differ most in length, and their steps are worth the regrouping.
        if phase.is_step and self.config.optimizer.derivatives:
            return regrouping.iterate(is_due, step, self.config, until, runs)
        return lax.while_loop(
            functools.partial(is_due, self.config, until),
            functools.partial(step, self.config),
            runs,
        )

    def collect(self, earlier: Result | None, results: Result, block: Array | int) -> Result:
        """Join the results of a block to those of the blocks before it."""
        return results

    def first(self, runs: T, count: int) -> T:
        """Only the first `count` runs. Those past the call's last only pad a block."""
        return runs

    def solve(self, start: Start) -> Result:
        """The whole call, with no help from the host."""
        return self.solve_block(start, 0)

    # The rest serves one run and many alike.

    def open(self, start: Start, block: Array | int) -> Run:
        """`create`, with each start evaluated unless the first step will do that."""
        runs = self.create(start, block)
        return self.advance(START, runs) if self.config.evaluates_start else runs

    def advance(self, phase: EvaluationPhase, runs: Run, count: Any = MAX_COUNT) -> Run:
        """Go on with `phase` for up to `count` ticks of its clock."""
        runs = xla.mapped_alike(self.map(phase.prepare, runs))
        until = phase.clock(runs) + jnp.minimum(count, MAX_COUNT - phase.clock(runs))
        if phase.is_step:
            return self.iterate(phase, runs, until)
        # The large parts of a run stay out of the loop, which would copy them.
        light = restarting.without_inner_state(self.config, runs.replace(history=None))
        light = self.iterate(phase, light, until)
        return light.replace(history=runs.history).with_state(method=runs.state.method)

    def progress(self, runs: Run) -> Progress:
        state, need = runs.state, jnp.min(self.map(_need, runs))
        found = Progress(need, jnp.min(state.best_value), jnp.sum(state.evals.astype(float)))
        return devices.gathered(self.mesh, found)

    def enter(self, runs: Run, stage: int) -> Run:
        return self.map(functools.partial(restarting.enter, stage=stage), runs)

    def resume(self, runs: Run) -> Run:
        return self.map(verdict.resume, runs)

    def close(self, runs: Run, interrupted: Array) -> Result:
        """Evaluate the final estimates of parked runs, unless the host has, and conclude."""
        if self.config.evaluates_estimate and runs.workspace is None:
            runs = self.advance(FINAL, runs)
        return self.map(conclude, runs, shared=(interrupted,))

    def solve_block(self, start: Start, block: Array | int) -> Result:
        runs = self.open(start, block)
        stages = set(self.stages or range(len(self.config.optimizer.stages(runs.state.space))))
        if self.config.schedule:
            stages.add(runs.state.method.stage)  # That of a warm start may be any.

        def one_pass(runs: Run) -> Run:
            # A stage that no run waits for takes no step.
            for stage in sorted(stages):
                runs = restarting.park(self.config, self.advance(STEP, self.enter(runs, stage)))
            if not verdict.applies(self.config):
                return runs
            runs = self.advance(PROBE, runs).replace(workspace=None)
            if verdict.searches_kinks(self.config, runs.state):
                runs = self.advance(SEARCH_KINK, runs).replace(workspace=None)
            return self.resume(runs)

        def unfinished(runs: Run) -> Array:
            return self.progress(runs).need != TO_END

        # The first stage is also entered inside the loop, so that it compiles only once.
        runs = xla.mapped_alike(restarting.rewind(self.config, runs))
        return self.close(lax.while_loop(unfinished, one_pass, runs), jnp.bool_(False))


solve = jax.jit(lambda runner, start: runner.solve(start))
