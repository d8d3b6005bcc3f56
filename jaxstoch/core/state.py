"""The state that every optimizer returns, and the bookkeeping in it."""

from typing import Any, Generic, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.archives.front import Archive
from jaxstoch.archives.trials import Trials
from jaxstoch.core import printing
from jaxstoch.core.evaluations import Evaluations, beats, best_of
from jaxstoch.core.pytree import Node, PyTree, select, static
from jaxstoch.core.status import Status, first_of, has
from jaxstoch.problem.held import Held
from jaxstoch.problem.senses import Maximize, of_first, signed
from jaxstoch.problem.space import MAX_COUNT, Space

Method = TypeVar("Method")
"""An algorithm's own state."""


class State(Node, Generic[Method]):
    """Where a search stands. It keeps its structure, shapes and dtypes from step to step.

    Attributes:
        params: The current estimate: the mean, the iterate or the best member.
        best_params: The best point evaluated; the start, until a value is finite.
        best_value: What the objective returned there; inf, until a value is finite.
        front: With several objectives, the best trade-offs so far, as in a `Result`; else `None`.
            The best point and value are then those of the first objective.
        best_violation: With constraints, the largest |h| or positive g there; else `None`.
        evals: How many points were evaluated.
        steps: How many steps were taken.
        status: A `Status`, as an integer array. It keeps the first reason to stop.

    Examples:
        >>> key, opt = jax.random.key(0), js.CMAES(population=8)
        >>> state = opt.init(key, {"w": jnp.ones(3)})
        >>> state = opt.step(key, state, lambda p: jnp.sum(p["w"] ** 2))
        >>> int(state.steps), int(state.evals), state.best_params["w"].shape
        (1, 8, (3,))
    """

    x: Array
    best_x: Array
    best_value: Array
    best_violation: Array | Any  # `None` without constraints; `Any` spares a caller that case.
    evals: Array
    steps: Array
    status: Array
    method: Method
    space: Space
    owner: str = static()
    """The name of the optimizer that made this state."""
    asked: tuple[Array, Any] | None = None
    """Between `ask` and `tell`: the flat candidates, and the algorithm's draft."""
    archive: Archive | None = None

    @property
    def front(self) -> Trials | Any:
        return self.archive and self.archive.as_trials(self.space.layout).trimmed(self.space.held)

    @property
    def params(self) -> PyTree:
        return self.space.layout.decode(self.x, self.space.held)

    @property
    def best_params(self) -> PyTree:
        return self.space.layout.decode(self.best_x, self.space.held)

    def facts(self) -> dict[str, Any]:
        return {"optimizer": self.owner, "params": self.space.layout.describe()}

    def template(self, facts: dict[str, Any]) -> Self:
        return self.replace(asked=...)

    def __repr__(self) -> str:
        if not printing.is_readable(self, self.status) or self.space is None:
            return f"State(best_value={self.best_value!r}, status={self.status!r}, ...)"
        value, evals, steps = map(np.asarray, (self.best_value, self.evals, self.steps))
        if value.ndim:
            lines = {
                "runs": f"{value.size}: {printing.tally(self.status)}",
                "best": f"from {value.min(initial=np.inf):.8g} to {value.max(initial=-np.inf):.8g}",
                "evals": f"{evals.sum(dtype=np.int64):,} in all",
            }
        else:
            lines = {
                "status": Status(int(self.status)).name + ", waiting for tell" * bool(self.asked),
                "best": f"{value:.8g}",
                "params": printing.params(self.params, self.space.layout),
                "evals": f"{evals:,} in {steps:,} steps",
            }
            if self.best_violation is not None:
                lines["best"] += (
                    f", missing the constraints by {np.asarray(self.best_violation):.3g}"
                )
        return printing.table(f"State of {self.owner}", lines)


def with_held(state: State[Method], held: Held) -> State[Method]:
    """The state as the user gets it: with the held arrays of `params`, for each of its runs."""
    held = state.space.layout.repeated(held, state.x.shape[:-1]) if held else ()
    return state.replace(space=state.space.replace(held=held))


def with_sign(state: State[Method], maximize: Maximize) -> State[Method]:
    """With the best values as the user's objective gives them, in place of the minimized ones."""
    if maximize and state.archive:
        values = signed(state.archive.values, maximize)
        state = state.replace(archive=state.archive.replace(values=values))
    return state.replace(best_value=-state.best_value) if of_first(maximize) else state


def record(state: State[Method], told: Evaluations) -> State[Method]:
    """Count the evaluations, and keep the best point."""
    found, held = best_of(told), (state.best_x, state.best_value, state.best_violation)
    x, value, violation = select(beats(*found[1:], *held[1:]), found, held)
    if state.archive:
        state = state.replace(archive=state.archive.add(told.points, told.columns, told.violations))
    count = len(told.values)
    evals = jnp.minimum(state.evals, MAX_COUNT - count) + count
    return state.replace(best_x=x, best_value=value, best_violation=violation, evals=evals)


def tie_margin(state: State, x: Array, value: Array) -> Array:
    """By how much rounding alone may put the best value below `value`, which is that at `x`.

    The last few digits may tie anywhere. Near the best point, so may all that a long sum loses.
    """
    space = state.space
    near = space.is_same_point(x, state.best_x)
    share = jnp.where(near, space.eps ** (2 / 3), 8 * space.eps).astype(space.dtype)
    return jnp.where(jnp.isfinite(value), share * jnp.abs(value), 0)


def judge(state: State, verdict: Array) -> Array:
    """The status of `state`, after a step on which its algorithm gave `verdict`."""
    undecided = has(state.status, Status.RUNNING, Status.NO_FINITE_VALUE)
    stopped = ~has(state.status, Status.RUNNING) | ~has(verdict, Status.RUNNING)
    escaped = ~jnp.all(jnp.abs(state.x) < state.space.horizon)
    return first_of(
        ((state.best_value == np.inf) & (stopped | escaped), Status.NO_FINITE_VALUE),
        ((state.best_value == -np.inf) | escaped, Status.DIVERGED),
        (undecided, verdict),
        (True, state.status),
    )
