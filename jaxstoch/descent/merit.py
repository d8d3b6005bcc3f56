"""The line search of `SQP`, on the merit function f + Σ wᵢ × (violation of constraint i).

Han 1977, "A globally convergent method for nonlinear programming", with the weights of Powell
1978. It needs only the values at a trial point.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.problem.space import Space
from jaxstoch.descent.active_set import apply

K: dict = dict(allow=1.,allow2=1e9,reach=2.,armijo=1e-4,least=.1,first=1.,f_mul=1.,f_lo=1e-9,f_hi=10.,g_lo=1.,g_hi=4.,g_neg=1.,damp=.2,w_mul=1.,w_keep=.5,price=100.,p_mul=10.,rho=100.,unit=0.,acc=5e-7,res=4.,zero=.1,gain=1.,soc=1.,back=1.,flat=0.1,g_hi2=10.,out=1e3,again=3.)


class Point(NamedTuple):
    """An evaluated point. Equalities come first."""

    x: Array
    value: Array
    constraints: Array
    grad: Array
    jacobian: Array

    @classmethod
    def unknown(cls, x: Array, space: Space) -> "Point":
        jacobian = jnp.zeros((sum(space.constraints or ()), space.n), x.dtype)
        return cls(x, jnp.full((), np.inf, x.dtype), jacobian[:, 0], jnp.zeros_like(x), jacobian)

    @property
    def terms(self) -> Array:
        """The size of the terms that each constraint is made of, which sets its rounding error."""
        return apply(jnp.abs(self.jacobian), jnp.abs(self.x))


class Search(NamedTuple):
    """Trials lie on an arc, which sets out for `goal` and ends at `end`, when `length` is 1."""

    goal: Array
    end: Array
    length: Array
    weights: Array
    slope: Array
    """The change of the merit at `goal`, by the linear model."""
    allowance: Array
    """How far the merit may rise."""


def is_inequality(space: Space) -> np.ndarray:
    return np.repeat([False, True], space.constraints or (0, 0))


def misses(constraints: Array, space: Space) -> Array:
    """By how much each constraint is violated."""
    return jnp.where(is_inequality(space), jnp.maximum(constraints, 0), jnp.abs(constraints))


def values_of(told: Evaluations) -> tuple[Array, Array]:
    """The objective and the constraints at the one point of a step."""
    return told.values[0], told.values[:0] if told.constraints is None else told.constraints[0][0]


def rise(weights: Array, old: tuple[Array, Array], new: tuple[Array, Array], space: Space) -> Array:
    """The change of the merit between two pairs of `values_of`; inf if either is not finite."""
    change = new[0] - old[0] + jnp.sum(weights * (misses(new[1], space) - misses(old[1], space)))
    return jnp.where(jnp.isfinite(change), change, np.inf)


def rounding(point: Point, weights: Array, space: Space) -> Array:
    """The least error that the merit has at `point`."""
    terms = jnp.sum(jnp.abs(point.grad * point.x)) + jnp.sum(weights * point.terms)
    return space.eps * (jnp.abs(point.value) + terms)


def begin(point: Point, earlier: Point, goal: Array, weights: Array, space: Space) -> Search:
    """A search from `point`, which has followed `earlier`."""
    step, here = goal - point.x, (point.value, point.constraints)
    linear = point.constraints + apply(point.jacobian, step)
    slope = rise(weights, (0 * point.value, here[1]), (jnp.sum(point.grad * step), linear), space)
    # A good step along a curved constraint may raise the merit (the Maratos effect). So it need
    # only beat the worse of the last two iterates (Grippo, Lampariello and Lucidi 1986).
    fall = rise(weights, here, (earlier.value, earlier.constraints), space)
    allowance = K["allow"] * jnp.where(fall < np.inf, jnp.maximum(fall, 0), 0)
    allowance = jnp.minimum(allowance, K["allow2"] * jnp.abs(slope))
    reach = jnp.max(jnp.abs(step) / space.step) / jnp.maximum(jnp.max(jnp.where(space.free, jnp.abs(point.x) / space.step, 0)), 1)
    return Search(
        goal,
        goal,
        jnp.minimum(1, K["reach"] / reach),
        weights,
        jnp.minimum(slope, 0),
        allowance + 16 * rounding(point, weights, space),
    )


def trial(search: Search, x: Array) -> Array:
    """The point to evaluate. A full step lands on its bounds exactly."""
    t = search.length
    return jnp.where(t == 1, search.end, x + t * (search.goal - x + t * (search.end - search.goal)))


def accepts(search: Search, change: Array) -> Array:
    """Armijo's condition on this `rise`."""
    return change <= search.allowance + K["armijo"] * search.length * search.slope


def shortened(search: Search, change: Array) -> Search:
    """After a trial with this `rise`: to the minimum of a parabola, within limits."""
    linear = search.length * search.slope
    share = linear / (2 * (linear - change))
    share = jnp.where(share > K["least"], jnp.minimum(share, 0.5), K["least"])
    return search._replace(length=share * search.length)
