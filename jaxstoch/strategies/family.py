"""A family of distributions that the user defines."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstoch.core import stopping
from jaxstoch.core.pytree import PyTree
from jaxstoch.core.status import Status, first_of, has
from jaxstoch.problem.space import Space


class _Functions(NamedTuple):
    start: Callable[[Array, Array], PyTree]
    sample: Callable[[Array, PyTree, int], Array]
    fit: Callable[[Array], PyTree] | None = None
    log_density: Callable[[PyTree, Array], Array] | None = None


class Family(_Functions):
    """A family of distributions of your own, for `CEM` or `NES`.

    Points are flat vectors: the entries of `params` in the order of `jax.tree.leaves`. Samples
    are clipped to the bounds. Each new function compiles anew. It unpacks into three functions, or
    into four if it has a `log_density`.

    Attributes:
        start: `start(x, step)` returns the first parameters, a pytree of float arrays, from the
            start and the first step size of each coordinate.
        sample: `sample(key, parameters, count)` returns a `(count, n)` array.
        fit: For `CEM`. `fit(elites)` returns the parameters that fit the rows of `elites`, best
            first.
        log_density: For `NES`. `log_density(parameters, x)` returns the logarithm of the density,
            or of the probability, of one sample. Terms without `parameters` may be left out.

    Examples:
        >>> bernoulli = js.Family(
        ...     start=lambda x, step: jnp.full_like(x, 0.5),
        ...     sample=lambda key, p, count: jax.random.bernoulli(key, p, (count, len(p))),
        ...     fit=lambda elites: elites.mean(axis=0),
        ... )
        >>> opt = js.CEM(family=bernoulli)
        >>> js.minimize(jax.random.key(0), lambda x: -x.sum(), jnp.zeros(4), opt).params.tolist()
        [1.0, 1.0, 1.0, 1.0]
    """

    __slots__ = ()

    def __len__(self) -> int:
        return 3 if self.log_density is None else 4

    def __iter__(self) -> Iterator[Any]:
        return iter(self[: len(self)])

    def _replace(self, **changes: Any) -> "Family":
        return Family(**self._asdict() | changes)


def require(family: Family, function: str, owner: str) -> None:
    if not callable(getattr(family, function)):
        raise ValueError(
            f"family needs a function {function} for {owner}, got {getattr(family, function)!r}. "
            f"Give Family(start, sample, {function}=...)."
        )


def cast(parameters: PyTree, space: Space) -> PyTree:
    return jax.tree.map(lambda a: jnp.asarray(a, space.dtype), parameters)


def sample(family: Family, key: Array, parameters: PyTree, count: int, space: Space) -> Array:
    points = jnp.asarray(family.sample(key, parameters, count), space.dtype)
    if points.shape != (shape := (count, space.n)):
        raise ValueError(f"family.sample must return shape {shape}, got {points.shape}.")
    return points


def spread_of(points: Array, space: Space) -> Array:
    """The standard deviation of each coordinate, without overflow."""
    return jnp.std((points - points[:1]) / space.step[None], axis=0) * space.step


def watch(
    monitor: stopping.Monitor, values: Array, best: Array, space: Space
) -> tuple[stopping.Monitor, Array]:
    """Only the values end a run. It has not converged: the family may exclude the points nearby."""
    monitor, verdict = stopping.watch(monitor, values, best, space.step, space)
    return monitor, first_of((~has(verdict, Status.RUNNING), Status.STALLED))
