"""The points that a sweep knows, has begun or has finished."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.asynchronous import Pending
from jaxstoch.core.evaluations import Evaluations, as_objectives, violations_of
from jaxstoch.core.pytree import Node
from jaxstoch.problem.senses import value_shape
from jaxstoch.problem.space import Space


class Table(Node):
    """Rows of a fixed number. The known points come first, and then the trials as they begin."""

    x: Array
    values: Array
    """Lower is better."""
    constraints: Array
    rounds: Array
    """For a `Training`; 0 for a known point, or −1 if that was stopped early."""
    pending: Array
    done: Array
    """A known point that lies outside the space is neither pending nor done."""

    @classmethod
    def empty(cls, rows: int, x: Array, space: Space) -> Self:
        return cls(
            x=jnp.tile(x[None], (rows, 1)),
            values=jnp.full((rows, *value_shape(space.objectives)), np.nan, space.dtype),
            constraints=jnp.zeros((rows, sum(space.constraints or ())), space.dtype),
            rounds=jnp.zeros(rows, jnp.int32),
            pending=jnp.zeros(rows, bool),
            done=jnp.zeros(rows, bool),
        )

    @property
    def violations(self) -> Array | None:
        return violations_of(self.constraints)

    def set(self, row: Array, **fields: Array | bool) -> Self:
        """With new entries in one row; unchanged if that is past the last."""
        changed = {k: getattr(self, k).at[row].set(v, mode="drop") for k, v in fields.items()}
        return self.replace(**changed)

    def told(self, row: Array) -> Evaluations:
        """One row, as an optimizer observes it."""
        own = jax.tree.map(lambda column: column[row], self)
        value = jnp.where(jnp.isnan(own.values), np.inf, own.values)
        constraints = None if own.violations is None else (own.constraints,)
        told = Evaluations(own.x, value, constraints=constraints, violations=own.violations)
        return as_objectives(told) if value.ndim else told

    def latest_pending(self, rows: int) -> Pending:
        later = jnp.cumsum(self.pending[::-1], dtype=jnp.int32)
        passed = jnp.sum(later[None] <= jnp.arange(rows, dtype=jnp.int32)[:, None], axis=1)
        return Pending(self.x[jnp.maximum(len(later) - 1 - passed, 0)], later[-1])
