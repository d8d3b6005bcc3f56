"""Nonlinear conjugate gradients."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import checks
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.pytree import Scalar, select, static
from jaxstoch.descent import lines
from jaxstoch.descent.line_search_method import LineSearchMethod
from jaxstoch.problem.space import Space


class ConjugateGradientState(NamedTuple):
    """The direction of the present line, and the gradient at its origin."""

    line: lines.DescentState
    direction: Array
    grad: Array


class ConjugateGradient(LineSearchMethod[ConjugateGradientState]):
    """Steps along d ← −g + βd, which on a quadratic is conjugate to all earlier directions.

    This is algorithm 5.4 of Nocedal and Wright 2006, "Numerical Optimization", whose equations the
    comments cite. It starts again from −g when the active set changes, or when two gradients in a
    row are far from orthogonal.

    Args:
        sigma: The length of the first trial step, in parameter units times `scale`. By default it
            follows the bounds, `scale` or the start.
        formula: For β: "polak-ribiere" or "fletcher-reeves".
        curvature: The constant c₂ of the strong Wolfe curvature condition. Near zero the
            searches are exact.

    Examples:
        >>> f = lambda x: jnp.sum(jnp.arange(1.0, 6.0) * (x - 2) ** 2)
        >>> result = js.minimize(jax.random.key(0), f, jnp.zeros(5), js.ConjugateGradient())
        >>> np.allclose(result.params, 2, atol=1e-3)
        True
    """

    sigma: Scalar | None = None
    formula: str = static("polak-ribiere")
    curvature: Scalar = 0.1

    def check(self) -> None:
        checks.one_of("formula", self.formula, ("polak-ribiere", "fletcher-reeves"))
        checks.number("curvature", self.curvature, above=0, below=1)

    def start(self, key: Array, x: Array, space: Space) -> ConjugateGradientState:
        return ConjugateGradientState(lines.start(x, space), jnp.zeros_like(x), jnp.zeros_like(x))

    def update(
        self, method: ConjugateGradientState, draft: None, told: Evaluations, space: Space
    ) -> tuple[ConjugateGradientState, Array]:
        line, move = lines.process_evaluation(method.line, told, space, setting=self.curvature)

        size = jnp.max(jnp.abs(method.grad))  # Keeps the squares in range.
        new, old = move.grad / size, method.grad / size
        square, overlap = jnp.sum(new * new), jnp.sum(new * old)
        gain = square - overlap if self.formula == "polak-ribiere" else square  # Eq. 5.44, 5.41a.
        # Powell's restart, eq. 5.52: gradients far from orthogonal show that conjugacy is lost.
        beta = jnp.where(jnp.abs(overlap) < 0.2 * square, gain / jnp.sum(old * old), 0)
        direction = beta * method.direction - move.grad
        restarts = move.restarts | (method.line.value == np.inf)
        conjugate = (jnp.sum(new * direction) < 0) & ~restarts
        if space.bounded:
            conjugate &= jnp.all(move.free | (method.direction == 0))
        direction = jnp.where(conjugate & jnp.isfinite(beta), direction, -move.grad)
        direction = jnp.where(move.jumped & ~restarts, method.direction, direction)

        # The first trial expects the decrease that the last line gave, as in eq. 3.60.
        heading = direction / jnp.max(jnp.abs(direction))
        length = -move.curvature / jnp.sum(move.grad * heading)
        length = jnp.minimum(length, 10 * jnp.max(jnp.abs(move.step)))
        step = jnp.where(move.has_curvature, length, jnp.max(jnp.abs(move.steepest))) * heading

        kept = select(move.new_search, (direction, move.grad), (method.direction, method.grad))
        return ConjugateGradientState(
            lines.set_direction(line, move, step, space), *kept
        ), move.status
