"""An optimizer's step on flat vectors: what the core does around the algorithm's own part."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.kernels import apart, promptly
from jaxstoch.core.objective import Evaluations, Objective, evaluate, host_request
from jaxstoch.core.pytree import PyTree
from jaxstoch.core.region import Region
from jaxstoch.core.space import MAX_COUNT, Space
from jaxstoch.core.state import State, judge, record, tame
from jaxstoch.core.status import Status, first_of
from jaxstoch.core.told import on_log_scales

if TYPE_CHECKING:
    from jaxstoch.core.optimizer import Optimizer


def begin(optimizer: Optimizer, key: Array, x: Array, region: Region, **known: Any) -> State:
    """`init` on a flat start. `known` are the fields of the space that only a whole run knows."""
    optimizer = optimizer.cast(region.layout.dtype)
    valid = region.is_valid(x, optimizer.first_step)
    x, space = region.around(x, optimizer.first_step)
    space = space.replace(**{"noisy": optimizer.noisy} | known)
    zero, inf = jnp.zeros((), jnp.int32), jnp.full((), np.inf, space.dtype)
    return State(
        x=x,
        best_x=x,
        best_value=inf,
        best_violation=None if space.constraints is None else inf,
        evals=zero,
        steps=zero,
        status=first_of((~valid, Status.STALLED)),
        method=optimizer.start(key, x, space),
        space=space,
        owner=optimizer.name,
    )


def draw(optimizer: Optimizer, key: Array, method: Any, space: Space) -> tuple[Array, Any]:
    """`ask`, for flat candidates and their draft."""
    points, draft = optimizer.cast(space.dtype).propose(key, method, space)
    return _clipped(space, points), draft


# Apart, so that the point that is kept is, bit for bit, the point that was evaluated.
_clipped = apart(Space.clip)


def absorb(optimizer: Optimizer, state: State, draft: Any, told: Evaluations) -> State:
    """`tell`, for flat evaluations."""
    optimizer, told, space = optimizer.cast(state.space.dtype), tame(told), state.space
    method, verdict = optimizer.update(state.method, draft, told, space)
    state = record(state, told).replace(
        x=space.clip(optimizer.estimate(method, space)),
        steps=jnp.minimum(state.steps, MAX_COUNT - 1) + 1,
        method=method,
        asked=None,
    )
    return state.replace(status=judge(state, verdict))


init = jax.jit(begin)


# Each array that a compiled call returns costs microseconds, so these leave out the space.


@jax.jit
def step(optimizer: Optimizer, key: Array, state: State, objective: Objective) -> State:
    points, draft = draw(optimizer, key, state.method, state.space)
    told = evaluate(objective, key, points, state.space.layout, optimizer.derivatives)
    return absorb(optimizer, state, draft, told).replace(space=None)


@promptly
def ask(optimizer: Optimizer, key: Array, method: Any, space: Space) -> tuple[PyTree, Any]:
    points, draft = draw(optimizer, key, method, space)
    return space.layout.numeric(points), (points, draft)


@promptly
def ask_host(
    optimizer: Optimizer, key: Array, method: Any, space: Space, objective: Objective
) -> tuple[Any, Any]:
    points, draft = draw(optimizer, key, method, space)
    return host_request(objective, key, points, space.layout), (points, draft)


@promptly
def tell(optimizer: Optimizer, state: State, *told: Array) -> State:
    assert state.asked is not None
    points, draft = state.asked
    given = Evaluations(points, *(part.astype(points.dtype) for part in told))  # type: ignore[arg-type]
    return absorb(optimizer, state, draft, on_log_scales(given, state.space.layout)).replace(
        space=None
    )
