"""The Levenberg-Marquardt step: the least of ‖Ru + z‖ within a trust region and a box.

Moré 1978, "The Levenberg-Marquardt algorithm: implementation and theory", sections 3 and 5.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core.linalg import apply, norm
from jaxstoch.core.pytree import branch, select
from jaxstoch.descent import triangular

_SLACK = 1.1
"""A step may be this many times as long as the radius (1 + σ)."""
_MOST_SOLVES = 24


class Subproblem(NamedTuple):
    """In units in which the columns of R have length 1 or 0, and z has about that length."""

    triangle: Array  # R
    projection: Array  # z
    weights: Array  # D
    radius: Array  # Δ, the limit of ‖Du‖
    held: Array
    """The coordinates that must not move."""
    box: tuple[Array, Array] | None
    """The limits of u."""


class Solution(NamedTuple):
    step: Array
    damping: Array  # λ
    sides: Array
    """−1 or 1 where the step ends on the lower or the upper side of the box, else 0."""
    triangle: Array
    """R of the damped problem, in the coordinates that are not held."""


class _Search(NamedTuple):
    solution: Solution
    """With the damping and the sides for the next solve."""
    solves: Array
    unfinished: Array

    def goes_on(self) -> Array:
        return self.unfinished & (self.solves < _MOST_SOLVES)


@jax.custom_jvp
def solve(problem: Subproblem) -> Solution:
    """The Gauss-Newton step if that is short enough, else one damped to the radius."""
    return lax.while_loop(_Search.goes_on, lambda s: _refine(problem, s), _begin(problem))[0]


@solve.defjvp
def _solve_jvp(primals: Any, tangents: Any) -> Any:
    """Only a loop of fixed length has a reverse derivative."""

    def fixed(problem: Subproblem) -> Solution:
        def turn(_: Array, search: _Search) -> _Search:
            return select(search.goes_on(), _refine(problem, search), search)

        return lax.fori_loop(0, _MOST_SOLVES, turn, _begin(problem))[0]

    return jax.jvp(fixed, primals, tangents)


def _begin(problem: Subproblem) -> _Search:
    zeros = jnp.zeros_like(problem.projection)
    first = Solution(zeros, zeros[0], zeros.astype(jnp.int32), jnp.zeros_like(problem.triangle))
    return _Search(first, jnp.int32(0), jnp.bool_(True))


def _refine(problem: Subproblem, search: _Search) -> _Search:
    """Solve once. Then raise the damping, or else hold the coordinates that left the box."""
    _, damping, sides, _ = search.solution
    matrix, rhs, weights, radius, held, box = problem
    if box is not None:
        ends = jnp.where(sides < 0, box[0], jnp.where(sides > 0, box[1], 0))
        rhs, held = rhs + apply(matrix, ends), held | (sides != 0)

    # The least damping picks the shortest of the steps that a singular R leaves open.
    least = float(np.finfo(rhs.dtype).eps) ** 2
    diagonal = jnp.where(held, 1, jnp.sqrt(damping * weights**2 + least))
    upper = jnp.concatenate([jnp.where(held[:, None], 0, matrix.T), -rhs[None]])
    lower = jnp.eye(len(upper), len(rhs), dtype=rhs.dtype) * diagonal[None]
    triangle, projection = triangular.factorize(jnp.concatenate([upper, lower], axis=1), False)
    step = triangular.solve(triangle, projection)

    # Newton's method on 1/‖Du‖ (eq. 5.4). That is concave in λ, so from 0 it never overshoots.
    length = norm(weights * step)
    too_long = length > _SLACK * radius

    def damp() -> tuple[Array, Array]:
        slope = norm(triangular.solve(triangle, weights * (weights * step / length), True))
        slope = jnp.where(slope > 0, slope, 1)
        # The step is shortened in case this solve is the last.
        return damping + (length / radius - 1) / slope / slope, step * (radius / length)

    damping, step = branch(too_long, damp, lambda: (damping, step))

    solves, unfinished = search.solves + 1, too_long
    if box is not None:
        crossed = (step > box[1]).astype(jnp.int32) - (step < box[0]).astype(jnp.int32)
        crosses = ~too_long & jnp.any(crossed != 0)
        step = jnp.where(sides != 0, ends, jnp.clip(step, *box))
        sides, unfinished = jnp.where(crosses, sides + crossed, sides), too_long | crosses
        # With fewer coordinates to move, less damping may do.
        damping = jnp.where(crosses & (solves < _MOST_SOLVES // 2), 0, damping)
    return _Search(Solution(step, damping, sides, triangle), solves, unfinished)
