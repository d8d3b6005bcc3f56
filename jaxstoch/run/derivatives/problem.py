"""All that a solution depends on, as functions of one flat point."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.problem.constraints import Constraints
from jaxstoch.core.problem.domains import Choice, Integer
from jaxstoch.core.problem.evaluate import evaluate_with, values_and_aux
from jaxstoch.core.problem.layout import Layout
from jaxstoch.core.problem.objective import Objective
from jaxstoch.core.pytree import Node, PyTree, static
from jaxstoch.run.single.runner import Runner, Start

_ROWS = 32
"""Rows of a Jacobian or a Hessian that are computed together. Each takes a gradient's memory."""


class Problem(Node):
    """Its leaves are the `args`, the closed-over values and the bounds."""

    objective: Objective
    constraints: Constraints | None
    lower: Array
    upper: Array
    layout: Layout = static()
    bounded: bool = static()
    batch: int = static()
    """How many points the objective was traced for."""

    @classmethod
    def of(cls, runner: Runner, start: Start) -> "Problem":
        config, bounds = runner.config, start.bounds
        objective = config.objective
        batch = min(config.batch, objective.chunk_size or config.batch) if objective.batched else 1
        box = bounds.lower, bounds.upper, bounds.layout, bounds.bounded
        return cls(objective, config.constraints, *box, batch)

    @property
    def sizes(self) -> tuple[int, int]:
        """How many equalities and inequalities there are."""
        return self.constraints.sizes if self.constraints else (0, 0)

    @property
    def continuous(self) -> np.ndarray:
        """Which coordinates can move by a small amount."""
        leaves = self.layout.leaves
        inexact = [jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in leaves]
        mask = np.repeat(inexact, [leaf.size for leaf in leaves])
        return mask & ~self.layout.mask(Integer, Choice)

    def value(self, x: Array) -> Array:
        return evaluate_with(self.objective, self._copies(x), None, self.layout, 0).values[0]

    def aux(self, x: Array) -> PyTree:
        _, aux = values_and_aux(self.objective, self._copies(x), None)
        return jax.tree.map(lambda leaf: leaf[0], aux)

    def constraint_values(self, x: Array) -> Array:
        """The equalities, then the inequalities."""
        if self.constraints is None:
            return jnp.zeros(0, x.dtype)
        told = self.constraints.add_to(Evaluations(x[None], x[:1]), self.layout)
        assert told.constraints is not None
        return told.constraints[0][0]

    def lagrangian(self, x: Array, multipliers: Array) -> Array:
        """L = f + λ·c."""
        if self.constraints is None:
            return self.value(x)
        return self.value(x) + jnp.sum(multipliers * self.constraint_values(x))

    def _copies(self, x: Array) -> Array:
        # JAX may ask for a derivative long after the call, when `f` cannot be traced again.
        return jnp.broadcast_to(x, (self.batch, len(x)))


def hessian_product(fn: Callable[[Array], Array], x: Array) -> Callable[[Array], Array]:
    """v ↦ ∇²fn(x)·v. In reverse mode twice, as a `custom_vjp` has no forward mode."""
    _, pull_back = jax.vjp(jax.grad(fn), x)
    return lambda v: pull_back(v)[0]


def as_matrix(product: Callable[[Array], Array], count: int, dtype: np.dtype) -> Array:
    """The images of the unit vectors of length `count`, as rows."""
    identity = jnp.eye(count, dtype=dtype)
    if count <= _ROWS:
        return jax.vmap(product)(identity)
    # Whole batches, or the remainder would compile the product a second time.
    batches = jnp.pad(identity, ((0, -count % _ROWS), (0, 0))).reshape(-1, _ROWS, count)
    rows = lax.map(jax.vmap(product), batches)
    return rows.reshape(-1, rows.shape[-1])[:count]
