"""Optimizers whose memory need not grow with their population."""

from typing import Any

import jax
from jax import Array

from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pairing import Moments, Pairing, Weights, moments
from jaxstoch.core.seeded_population import SeededPopulation
from jaxstoch.core.state import Method
from jaxstoch.problem.space import Space


class SeededOptimizer(Optimizer[Method]):
    """Samples independent coordinates, and needs only weighted sums of the noise to update.

    A subclass supplies `seeded` in place of `propose`, and reads its draft through `moments`. Given
    a `chunk_size` or a mesh, the core then draws the noise in parts, and keeps none of it.
    """

    def pairing(self, n: int) -> Pairing:
        """Which candidates share a draw."""
        return Pairing(self.batch(n))

    def seeded(self, key: Array, method: Method, space: Space) -> SeededPopulation:
        raise NotImplementedError

    def propose(self, key: Array, method: Method, space: Space) -> tuple[Array, Array]:
        return self.seeded(key, method, space).whole()

    def moments(self, draft: Any, weights: Weights, space: Space) -> Moments:
        """Sums over the candidates' noise z, given a weight for each.

        The draft may be the population, its draws, or after injection a row for each candidate.
        """
        pairing = self.pairing(space.n)
        if isinstance(draft, SeededPopulation):
            return draft.moments(pairing.merge(weights))
        if len(draft) < pairing.population:
            # A draft of format 1 lacks the last draw, if that is unused.
            weights = jax.tree.map(lambda own: own[: len(draft)], pairing.merge(weights))
        return moments(draft, weights)
