"""All that a solution depends on, as functions of one flat point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.pytree import Node, PyTree, static
from jaxstoch.problem.constraints import Constraints
from jaxstoch.problem.domains import Choice, Integer
from jaxstoch.problem.evaluate import evaluate_with, values_and_aux
from jaxstoch.problem.flat_maps import FlatMap
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.objective import Objective
from jaxstoch.problem.penalties import is_linear
from jaxstoch.run.derivatives import modes
from jaxstoch.run.derivatives.tangents import Leaves, inexact_leaves, restricted, total, with_leaves
from jaxstoch.run.runner import Runner, Start

_ROWS = 32
"""Rows of a Jacobian or a Hessian that are computed together. Each takes a gradient's memory."""
_FIRST_ORDER = (
    "The derivative of a solution needs second derivatives of f, and JAX can take only the first. "
    "If f calls diffrax, pass diffeqsolve adjoint=diffrax.ForwardMode(), which is also the fastest "
    "for a few parameters, or adjoint=diffrax.DirectAdjoint(). Otherwise, keep any while_loop out "
    "of the rules of a custom_vjp."
)


class Problem(Node):
    """What was solved. Its leaves are the `args`, the closed-over values and the bounds."""

    objective: Objective
    constraints: Constraints | None
    lower: Array
    upper: Array
    layout: Layout = static()
    bounded: bool = static()
    batch: int = static()
    """How many points the objective was traced for."""
    forward: bool = static(True)
    """Whether JAX can differentiate the functions in forward mode."""
    reverse: bool = static(True)
    projection: FlatMap | None = None

    @classmethod
    def of(cls, runner: Runner, start: Start) -> "Problem":
        config, bounds = runner.config, start.bounds
        objective = config.objective
        batch = min(config.batch, objective.chunk_size or config.batch) if objective.batched else 1
        projection = config.optimizer.projection
        box = bounds.lower, bounds.upper, bounds.layout, bounds.bounded
        return cls(objective, config.constraints, *box, batch, projection=projection)

    @property
    def is_proximal(self) -> bool:
        """Whether the solution is differentiated as the fixed point of a proximal step."""
        has_map = self.objective.is_penalized or self.projection is not None
        return has_map and self.constraints is None and is_linear(self.layout)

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

    def with_modes(self, x: Array, varied: tuple[int, ...]) -> "Problem":
        """With `forward` and `reverse` as they are found to be, in `x` and the leaves `varied`."""

        def everything(inputs: tuple[Problem, Array]) -> Array:
            found = _value(inputs), _constraint_values(inputs), *_aux(inputs).values()
            return total(found, x.dtype)

        numbers = *varied, len(jax.tree.leaves(self))
        fn, inputs = restricted(everything, (self, x), numbers)

        def forward_mode(fn: modes.Function) -> modes.Function:  # It fails only once it is batched.
            return lambda v: jax.vmap(lambda t: jax.jvp(fn, (v,), (t,)))(jax.tree.map(_batch, v))

        fn = jax.jit(fn)
        if not modes.works(forward_mode, fn, inputs):
            if not modes.works(lambda fn: jax.grad(_of_gradient(fn)), fn, inputs):
                raise TypeError(_FIRST_ORDER)
            return self.replace(forward=False)
        return self.replace(reverse=modes.works(jax.grad, fn, inputs))

    def value(self, x: Array) -> Array:
        return self._reversible(_value, x)

    def constraint_values(self, x: Array) -> Array:
        """The equalities, then the inequalities."""
        return self._reversible(_constraint_values, x)

    def aux(self, x: Array, like: PyTree) -> PyTree:
        """`like`, with those of its leaves that can have a derivative evaluated at `x`."""
        if not inexact_leaves(like):
            return like
        if not self.forward:
            return with_leaves(like, modes.by_reverse_mode(_aux, (self, x)))
        return with_leaves(like, self._reversible(_aux, x))

    def residuals(self, x: Array) -> Array:
        """Empty, unless the objective is a sum of squares."""
        return self._reversible(_residuals, x) if self.objective.is_least_squares else x[:0]

    def lagrangian(self, x: Array, multipliers: Array, residuals: Array | None = None) -> Array:
        """L = f + λ·c. Any `residuals` are unknowns of their own, as in `Conditions`."""
        if residuals is None or not len(residuals):
            value = self.value(x)
        else:
            value = jnp.sum(residuals * (2 * self.residuals(x) - residuals))
        if self.constraints is None:
            return value
        return value + jnp.sum(multipliers * self.constraint_values(x))

    def _reversible(self, fn: modes.Function, x: Array) -> Any:
        return fn((self, x)) if self.reverse else modes.by_forward_mode(fn, (self, x))


def _value(inputs: tuple[Problem, Array]) -> Array:
    problem = inputs[0]
    return evaluate_with(problem.objective, _copies(*inputs), None, 0).values[0]


def _residuals(inputs: tuple[Problem, Array]) -> Array:
    problem = inputs[0]
    told = evaluate_with(problem.objective, _copies(*inputs), None, 0, True)
    assert told.residuals is not None
    return told.residuals[0][0]


def _aux(inputs: tuple[Problem, Array]) -> Leaves:
    if not inputs[0].objective.has_aux:
        return {}
    _, aux = values_and_aux(inputs[0].objective, _copies(*inputs), None)
    return {number: leaf[0] for number, leaf in inexact_leaves(aux).items()}


def _constraint_values(inputs: tuple[Problem, Array]) -> Array:
    problem, x = inputs
    told = Evaluations(x[None], x[:1])
    if problem.constraints:
        told = problem.constraints.add_to(told, problem.layout)
    return told.constraints[0][0] if told.constraints else x[:0]


def _copies(problem: Problem, x: Array) -> Array:
    # JAX may ask for a derivative long after the call, when `f` cannot be traced for another shape.
    return jnp.broadcast_to(x, (problem.batch, len(x)))


def _of_gradient(fn: modes.Function) -> modes.Function:
    """A scalar whose gradient needs the second derivatives of `fn`."""

    def summed(inputs: Leaves) -> Array:
        slopes = jax.tree.leaves(jax.grad(fn)(inputs))
        return total(slopes, slopes[-1].dtype)

    return summed


def _batch(leaf: Array) -> Array:
    return leaf[None]


class Expansion(NamedTuple):
    """A function to second order at a point."""

    value: Array
    gradient: Array
    pull_back: Callable[[Array], tuple[Array]]

    @classmethod
    def of(cls, fn: Callable[[Array], Array], x: Array) -> "Expansion":
        """In reverse mode twice, as a `custom_vjp` has no forward mode."""
        both = jax.value_and_grad(fn)
        gradient, pull_back, value = jax.vjp(lambda x: both(x)[::-1], x, has_aux=True)
        return cls(value, gradient, pull_back)

    def hessian_times(self, v: Array) -> Array:
        return self.pull_back(v)[0]


def as_matrix(product: Callable[[Array], Array], count: int, dtype: np.dtype) -> Array:
    """The images of the unit vectors of length `count`, as rows."""
    identity = jnp.eye(count, dtype=dtype)
    if count <= _ROWS:
        return jax.vmap(product)(identity)
    # Whole batches, or the remainder would compile the product a second time.
    batches = jnp.pad(identity, ((0, -count % _ROWS), (0, 0))).reshape(-1, _ROWS, count)
    rows = lax.map(jax.vmap(product), batches)
    return rows.reshape(-1, rows.shape[-1])[:count]
