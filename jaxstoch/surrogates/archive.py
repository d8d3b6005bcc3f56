"""The evaluated points that a model is fitted to, in a fixed amount of memory."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.evaluations import Evaluations, index_of_best, infeasibility


class Archive(NamedTuple):
    points: Array
    values: Array
    """inf for a failed point, and in a row that is not in use."""
    constraints: Array
    """A column for each inequality."""
    arrivals: Array
    """For each row, the `added` once it was added; 0 if it is not in use."""
    added: Array
    """How many points were ever added."""

    @property
    def used(self) -> Array:
        return self.arrivals > 0

    @property
    def violations(self) -> Array | None:
        return jnp.max(self.constraints, axis=1, initial=0) if self.constraints.shape[1] else None

    @property
    def feasible(self) -> Array:
        if self.violations is None:
            return self.values < np.inf
        return infeasibility(self.values, self.violations) == 0

    @property
    def best(self) -> Array:
        return self.points[index_of_best(self.values, self.violations)]

    @property
    def improved(self) -> Array:
        """The `added` when the best point was added."""
        return self.arrivals[index_of_best(self.values, self.violations)]


def empty(size: int, x: Array, inequalities: int) -> Archive:
    """An archive whose `best` is `x`."""
    return Archive(
        points=jnp.tile(x[None], (size, 1)),
        values=jnp.full(size, np.inf, x.dtype),
        constraints=jnp.zeros((size, inequalities), x.dtype),
        arrivals=jnp.zeros(size, jnp.int32),
        added=jnp.int32(0),
    )


def standing(archive: Archive) -> Array:
    """For each row, how many are better: more nearly feasible, or else lower, or else earlier."""
    values, arrivals = archive.values, archive.arrivals
    ahead = (values[None] < values[:, None]) | (
        (values[None] == values[:, None]) & (arrivals[None] < arrivals[:, None])
    )
    if archive.violations is not None:
        missed = infeasibility(values, archive.violations)
        ahead = (missed[None] < missed[:, None]) | ((missed[None] == missed[:, None]) & ahead)
    return jnp.sum(ahead, axis=1, dtype=jnp.int32)


def add(archive: Archive, told: Evaluations) -> Archive:
    """Add one evaluation; if there is no room, in place of the worst.

    The latest quarter are spared, or the search would return at once to a point that was bad.
    """
    size = len(archive.values)
    older = archive.arrivals <= archive.added - size // 4
    worst = jnp.argmax(jnp.where(older, standing(archive), -1)).astype(jnp.int32)
    row = jnp.where(archive.added < size, archive.added, worst)
    constraints = told.constraints[0] if told.constraints else archive.constraints[0]
    return Archive(
        points=archive.points.at[row].set(told.points),
        values=archive.values.at[row].set(told.values),
        constraints=archive.constraints.at[row].set(
            jnp.where(jnp.isnan(constraints), np.inf, constraints)
        ),
        arrivals=archive.arrivals.at[row].set(archive.added + 1),
        added=archive.added + 1,
    )
