"""Carries a state over to a problem that has changed."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxstoch.core import sampling, steps
from jaxstoch.core.problem.bounds import Bounds
from jaxstoch.core.problem.space import MAX_COUNT, Space
from jaxstoch.core.state import Method, State

if TYPE_CHECKING:
    from jaxstoch.core.optimizer import Optimizer

Move = Callable[[Array], Array]
"""A map from one flat point to another."""


@jax.jit
def warm_start(
    optimizer: Optimizer[Method], state: State[Method], move: Move | None
) -> State[Method]:
    # The user gives no key. One from the state differs from run to run, and from tick to tick.
    value = lax.stop_gradient(state.best_value).astype(jnp.float32)
    words = jnp.stack([lax.bitcast_convert_type(value, jnp.uint32), state.evals.astype(jnp.uint32)])
    space = _with_sigma(optimizer, state).replace(budget=jnp.int32(MAX_COUNT))
    return _reopened(optimizer, sampling.from_words(words), state, space, move or (lambda x: x))


def continued(
    optimizer: Optimizer[Method],
    key: Array,
    earlier: State[Method],
    cold: State[Method],
    bounds: Bounds,
) -> State[Method]:
    """The warm start of a run, given the state with which it would begin `cold` within `bounds`.

    A solution may lie near zero by chance, so the sizes of the parameters are those of the earlier
    run, unless this one has a `scale`.
    """
    old, new = _with_sigma(optimizer, earlier), cold.space
    step, size, scale, boxed = (
        jnp.where(bounds.scaled, getattr(new, name), getattr(old, name))
        for name in ("step", "size", "scale", "boxed")
    )
    space = new.replace(size=size, scale=scale, boxed=boxed & jnp.isfinite(new.upper - new.lower))
    state = _reopened(optimizer, key, earlier, space.with_step(cold.x, step), lambda x: x)
    return state.replace(status=cold.status)


def _with_sigma(optimizer: Optimizer, state: State) -> Space:
    """The space of `state`, with the first step of `optimizer` if that has one."""
    space, sigma = state.space, optimizer.cast(state.space.dtype).first_step
    if sigma is None:
        return space
    return space.with_step(state.x, jnp.where(space.scale > 0, sigma * space.scale, space.step))


def _reopened(
    optimizer: Optimizer[Method], key: Array, state: State[Method], space: Space, move: Move
) -> State[Method]:
    optimizer, x = optimizer.cast(space.dtype), space.clip(move(state.x))
    if state.method is None:  # A multistart in blocks keeps only the estimates.
        return steps.fresh(optimizer, x, optimizer.start(key, x, space), space)
    # A distribution's mean is folded into the box, so new bounds or a new step would shift it.
    shift = optimizer.estimate(state.method, state.space) - optimizer.estimate(state.method, space)
    shift = jnp.where(jnp.isfinite(shift), shift, 0)
    method = optimizer.reopen(key, state.method, lambda p: space.clip(move(p + shift)), space)
    return steps.fresh(optimizer, x, method, space)
