"""Accelerated proximal steps, at one evaluation each.

FISTA (Beck and Teboulle 2009) takes its gradient at an extrapolated point y, which may be dense or
outside the set. Here the gradient is extrapolated as the point is, which is exact for a quadratic.
So only results of the proximal map are evaluated. A step that raises the value is tried again with
no momentum, and that is plain backtracking.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.linalg import maxima, sums
from jaxstoch.core.pytree import branch
from jaxstoch.descent import stationarity
from jaxstoch.problem.proximal import ProximalMap
from jaxstoch.problem.space import Space

_FIRST_GROWTH, _GROWTH = 8.0, 1.1
"""The factor by which steps lengthen, until they have met the curvature and after that."""


class Point(NamedTuple):
    x: Array
    value: Array
    """With the penalty."""
    grad: Array
    """Of the smooth part alone."""


class Fista(NamedTuple):
    point: Point
    velocity: Array
    change: Array
    """Of the gradient, over the last step."""
    unit: Array
    length: Array
    """t. The step of a coordinate is t·unit² times its slope."""
    growth: Array
    age: Array
    """The steps since the momentum was last dropped."""
    pace: Array
    reach: Array
    """The `length` of one plain step that goes as far down a constant slope as the last step did,
    and as all of them did. Directions with a curvature below 1 / `reach` are yet to be solved."""

    @property
    def momentum(self) -> Array:
        age = self.age.astype(self.length.dtype)
        return age / (age + 1.5)

    @property
    def flattest(self) -> Array:
        """The inverse of the least curvature, if the error has fallen about e⁴-fold."""
        return self.reach / 4

    def ahead(self) -> tuple[Array, Array]:
        """y, and the gradient to expect there."""
        beta = self.momentum
        return self.point.x + beta * self.velocity, self.point.grad + beta * self.change


class Progress(NamedTuple):
    """What tells that steps only follow the rounding of the gradient."""

    lowest: Array
    smallest: Array
    """The least size of the proximal gradient so far."""
    idle: Array
    """The steps since either fell."""
    longest: Array
    """The greatest `Fista.age` of a step above rounding. Below, steps may go round for ever."""
    farthest: Array
    """The largest coordinate so far, in its unit."""


def begin(point: Point, unit: Array, length: Array) -> tuple[Fista, Progress]:
    """At rest. With no `length`, the first step is one `unit` long."""
    steepest = jnp.max(jnp.abs(point.grad * unit))
    length = jnp.where(length > 0, length, 1 / jnp.where(steepest > 0, steepest, 1))
    zeros, zero, none = jnp.zeros_like(point.x), jnp.zeros_like(length), jnp.int32(0)
    fista = Fista(point, zeros, zeros, unit, length, zero + _FIRST_GROWTH, none, zero, 4 * length)
    return fista, Progress(point.value, zero + np.inf, none, none, zero)


def is_loose(x: Array, space: Space) -> Array:
    """The coordinates that no bound holds, nor a penalty at zero."""
    return (x != 0) & (space.lower < x) & (x < space.upper)


def forward_backward(x: Array, grad: Array, length: Array, unit: Array, prox: ProximalMap) -> Array:
    steps = length * unit * unit
    return prox(x - steps * grad, steps)


def advance(fista: Fista, new: Point, usable: Array, space: Space) -> tuple[Fista, Array]:
    """After the evaluation of a step; and whether that counts towards stagnation."""
    old, unit, length = fista.point, fista.unit, fista.length
    y, expected = fista.ahead()
    move, velocity = (new.x - y) / unit, new.x - old.x
    bend, square, onward, extent = sums(
        move * ((new.grad - expected) * unit), move**2, move * (velocity / unit), (y / unit) ** 2
    )
    # The share of the longest safe step that this one was. A few ulps show no curvature.
    resolved = square > (4 * space.eps) ** 2 * extent
    share = jnp.where(resolved, length * (bend / square), 0.5)
    ties = usable & (jnp.abs(new.value - old.value) <= stationarity.noise(old.value, space))
    accepted = usable & jnp.where(ties, share <= 2, new.value < old.value)

    longer = jnp.minimum(fista.growth, 1 / jnp.maximum(share, 1 / _FIRST_GROWTH))
    factor = jnp.where(share > 1, jnp.maximum(0.9 / share, 1e-3), jnp.where(resolved, longer, 1))
    factor = jnp.where(accepted, factor, jnp.minimum(factor, jnp.where(fista.age > 0, 1, 0.5)))
    factor = jnp.where(usable | (fista.age > 0), jnp.where(usable, factor, 1), 0.2)
    growth = jnp.where((share > 0.25) | ~accepted, _GROWTH, fista.growth)
    limit = float(np.finfo(space.dtype).max) / 16 / jnp.maximum(jnp.max(unit), 1) ** 2
    following = fista._replace(length=jnp.minimum(length * factor, limit), growth=growth)

    def moved() -> Fista:
        pace = jnp.minimum(fista.momentum * fista.pace + length, limit)
        # The momentum is dropped where it leads uphill (O'Donoghue and Candès 2015).
        age = jnp.where(onward > 0, jnp.minimum(fista.age, 2**24) + 1, 0)
        step = {"velocity": velocity, "change": new.grad - old.grad, "age": age, "pace": pace}
        return following._replace(point=new, reach=jnp.minimum(fista.reach + pace, limit), **step)

    stays = following._replace(age=jnp.zeros_like(fista.age))
    return branch(accepted, moved, lambda: stays), accepted | ties


def watch(
    progress: Progress, fista: Fista, trial: Array, counts: Array, space: Space
) -> tuple[Progress, Array]:
    """Given the next point: the progress, and whether the steps have come to rest."""
    (x, value, grad), unit = fista.point, fista.unit
    # The proximal map rounds as the point that it is given does, which may be far larger.
    given = jnp.abs(x) + jnp.where(
        is_loose(x, space), fista.length * unit * unit * jnp.abs(grad), 0
    )
    residual, step, extent = maxima(
        *(jnp.abs(v) / unit for v in (trial - fista.ahead()[0], trial - x, given))
    )
    resolved = step > 16 * space.eps * extent
    slope, farthest = residual / fista.length, jnp.maximum(progress.farthest, extent)
    falls = slope < 0.7 * progress.smallest
    idle = progress.idle + counts.astype(jnp.int32)
    progress = Progress(
        lowest=jnp.minimum(value, progress.lowest),
        smallest=jnp.where(falls, slope, progress.smallest),
        idle=jnp.where(falls | (value < progress.lowest), 0, idle),
        longest=jnp.maximum(progress.longest, jnp.where(resolved, fista.age, 0)),
        farthest=farthest,
    )
    lost = jnp.maximum(step, residual) <= space.eps * extent + space.eps**1.5 * farthest
    return progress, lost | (progress.idle > 8 + 2 * progress.longest)
