"""An optimizer's step on flat vectors: what the core does around the algorithm's own part."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxstoch.archives.front import Archive
from jaxstoch.core import checks
from jaxstoch.core.arrays import xp
from jaxstoch.core.evaluations import Evaluations, nan_to_inf
from jaxstoch.core.pytree import PyTree
from jaxstoch.core.state import Method, State, judge, record
from jaxstoch.core.status import Status, first_of
from jaxstoch.core.stepping import protocol
from jaxstoch.core.stepping.step_derivatives import with_finite_slopes
from jaxstoch.core.stepping.tell_arguments import on_log_scales
from jaxstoch.core.xla import jit_blocking, no_inline
from jaxstoch.problem import host
from jaxstoch.problem.bounds import Bounds
from jaxstoch.problem.constraints import Constraints, with_constraints
from jaxstoch.problem.evaluate import evaluate
from jaxstoch.problem.objective import Objective
from jaxstoch.problem.projection import projected
from jaxstoch.problem.space import MAX_COUNT, Space

if TYPE_CHECKING:
    from jaxstoch.core.optimizer import Optimizer


def begin(
    optimizer: Optimizer[Method], key: Array, x: Array, bounds: Bounds, **known: Any
) -> State[Method]:
    """`init` on a flat start. `known` are the fields of the space that only a whole run knows."""
    optimizer = optimizer.cast(bounds.layout.dtype)
    valid = bounds.is_valid(x, optimizer.first_step)
    x, space = bounds.around(x, optimizer.first_step)
    space = space.replace(**{"noisy": optimizer.noisy} | known)
    state = fresh(optimizer, x, optimizer.start(key, x, space.replace(held=bounds.held)), space)
    needed = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(state.method))
    checks.room_for(f"The state of {optimizer.name}", 2 * needed, "Lower its population or memory.")
    return state.replace(status=first_of((~valid, Status.STALLED)))


def fresh(optimizer: Optimizer[Method], x: Array, method: Method, space: Space) -> State[Method]:
    """The state of a search at `x` that has evaluated nothing."""
    zero, inf = xp.zeros((), xp.int32), xp.full((), np.inf, space.dtype)
    archive = None
    if space.objectives > 1:
        archive = Archive.empty(
            optimizer.batch(space.n), x, space.objectives, bool(space.constraints)
        )
    return State(
        x=x,
        best_x=x,
        best_value=inf,
        best_violation=None if space.constraints is None else inf,
        evals=zero,
        steps=zero,
        status=first_of(),
        method=method,
        space=space,
        owner=optimizer.name,
        archive=archive,
    )


def needs_residuals(optimizer: Optimizer[Method], state: State[Method]) -> bool:
    """Whether the next step needs residuals. A schedule has such a stage only if there are any."""
    space = state.space
    return space.least_squares and optimizer.current_stage(state.method, space).needs_residuals


def propose(
    optimizer: Optimizer[Method], key: Array, method: Method, space: Space
) -> tuple[Array, Any]:
    """`ask`, for flat candidates and their draft."""
    batch = optimizer.current_stage(method, space).batch(space.n)
    checks.room_for(
        f"A population of {batch:,} with {space.n:,} entries each",
        2 * batch * space.n * space.dtype.itemsize,  # The samples, and the points made of them.
        "Lower the population, or let OpenES draw it in parts with Objective(f, chunk_size=...).",
    )
    if population := optimizer.cast(space.dtype).seeded(key, method, space):
        return population.whole()  # Already clipped, which spares a pass over a large array.
    points, draft = optimizer.cast(space.dtype).propose(key, method, space)
    like = jax.ShapeDtypeStruct((batch, space.n), space.dtype)
    protocol.require(optimizer.name, "propose must return batch(n) × n points", points, like)
    return clipped(space, points), draft


def propose_for(
    objective: Objective,
    optimizer: Optimizer[Method],
    key: Array,
    method: Method,
    space: Space,
    mesh: Mesh | None = None,
) -> tuple[Any, Any]:
    """`propose`. If `objective` takes the candidates in parts, they are drawn so where possible."""
    population = None if objective.host else optimizer.cast(space.dtype).seeded(key, method, space)
    if population and (parts := population.in_parts(objective.chunk_size, mesh, objective.batched)):
        return parts, parts
    return propose(optimizer, key, method, space)


# Not inlined, so that the point that is kept is, bit for bit, the point that was evaluated.
clipped = no_inline(Space.clip)


def update(
    optimizer: Optimizer[Method], state: State[Method], draft: Any, told: Evaluations
) -> State[Method]:
    """`tell`, for flat evaluations."""
    optimizer, told, space = optimizer.cast(state.space.dtype), nan_to_inf(told), state.space
    method, verdict = optimizer.update(state.method, draft, told, space)
    x, name = optimizer.estimate(method, space), optimizer.name
    protocol.require(name, "update must keep the form of the state", method, state.method)
    protocol.require(name, "update must return one status, as first_of does", verdict, state.status)
    protocol.require(name, "estimate must return one flat point", x, state.x)
    state = record(state, told).replace(
        x=space.clip(x),
        steps=jnp.minimum(state.steps, MAX_COUNT - 1) + 1,
        method=method,
        asked=None,
    )
    return state.replace(status=judge(state, verdict))


@functools.partial(jax.jit, static_argnums=(4, 5))
def init(
    optimizer: Optimizer[Method],
    key: Array,
    x: Array,
    bounds: Bounds,
    constraints: tuple[int, int] | None,
    objectives: int,
) -> State[Method]:
    known = functools.partial(
        begin,
        constraints=constraints,
        least_squares=optimizer.needs_residuals,
        objectives=objectives,
    )
    return with_finite_slopes(known)(optimizer, key, x, bounds)


# Each array that a compiled call returns costs microseconds, so these leave out the space.


@jax.jit
@with_finite_slopes
def step(
    optimizer: Optimizer[Method],
    key: Array,
    state: State[Method],
    objective: Objective,
    constraints: Constraints | None,
) -> State[Method]:
    points, draft = propose_for(objective, optimizer, key, state.method, state.space)
    points = projected(points, constraints, state.space)
    layout, residuals = state.space.layout, needs_residuals(optimizer, state)
    needs = {"residuals": residuals, "proximal": optimizer.proximal}
    told = evaluate(objective, key, points, layout, optimizer.derivatives, **needs)
    if constraints:
        told = constraints.add_to(told, layout)
    return update(optimizer, state, draft, told).replace(space=None)


@jit_blocking
@with_finite_slopes
def ask(
    optimizer: Optimizer[Method], key: Array, method: Method, space: Space, injected: Array | None
) -> tuple[PyTree, Any]:
    if injected is None or not len(injected):
        points, draft = propose(optimizer, key, method, space)
    else:
        optimizer, injected = optimizer.cast(space.dtype), clipped(space, injected)
        points, draft = optimizer.propose_with(key, method, injected, space)
        points = clipped(space, points)
    return space.layout.numeric(points), (points, draft)


@jit_blocking
def ask_host(
    optimizer: Optimizer[Method], key: Array, method: Method, space: Space, objective: Objective
) -> tuple[Any, Any]:
    points, draft = propose(optimizer, key, method, space)
    return host.request(objective, key, points, space.layout), (points, draft)


@jit_blocking
@with_finite_slopes
def tell(
    optimizer: Optimizer[Method],
    state: State[Method],
    told: Sequence[Any],
    constraints: Sequence[Any] | None,
    residuals: Sequence[Any] | None = None,
) -> State[Method]:
    assert state.asked is not None
    (points, draft), space = state.asked, state.space
    given = Evaluations(points, *(part.astype(points.dtype) for part in told))
    if residuals:
        given = given._replace(residuals=tuple(part.astype(points.dtype) for part in residuals))
    if constraints and space.constraints:
        found = tuple(part.astype(points.dtype) for part in constraints)
        given = with_constraints(given, found, space.constraints[0])
    return update(optimizer, state, draft, on_log_scales(given, space.layout)).replace(space=None)
