"""Lets a sweep take single points from an optimizer that works in generations."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core import sampling
from jaxstoch.core.asynchronous import AsynchronousOptimizer, Pending
from jaxstoch.core.evaluations import Evaluations, as_objectives, violations_of
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import Node, select
from jaxstoch.core.stepping import steps
from jaxstoch.core.unit_cube import UnitCube
from jaxstoch.core.wrapper import Wrapper
from jaxstoch.problem.senses import value_shape
from jaxstoch.problem.space import Space
from jaxstoch.restarts.schedule import STAY


class Generation(Node):
    inner: Any
    draft: Any
    points: Array
    values: Array
    constraints: Array
    issued: Array
    observed: Array

    def template(self, facts: dict[str, Any]) -> Self:
        """A restart changes the size of a generation."""
        return self.replace(**{name: ... for name in vars(self) if name != "inner"})


class Generations(Wrapper[Generation], AsynchronousOptimizer[Generation]):
    """Hands out a generation point by point, and tells `inner` once it has all the values.

    Until then, a free worker gets a further sample, whose value `inner` is never told.
    """

    @property
    def name(self) -> str:
        return self.inner.name

    def retries(self, space: Space) -> int:
        return 64 + 4 * self.inner.batch(space.n)

    def start(self, key: Array, x: Array, space: Space) -> Generation:
        start_key, propose_key = sampling.split(key)
        return _open(self.inner, propose_key, self.inner.start(start_key, x, space), space)

    def suggest(
        self, key: Array, method: Generation, pending: Pending, space: Space
    ) -> tuple[Array, Generation]:
        def update() -> Any:
            violations = violations_of(method.constraints)
            constraints = None if violations is None else (method.constraints,)
            told = Evaluations(method.points, method.values, None, None, constraints, violations)
            told = as_objectives(told) if space.objectives > 1 else told
            return self.inner.update(method.inner, method.draft, told, space)[0]

        complete = jnp.all(method.observed)
        fresh = _open(self.inner, key, lax.cond(complete, update, lambda: method.inner), space)
        method = select(complete, fresh, method)
        waiting = ~method.issued & ~method.observed
        slot = jnp.argmax(waiting)
        point = jnp.where(waiting[slot], method.points[slot], fresh.points[-1])
        return point, method.replace(issued=method.issued.at[slot].set(True))

    def observe(self, method: Generation, told: Evaluations, space: Space) -> Generation:
        hits = UnitCube(space, told.points).is_same(method.points, told.points) & ~method.observed
        if space.noisy:  # Each candidate needs a draw of its own.
            hits &= method.issued & (jnp.cumsum(hits, dtype=jnp.int32) == 1)
        constraints = told.constraints[0][None] if told.constraints else method.constraints
        values = jnp.where(hits[:, None], told.columns[None], method.values.reshape(len(hits), -1))
        return method.replace(
            values=values.reshape(method.values.shape),
            constraints=jnp.where(hits[:, None], constraints, method.constraints),
            observed=method.observed | hits,
        )

    def estimate(self, method: Generation, space: Space) -> Array:
        return self.inner.estimate(method.inner, space)

    def on_host(self, method: Generation, space: Space) -> Generation:
        if not self.inner.restarts or (stage := int(method.inner.next_stage)) == STAY:
            return method
        return _restart(self.inner, method.inner.parked(), space, stage)

    def unwrapped(self, method: Generation) -> Any:
        return method.inner


def _open(optimizer: Optimizer, key: Array, inner: Any, space: Space) -> Generation:
    points, draft = steps.propose(optimizer, key, inner, space)
    none = jnp.zeros(len(points), bool)
    values = jnp.full((len(points), *value_shape(space.objectives)), np.inf, space.dtype)
    constraints = jnp.zeros((len(points), sum(space.constraints or ())), space.dtype)
    return Generation(inner, draft, points, values, constraints, none, none)


def _enter(schedule: Any, parked: Any, space: Space, stage: int) -> Generation:
    key = sampling.fold_in(sampling.from_words(parked.key), -1 - parked.runs)
    return _open(schedule, key, schedule.enter(parked, space, stage), space)


_restart = jax.jit(_enter, static_argnums=3)
