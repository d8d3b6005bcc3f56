"""The model that `SQP` minimizes for each step: a quadratic, under linearized constraints.

Its inverse Hessian is H = `axes`ᵀ `axes`. For a step `u @ axes` the Hessian is the identity.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.evaluations import feasibility_tolerance
from jaxstoch.core.linalg import matmul
from jaxstoch.core.problem.space import Space
from jaxstoch.descent import active_set
from jaxstoch.descent.active_set import Rows, apply, combine
from jaxstoch.descent.merit import K, Point, is_inequality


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
    if not parts:
        return Plan(point.x - combine(q, axes), -q, caps, point.grad, jnp.bool_(False))

    found = active_set.solve(q, Rows(*map(jnp.concatenate, zip(*parts, strict=True))))
    goal, multipliers = point.x + combine(found.u, axes), found.multipliers[:count]
    residual = point.grad + combine(multipliers, point.jacobian)
    if space.bounded:
        sides = found.sides[count:]
        goal = jnp.where(sides > 0, space.upper, jnp.where(sides < 0, space.lower, goal))
        residual = jnp.where((sides * residual < 0) | ~space.free, 0, residual)
    return Plan(goal, found.u, multipliers, residual, found.saturated)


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
    """Those for which an unconstrained step moves some coordinate by its entry of `units`."""
    units = jnp.where(space.free, units, 0)
    slope = jnp.max(jnp.abs(grad * units))
    return jnp.diag(units / jnp.sqrt(jnp.where(slope > 0, slope, 1) / K["first"]))


def updated_axes(axes: Array, s: Array, change: Array, is_first: Array, length: Array) -> tuple[Array, Array]:
    """The damped BFGS update after the step `s @ axes`, and whether it is finite.

    `change` is that of the Lagrangian's gradient. The product form, of Brodlie, Gourlay and
    Greenstadt 1973, keeps H positive definite in spite of rounding.
    """
    y, expected = apply(axes, change), jnp.sum(s * s)
    ratio = jnp.sum(s * y) / expected
    stiff = jnp.where(is_first & (ratio > 1), 1, 1 / length ** K['back'])
    # The update is slow to enlarge H, so H grows as a whole first (Al-Baali 1998).
    growth = jnp.where(
        is_first,
        jnp.clip(K["f_mul"] / jnp.abs(ratio), K["f_lo"], K["f_hi"]),
        jnp.clip(1 / jnp.abs(ratio), K["g_lo"], K["g_hi"]),
    )
    growth = jnp.where(ratio > 0, growth, jnp.minimum(growth, K["g_neg"]))
    straight = jnp.sqrt(jnp.sum(y * y) / expected)
    growth = jnp.maximum(growth, jnp.minimum(K["flat"] / straight, jnp.where(is_first, K["f_hi"], K["g_hi2"])))
    growth = jnp.where((length < 1) & (K['back'] > 0) & ~(is_first & (ratio > 1)), jnp.minimum(growth, 1), growth)
    growth = jnp.sqrt(growth)
    axes, s, y, ratio = growth * axes, s / growth, growth * y, ratio * growth**2
    # The Lagrangian need not be convex. Powell 1978 blends y with what the model expected.
    share = jnp.where(ratio / stiff < K["damp"], (1 - K["damp"]) / (1 - ratio / stiff), 1)
    y = share * y + (1 - share) * stiff * s
    curvature = jnp.sum(s * y)
    v = s / jnp.sqrt(curvature) / jnp.sqrt(jnp.sum(s * s)) - y / curvature
    axes = axes + v[:, None] * combine(s, axes)[None]
    return axes, jnp.max(jnp.abs(axes)) < float(np.finfo(axes.dtype).max) ** 0.5
