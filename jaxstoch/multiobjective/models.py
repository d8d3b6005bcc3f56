"""Quadratic models of all objectives, fitted to the latest evaluations, and steps down them."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.linalg import apply, matmul, outer_sum
from jaxstoch.core.ranking import median
from jaxstoch.pareto import dominance
from jaxstoch.problem.space import Space

ROWS, UP_TO = 128, 40
"""The evaluations that are kept, and the most parameters for which they determine a model."""
_CROSS_TERMS_UP_TO = 12


class Recent(NamedTuple):
    """The latest evaluations, the newest first."""

    points: Array
    values: Array

    @classmethod
    def empty(cls, x: Array, space: Space) -> Self:
        values = jnp.full((ROWS, space.objectives), np.inf, space.dtype)
        return cls(jnp.tile(x[None], (ROWS, 1)), values)

    def add(self, points: Array, values: Array) -> Self:
        return jax.tree.map(
            lambda new, old: jnp.concatenate([new, old])[:ROWS], type(self)(points, values), self
        )

    @property
    def usable(self) -> Array:
        return jnp.all(jnp.isfinite(self.values), axis=1)


class Models(NamedTuple):
    """Of each objective as a share of its recent range, in (x − `center`) / `unit`."""

    center: Array
    unit: Array
    gradients: Array
    hessians: Array

    @classmethod
    def fit(cls, recent: Recent, center: Array, space: Space) -> Self:
        """By ridge regression, in which points count less the farther they are from `center`."""
        n, usable = space.n, recent.usable
        u = jnp.where(usable[:, None], (recent.points - center[None]) / space.step[None], 0)
        squares = jnp.sum(u * u, axis=1)
        typical = median(jnp.where(usable, squares, jnp.max(squares))) + space.eps**2
        radius, weights = jnp.sqrt(typical / n), jnp.where(usable, (1 + squares / typical) ** -2, 0)
        u, total = u / radius, jnp.sum(weights**2)

        i, j = np.triu_indices(n if n <= _CROSS_TERMS_UP_TO else 0, 1)
        terms = weights[:, None] * jnp.hstack(
            [jnp.ones_like(u[:, :1]), u, u * u, u[:, i] * u[:, j]]
        )
        shares = jnp.where(usable[:, None], dominance.normalized(recent.values, usable), 0)
        shares -= jnp.sum(weights[:, None] ** 2 * shares, axis=0, keepdims=True) / total
        ridge = total * np.repeat([1e-5, 3e-3], [2 * n + 1, len(i)]).astype(space.dtype)
        fitted = jax.scipy.linalg.solve(
            outer_sum(terms, terms) + jnp.diag(ridge),
            outer_sum(terms, weights[:, None] * shares),
            assume_a="pos",
        ).T
        _, gradients, pure, mixed = jnp.split(fitted, [1, n + 1, 2 * n + 1], axis=1)
        halves = jax.vmap(jnp.diag)(pure).at[:, i, j].set(mixed)
        return cls(center, radius * space.step, gradients, halves + halves.mT)

    def descend(self, x: Array, weights: Array, damping: Array) -> Array:
        """A damped Newton step from `x` on a weighted sum. NaN if the models are of no use."""
        reach = len(x) ** 0.5
        hessian = jnp.sum(weights[:, None, None] * self.hessians, axis=0)
        gradient = matmul(weights, self.gradients) + apply(hessian, (x - self.center) / self.unit)
        shift = damping * jnp.linalg.norm(gradient) / reach + 2 * jnp.maximum(-jnp.diag(hessian), 0)
        step = jnp.linalg.solve(hessian + jnp.diag(shift), gradient)
        return x - self.unit * step * jnp.minimum(1, 2 * reach / jnp.linalg.norm(step))
