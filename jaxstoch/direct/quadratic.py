"""Quadratic models: fitting one to points, and minimizing one within a ball and a box."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core.linalg import invert, matmul, row_of, sums


class Quadratic(NamedTuple):
    """q(s) = gᵀs + ½ sᵀHs."""

    gradient: Array
    hessian: Array

    def at(self, steps: Array) -> Array:
        """The value at a vector, or at each row of a matrix."""
        curvature = jnp.sum(matmul(steps, self.hessian) * steps, axis=-1)
        return matmul(steps, self.gradient) + curvature / 2


class Interpolation(NamedTuple):
    """The quadratics with q(0) = 0 that take given values at the rows of `steps`.

    Of these, the one whose Hessian is least in the Frobenius norm solves a linear system (Powell
    2004, "Least Frobenius norm updating of quadratic models that satisfy interpolation
    conditions"). Powell updates its inverse; computed anew, it gathers no rounding errors.
    """

    directions: Array
    lengths: Array
    inverse: Array

    @classmethod
    def of(cls, steps: Array) -> "Interpolation":
        """Rows of zeros are ignored."""
        (m, n), eps = steps.shape, float(np.finfo(steps.dtype).eps)
        lengths = jnp.sqrt(jnp.sum(steps * steps, axis=1))
        lengths = jnp.where(lengths > 0, lengths, 1)
        # Each condition is divided by its squared length, or far points would swamp near ones.
        directions = steps / lengths[:, None]
        linear = directions / lengths[:, None]
        # The diagonal keeps the system nonsingular when points coincide or span too little, and
        # lets the model miss far points, where the objective's third derivatives show.
        ridge = jnp.eye(m, dtype=steps.dtype) * (10 * eps + lengths**2 / 1000)[None]
        curvatures = matmul(directions, directions.T) ** 2 / 2 + ridge
        system = jnp.block(
            [[curvatures, linear], [linear.T, -(eps**2) * jnp.eye(n, dtype=steps.dtype)]]
        )
        return cls(directions, lengths, invert(system)[:, :m])

    def through(self, values: Array) -> Quadratic:
        """The quadratic with the least Hessian."""
        m = len(values)
        solution = matmul(self.inverse, values / self.lengths**2)
        hessian = matmul(self.directions.T * solution[None, :m], self.directions)
        return Quadratic(solution[m:], (hessian + hessian.T) / 2)

    def nearest(self, values: Array, hessian: Array) -> Quadratic:
        """The quadratic whose Hessian is nearest to θ · `hessian`, for the best θ in [0, 1].

        With θ = 1, the curvature that one huge value has left behind would never decay.
        """
        size = jnp.max(jnp.abs(hessian))
        hessian = hessian / jnp.where(size > 0, size, 1)
        curvatures = jnp.sum(matmul(self.directions, hessian) * self.directions, axis=1) / 2
        multipliers = matmul(self.inverse[: len(values)], curvatures)
        overlap, square = sums(multipliers * values / self.lengths**2, multipliers * curvatures)
        best = overlap / square
        size = jnp.where(best > 0, jnp.minimum(best, size), 0)
        gradient, change = self.through(values - size * curvatures * self.lengths**2)
        finite = jnp.isfinite(jnp.sum(gradient) + jnp.sum(change))
        return Quadratic(
            jnp.where(finite, gradient, 0), jnp.where(finite, size * hessian + change, 0)
        )

    def redundancy(self) -> Array:
        """For each point, how well the others determine a quadratic without it."""
        return jnp.diag(self.inverse[: len(self.lengths)]) / self.lengths**4

    def geometry_step(
        self, slot: Array, radius: Array, axes: Array, box: "BoxConstraints | None"
    ) -> Array:
        """A step within `radius` that keeps the points well poised if it replaces the point `slot`.

        That is where the point's Lagrange function is largest, along the lines to the other
        points, the rows of `axes`, and the function's gradient and strongest curvature.
        """
        chosen = lax.iota(jnp.int32, len(self.lengths)) == slot
        lagrange = self.through(chosen.astype(radius.dtype))
        uphill = normalize(lagrange.gradient)
        curved_direction = normalize(matmul(lagrange.hessian, row_of(self.directions, slot)))
        curved_direction = normalize(matmul(lagrange.hessian, curved_direction))
        lines = jnp.stack(
            [uphill, curved_direction, uphill + curved_direction, uphill - curved_direction]
        )
        lines = radius * normalize(jnp.concatenate([self.directions, axes, lines]))
        lines = jnp.concatenate([lines, -lines])
        if box is not None:
            lines *= jnp.min(
                box.distance(jnp.zeros_like(curved_direction), lines), axis=1, initial=1
            )[:, None]
        step = lines[jnp.argmax(jnp.abs(lagrange.at(lines)))]
        return jnp.where(jnp.isfinite(step), step, 0)


class BoxConstraints(NamedTuple):
    """The bounds `below <= axes @ s <= above`. `normals` is the inverse of `axes`."""

    axes: Array
    normals: Array
    below: Array
    above: Array

    def distance(self, start: Array, lines: Array) -> Array:
        """How far one can go from `start` along a line, or each row of several, to each bound."""
        rate, offset = matmul(lines, self.axes.T), matmul(self.axes, start)
        up, down = (
            jnp.broadcast_to(side - offset, rate.shape) for side in (self.above, self.below)
        )
        return jnp.where(rate != 0, jnp.maximum(jnp.where(rate > 0, up, down) / rate, 0), np.inf)


def truncated_cg(model: Quadratic, box: BoxConstraints | None) -> Array:
    """Solve the trust-region subproblem in the unit ball, by truncated conjugate gradients.

    As in Powell's BOBYQA, a coordinate that meets a bound stays there, and the iteration starts
    again in the directions that remain.
    """
    n, dtype = len(model.gradient), model.gradient.dtype
    eps = float(np.finfo(dtype).eps)
    size = jnp.maximum(jnp.max(jnp.abs(model.gradient)), eps * jnp.max(jnp.abs(model.hessian)))
    gradient, hessian = (part / jnp.where(size > 0, size, 1) for part in model)
    if box is not None:
        slope = matmul(gradient, box.normals)
        active = ((box.below >= 0) & (slope > 0)) | ((box.above <= 0) & (slope < 0))

    def iterate(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        # `previous_squares` is the last squared residual: inf to start again, and 0 once done.
        s, direction, previous_squares, projector, inactive = carry
        residual = gradient + matmul(hessian, s)
        if box is not None:
            residual = matmul(projector, matmul(projector, residual))  # Twice, against rounding.
        squares = jnp.sum(residual**2)
        direction = squares / previous_squares * direction - residual
        line = normalize(direction)
        along, curvature, square, slope = sums(
            line * s, line * matmul(hessian, line), s * s, line * residual
        )
        to_edge = jnp.sqrt(along**2 + jnp.maximum(1 - square, 0)) - along
        to_lowest = -slope / curvature
        inside = (curvature > 0) & (to_lowest < to_edge)
        length = jnp.where(inside, to_lowest, to_edge)
        going = (squares > eps**2) & (previous_squares > 0) & jnp.isfinite(length)
        previous_squares = jnp.where(going & inside, squares, 0)
        if box is not None:
            # Bounds that the gradient presses on come first: another may then not be met at all.
            distance = jnp.where(inactive, jnp.where(active, -1, box.distance(s, line)), np.inf)
            first = jnp.argmin(distance)
            blocked = going & (distance[first] < length)
            length = jnp.where(blocked, jnp.maximum(distance[first], 0), length)
            normal = jnp.where(blocked, normalize(matmul(projector, box.axes[first])), 0)
            projector -= normal[:, None] * normal[None]
            inactive &= ~(blocked & (lax.iota(first.dtype, n) == first))
            previous_squares = jnp.where(blocked, np.inf, previous_squares)
        return (
            jnp.where(going, s + length * line, s),
            direction,
            previous_squares,
            projector,
            inactive,
        )

    zero = jnp.zeros(n, dtype)
    start = zero, zero, jnp.full((), np.inf, dtype), jnp.eye(n, dtype=dtype), jnp.ones(n, bool)
    return lax.fori_loop(0, 2 + (n if box is None else 2 * n), iterate, start)[0]


def normalize(vectors: Array) -> Array:
    """Scale to length 1, leaving zero as it is."""
    length = jnp.sqrt(jnp.sum(vectors * vectors, axis=-1, keepdims=True))
    return vectors / jnp.where(length > 0, length, 1)
