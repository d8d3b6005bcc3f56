"""The state that every optimizer returns, and the bookkeeping in it."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core.kernels import apart
from jaxstoch.core.objective import Evaluations
from jaxstoch.core.pytree import Node, PyTree, select, static
from jaxstoch.core.space import MAX_COUNT, Space
from jaxstoch.core.status import Status, first_of, has


class State(Node):
    """Where a search stands. It keeps its structure, shapes and dtypes from step to step.

    Attributes:
        params: The current estimate: the mean, the iterate or the best member.
        best_params: The best point evaluated; the start, until a value is finite.
        best_value: What the objective returned there; inf, until a value is finite.
        evals: How many points were evaluated.
        steps: How many steps were taken.
        status: A `Status`, as an integer array. It keeps the first reason to stop.
    """

    x: Array
    best_x: Array
    best_value: Array
    best_violation: Array | None
    evals: Array
    steps: Array
    status: Array
    method: Any
    """The algorithm's own state."""
    space: Space
    owner: str = static()
    """The name of the optimizer that made this state."""
    asked: tuple[Array, Any] | None = None
    """Between `ask` and `tell`: the flat candidates, and the algorithm's draft."""

    @property
    def params(self) -> PyTree:
        return self.space.layout.decode(self.x)

    @property
    def best_params(self) -> PyTree:
        return self.space.layout.decode(self.best_x)

    def facts(self) -> dict[str, Any]:
        return {"optimizer": self.owner, "params": self.space.layout.describe()}

    def template(self, facts: dict[str, Any]) -> Self:
        return self.replace(asked=...)


def tame(told: Evaluations) -> Evaluations:
    """Make NaN rank last."""
    return told._replace(values=_tamed(told.values))


# Apart, so that the objective is computed once. Copied into each user of its values, it may round
# differently in each, and a point then looks better than itself.
_tamed = apart(lambda values: jnp.where(jnp.isnan(values), np.inf, values))


def feasibility_tolerance(dtype: np.dtype) -> float:
    """How far a constraint may be missed, in its own units, by a point that counts as feasible."""
    return 1e-7 if dtype == np.float64 else 1e-4


def excess(value: Array, violation: Array) -> Array:
    """What decides between points before their values do: zero for any that is feasible."""
    violation = jnp.where(violation > feasibility_tolerance(value.dtype), violation, 0)
    return jnp.where(value < np.inf, violation, np.inf)


def beats(
    value: Array, violation: Array | None, other: Array, its_violation: Array | None
) -> Array:
    """Whether one point is better than another: more nearly feasible, or else lower."""
    if violation is None or its_violation is None:
        return value < other
    own, its = excess(value, violation), excess(other, its_violation)
    return (own < its) | ((own == its) & (value < other))


def index_of_best(values: Array, violations: Array | None) -> Array:
    """The first of the points that no other `beats`."""
    if violations is not None:
        missed = excess(values, violations)
        values = jnp.where(missed == jnp.min(missed), values, np.inf)
    index = lax.iota(jnp.int32, len(values))
    return jnp.min(jnp.where(values == jnp.min(values), index, len(values) - 1))


def best_of(told: Evaluations) -> tuple[Array, Array, Array | None]:
    """The best point of a batch, its value and its violation."""
    index = index_of_best(told.values, told.violations)
    if told.violations is None:
        return told.points[index], jnp.min(told.values), None
    return told.points[index], told.values[index], told.violations[index]


def record(state: State, told: Evaluations) -> State:
    """Count tamed evaluations, and keep the best point."""
    found, held = best_of(told), (state.best_x, state.best_value, state.best_violation)
    x, value, violation = select(beats(*found[1:], *held[1:]), found, held)
    count = len(told.values)
    evals = jnp.minimum(state.evals, MAX_COUNT - count) + count
    return state.replace(best_x=x, best_value=value, best_violation=violation, evals=evals)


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
