"""A record of a run's steps, in a fixed amount of memory."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.pytree import Node, PyTree, static
from jaxstoch.core.state import State
from jaxstoch.problem.held import Held, any_form
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.space import MAX_COUNT
from jaxstoch.run.config import RunConfig

LENGTH = 512
_SLOTS = LENGTH - 1
"""Odd, for the sake of `record`. The remaining row holds the latest step."""
_MOST_AXES = 64
"""Above this dimension a singular value decomposition would dwarf the step that it records."""


class History(Node):
    """512 rows, in the order of the steps.

    A run of more steps is thinned, and keeps its first and last. Rows from `length` on repeat
    the last step, so they can be plotted as they are.

    Attributes:
        steps: The number of the step, from 1.
        evals: The evaluations so far.
        best_value: The best value so far.
        best_of_step: The lowest value among the candidates of this step alone.
        estimate: The optimizer's estimate after the step, such as its mean. It need not have been
            evaluated: neither `best_value` nor `best_of_step` is the objective there.
        value: The same as `best_of_step`, and so not the value at `params`.
        params: The same as `estimate`.
        step_size: The geometric mean of `spread`, over the coordinates that are not fixed.
        spread: The size of a step in each flat coordinate.
        axes: The principal axis lengths, longest first, for `minimize` with a method that learns
            a covariance in at most 64 dimensions; else `None`.
        length: How many rows are distinct.
    """

    steps: Array
    evals: Array
    best_value: Array
    value: Array
    x: Array
    step_size: Array
    spread: Array
    axes: Array | None
    layout: Layout = static()
    held: Held = ()
    """The held arrays of `params`, once for all rows."""

    @property
    def best_of_step(self) -> Array:
        return self.value

    @property
    def estimate(self) -> PyTree:
        return self.layout.decode(self.x, self.held)

    params = estimate

    @property
    def length(self) -> Array:
        return jnp.sum(self.steps < self.steps[..., -1:], axis=-1, dtype=jnp.int32) + 1

    def template(self, facts: dict[str, Any]) -> Self:
        return self.replace(held=any_form(self.held))


def _row(config: RunConfig, state: State, value: Array) -> History:
    """The record of the step that led to `state`."""
    space = state.space
    optimizer = config.optimizer.cast(space.dtype)
    spread = jnp.broadcast_to(jnp.abs(optimizer.spread(state.method, space)), (space.n,))
    counted = space.free | ~jnp.any(space.free)
    step_size = jnp.exp(jnp.mean(jnp.log(spread), where=counted))
    axes = None
    if config.records_axes and space.n <= _MOST_AXES:
        factor = optimizer.covariance_factor(state.method, space)
        axes = None if factor is None else jnp.linalg.svd(factor, compute_uv=False)
    return History(
        state.steps,
        state.evals,
        state.best_value,
        value,
        state.x,
        step_size,
        spread,
        axes,
        space.layout,
    )


def begin(config: RunConfig, state: State) -> History | None:
    """If one is wanted, a history whose rows all hold the run's start."""
    if not config.history:
        return None
    first = _row(config, state, state.best_value)
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (LENGTH, *a.shape)), first)


def record(
    config: RunConfig, history: History | None, state: State, told: Evaluations, due: Array
) -> History | None:
    """Add the row of a step, if that was `due`. A `select` afterwards would copy all the rows.

    Whenever the slots are full the stride between kept steps doubles. With an odd number of slots,
    index mod slots is then just the slot of a step that the new stride drops: nothing has to move.
    """
    if history is None:
        return None
    new = _row(config, state, jnp.min(told.values))
    index = new.steps - 1
    stride = 1 << (32 - lax.clz(index // _SLOTS))
    slot = jnp.where(index % stride == 0, index % _SLOTS, _SLOTS)
    slot = jnp.where(due, slot, LENGTH)
    return jax.tree.map(lambda rows, a: rows.at[slot].set(a, mode="drop"), history, new)


def in_order(history: History, state: State) -> History:
    """Sort the rows of a run that ended in `state`."""
    stale = (np.arange(LENGTH) == _SLOTS) & (history.steps != state.steps)
    used = (history.steps > 0) & ~stale
    rows = jnp.argsort(jnp.where(used, history.steps, MAX_COUNT))
    rows = jnp.where(used[rows], rows, jnp.argmax(history.steps))
    history = jax.tree.map(lambda a: a[rows], history)
    # The last row takes in the evaluation of the final estimate.
    last = history.steps == state.steps
    return history.replace(
        evals=jnp.where(last, state.evals, history.evals),
        best_value=jnp.where(last, state.best_value, history.best_value),
    )
