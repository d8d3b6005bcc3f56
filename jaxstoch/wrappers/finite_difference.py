"""Derivatives from values alone."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import checks
from jaxstoch.core.evaluations import Duals, Evaluations
from jaxstoch.core.linalg import matmul
from jaxstoch.core.optimizer import check_optimizer
from jaxstoch.core.pytree import PyTree, select, static
from jaxstoch.core.status import Status, first_of, has
from jaxstoch.core.warm_starts import Move
from jaxstoch.core.wrapper import Wrapper, refuse_projection
from jaxstoch.descent import lines
from jaxstoch.problem.space import Space

# The stages of forward differences. The last two alternate, and together give a central one.
_FORWARD, _FIRST_SIDE, _SECOND_SIDE = range(3)


class Differences(NamedTuple):
    """One-sided difference quotients, and their offsets. The last axis is for the coordinates."""

    offsets: Array
    quotients: Array
    """Both the quotient and the offset are zero where the quotient is not finite."""


class FiniteDifferenceState(NamedTuple):
    inner: PyTree
    stage: Array
    pending: tuple[Array, PyTree, Differences]
    """The center, the draft of `inner` and the quotients, kept from the first half of a central
    difference for the second. If `inner` handles constraints, each has a row below that of the
    objective."""


class FiniteDifference(Wrapper[FiniteDifferenceState]):
    """Runs a gradient method on an objective that has no gradient.

    A step evaluates the point that `inner` asks for, and its neighbours along the coordinates, in
    one batch. Next to a bound the neighbours lie inward. The formulas are those of Nocedal and
    Wright 2006, "Numerical Optimization", section 8.1.

    Forward differences are biased, and would lead to a point beside the minimum. So once `inner`
    stops, or its steps are no longer than their offsets, it goes on with central differences, each
    taken in two steps (Gill, Murray and Wright 1981, "Practical Optimization", section 4.6.1).

    Args:
        inner: A method that takes gradients, such as `BFGS()`. For `LevenbergMarquardt` the
            residuals are differenced, and for `SQP` the constraints too.
        central: Take central differences throughout: 2n + 1 points a step, not n + 1. `Newton`
            always does, with n(n − 1) / 2 more points for its Hessian.

    Examples:
        >>> f = js.Objective(lambda x: float(np.sum((x - 2) ** 2)), host=True)
        >>> result = js.minimize(jax.random.key(0), f, jnp.zeros(3), js.FiniteDifference(js.BFGS()))
        >>> np.allclose(result.params, 2, atol=1e-2)
        True
    """

    central: bool = static(False)

    def check(self) -> None:
        check_optimizer("inner", self.inner)
        refuse_projection(self.inner)
        checks.flag("central", self.central)
        if not self.inner.derivatives:
            raise ValueError(
                f"inner must be a method that takes gradients, such as BFGS(), got "
                f"{self.inner.name}. That needs no differences: use it as it is."
            )

    def batch(self, n: int) -> int:
        pairs = n * (n - 1) // 2 if self.inner.derivatives == 2 else 0
        return 1 + (2 * n if self._two_sided else n) + pairs

    def start(self, key: Array, x: Array, space: Space) -> FiniteDifferenceState:
        checks.fits_in_memory(
            self.name,
            space.n,
            space.dtype,
            instead="SepCMAES, or LBFGS with gradients",
            matrices=4 * (self.batch(space.n) // space.n),
        )
        return self._around(key, self.inner.start(key, x, space), x, space)

    def reopen(
        self, key: Array, method: FiniteDifferenceState, move: Move, space: Space
    ) -> FiniteDifferenceState:
        inner = self.inner.reopen(key, method.inner, move, space)
        return self._around(key, inner, self.inner.estimate(inner, space), space)

    def propose(self, key: Array, method: FiniteDifferenceState, space: Space) -> tuple[Array, Any]:
        second = method.stage == _SECOND_SIDE
        points, draft = self.inner.propose(key, method.inner, space)
        x, draft = select(second, method.pending[:2], (space.clip(points[0]), draft))

        forward, central = difference_sizes(x, space)
        if self._two_sided:
            one, other = map(jnp.diag, inward_offsets(x, central, space))
            rows = [one, other]
            if self.inner.derivatives == 2:
                i, j = np.triu_indices(space.n, 1)
                rows.append(one[i] + one[j])
        else:
            size = jnp.where(method.stage == _FORWARD, forward, central)
            one, other = inward_offsets(x, size, space)
            rows = [jnp.diag(jnp.where(second, other, one))]
        return jnp.concatenate([x[None], x[None] + jnp.concatenate(rows)]), draft

    def update(
        self, method: FiniteDifferenceState, draft: Any, told: Evaluations, space: Space
    ) -> tuple[FiniteDifferenceState, Array]:
        inner, stage = method.inner, method.stage
        kept = Differences(*(jnp.where(stage == _SECOND_SIDE, a, 0) for a in method.pending[2]))
        derive = self._from_residuals if self.needs_residuals else self._from_values
        center, side = derive(told, kept, space)
        center = center._replace(differenced=True)
        updated, status = self.inner.update(inner, draft, center, space)
        if self._two_sided:
            return method._replace(inner=updated), status

        forward, _ = difference_sizes(told.points[0], space)
        short = jnp.all(self.inner.spread(updated, space) <= forward)
        switches_to_central = (stage == _FORWARD) & (
            short | has(status, Status.CONVERGED, Status.STALLED)
        )
        waits = stage == _FIRST_SIDE
        following = jnp.where(
            switches_to_central | (stage == _SECOND_SIDE), np.int32(_FIRST_SIDE), stage
        )
        return FiniteDifferenceState(
            select(
                waits, inner, select(switches_to_central, _without_old_gradient(updated), updated)
            ),
            jnp.where(waits, _SECOND_SIDE, following),
            (told.points[0], draft, side),
        ), first_of((~waits & ~switches_to_central, status))

    def estimate(self, method: FiniteDifferenceState, space: Space) -> Array:
        return self.inner.estimate(method.inner, space)

    def iterate(self, method: FiniteDifferenceState) -> tuple[Array, Array] | None:
        return self.inner.iterate(method.inner)

    def spread(self, method: FiniteDifferenceState, space: Space) -> Array:
        return self.inner.spread(method.inner, space)

    def duals(self, method: FiniteDifferenceState) -> Duals | None:
        return self.inner.duals(method.inner)

    def default_budget(self, n: int) -> int:
        return max(self.inner.default_budget(n), 5000 * self.batch(n))

    @property
    def derivatives(self) -> int:
        return 0

    @property
    def asks_start(self) -> bool:
        return self.inner.asks_start

    @property
    def asks_estimate(self) -> bool:
        return self.inner.asks_estimate

    @property
    def handles_constraints(self) -> bool:
        return self.inner.handles_constraints

    @property
    def _two_sided(self) -> bool:
        return self.central or self.inner.derivatives == 2

    def _differences_constraints(self, space: Space) -> bool:
        return self.handles_constraints and space.constraints is not None

    def _from_values(
        self, told: Evaluations, kept: Differences, space: Space
    ) -> tuple[Evaluations, Differences]:
        """The center with its derivatives, and the quotients to keep for the second side."""
        outputs = told.values
        if self._differences_constraints(space):
            assert told.constraints is not None
            outputs = jnp.concatenate([outputs[None], told.constraints[0].T])
        side = _differences(outputs, told.points, 1)
        other = _differences(outputs, told.points, 1 + space.n) if self._two_sided else kept
        orders: list[Any] = [outputs[..., 0], _gradient(side, other, space)]
        if self.inner.derivatives == 2:
            hessian = jax.vmap(_hessian) if outputs.ndim == 2 else _hessian
            orders.append(hessian(side, other, outputs))
        if self._differences_constraints(space):
            assert told.violations is not None
            center = Evaluations(told.points[:1], *(order[:1] for order in orders))._replace(
                constraints=tuple(order[None, 1:] for order in orders),
                violations=told.violations[:1],
            )
        else:
            center = Evaluations(told.points[:1], *(order[None] for order in orders))
        return center, side

    def _from_residuals(
        self, told: Evaluations, kept: Differences, space: Space
    ) -> tuple[Evaluations, Differences]:
        """As `_from_values`, with the Jacobian of the residuals too."""
        assert told.residuals is not None
        outputs = told.residuals[0].T
        one = other = _differences(outputs, told.points, 1)
        if self._two_sided:
            other = _differences(outputs, told.points, 1 + space.n)
        jacobian, value = _gradient(one, other, space), told.values[0]
        residuals = jnp.where(value < np.inf, outputs[:, 0], 0)
        finite = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
        grad = 2 * matmul(residuals, finite)
        side = Differences(jnp.where(jnp.all(one.offsets != 0, axis=0), one.offsets[0], 0), grad)
        if not self._two_sided:
            # A state has no room for the first side's Jacobian, only for its gradient. That decides
            # where the minimum lies, so J gets the least change that makes 2Jᵀr the central one.
            central = _gradient(side, kept, space)
            change = jnp.where(jnp.isfinite(central), central - grad, 0)
            shares = residuals / jnp.where((value > 0) & (value < np.inf), 2 * value, 1)
            jacobian, grad = jacobian + shares[:, None] * change[None], central
        center = Evaluations(told.points[:1], told.values[:1], grad[None])
        return center._replace(residuals=(residuals[None], jacobian[None])), side

    def _around(self, key: Array, inner: PyTree, x: Array, space: Space) -> FiniteDifferenceState:
        """The state that begins with forward differences."""
        rows = (1 + sum(space.constraints or ()),) if self._differences_constraints(space) else ()
        zeros = jnp.zeros((*rows, space.n), x.dtype)
        pending = x, self.inner.propose(key, inner, space)[1], Differences(zeros, zeros)
        return FiniteDifferenceState(_without_old_gradient(inner), jnp.int32(_FORWARD), pending)


def _without_old_gradient(inner: PyTree) -> PyTree:
    """`inner` with its iterate to be evaluated anew, if it holds derivatives there.

    A state that holds them is a `DescentState`, or has a method `reevaluated` that does this.
    """

    def holds_derivatives(node: object) -> bool:
        return isinstance(node, lines.DescentState) or hasattr(node, "reevaluated")

    def reevaluate(node: PyTree) -> PyTree:
        if isinstance(node, lines.DescentState):
            return lines.jump(node, jnp.zeros_like(node.x))
        return node.reevaluated() if holds_derivatives(node) else node

    return jax.tree.map(reevaluate, inner, is_leaf=holds_derivatives)


def difference_sizes(x: Array, space: Space) -> tuple[Array, Array]:
    """The offsets of forward and central differences that balance truncation against rounding."""
    size = jnp.maximum(jnp.abs(x), space.step)
    return space.eps ** (1 / 2) * size, space.eps ** (1 / 3) / 4 * size


def inward_offsets(x: Array, size: Array, space: Space) -> tuple[Array, Array]:
    """Two offsets for each coordinate: ±h, or next to a bound h and 2h towards the interior."""
    if not space.bounded:
        return size, -size
    above, below = space.upper - x, x - space.lower
    size = jnp.minimum(size, jnp.maximum(above, below) / 2)
    one = jnp.where(above >= size, size, -size)
    return one, jnp.where(jnp.minimum(above, below) >= size, -one, 2 * one)


def _differences(outputs: Array, points: Array, first: int) -> Differences:
    """The quotients of n rows of the stencil, over the offsets that rounding has left."""
    rows = slice(first, first + points.shape[1])
    rises = outputs[..., rows] - outputs[..., :1]
    offsets = jnp.broadcast_to(jnp.diagonal(points[rows]) - points[0], rises.shape)
    usable = jnp.isfinite(rises / offsets)
    # Zeros go in before the division, whose own derivative would otherwise be NaN.
    quotients = jnp.where(usable, rises, 0) / jnp.where(usable, offsets, 1)
    return Differences(jnp.where(usable, offsets, 0), quotients)


def _gradient(one: Differences, other: Differences, space: Space) -> Array:
    """The slope of the parabola through both sides, else the quotient of the one that there is."""
    a, b = one.offsets, other.offsets
    both = one.quotients + a / jnp.where(a != b, a - b, 1) * (other.quotients - one.quotients)
    either = jnp.where(a != 0, one.quotients, jnp.where(b != 0, other.quotients, np.nan))
    slopes = jnp.where((a != 0) & (b != 0) & (a != b), both, either)
    return jnp.where(jnp.broadcast_to(space.free, a.shape), slopes, 0)


def _hessian(one: Differences, other: Differences, values: Array) -> Array:
    n = len(one.offsets)
    i, j = np.triu_indices(n, 1)
    rises = values[1 : 1 + n] - values[0]
    mixed = (
        (values[1 + 2 * n :] - values[0] - rises[i] - rises[j]) / one.offsets[i] / one.offsets[j]
    )
    diagonal = 2 * (one.quotients - other.quotients) / (one.offsets - other.offsets)
    return jnp.diag(diagonal).at[i, j].set(mixed).at[j, i].set(mixed)
