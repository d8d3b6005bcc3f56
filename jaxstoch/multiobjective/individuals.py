"""Members that each carry their own (1+1)-CMA-ES (Igel, Hansen and Roth 2007)."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.linalg import apply
from jaxstoch.problem.space import Space

_TARGET, _THRESHOLD = 1 / (5 + 0.5**0.5), 0.44
"""The success rate that a step size aims at, and that above which the path stalls."""


class Strategy(NamedTuple):
    """How one member mutates: by `spread * (factor @ z)`. The rows of `factor` have length 1."""

    spread: Array
    factor: Array | None
    """`None` if the coordinates are taken to be independent."""
    path: Array  # A⁻¹p_c, accumulated from z so that A need not be inverted
    success_rate: Array
    beyond: Array
    """How far past a bound the center of the mutations lies, if the member is on that bound."""

    @classmethod
    def first(cls, spread: Array, full: bool) -> Self:
        factor = jnp.eye(len(spread), dtype=spread.dtype) if full else None
        return cls(spread, factor, 0 * spread, jnp.asarray(_TARGET, spread.dtype), 0 * spread)

    def step(self, z: Array) -> Array:
        return self.spread * (z if self.factor is None else apply(self.factor, z))

    def with_outcome(self, success: Array, x: Array, space: Space) -> Self:
        """The step size follows the smoothed rate of success."""
        smoothing, damping = _TARGET / (2 + _TARGET), 1 + space.n / 2
        rate = self.success_rate + smoothing * (success.astype(space.dtype) - self.success_rate)
        spread = self.spread * jnp.exp((rate - _TARGET) / (damping * (1 - _TARGET)))
        return self._replace(spread=space.limit_spread(x, spread), success_rate=rate)

    def inherited(self, z: Array, wanted: Array, space: Space) -> Self:
        """For the offspring from `z`, which was `wanted` before it was clipped to the bounds."""
        n, path_rate = space.n, 2 / (space.n + 2)
        moves = self.success_rate < _THRESHOLD
        path = (1 - path_rate) * self.path + jnp.where(
            moves, np.sqrt(path_rate * (2 - path_rate)).item() * z, 0
        )
        rate = 2 / (n * n + 6) if self.factor is not None else 1 / (2 * n + 6)
        kept = (1 - rate * jnp.where(moves, 1, 1 - path_rate * (2 - path_rate))).astype(space.dtype)
        if self.factor is None:
            factor, growth = None, jnp.sqrt(kept + rate * path**2)
        else:
            # C ← kept · C + rate · p_c p_cᵀ, in the factor (Igel, Suttorp and Hansen 2006).
            weight = rate / (jnp.sqrt(kept + rate * jnp.sum(path**2)) + jnp.sqrt(kept))
            factor = (
                jnp.sqrt(kept) * self.factor
                + weight * apply(self.factor, path)[:, None] * path[None]
            )
            growth = jnp.linalg.norm(factor, axis=1)
            factor /= growth[:, None]
        beyond = self.past_bounds(wanted, space)
        return self._replace(spread=self.spread * growth, factor=factor, path=path, beyond=beyond)

    def past_bounds(self, wanted: Array, space: Space) -> Array:
        """A center just past the bound keeps most offspring on it, and still lets some return."""
        return jnp.clip(wanted - space.clip(wanted), -2 * self.spread, 2 * self.spread)
