"""A population in which the noise of each matrix is a product of thin factors.

From Sarkar et al. 2025, "Evolution strategies at the hyperscale" (arXiv:2511.16652). The noise is
ABᵀ/√r for normal A and B of r columns, so each entry has variance 1. Its sum over a population has
full rank, and is one product.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxstoch.core import sampling
from jaxstoch.core.pairing import Moments, Pairing, Weights, moments
from jaxstoch.core.pytree import static
from jaxstoch.core.seeded_population import SeededPopulation
from jaxstoch.core.xla import no_inline
from jaxstoch.problem.leaves import Leaf
from jaxstoch.problem.perturbed import Perturbed
from jaxstoch.problem.space import Space


def population(
    key: Array, mean: Array, spread: Array, space: Space, pairing: Pairing, rank: int | None
) -> SeededPopulation:
    """A `LowRankPopulation` if `rank` makes the noise of some matrix smaller; else a plain one."""
    if rank is None or not any(_is_matrix(leaf, rank, space) for leaf in space.layout.leaves):
        return SeededPopulation(key, mean, spread, space, pairing)
    return LowRankPopulation(
        key, mean, usable_spread(spread, rank, space), space, pairing, rank=rank
    )


def usable_spread(spread: Array, rank: int | None, space: Space) -> Array:
    """`spread`, made an outer product within each matrix, so that scaled noise keeps its rank."""
    if rank is None or space.bounded:
        return spread
    parts = (
        jnp.multiply(*_rows_and_columns(spread, leaf)).ravel()
        if _is_matrix(leaf, rank, space)
        else spread[leaf.part]
        for leaf in space.layout.leaves
    )
    return jnp.concatenate([*parts])


def _is_matrix(leaf: Leaf, rank: int, space: Space) -> bool:
    """Whether its last two axes get factors. Any others number the matrices of a stack."""
    plain = leaf.domain is None and leaf.dtype == space.dtype and len(leaf.shape) >= 2
    return plain and rank * sum(leaf.shape[-2:]) < math.prod(leaf.shape[-2:])


def _rows_and_columns(spread: Array, leaf: Leaf) -> tuple[Array, Array]:
    own = spread[leaf.part].reshape(leaf.shape)
    rows, columns = (jnp.mean(own, axis, keepdims=True) for axis in (-1, -2))
    return rows, columns / jnp.mean(columns, -1, keepdims=True)


class Factored(NamedTuple):
    """Candidates as the leaves of `params`."""

    leaves: list[Array | Perturbed]
    axes: list[Any]
    """For `vmap`, as the candidates share the base of a `Perturbed`."""


class LowRankPopulation(SeededPopulation):
    """A draw holds the factors of each matrix, and the noise of every other leaf."""

    rank: int = static(1)
    forms_points: bool = static(True)
    """If not, `map` hands out `Factored` candidates."""
    factors: Array | None = None
    """All draws, unless they are made in parts."""

    def in_parts(self, chunk_size: int | None, mesh: Mesh | None, batched: bool) -> Self:
        # Bounds bend each entry by itself, and a batched objective has no shared matrix.
        this = self.replace(
            chunk_size=chunk_size, mesh=mesh, forms_points=batched or self.space.bounded
        )
        if mesh or (chunk_size or len(self)) < len(self):
            return this
        return this.replace(factors=self._draws(0, self.pairing.draws))

    def draw(self, first: Array | int, count: int) -> Array:
        parts = (z if b is None else _product(z, b) for _, z, b in self._by_leaf(first, count))
        return jnp.concatenate([*parts], axis=1)

    def candidates(self, first: Array, count: int, signs: Array) -> Any:
        if self.forms_points:
            return super().candidates(first, count, signs)

        def mirrored(z: Array, signs: Array) -> Array:
            signs = signs.reshape(*signs.shape, *[1] * (z.ndim - 1))
            return (z[:, None] * signs).reshape(-1, *z.shape[1:])

        found = Factored([], [])
        for leaf, z, b in self._by_leaf(first, count):
            mean, z = self.mean[leaf.part], mirrored(z, signs)
            if b is None:
                found.leaves.append(leaf.decode(mean[None] + self.spread[leaf.part][None] * z))
                found.axes.append(0)
                continue
            spread, b = self.spread[leaf.part].reshape(1, *leaf.shape, 1), mirrored(b, signs**2)
            a = spread[..., :, :1, :] * z[..., :, None, :]
            b = spread[..., :1, :, :] / spread[..., :1, :1, :] * b[..., None, :, :]
            found.leaves.append(Perturbed(mean.reshape(leaf.shape), a, b))
            found.axes.append(Perturbed(None, 0, 0))  # type: ignore[arg-type]
        return found

    def sums(self, first: Array, count: int, weights: Weights) -> Moments:
        def of_leaf(z: Array, b: Array | None) -> Moments:
            if b is None:
                return moments(z, weights)
            if weights.square is None:
                return Moments(_summed(weights.linear, z, b), None)
            # The squares of ABᵀ have as factors the products of each pair of columns.
            squares = ((v[..., None] * v[..., None, :]).reshape(*v.shape[:-1], -1) for v in (z, b))
            return Moments(_summed(weights.linear, z, b), _summed(weights.square, *squares))

        parts = (of_leaf(z, b) for _, z, b in self._by_leaf(first, count))
        return jax.tree.map(lambda *own: jnp.concatenate(own), *parts)

    def _shapes(self, leaf: Leaf) -> list[tuple[int, ...]]:
        if not _is_matrix(leaf, self.rank, self.space):
            return [(leaf.size,)]
        return [(*leaf.shape[:-2], length, self.rank) for length in leaf.shape[-2:]]

    def _sizes(self) -> list[int]:
        return [*map(math.prod, itertools.chain(*map(self._shapes, self.space.layout.leaves)))]

    def _draws(self, first: Array | int, count: int) -> Array:
        if self.factors is not None:
            return lax.dynamic_slice_in_dim(self.factors, first, count)
        return sampling.normal_rows(self.key, first, count, sum(self._sizes()), self.space.dtype)

    def _by_leaf(self, first: Array | int, count: int) -> Iterator[tuple[Leaf, Array, Any]]:
        """Each leaf, with A/√r and B; or with its noise and `None`."""
        parts = iter(lax.split(self._draws(first, count), self._sizes(), axis=1))
        for leaf in self.space.layout.leaves:
            z, *b = (next(parts).reshape(count, *shape) for shape in self._shapes(leaf))
            yield (leaf, z / self.rank**0.5, b[0]) if b else (leaf, z, None)


@no_inline  # Within a concatenation, it would not vectorize.
def _product(a: Array, b: Array) -> Array:
    return jnp.sum(a[..., :, None, :] * b[..., None, :, :], axis=-1).reshape(len(a), -1)


def _summed(weights: Array, a: Array, b: Array) -> Array:
    weighted = a * weights.reshape(-1, *[1] * (a.ndim - 1))
    return jnp.einsum("p...ir,p...jr->...ij", weighted, b, precision="highest").ravel()
