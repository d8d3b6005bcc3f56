"""Derivatives from values alone."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import checks
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.optimizer import check_optimizer
from jaxstoch.core.problem.space import Space
from jaxstoch.core.pytree import PyTree, select, static
from jaxstoch.core.status import Status, first_of, has
from jaxstoch.core.wrapper import Wrapper
from jaxstoch.descent import lines

# The stages of forward differences. The last two alternate, and together give a central one.
_FORWARD, _FIRST_SIDE, _SECOND_SIDE = range(3)


class Differences(NamedTuple):
    """One-sided difference quotients, and the offsets at which they were taken."""

    offsets: Array
    quotients: Array
    """Both the quotient and the offset are zero where the quotient is not finite."""


class FiniteDifferenceState(NamedTuple):
    inner: PyTree
    stage: Array
    pending: tuple[Array, PyTree, Differences]
    """The center, the draft of `inner` and the quotients, kept from the first half of a central
    difference for the second."""


class FiniteDifference(Wrapper[FiniteDifferenceState]):
    """Runs a gradient method on an objective that has no gradient.

    A step evaluates the point that `inner` asks for, and its neighbours along the coordinates, in
    one batch. Next to a bound the neighbours lie inward. The formulas are those of Nocedal and
    Wright 2006, "Numerical Optimization", section 8.1.

    Forward differences are biased, and would lead to a point beside the minimum. So once `inner`
    stops, or its steps are no longer than their offsets, it goes on with central differences, each
    taken in two steps (Gill, Murray and Wright 1981, "Practical Optimization", section 4.6.1).

    Args:
        inner: A method that takes gradients, such as `BFGS()`.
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
        inner = self.inner.start(key, x, space)
        pending = (
            x,
            self.inner.propose(key, inner, space)[1],
            Differences(*jnp.zeros((2, space.n), x.dtype)),
        )
        return FiniteDifferenceState(inner, jnp.full((), _FORWARD, jnp.int32), pending)

    def propose(self, key: Array, method: FiniteDifferenceState, space: Space) -> tuple[Array, Any]:
        second = method.stage == _SECOND_SIDE
        points, draft = self.inner.propose(key, method.inner, space)
        x, draft = select(second, method.pending[:2], (space.clip(points[0]), draft))

        forward, central = _sizes(x, space)
        if self._two_sided:
            one, other = map(jnp.diag, _offsets(x, central, space))
            rows = [one, other]
            if self.inner.derivatives == 2:
                i, j = np.triu_indices(space.n, 1)
                rows.append(one[i] + one[j])
        else:
            size = jnp.where(method.stage == _FORWARD, forward, central)
            one, other = _offsets(x, size, space)
            rows = [jnp.diag(jnp.where(second, other, one))]
        return jnp.concatenate([x[None], x[None] + jnp.concatenate(rows)]), draft

    def update(
        self, method: FiniteDifferenceState, draft: Any, told: Evaluations, space: Space
    ) -> tuple[FiniteDifferenceState, Array]:
        inner, n, stage = method.inner, space.n, method.stage
        side = _differences(told, 1)
        if self._two_sided:
            other = _differences(told, 1 + n)
        else:
            other = Differences(
                *(jnp.where(stage == _SECOND_SIDE, part, 0) for part in method.pending[2])
            )
        center = Evaluations(
            told.points[:1],
            told.values[:1],
            _gradient(side, other, space)[None],
            _hessian(side, other, told.values)[None] if self.inner.derivatives == 2 else None,
        )
        updated, status = self.inner.update(inner, draft, center, space)
        if self._two_sided:
            return method._replace(inner=updated), status

        forward, _ = _sizes(told.points[0], space)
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

    def spread(self, method: FiniteDifferenceState, space: Space) -> Array:
        return self.inner.spread(method.inner, space)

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
    def _two_sided(self) -> bool:
        return self.central or self.inner.derivatives == 2


def _without_old_gradient(inner: PyTree) -> PyTree:
    """`inner` with its iterate to be evaluated anew, if it holds a gradient there."""

    def is_descent_state(node: object) -> bool:
        return isinstance(node, lines.DescentState)

    def reevaluate(node: PyTree) -> PyTree:
        return lines.jump(node, jnp.zeros_like(node.x)) if is_descent_state(node) else node

    return jax.tree.map(reevaluate, inner, is_leaf=is_descent_state)


def _sizes(x: Array, space: Space) -> tuple[Array, Array]:
    """The offsets of forward and central differences that balance truncation against rounding."""
    size = jnp.maximum(jnp.abs(x), space.step)
    return space.eps ** (1 / 2) * size, space.eps ** (1 / 3) / 4 * size


def _offsets(x: Array, size: Array, space: Space) -> tuple[Array, Array]:
    """Two offsets for each coordinate: ±h, or next to a bound h and 2h towards the interior."""
    if not space.bounded:
        return size, -size
    above, below = space.upper - x, x - space.lower
    size = jnp.minimum(size, jnp.maximum(above, below) / 2)
    one = jnp.where(above >= size, size, -size)
    return one, jnp.where(jnp.minimum(above, below) >= size, -one, 2 * one)


def _differences(told: Evaluations, first: int) -> Differences:
    """The quotients of n rows of the stencil, over the offsets that rounding has left."""
    rows = slice(first, first + told.points.shape[1])
    offsets = jnp.diagonal(told.points[rows]) - told.points[0]
    quotients = (told.values[rows] - told.values[0]) / offsets
    usable = jnp.isfinite(quotients)
    return Differences(jnp.where(usable, offsets, 0), jnp.where(usable, quotients, 0))


def _gradient(one: Differences, other: Differences, space: Space) -> Array:
    """The slope of the parabola through both sides, else the quotient of the one that there is."""
    a, b = one.offsets, other.offsets
    both = one.quotients + a / (a - b) * (other.quotients - one.quotients)
    either = jnp.where(a != 0, one.quotients, jnp.where(b != 0, other.quotients, np.nan))
    return jnp.where(space.free, jnp.where((a != 0) & (b != 0) & (a != b), both, either), 0)


def _hessian(one: Differences, other: Differences, values: Array) -> Array:
    n = len(one.offsets)
    i, j = np.triu_indices(n, 1)
    rises = values[1 : 1 + n] - values[0]
    mixed = (
        (values[1 + 2 * n :] - values[0] - rises[i] - rises[j]) / one.offsets[i] / one.offsets[j]
    )
    diagonal = 2 * (one.quotients - other.quotients) / (one.offsets - other.offsets)
    return jnp.diag(diagonal).at[i, j].set(mixed).at[j, i].set(mixed)
