"""BFGS in memory that is linear in the dimension."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxstoch.core import checks
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.linalg import matmul
from jaxstoch.core.pytree import Scalar, select, static
from jaxstoch.core.warm_starts import Move
from jaxstoch.descent import lines
from jaxstoch.descent.line_search_method import LineSearchMethod
from jaxstoch.problem.space import Space


class LBFGSState(NamedTuple):
    """The last pairs, newest first. Rows of zeros stand for pairs not yet seen."""

    line: lines.DescentState
    steps: Array  # s
    changes: Array  # y
    initial: Array
    """H₀ as a multiple of the identity; zero while there is no pair."""


class LBFGS(LineSearchMethod[LBFGSState]):
    """Limited-memory BFGS: the inverse Hessian is rebuilt from the last few steps.

    This is algorithms 7.4 and 7.5 of Nocedal and Wright 2006, "Numerical Optimization". With
    bounds, the pairs are restricted to the coordinates outside the active set.

    Args:
        sigma: The length of the first trial step, in parameter units times `scale`. By default it
            follows the bounds, `scale` or the start.
        memory: The number of correction pairs (s, y) to store.

    Examples:
        >>> f = lambda x: jnp.sum((x - 2) ** 2)
        >>> result = js.minimize(jax.random.key(0), f, jnp.zeros(1000), js.LBFGS(), upper=1.5)
        >>> np.allclose(result.params, 1.5)
        True
    """

    sigma: Scalar | None = None
    memory: int = static(10)

    def check(self) -> None:
        checks.size("memory", self.memory)

    def start(self, key: Array, x: Array, space: Space) -> LBFGSState:
        empty = jnp.zeros((self.memory, space.n), space.dtype)
        return LBFGSState(lines.start(x, space), empty, empty, jnp.zeros((), space.dtype))

    def update(
        self, method: LBFGSState, draft: None, told: Evaluations, space: Space
    ) -> tuple[LBFGSState, Array]:
        line, move = lines.process_evaluation(method.line, told, space)
        remembered = (method.steps, method.changes, method.initial)
        extended = (
            jnp.concatenate([move.step[None], method.steps[:-1]]),
            jnp.concatenate([move.change[None], method.changes[:-1]]),
            lines.inverse_curvature(move),  # Eq. 7.20.
        )
        steps, changes, initial = (
            jnp.where(move.restarts, 0, part)
            for part in select(move.has_curvature, extended, remembered)
        )

        s, y = steps, changes
        if space.bounded:
            s, y = jnp.where(move.free[None], s, 0), jnp.where(move.free[None], y, 0)
        step = jnp.where(initial > 0, -_two_loops(s, y, initial, move.grad), move.steepest)
        return LBFGSState(
            lines.set_direction(line, move, step, space), steps, changes, initial
        ), move.status

    def reopen(self, key: Array, method: LBFGSState, move: Move, space: Space) -> LBFGSState:
        return method._replace(line=lines.reopen(method.line, move, method.initial > 0, space))


def _two_loops(steps: Array, changes: Array, initial: Array, grad: Array) -> Array:
    """The two-loop recursion for H times `grad`. It skips pairs without positive curvature."""
    curvatures = jnp.sum(steps * changes, axis=1)
    scaled = jnp.where(curvatures[:, None] > 0, steps / curvatures[:, None], 0)  # ρs

    def first(rest: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        alpha = matmul(pair[0], rest)
        return rest - alpha * pair[1], alpha

    def second(product: Array, given: tuple[Array, ...]) -> tuple[Array, None]:
        alpha, s, y, rho_s = given
        return product + alpha * s - matmul(y, product) * rho_s, None

    rest, alphas = lax.scan(first, grad, (scaled, changes))
    return lax.scan(second, initial * rest, (alphas, steps, changes, scaled), reverse=True)[0]
