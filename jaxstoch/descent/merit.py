"""The line search of `SQP`, on the merit function f + Σ wᵢ × (violation of constraint i).

Han 1977, "A globally convergent method for nonlinear programming". It needs only the values at a
trial point, not the slopes.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.linalg import apply, maxima
from jaxstoch.core.pytree import select
from jaxstoch.problem.space import Space

Values = tuple[Array, Array]
"""The objective and the constraints, equalities first."""

_REACH = 5
"""A first trial goes at most this many times as far as the iterate is from zero."""


class Point(NamedTuple):
    """An evaluated point."""

    x: Array
    value: Array
    constraints: Array
    grad: Array
    jacobian: Array

    @classmethod
    def unknown(cls, x: Array, count: int) -> "Point":
        jacobian = jnp.zeros((count, len(x)), x.dtype)
        return cls(x, jnp.full((), np.inf, x.dtype), jacobian[:, 0], jnp.zeros_like(x), jacobian)

    @property
    def values(self) -> Values:
        return self.value, self.constraints

    @property
    def terms(self) -> Array:
        """The size of the terms that each constraint is made of, which sets its rounding error."""
        return apply(jnp.abs(self.jacobian), jnp.abs(self.x))

    def extrapolate(self, values: Values, step: Array) -> Values:
        """`values` after a step, by the slopes at this point."""
        return values[0] + jnp.sum(self.grad * step), values[1] + apply(self.jacobian, step)


class Search(NamedTuple):
    """Trials lie on an arc, which sets out for `goal` and reaches `end` when `length` is 1."""

    goal: Array
    end: Array
    length: Array
    weights: Array
    slope: Array
    """The change of the merit at `goal`, by the linear model."""
    allowance: Array
    """How far the merit may rise."""
    last_rise: Array
    """The size of its change at the last trial; inf before the first."""


def is_inequality(space: Space) -> np.ndarray:
    return np.repeat([False, True], space.constraints or (0, 0))


def misses(constraints: Array, space: Space) -> Array:
    """By how much each constraint is violated."""
    return jnp.where(is_inequality(space), jnp.maximum(constraints, 0), jnp.abs(constraints))


def values_of(told: Evaluations) -> Values:
    """The objective and the constraints at the one point of a step."""
    return told.values[0], told.values[:0] if told.constraints is None else told.constraints[0][0]


def rise(weights: Array, old: Values, new: Values, space: Space) -> Array:
    """The change of the merit; inf if it is not finite."""
    change = new[0] - old[0] + jnp.sum(weights * (misses(new[1], space) - misses(old[1], space)))
    return jnp.where(jnp.isfinite(change), change, np.inf)


def rounding(point: Point, weights: Array, space: Space) -> Array:
    """The least error that the merit has at `point`."""
    terms = jnp.sum(jnp.abs(point.grad * point.x)) + jnp.sum(weights * point.terms)
    return space.eps * (jnp.abs(point.value) + terms)


def jump(x: Array, weights: Array) -> Search:
    """A search whose only trial is `x`, for a point that is taken with no line search."""
    zero = jnp.zeros((), x.dtype)
    return Search(x, x, zero + 1, weights, zero, zero, zero + np.inf)


def begin(point: Point, earlier: Values, goal: Array, weights: Array, space: Space) -> Search:
    """A search from `point`, which has followed an iterate with the `earlier` values."""
    step, here = goal - point.x, (jnp.zeros_like(point.value), point.constraints)
    slope = rise(weights, here, point.extrapolate(here, step), space)
    # A good step along a curved constraint may raise the merit (the Maratos effect). So it may
    # give back half of the last gain (Grippo, Lampariello and Lucidi 1986).
    fall = rise(weights, point.values, earlier, space)
    allowance = jnp.where(fall < np.inf, jnp.maximum(fall, 0) / 2, 0)
    distance, length = maxima(
        jnp.where(space.free, jnp.abs(point.x) / space.step, 0), jnp.abs(step) / space.step
    )
    return jump(goal, weights)._replace(
        length=1 / jnp.maximum(length / (_REACH * jnp.maximum(distance, 1)), 1),
        slope=jnp.minimum(slope, 0),
        allowance=allowance + 16 * rounding(point, weights, space),
    )


def trial(search: Search, x: Array) -> Array:
    """The point to evaluate. A full step lands on its bounds exactly."""
    t, bend = search.length, search.end - search.goal
    return jnp.where(t == 1, search.end, x + t * (search.goal - x + t * bend))


def accepts(search: Search, change: Array) -> Array:
    """Armijo's condition on this `rise`."""
    return change <= search.allowance + 1e-4 * search.length * search.slope


def shortened(search: Search, change: Array) -> Search:
    """After a trial with this `rise`: to the minimum of a parabola, within limits."""
    linear = search.length * search.slope
    known = (change < np.inf) & (change > linear)
    share = jnp.where(known, linear, 0) / jnp.where(known, 2 * (linear - change), 1)
    length = jnp.clip(share, 0.1, 0.5) * search.length
    return search._replace(length=length, last_rise=jnp.abs(change))


def corrected(
    search: Search, point: Point, rejected: Point, end: Array, space: Space
) -> tuple[Search, Array]:
    """The search bent towards another `end`, and whether that promises more than a shorter step.

    `end` allows for the curvature that the constraints have shown at the `rejected` trial: the
    second-order correction of Mayne and Polak 1982.
    """
    bend, sizes = search.length**2 * (end - search.end), sizes_at(point.x, space)
    change = rise(search.weights, point.values, rejected.values, space)
    expected = rise(search.weights, point.values, point.extrapolate(rejected.values, bend), space)
    bend_length, length = maxima(jnp.abs(bend) / sizes, jnp.abs(rejected.x - point.x) / sizes)
    # The length is kept only while corrections converge.
    suffices = expected < search.length * search.slope / 4
    suffices &= jnp.abs(change) < search.last_rise / 3
    bent = search._replace(end=end)
    bent = select(suffices, bent, shortened(bent, expected))
    return bent._replace(last_rise=jnp.abs(change)), (bend_length < length) & (expected < change)


def sizes_at(x: Array, space: Space) -> Array:
    """The size of each parameter at `x`, relative to which a move is measured."""
    return jnp.maximum(jnp.abs(x), space.step)
