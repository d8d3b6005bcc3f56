"""Steepest descent with backtracking."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstoch.core import checks
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.pytree import Scalar
from jaxstoch.descent import lines, wolfe
from jaxstoch.descent.line_search_method import LineSearchMethod
from jaxstoch.problem.space import Space


class GradientDescentState(NamedTuple):
    line: lines.DescentState


class GradientDescent(LineSearchMethod[GradientDescentState]):
    """Steps along −g, and shortens a step s until f(x + s) ≤ f(x) + c₁ gᵀs.

    The rule is from Armijo 1966, "Minimization of functions having Lipschitz continuous first
    partial derivatives". The first trial of each line search uses the curvature of the last step
    (Barzilai and Borwein 1988), so there is no learning rate to tune. For a fixed one, use `SGD`.

    Args:
        sigma: The length of the first trial step, in parameter units times `scale`. By default it
            follows the bounds, `scale` or the start.
        shrink: The factor by which a rejected step is shortened.
        decrease: The constant c₁: the fraction of the predicted decrease that a step must achieve.

    Examples:
        >>> f = lambda x: jnp.sum((x - 2) ** 2)
        >>> result = js.minimize(jax.random.key(0), f, jnp.zeros(3), js.GradientDescent())
        >>> np.allclose(result.params, 2, atol=1e-3)
        True
    """

    sigma: Scalar | None = None
    shrink: Scalar = 0.5
    decrease: Scalar = 1e-4

    def check(self) -> None:
        checks.number("shrink", self.shrink, above=0, below=1)
        checks.number("decrease", self.decrease, at_least=0, below=1)

    def start(self, key: Array, x: Array, space: Space) -> GradientDescentState:
        return GradientDescentState(lines.start(x, space))

    def update(
        self, method: GradientDescentState, draft: None, told: Evaluations, space: Space
    ) -> tuple[GradientDescentState, Array]:
        line, move = lines.process_evaluation(
            method.line, told, space, wolfe.backtrack, self.shrink, self.decrease
        )
        step = jnp.where(
            move.has_curvature, -lines.inverse_curvature(move) * move.grad, move.steepest
        )
        return GradientDescentState(lines.set_direction(line, move, step, space)), move.status
