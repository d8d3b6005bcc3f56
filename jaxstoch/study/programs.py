"""The compiled programs that evaluate the trials of a traced objective or a `Training`.

They take keys as their words, which the host can index without compiling.
"""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxstoch.core import sampling
from jaxstoch.core.pytree import PyTree
from jaxstoch.problem.domains import Choice
from jaxstoch.problem.evaluate import values_and_aux
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.objective import Choices, Objective
from jaxstoch.run import devices
from jaxstoch.run.placement import Resident
from jaxstoch.study.training import TracedTraining, Trained

T = TypeVar("T")


def static_leaves(layout: Layout) -> list[int]:
    """The numbers of the leaves that are static choices."""
    domains = (leaf.domain for leaf in layout.leaves)
    return [i for i, domain in enumerate(domains) if isinstance(domain, Choice) and domain.static]


class Programs(Generic[T]):
    """Traces the user's function once for each combination of the static choices."""

    def __init__(
        self, trace: Callable[[Choices], T], layout: Layout, specialize: bool = True
    ) -> None:
        self.trace, self.layout = trace, layout
        self.resident = Resident(None) if specialize else None
        self.leaves = static_leaves(layout) if specialize else []
        self.traced: dict[Choices, T] = {} if self.leaves else {(): self._ready(())}

    def at(self, x: Any) -> T:
        """The one for the first of these flat points."""
        choices = tuple((i, int(np.argmax(x[0, self.layout.leaves[i].part]))) for i in self.leaves)
        if choices not in self.traced:
            self.traced[choices] = self._ready(choices)
        return self.traced[choices]

    def _ready(self, choices: Choices) -> T:
        traced = self.trace(choices)
        return self.resident.of(traced) if self.resident else traced

    def groups(self, count: int, parallel: int) -> list[slice]:
        """Which trials share a batch. With static choices none do: each size would compile anew."""
        size = 1 if self.leaves else parallel
        return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def _across(mesh: Mesh | None, fn: Callable[..., T], shared: PyTree, *rows: PyTree) -> T:
    """`fn(shared, *rows)`, with a share of the rows on each device. The last fills any gap."""
    count = len(jax.tree.leaves(rows)[0])
    if mesh is None or count == 1:
        return fn(shared, *rows)
    padded = np.minimum(np.arange(count + -count % mesh.size), count - 1)
    rows = devices.gathered(mesh, jax.tree.map(lambda a: a[padded], rows))
    found = devices.on_each(mesh, lambda shared, own: fn(shared, *own))(shared, rows)
    return devices.gathered(mesh, jax.tree.map(lambda a: a[:count], found))


def _evaluate(mesh: Mesh | None, f: Objective, x: Array, keys: Array) -> tuple[Array, PyTree]:
    return _across(mesh, values_and_aux, f, x, sampling.from_words(keys) if f.stochastic else None)


def _begin(mesh: Mesh | None, f: TracedTraining, x: Array, keys: Array) -> PyTree:
    return _across(mesh, TracedTraining.begin, f, sampling.from_words(keys), x)


def _train(
    mesh: Mesh | None, f: TracedTraining, x: Array, carries: PyTree, rounds: Array
) -> Trained:
    return _across(mesh, lambda own, *rows: own[0].run(*rows, own[1]), (f, rounds), carries, x)


evaluate, begin, train = (jax.jit(fn, static_argnums=0) for fn in (_evaluate, _begin, _train))


@jax.jit
def one_trial(f: Objective | TracedTraining, x: Array) -> PyTree:
    """All that a trial computes, as one program that can be inspected."""
    x, keys = x[None], jnp.zeros((1, 2), np.uint32)
    if isinstance(f, TracedTraining):
        return f.run(_begin(None, f, x, keys), x, np.array([0, 1], np.int32))  # type: ignore[arg-type]
    return _evaluate(None, f, x, keys)
