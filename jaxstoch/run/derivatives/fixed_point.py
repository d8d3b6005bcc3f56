"""The derivatives of a solution with a penalty or a projection, as a fixed point.

Such a solution has x = T(x), where T(x) = prox(x − t∇f(x)) for any step t (Bertrand et al. 2022,
"Implicit differentiation for fast hyperparameter selection in non-smooth convex learning"). Let b
be the change of T at a fixed x, H the Hessian of f, and J the Jacobian of the proximal map, which
is symmetric. Then the change of x is b + Jw, where

    (J − J² + tJHJ) w = J(b − tHb).

That matrix is symmetric and not negative, so conjugate gradients need only products with it. Where
the map holds a coordinate at zero, b and the row of J are exactly zero.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core.linalg import norm
from jaxstoch.core.pytree import Node
from jaxstoch.problem.objective import penalty_of, without_penalty
from jaxstoch.problem.penalties import Penalty
from jaxstoch.problem.proximal import ProximalMap
from jaxstoch.run.derivatives import scaling
from jaxstoch.run.derivatives.implicit import slope
from jaxstoch.run.derivatives.modes import apply_symmetric
from jaxstoch.run.derivatives.problem import Expansion, Problem
from jaxstoch.run.derivatives.systems import generic, in_stages
from jaxstoch.run.derivatives.tangents import jvp, on_tangents

Product = Callable[[Array], Array]


class FixedPoint(Node):
    problem: Problem
    unit: Array
    """The root of each coordinate's step. In these units t is 1, and H is about 1."""

    @classmethod
    def at(cls, problem: Problem, x: Array, size: Array) -> tuple["FixedPoint", Array]:
        """The conditions for a constant `problem`, and whether f is smooth over a step from `x`."""
        outline = cls(problem, size)
        here = Expansion.of(outline.smooth, x)
        unit = outline.prox.metric(size)
        if outline.prox.is_separable:
            diagonal = scaling.estimate_diagonal(here.hessian_times, size)
            unit = scaling.units(
                diagonal, here.gradient / 16, jnp.zeros((0, len(x)), x.dtype), size
            )
        v = generic(x)
        # An objective with no curvature takes its step from its slope.
        steep = jnp.max(jnp.abs(here.gradient * unit)) / jnp.max(size / unit) / 16
        curvature = jnp.maximum(norm(unit * here.hessian_times(unit * v)) / norm(v), steep)
        found = cls(problem, unit * lax.rsqrt(jnp.where(curvature > 0, curvature, 1)))

        # A step across a kink of f changes the gradient as the Hessian does not foretell.
        unit, step = found.unit, found.prox(x - found.unit**2 * here.gradient, found.unit**2) - x
        surprise = jax.grad(found.smooth)(x + step) - here.gradient - here.hessian_times(step)
        noise = float(np.finfo(x.dtype).eps) ** 0.5 * norm(size / unit)
        return found, norm(unit * surprise) <= norm(step / unit) / 2 + noise

    @property
    def prox(self) -> ProximalMap:
        problem = self.problem
        box = (problem.lower, problem.upper) if problem.bounded else None
        return ProximalMap(penalty_of(problem.objective), problem.projection, box)

    def smooth(self, x: Array) -> Array:
        return self.problem.replace(objective=without_penalty(self.problem.objective)).value(x)

    def step(self, x: Array) -> Array:
        """T(x)."""
        return self.prox(x - self.unit**2 * jax.grad(self.smooth)(x), self.unit**2)

    def value(self, x: Array) -> Array:
        penalty = penalty_of(self.problem.objective)
        return self.smooth(x) + (_penalty(penalty, x) if penalty else 0)

    def products(self, x: Array) -> tuple[Product, Product, Product]:
        """The products with J, with H and with the system's matrix, in `unit`s."""
        unit, here = self.unit, Expansion.of(self.smooth, x)
        push = jax.linearize(lambda v: self.prox(v, unit**2), x - unit**2 * here.gradient)[1]
        # Where J is zero, so is the matrix. This keeps rounding errors there from growing.
        damping = float(np.finfo(x.dtype).eps) ** 0.7

        def jacobian(v: Array) -> Array:
            return push(unit * v) / unit

        def hessian(v: Array) -> Array:
            return unit * here.hessian_times(unit * v)

        def matrix(v: Array) -> Array:
            along = jacobian(v)
            return jacobian((1 - damping) * (v - along) + hessian(along)) + damping * (v - along)

        return jacobian, hessian, matrix


@jax.custom_jvp
def root(conditions: FixedPoint, x: Array) -> Array:
    """`x`, which is a fixed point. Of several derivatives that would do, it has any one."""
    return x


@functools.partial(root.defjvp, symbolic_zeros=True)
def _root_rule(primals: tuple[FixedPoint, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    conditions, x = primals[0], root(*primals)
    jacobian, hessian, matrix = conditions.products(x)
    push = slope(FixedPoint.step, conditions, x, tangents[0]) / conditions.unit
    right = jacobian(push - apply_symmetric(hessian, push))
    solved = lax.custom_linear_solve(matrix, right, _solve, symmetric=True)
    return x, conditions.unit * (push + jacobian(solved))


@jax.custom_jvp
def where_determined(x: Array, conditions: FixedPoint) -> Array:
    """`x`, with NaN for the derivative of each entry that differs between the minima near it."""
    return x


@where_determined.defjvp
def _determined_rule(primals: tuple[Array, FixedPoint], tangents: Any) -> tuple[Array, Array]:
    def mark(tangent: Array) -> Array:
        x, conditions = lax.stop_gradient(primals)
        jacobian, _, matrix = conditions.products(x)
        # What a solve cannot recover of a vector from its image lies in the null space.
        v = jacobian(generic(x))
        left = jnp.abs(jacobian(v - _solve(matrix, matrix(v))))
        is_open = left > jnp.max(left) * float(np.finfo(x.dtype).eps) ** 0.25
        return jnp.where(is_open & (jnp.max(left) > 0.02), np.nan, tangent)

    # A cotangent that asks for such an entry makes the system unsolvable, and so needs no mark.
    return where_determined(*primals), on_tangents(mark, lambda t: t, tangents[0])


@jax.custom_jvp
def envelope(conditions: FixedPoint, x: Array) -> Array:
    """The value at a fixed point. It is stationary along Jw, so its slope needs no solve."""
    return conditions.value(x)


@functools.partial(envelope.defjvp, symbolic_zeros=True)
def _envelope_rule(primals: tuple[FixedPoint, Array], tangents: Any) -> tuple[Array, Array]:
    conditions, x = primals
    moved = slope(lambda own, x: own.value(own.step(x)), conditions, x, tangents[0])
    return envelope(conditions, x), moved


@jax.custom_jvp
def _penalty(penalty: Penalty, x: Array) -> Array:
    """A slope that is not finite, as a norm's at zero, counts as none: that point does not move."""
    return penalty(x)


@functools.partial(_penalty.defjvp, symbolic_zeros=True)
def _penalty_rule(primals: tuple[Penalty, Array], tangents: Any) -> tuple[Array, Array]:
    penalty, x = primals
    moved = jvp(lambda own: own(x), penalty, tangents[0])[1]
    if not isinstance(tangents[1], jax.custom_derivatives.SymbolicZero):
        slopes = jax.grad(penalty)(x)
        moved += jnp.sum(jnp.where(jnp.isfinite(slopes), slopes, 0) * tangents[1])
    return _penalty(penalty, x), moved


def _solve(product: Product, b: Array) -> Array:
    """NaN if there is no solution, or if none was found."""
    eps, largest = float(np.finfo(b.dtype).eps), jnp.max(jnp.abs(b))
    b /= jnp.where(largest > 0, largest, 1)
    v, error = in_stages(product, b, eps ** np.array([0.37, 0.75]))
    allowed = jnp.minimum(eps**0.35 * norm(b) + 32 * eps * norm(v), norm(b) / 10)
    return jnp.where(error <= allowed, v * largest, np.nan)
