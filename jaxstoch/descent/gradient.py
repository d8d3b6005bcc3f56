"""Steepest descent with backtracking."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstoch.core import checks
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.problem.space import Space
from jaxstoch.descent import lines, wolfe


class GradientDescentState(NamedTuple):
    line: lines.Line


class GradientDescent(Optimizer):
    """Steps along −g, and shortens a step s until f(x + s) ≤ f(x) + c₁ gᵀs.

    The rule is from Armijo 1966, "Minimization of functions having Lipschitz continuous first
    partial derivatives". The first trial on each line suits the curvature met on the last
    (Barzilai and Borwein 1988), so there is no learning rate to tune. For a fixed one, use `SGD`.

    Args:
        sigma: The length of the first trial step, in parameter units times `scale`. By default a
            quarter of the box, else `scale`, else 1.
        shrink: The factor by which a rejected step is shortened.
        decrease: c₁, the share of the predicted decrease that a step must gain.
    """

    sigma: float | None = None
    shrink: float = 0.5
    decrease: float = 1e-4

    derivatives = 1
    asks_start = asks_estimate = True

    def check(self) -> None:
        checks.number("shrink", self.shrink, above=0, below=1)
        checks.number("decrease", self.decrease, at_least=0, below=1)

    def batch(self, n: int) -> int:
        return 1

    def start(self, key: Array, x: Array, space: Space) -> GradientDescentState:
        return GradientDescentState(lines.start(x, space))

    def propose(self, key: Array, method: GradientDescentState, space: Space) -> tuple[Array, None]:
        return lines.propose(method.line)

    def update(
        self, method: GradientDescentState, draft: None, told: Evaluations, space: Space
    ) -> tuple[GradientDescentState, Array]:
        line, move = lines.advance(
            method.line, told, space, wolfe.backtrack, self.shrink, self.decrease
        )
        step = jnp.where(move.curved, -lines.inverse_curvature(move) * move.grad, move.steepest)
        return GradientDescentState(lines.aim(line, move, step, space)), move.status

    def estimate(self, method: GradientDescentState, space: Space) -> Array:
        return method.line.x

    def spread(self, method: GradientDescentState, space: Space) -> Array:
        return lines.spread(method.line)
