"""Carries a state over to a problem that has changed."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core import sampling
from jaxstoch.core.pytree import is_traced
from jaxstoch.core.state import Method, State
from jaxstoch.core.status import Status, first_of
from jaxstoch.core.stepping import steps
from jaxstoch.core.stepping.step_derivatives import with_finite_slopes
from jaxstoch.problem.bounds import Bounds
from jaxstoch.problem.space import MAX_COUNT, Space

if TYPE_CHECKING:
    from jaxstoch.core.optimizer import Optimizer

Move = Callable[[Array], Array]
"""A map from one flat point to another."""


@jax.jit
@with_finite_slopes
def warm_start(
    optimizer: Optimizer[Method], state: State[Method], move: Move | None, bounds: Bounds | None
) -> State[Method]:
    # The user gives no key. One from the state differs between runs, and between warm starts.
    value = lax.stop_gradient(state.best_value).astype(jnp.float32)
    words = jnp.stack([lax.bitcast_convert_type(value, jnp.uint32), state.evals.astype(jnp.uint32)])
    space = _with_sigma(optimizer, state).replace(budget=jnp.int32(MAX_COUNT))
    if bounds is not None:
        box = bounds.around(state.x, None)[1]
        boxed = space.boxed & jnp.isfinite(box.upper - box.lower)
        sides = {"lower": box.lower, "upper": box.upper, "boxed": boxed, "bounded": True}
        space = space.replace(horizon=jnp.maximum(space.horizon, box.horizon), **sides)
    new = _reopened(optimizer, sampling.from_words(words), state, space, move or (lambda x: x))
    if bounds is not None:
        new = new.replace(status=first_of((~bounds.is_valid(new.x, None), Status.STALLED)))
    if optimizer.keeps_curvature and state.method is not None:
        curvature = optimizer.kept_curvature(state.method)
        new = new.replace(method=optimizer.with_curvature(new.method, curvature))
    return new


def check_order(bounds: Bounds) -> None:
    """Refuse a new bound that lies beyond the other one, which is an old one."""
    if is_traced((bounds.lower, bounds.upper)):
        return
    lower, upper = np.asarray(bounds.lower), np.asarray(bounds.upper)
    if len(wrong := np.flatnonzero(lower > upper)):
        raise ValueError(
            f"lower must not exceed upper; give both anew. Got {lower[wrong[0]]:g} and "
            f"{upper[wrong[0]]:g} for {bounds.layout.name_of(wrong[0])}."
        )


def for_objectives(optimizer: Optimizer[Method], state: State[Method], count: int) -> State[Method]:
    """A state that has taken no step, made anew for `count` objectives."""
    # The key of `init` is not kept, so a new one is made from the arrays that were drawn with it.
    drawn = (leaf for leaf in jax.tree.leaves(state.method) if leaf.size)
    word = sum(jnp.sum(lax.bitcast_convert_type(a.astype(jnp.float32), jnp.uint32)) for a in drawn)
    key = sampling.from_words(jnp.full(2, word, jnp.uint32))
    space = state.space.replace(objectives=count)
    optimizer = optimizer.cast(space.dtype)
    anew = steps.fresh(optimizer, state.x, optimizer.start(key, state.x, space), space)
    return anew.replace(status=state.status, asked=state.asked)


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
    space = space.with_step(x, space.step)  # Far from its start, the first step may be lost.
    if state.method is None:  # A multistart in blocks keeps only the estimates.
        return steps.fresh(optimizer, x, optimizer.start(key, x, space), space)
    method = reopen_at(optimizer, key, state.method, state.x, move, space)
    return steps.fresh(optimizer, x, method, space)


def reopen_at(
    optimizer: Optimizer[Method], key: Array, method: Method, x: Array, move: Move, space: Space
) -> Method:
    """`reopen`, with the search shifted so that its estimate is first at `x`.

    A distribution's mean is folded into the box, so new bounds or a new step would displace it.
    """
    estimate = optimizer.estimate(method, space)

    def shifted(point: Array) -> Array:
        offset = point - estimate
        return space.clip(move(x + jnp.where(jnp.isfinite(offset), offset, 0)))

    return optimizer.reopen(key, method, shifted, space)
