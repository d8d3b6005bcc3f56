"""A population that is never whole in memory.

Its noise is drawn a chunk at a time to be evaluated, and drawn again from the same key for the
update. On a mesh each device does so for its own share, and only the values and the sums travel.
From Salimans et al. 2017, "Evolution strategies as a scalable alternative to reinforcement
learning" (arXiv:1703.03864), section 2.1.
"""

from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxstoch.core import sampling
from jaxstoch.core.pairing import Moments, Pairing, Weights, moments
from jaxstoch.core.pytree import Node, PyTree, static
from jaxstoch.core.xla import no_inline
from jaxstoch.problem.space import Space

T = TypeVar("T")


class SeededPopulation(Node):
    """The candidates `fold(mean + spread * z)`. It stands for `told.points`, and for the draft."""

    key: Array
    mean: Array
    spread: Array
    space: Space
    pairing: Pairing = static()
    leading: Array | None = None
    """Rows that take the place of the first draws."""
    chunk_size: int | None = static(None)
    mesh: Mesh | None = static(None)

    def __len__(self) -> int:
        return self.pairing.population

    def __getitem__(self, index: Array) -> Array:
        """One candidate, made again."""
        places, signs = self.pairing.tables()
        entry = jnp.asarray(np.argsort(places.ravel()).astype(np.int32))[index]
        sign = jnp.asarray(signs.ravel(), self.space.dtype)[entry]
        return self._points(self.draw(entry // self.pairing.copies, 1), sign[None, None])[0]

    def draw(self, first: Array | int, count: int) -> Array:
        """That many draws of the noise, from number `first` on."""
        z = sampling.normal_rows(self.key, first, count, self.space.n, self.space.dtype)
        numbers = first + lax.iota(jnp.int32, count)[:, None]
        for number, row in enumerate(() if self.leading is None else jnp.unstack(self.leading)):
            z = jnp.where(numbers == number, row[None], z)
        return z

    def in_parts(self, chunk_size: int | None, mesh: Mesh | None, batched: bool) -> Self | None:
        """This population, set up for `map`; `None` if it may as well be drawn whole."""
        if mesh is None and (chunk_size or len(self)) >= len(self):
            return None
        return self.replace(chunk_size=chunk_size, mesh=mesh)

    def candidates(self, first: Array, count: int, signs: Array) -> Any:
        """The candidates of `count` draws from number `first` on, one for each entry of `signs`."""
        return self._points(self.draw(first, count), signs)

    def sums(self, first: Array, count: int, weights: Weights) -> Moments:
        """`moments` over `count` draws from number `first` on."""
        return moments(self.draw(first, count), weights)

    def whole(self) -> tuple[Array, Array]:
        """All the candidates at once, within the bounds, and their draws."""
        z = self.draw(0, self.pairing.draws)
        return _all_points(self.replace(space=self.space.replace(held=())), z), z

    def map(self, fn: Callable[[T, Array, Any], Array], shared: T, rows: PyTree) -> Array:
        """The values `fn(shared, points, rows)`, where `rows` has one for each candidate."""
        (places, signs), copies = self.pairing.tables(), self.pairing.copies
        dtype = self.space.dtype
        rows = jax.tree.map(lambda a: a[np.minimum(places, len(self) - 1)], rows)

        def own_values(this: SeededPopulation, start: Array, shared: T, rows: PyTree) -> Array:
            def visit(first: Array, count: int, values: Array) -> Array:
                own, chosen = _sliced((signs.astype(values.dtype), rows), first, count)
                chosen = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), chosen)
                found = fn(shared, this.candidates(first, count, own), chosen)
                return lax.dynamic_update_slice_in_dim(values, found, (first - start) * copies, 0)

            values = this._over_chunks(start, visit, jnp.zeros(self._share * copies, dtype))
            return lax.all_gather(values, self.mesh.axis_names, tiled=True) if self.mesh else values

        values = self._on_each_device(own_values, shared, rows)
        computed = places[self._starts[:, None] + np.arange(self._share)].ravel()
        return values[np.unique(computed, return_index=True)[1][: len(self)].astype(np.int32)]

    def moments(self, weights: Weights) -> Moments:
        """Weighted sums over the noise, given the weights of the draws."""

        def own_sums(this: SeededPopulation, start: Array, weights: Weights) -> Moments:
            def visit(first: Array, count: int, sums: Moments) -> Moments:
                found = this.sums(first, count, _sliced(weights, first, count))
                return jax.tree.map(jnp.add, sums, found)

            if self.mesh:  # Shares may overlap, and a draw must count once.
                counted = lax.iota(jnp.int32, self.pairing.draws) >= self._device * self._share
                weights = jax.tree.map(lambda own: jnp.where(counted, own, 0), weights)
            zero = jnp.zeros_like(this.mean)
            sums = Moments(zero, None if weights.square is None else zero)
            sums = this._over_chunks(start, visit, sums)
            return lax.psum(sums, self.mesh.axis_names) if self.mesh else sums

        return self._on_each_device(own_sums, weights)

    def _points(self, z: Array, signs: Array) -> Array:
        return _points(self.mean, self.spread, self.space.replace(held=()), z, signs)

    @property
    def _share(self) -> int:
        """The draws of one device."""
        return -(-self.pairing.draws // (self.mesh.size if self.mesh else 1))

    @property
    def _starts(self) -> np.ndarray:
        """The first draw of each device. The last shares reach back, to be as long as the rest."""
        devices = np.arange(self.mesh.size if self.mesh else 1, dtype=np.int32)
        return np.minimum(devices * self._share, self.pairing.draws - self._share)

    @property
    def _device(self) -> Array:
        return lax.axis_index(self.mesh.axis_names) if self.mesh else jnp.int32(0)

    def _on_each_device(self, fn: Callable[..., T], *shared: PyTree) -> T:
        def local(this: SeededPopulation, *shared: PyTree) -> T:
            return fn(this, jnp.asarray(self._starts)[self._device], *shared)

        if self.mesh is None:
            return fn(self, jnp.int32(0), *shared)
        whole = PartitionSpec()
        spread = jax.shard_map(
            local, mesh=self.mesh, in_specs=whole, out_specs=whole, check_vma=False
        )
        return spread(self, *shared)

    def _over_chunks(self, start: Array, visit: Callable[[Array, int, T], T], carry: T) -> T:
        """`carry = visit(first, count, carry)`, over the share of draws that begins at `start`."""
        size = max((self.chunk_size or len(self) + 1) // self.pairing.copies, 1)
        chunks, rest = divmod(self._share, size)
        if chunks:
            firsts = start + size * lax.iota(jnp.int32, chunks)
            carry = lax.scan(lambda c, first: (visit(first, size, c), None), carry, firsts)[0]
        return visit(start + chunks * size, rest, carry) if rest else carry


# Not inlined, so that the point that is made again is, bit for bit, the point that was evaluated.
@no_inline
def _points(mean: Array, spread: Array, space: Space, z: Array, signs: Array) -> Array:
    return _in_space(mean, spread, space, (z[:, None] * signs[:, :, None]).reshape(-1, space.n))


@no_inline
def _all_points(population: SeededPopulation, z: Array) -> Array:
    noise = population.pairing.expand(z)
    return _in_space(population.mean, population.spread, population.space, noise)


def _in_space(mean: Array, spread: Array, space: Space, noise: Array) -> Array:
    return space.clip(space.fold(mean[None] + spread[None] * noise))


def _sliced(tree: PyTree, first: Array, count: int) -> PyTree:
    return jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, first, count), tree)
