"""The proximal map of all that is not smooth in a problem: penalty, projection and bounds."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core.pytree import Node
from jaxstoch.problem.flat_maps import FlatMap
from jaxstoch.problem.penalties import Penalty

Piece = Callable[[Array], Array]

_MOST_ROUNDS = 300


class ProximalMap(Node):
    """The x within the set and the box that minimizes penalty(x) + Σ (x − v)² / 2·steps."""

    penalty: Penalty | None
    projection: FlatMap | None
    box: tuple[Array, Array] | None

    @property
    def is_separable(self) -> bool:
        """Whether each coordinate goes by itself. If not, all their steps must be equal."""
        penalty = self.penalty
        return self.projection is None and not (penalty and (penalty.g or self._pairs.any()))

    def __call__(self, v: Array, steps: Array) -> Array:
        """NaN if several pieces could not be brought to agree."""
        pieces = self._pieces(steps)
        if len(pieces) > 1:
            return _of_sum(self, v, steps)
        return pieces[0](v) if pieces else v

    def metric(self, unit: Array) -> Array:
        """`unit`, made equal in all coordinates unless separable. `steps` may scale its squares."""
        return unit if self.is_separable else jnp.full_like(unit, jnp.max(unit))

    @property
    def _pairs(self) -> np.ndarray:
        """The coordinates of complex leaves."""
        leaves = self.penalty.layout.leaves if self.penalty else ()
        return np.repeat([leaf.is_complex for leaf in leaves], [leaf.size for leaf in leaves])

    def _pieces(self, steps: Array) -> list[Piece]:
        """The maps that are known in closed form."""
        penalty, pieces = self.penalty, list[Piece]()
        if penalty and (prox := penalty.prox):
            pieces.append(lambda v: prox(v, steps[0]))
        if self.projection:
            pieces.append(self.projection)
        if penalty is None or penalty.weights is None:
            return [*pieces, self._clipped] if self.box else pieces
        thresholds = steps * penalty.weights
        if not self._pairs.any():
            return [*pieces, lambda v: self._clipped(_shrunk(v, thresholds))]
        pieces.append(lambda v: _shrunk_in_pairs(v, thresholds, self._pairs))
        return [*pieces, self._clipped] if self.box else pieces

    def _clipped(self, v: Array) -> Array:
        if self.box is None:
            return v
        lower, upper = self.box
        return jnp.where(v <= lower, lower, jnp.where(v >= upper, upper, v))


def _shrunk(v: Array, thresholds: Array) -> Array:
    """Soft thresholding. With a threshold of zero its slope is 1, also at zero."""
    return jnp.where(jnp.abs(v) < thresholds, 0, v - jnp.sign(v) * thresholds)


def _shrunk_in_pairs(v: Array, thresholds: Array, pairs: np.ndarray) -> Array:
    """Soft thresholding, of the modulus where two neighbours are the parts of a complex number."""
    partners = np.arange(len(v), dtype=np.int32)
    partners[pairs] = partners[pairs].reshape(-1, 2)[:, ::-1].ravel()
    moduli = jnp.hypot(v, jnp.where(pairs, v[partners], 0))
    return jnp.where(moduli < thresholds, 0, v - v / jnp.where(moduli > 0, moduli, 1) * thresholds)


Round = tuple[Array, list[Array]]
"""The point after each piece has had its turn, and what each has taken off."""


def _round(pieces: list[Piece], v: Array, taken: list[Array]) -> tuple[Round, Array]:
    """One round of Dykstra's algorithm, and whether the pieces then agree within rounding.

    From Bauschke and Combettes 2008, "A Dykstra-like algorithm for two monotone operators".
    """
    taken, points = list(taken), []
    for i, piece in enumerate(pieces):
        given = v - sum(other for j, other in enumerate(taken) if j != i)
        points.append(piece(given))
        taken[i] = given - points[-1]
    found = jnp.stack(points)
    rounding = 8 * float(np.finfo(v.dtype).eps) * jnp.max(jnp.abs(jnp.stack([v, *taken])))
    x = jnp.where(jnp.any(found == 0, axis=0), 0, points[-1])
    return (x, taken), ~jnp.any(jnp.abs(found - points[-1][None]) > rounding)


@jax.custom_jvp
def _of_sum(prox: ProximalMap, v: Array, steps: Array) -> Array:
    """The proximal map of the sum of several pieces; NaN if the rounds do not converge."""
    pieces = prox._pieces(steps)

    def again(carry: tuple[Round, Array, Array]) -> tuple[Round, Array, Array]:
        return *_round(pieces, v, carry[0][1]), carry[2] + 1

    first = (v, [jnp.zeros_like(v)] * len(pieces)), jnp.bool_(False), jnp.int32(0)
    (x, _), agree, _ = lax.while_loop(lambda c: ~c[1] & (c[2] < _MOST_ROUNDS), again, first)
    return jnp.where(agree, x, np.nan)


@_of_sum.defjvp
def _of_sum_jvp(primals: Any, tangents: Any) -> Any:
    """Only a loop of fixed length has a reverse derivative."""

    def fixed(prox: ProximalMap, v: Array, steps: Array) -> Array:
        pieces = prox._pieces(steps)
        first = v, [jnp.zeros_like(v)] * len(pieces)
        last, agree = lax.scan(lambda c, _: _round(pieces, v, c[1]), first, length=_MOST_ROUNDS)
        return last[0] * jnp.where(jnp.any(agree), 1, np.nan).astype(v.dtype)

    return jax.jvp(fixed, primals, tangents)
