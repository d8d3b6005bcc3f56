"""The model that `SQP` minimizes for each step: a quadratic, under linearized constraints.

Its inverse Hessian is H = `axes`ᵀ `axes`. For a step `u @ axes` the Hessian is the identity.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core.evaluations import feasibility_tolerance
from jaxstoch.core.linalg import apply, combine, matmul, maxima, sums
from jaxstoch.descent import active_set
from jaxstoch.descent.active_set import Rows
from jaxstoch.descent.merit import Point, is_inequality, sizes_at
from jaxstoch.problem.space import Space

_LEAST_CURVATURE = 0.1
"""An update leaves at least this share of the model's curvature along the step."""


class Plan(NamedTuple):
    """The minimum of the model."""

    goal: Array
    u: Array
    multipliers: Array
    residual: Array
    """The gradient of the Lagrangian at the iterate, less what the bounds hold."""
    elastic: Array
    """Whether the step leaves a linearized constraint violated."""


def solve(point: Point, axes: Array, caps: Array, space: Space) -> Plan:
    """Minimize the model at `point`, with multipliers of at most `caps`."""
    q, count = apply(axes, point.grad), len(caps)
    parts = [_constraints(point, axes, caps, space)] if count else []
    if space.bounded:
        parts.append(_bounds(point.x, axes, space))
    sides, u, multipliers, elastic = jnp.zeros_like(q), -q, caps, jnp.bool_(False)
    if parts:
        rows = Rows(*map(jnp.concatenate, zip(*parts, strict=True)))
        u, multipliers, sides, elastic = active_set.solve(q, rows)
    # After an overflow the step is zero, and the model is then begun anew.
    sound = jnp.all(jnp.isfinite(jnp.concatenate([u, multipliers])))
    u, multipliers = jnp.where(sound, u, 0), jnp.where(sound, multipliers[:count], 0)

    goal, residual = point.x + combine(u, axes), point.grad + combine(multipliers, point.jacobian)
    if space.bounded:
        sides = jnp.where(sound, sides[count:], 0)
        goal = jnp.where(sides > 0, space.upper, jnp.where(sides < 0, space.lower, goal))
        residual = jnp.where(sides * jnp.sign(residual) < 0, 0, residual)
    return Plan(space.clip(goal), u, multipliers, residual, elastic)


def _constraints(point: Point, axes: Array, caps: Array, space: Space) -> Rows:
    rounding, unequal = space.eps * point.terms, is_inequality(space)
    # In large units, rounding alone would leave half of the points on a boundary infeasible.
    margin = jnp.maximum(4 * rounding - feasibility_tolerance(space.dtype) / 4, 0)
    high = -point.constraints - jnp.where(unequal, margin, 0)
    normals = matmul(point.jacobian, axes.T)
    return Rows(normals, jnp.where(unequal, -np.inf, high), high, caps, 2 * rounding)


def _bounds(x: Array, axes: Array, space: Space) -> Rows:
    caps = jnp.full_like(x, np.inf)
    return Rows(axes.T, space.lower - x, space.upper - x, caps, 2 * space.eps * jnp.abs(x))


def first_axes(grad: Array, units: Array, space: Space) -> Array:
    """The axes for which an unconstrained step moves some coordinate by its entry of `units`."""
    units = jnp.where(space.free, units, 0)
    slope = jnp.max(jnp.abs(grad * units))
    return (
        jnp.eye(space.n, dtype=space.dtype)
        * (units * lax.rsqrt(jnp.where(slope > 0, slope, 1)))[None]
    )


def is_degenerate(axes: Array, point: Point, space: Space) -> Array:
    """Whether the model is so flat that a step is lost in the rounding of the unconstrained one.

    Damped updates lead there, if constraints keep cutting steps short along a concave direction.
    """
    terms = combine(apply(jnp.abs(axes), jnp.abs(point.grad)), jnp.abs(axes))
    lost = ~jnp.all(100 * space.eps * terms < sizes_at(point.x, space))
    return lost & (space.bounded or bool(space.constraints))


def updated_axes(axes: Array, s: Array, change: Array, length: Array, is_first: Array) -> Array:
    """The damped BFGS update. Its product form keeps H positive definite in spite of rounding.

    The form is that of Brodlie, Gourlay and Greenstadt 1973.

    Args:
        axes: The axes before the update.
        s: The step was `s @ axes`. It is not zero.
        change: The change of the Lagrangian's gradient.
        length: The share of the planned step that was taken.
        is_first: Whether `axes` are still a guess.
    """
    y = apply(axes, change)
    unit, largest = maxima(jnp.abs(s), jnp.abs(y))
    s, y = s / unit, y / unit  # Keeps the squares in range.
    product, square = sums(s * y, s * s)
    ratio = product / square  # Of the curvature seen to that of the model.

    # The update is slow to enlarge H, so H grows as a whole first (Al-Baali 1998). Without a
    # positive curvature it does so only if the gradient has hardly changed at all.
    seen = jnp.where(ratio > 0, ratio, jnp.minimum(10 * largest / unit, 1))
    least = jnp.where(length < 1, 1, jnp.where(is_first, 0.1, 0.25).astype(s.dtype))
    shrinks = is_first & (ratio > 1)
    factor = jnp.where(shrinks, ratio, jnp.clip(seen, least, 1))
    ratio /= factor

    # The Lagrangian need not be convex, so Powell 1978 blends y with what the model expected. If
    # the step had to be shortened, a model that stiff stands in, or the next would be longer yet.
    stiffness = jnp.where(shrinks, 1, lax.rsqrt(length))
    damps = ratio < _LEAST_CURVATURE * stiffness
    share = jnp.where(damps, (1 - _LEAST_CURVATURE) / (1 - ratio / stiffness), 1)
    y = share / factor * y + (1 - share) * stiffness * s
    ratio = jnp.where(damps, _LEAST_CURVATURE * stiffness, ratio)

    v = (s * lax.rsqrt(ratio) - y / ratio) / square
    return (axes + v[:, None] * combine(s, axes)[None]) * lax.rsqrt(factor)
