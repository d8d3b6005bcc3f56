"""The base of restart schedules: optimizers that run others one after another.

Each optimizer that a schedule can run is a stage, and one execution of a stage, from its start
until it stops, is a run. The states and batches of the stages differ in shape.

A compiled step cannot change shapes, so it only says which stage it wants next. `ask` and `step`
enter that stage on the host; `minimize` and `multistart` enter it between two compiled loops.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import debugging, sampling, stopping
from jaxstoch.core.averages import smoothed_median
from jaxstoch.core.evaluations import Duals, Evaluations, beats, best_of
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import Node, PyTree, is_traced, select, static
from jaxstoch.core.seeded_population import SeededPopulation
from jaxstoch.core.state import State
from jaxstoch.core.status import Status, first_of, has
from jaxstoch.core.stepping import versions
from jaxstoch.core.warm_starts import Move, reopen_at
from jaxstoch.problem.objective import Objective
from jaxstoch.problem.space import Space

STAY = -1
"""In place of a stage: carry on with the current run."""


class RunSummary(NamedTuple):
    """The progress of one run."""

    x: Array
    """Its estimate; its best point, if it has converged on a worse one."""
    best_x: Array
    value: Array
    """Its best value; with noise, a running average of its steps' medians."""
    violation: Array | None
    duals: Duals | None
    verdict: Array
    """Its status: the first reason that it gave to stop, or `RUNNING`."""
    evals: Array
    stage: Array


class RestartState(Node):
    """The state of a `RestartSchedule` optimizer."""

    key: Array
    origin: Array
    """The user's start."""
    runs: Array
    """How many runs have begun."""
    step: Array
    """The current run's `space.step`."""
    current: RunSummary
    incumbent: RunSummary
    """The best run so far, which may be the current one."""
    previous: RunSummary
    """The best of the runs before the current one."""
    next_stage: Array
    """The stage of the run that is to begin, or `STAY`."""
    records: PyTree
    """Whatever the subclass keeps in order to choose the next run."""
    inner: PyTree
    """The current run's state; `None` in the state that `parked` returns."""
    stage: int | None = static()

    def parked(self) -> Self:
        """A copy without the current run's state, which has the same structure for all stages."""
        return self.replace(inner=None, stage=None)

    def rewound(self) -> Self:
        """For a state that has taken no step: a parked copy that will begin its first run again."""
        return self.parked().replace(runs=jnp.zeros_like(self.runs), next_stage=self.current.stage)

    def facts(self) -> dict[str, Any]:
        return {"stage": self.stage}

    def template(self, facts: dict[str, Any]) -> Self:
        stage = facts.get("stage")
        return self if stage == self.stage else self.replace(inner=..., stage=stage)


class RestartSchedule(Optimizer[RestartState]):
    """A subclass supplies `stages`, `batch` (that of the first run), `review` and `launch`.

    The first run is from the user's start. The stages may depend on what is static in the
    space: `n`, `dtype`, `noisy`, `constraints`, `least_squares` and `layout.discrete`. All need
    the same derivatives. With constraints, each is wrapped in an augmented Lagrangian.
    """

    restarts = heeds_tolerance = handles_constraints = True

    def stages(self, space: Space) -> Sequence[Optimizer]:
        """The optimizers that runs can use. Each compiles once."""
        raise NotImplementedError

    def reachable_stages(self, space: Space, max_evals: int) -> tuple[int, ...]:
        """The stages that compile under a trace. Here `space.budget` is a Python number."""
        stages = enumerate(self.stages(space))
        return tuple(number for number, stage in stages if stage.batch(space.n) <= max_evals)

    def certain_stages(self, space: Space, budget: int) -> tuple[int, ...]:
        """The stages after the first that nearly every call with the default budget reaches."""
        return ()

    def first_records(self, key: Array, x: Array, space: Space) -> PyTree:
        """The initial `RestartState.records`, whose structure must be the same for all stages."""
        return ()

    def review(
        self, method: RestartState, told: Evaluations, space: Space
    ) -> tuple[PyTree, Array, Array]:
        """After each step: the records, the next run's stage or `STAY`, and the overall status."""
        raise NotImplementedError

    def launch(self, key: Array, method: RestartState, space: Space) -> tuple[PyTree, Array, Array]:
        """Before each run but the first: the records, the run's start and its `space.step`."""
        raise NotImplementedError

    def describe(self, stage: int, space: Space) -> str:
        """The description of a stage in `Result.message`."""
        optimizer = self.stages(space)[stage]
        return f"{optimizer.name} with {optimizer.batch(space.n)} points a step"

    # The protocol, by way of the current stage.

    def current_stage(self, method: RestartState, space: Space) -> Optimizer:
        return self.stages(space)[method.stage or 0]

    @debugging.unchecked
    def ask(self, key: Array, state: State, inject: PyTree = None) -> tuple[PyTree, State]:
        return super().ask(key, self._enter_next_stage(state), inject)

    @debugging.unchecked
    def step(
        self,
        key: Array,
        state: State,
        f: Callable[..., Any] | Objective,
        args: tuple[Any, ...] = (),
        **constraints: Any,
    ) -> State:
        return super().step(key, self._enter_next_stage(state), f, args, **constraints)

    def start(self, key: Array, x: Array, space: Space) -> RestartState:
        return self._open(key, x, space, self.first_stage(space))

    def reopen(self, key: Array, method: RestartState, move: Move, space: Space) -> RestartState:
        """The schedule begins again at the incumbent. If that is the current run, it goes on."""
        stage = self.first_stage(space) if method.stage is None else method.stage
        opened = self._open(key, move(method.incumbent.x), space, stage)
        if method.stage is None:
            return opened
        optimizer, run_space = self._current(opened, space)
        kept = reopen_at(optimizer, key, method.inner, method.current.x, move, run_space)
        leads = jnp.all(method.current.x == method.incumbent.x)
        return opened.replace(inner=select(leads, kept, opened.inner))

    def propose_with(
        self, key: Array, method: RestartState, injected: Array, space: Space
    ) -> tuple[Array, Any]:
        optimizer, run_space = self._current(method, space)
        return optimizer.propose_with(key, method.inner, injected, run_space)

    def propose(self, key: Array, method: RestartState, space: Space) -> tuple[Array, Any]:
        optimizer, run_space = self._current(method, space)
        return optimizer.propose(key, method.inner, run_space)

    def seeded(self, key: Array, method: RestartState, space: Space) -> SeededPopulation | None:
        optimizer, run_space = self._current(method, space)
        return optimizer.seeded(key, method.inner, run_space)

    def update(
        self, method: RestartState, draft: Any, told: Evaluations, space: Space
    ) -> tuple[RestartState, Array]:
        optimizer, run_space = self._current(method, space)
        inner, verdict = optimizer.update(method.inner, draft, told, run_space)
        before, x = method.current, space.clip(optimizer.estimate(inner, run_space))
        if told.tolerance and space.constraints is None:
            # Runs must end near enough to each other to be known for one minimum.
            distance = optimizer.distance(inner, run_space)
            near = told.tolerance.covers(distance, x, space) & jnp.all(distance < method.step / 400)
            verdict = first_of(
                (near & has(verdict, Status.RUNNING), Status.CONVERGED), (True, verdict)
            )
        best_x, value, violation = best_of(told)
        if space.noisy:
            value = smoothed_median(before.value, told.values, len(told.values) / 50)
        else:
            improved = beats(value, violation, before.value, before.violation)
            held = before.best_x, before.value, before.violation
            best_x, value, violation = select(improved, (best_x, value, violation), held)
            if violation is None:
                strayed = has(verdict, Status.CONVERGED) & stopping.has_strayed(
                    x, stopping.floor(told.values, space), best_x, value, run_space
                )
                x = jnp.where(strayed, best_x, x)
                verdict = first_of((strayed, Status.STALLED), (True, verdict))
        current = before._replace(
            x=x,
            best_x=best_x,
            value=value,
            violation=violation,
            duals=optimizer.duals(inner),
            verdict=jnp.where(has(before.verdict, Status.RUNNING), verdict, before.verdict),
            evals=before.evals + len(told.values),
        )
        previous = method.previous
        is_incumbent = beats(value, violation, previous.value, previous.violation) | (
            method.runs == 1
        )
        # A run that ties with the incumbent replaces it once it has converged.
        is_incumbent |= has(current.verdict, Status.CONVERGED) & ~beats(
            previous.value, previous.violation, value, violation
        )
        method = method.replace(
            inner=inner, current=current, incumbent=select(is_incumbent, current, previous)
        )
        records, next_stage, status = self.review(method, told, space)

        # Only under a trace can a step find a restart still pending. It cannot change stage, so it
        # reports the status of the current run.
        restart_pending = method.next_stage != STAY
        records, next_stage = select(
            restart_pending, (method.records, method.next_stage), (records, jnp.int32(next_stage))
        )
        status = first_of(
            (restart_pending & has(status, Status.RUNNING), current.verdict), (True, status)
        )
        return method.replace(records=records, next_stage=next_stage), status

    def estimate(self, method: RestartState, space: Space) -> Array:
        return method.incumbent.x

    def spread(self, method: RestartState, space: Space) -> Array:
        optimizer, run_space = self._current(method, space)
        return optimizer.spread(method.inner, run_space)

    def covariance_factor(self, method: RestartState, space: Space) -> Array:
        optimizer, run_space = self._current(method, space)
        factor = optimizer.covariance_factor(method.inner, run_space)
        # The history needs a matrix from every stage.
        spread = jnp.broadcast_to(self.spread(method, space), (space.n,))
        return jnp.diag(spread) if factor is None else factor

    def duals(self, method: RestartState) -> Duals | None:
        return method.incumbent.duals

    def enter(self, method: RestartState, space: Space, stage: int) -> RestartState:
        """Begin a run of `stage` if that is `next_stage`. Otherwise only the structure changes."""
        launch_key, run_key = _run_keys(sampling.from_words(method.key), method.runs)
        records, x, step = select(
            method.runs == 0,
            (method.records, method.origin, space.step),
            self.cast(space.dtype).launch(launch_key, method, space),
        )
        x = space.clip(x)
        run_space = space.with_step(x, step)
        inner, summary = self._begin(run_key, x, run_space, stage)
        method = method.replace(inner=inner, stage=stage)
        begun = method.replace(
            runs=method.runs + 1,
            step=run_space.step,
            current=summary,
            previous=method.incumbent,
            next_stage=jnp.int32(STAY),
            records=records,
        )
        return select(method.next_stage == stage, begun, method)

    def _open(self, key: Array, x: Array, space: Space, stage: int) -> RestartState:
        records_key, runs_key = sampling.split(key)
        inner, summary = self._begin(_run_keys(runs_key, 0)[1], x, space, stage)
        return RestartState(
            key=jax.random.key_data(runs_key),
            origin=x,
            runs=jnp.int32(1),
            step=space.step,
            current=summary,
            incumbent=summary,
            previous=summary,
            next_stage=jnp.int32(STAY),
            records=self.first_records(records_key, x, space),
            inner=inner,
            stage=stage,
        )

    def _stage(self, stage: int, space: Space) -> Optimizer:
        return self.stages(space)[stage].constrained(space.constraints).cast(space.dtype)

    def _current(self, method: RestartState, space: Space) -> tuple[Optimizer, Space]:
        if method.stage is None:
            raise ValueError(
                f"state is from a finished run of {self.name}, which cannot go on under jit or "
                "vmap. Step it on the host, or start anew from state.best_params."
            )
        return self._stage(method.stage, space), space.replace(step=method.step, restarts=True)

    def _begin(self, key: Array, x: Array, space: Space, stage: int) -> tuple[PyTree, RunSummary]:
        optimizer = self._stage(stage, space)
        inner, inf = optimizer.start(key, x, space), jnp.full((), np.inf, space.dtype)
        violation = None if space.constraints is None else inf
        zero = jnp.int32(0)
        return inner, RunSummary(
            x, x, inf, violation, optimizer.duals(inner), zero, zero, jnp.int32(stage)
        )

    def _enter_next_stage(self, state: State) -> State:
        method = getattr(state, "method", None)
        if (
            not isinstance(method, RestartState)
            or is_traced(method.next_stage)
            or method.next_stage.ndim
        ):
            return state
        next_stage = int(method.next_stage)
        if next_stage == STAY and method.stage is None:
            next_stage = int(method.current.stage)
            method = method.replace(next_stage=method.current.stage)
        if next_stage == STAY:
            return state
        return state.replace(
            method=_enter(versions.current(self), method.parked(), state.space, next_stage)
        )


def _run_keys(key: Array, number: Array | int) -> Array:
    return sampling.split(sampling.fold_in(key, number))


@functools.partial(jax.jit, static_argnums=3)
def _enter(
    optimizer: RestartSchedule, method: RestartState, space: Space, stage: int
) -> RestartState:
    return optimizer.enter(method, space, stage)
