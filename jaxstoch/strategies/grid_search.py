"""Search on a grid."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core import checks
from jaxstoch.core.asynchronous import AsynchronousOptimizer, Pending
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.pytree import select, static
from jaxstoch.core.unit_cube import UnitCube, next_combination, variables
from jaxstoch.problem.space import MAX_COUNT, Space

_FINEST = 2**20 + 1
"""The resolution at which refinement ends."""


class GridNode(NamedTuple):
    """A place in the order of the search."""

    resolution: Array
    digits: Array
    """For each variable, the number of its grid line."""
    past_end: Array


class GridState(NamedTuple):
    next: GridNode
    center: Array
    best: Array
    value: Array


class GridSearch(AsynchronousOptimizer[GridState]):
    """Every combination of the options, and of evenly spaced values that include both ends.

    A parameter with `log=True` is spaced evenly in its logarithm. One without a box is searched
    within four times its `scale` of the start. The key has no effect.

    Args:
        resolution: Values per `Real`, and at most per `Integer`; the search ends with that grid.
            By default it takes 2, then 3, 5, 9 and so on, and never repeats a point, so that any
            budget covers the whole space and a finite space is tried in full.
        population: Candidates per step of `minimize`; 64 by default.

    Examples:
        >>> space = {"x": js.Real(0, 1), "c": js.Choice([1, 2])}
        >>> grid = js.GridSearch(resolution=3)
        >>> result = js.sweep(jax.random.key(0), lambda p: p["c"] - p["x"], space, grid)
        >>> result.trials.params["x"].tolist()
        [0.0, 0.5, 1.0, 0.0, 0.5, 1.0]
    """

    resolution: int | None = static(None)
    population: int | None = static(None)

    asks_estimate = handles_objectives = True

    def check(self) -> None:
        checks.size("resolution", self.resolution, at_least=2)
        checks.size("population", self.population)

    def batch(self, n: int) -> int:
        return self.population or 64

    def default_budget(self, n: int) -> int:
        return max(100_000 if self.resolution is None else MAX_COUNT, self.batch(n) + 1)

    def retries(self, space: Space) -> int:
        return MAX_COUNT

    def start(self, key: Array, x: Array, space: Space) -> GridState:
        digits = jnp.zeros(variables(space.layout).size, jnp.int32)
        first = GridNode(jnp.int32(self.resolution or 2), digits, jnp.bool_(False))
        return GridState(first, x, x, jnp.full((), np.inf, space.dtype))

    def suggest(
        self, key: Array, method: GridState, pending: Pending, space: Space
    ) -> tuple[Array, GridState]:
        cube, node = UnitCube(space, method.center), method.next
        point = cube.flat_values(_values(cube, node.resolution, node.digits))[0]
        following = lax.while_loop(
            lambda node: self._is_repeat(cube, node) & ~node.past_end,
            lambda node: self._after(cube, node),
            self._after(cube, node),
        )
        return point, method._replace(next=following)

    def observe(self, method: GridState, told: Evaluations, space: Space) -> GridState:
        # Ties go to the center, or a warm start after a level objective would begin in a corner.
        new, old = (
            jnp.sum(jnp.abs(x - method.center) / space.step) for x in (told.points, method.best)
        )
        better = (told.values < method.value) | ((told.values == method.value) & (new < old))
        best = jnp.where(better, told.points, method.best)
        return method._replace(best=best, value=jnp.minimum(told.values, method.value))

    def is_exhausted(self, method: GridState) -> Array:
        return method.next.past_end

    def estimate(self, method: GridState, space: Space) -> Array:
        return method.best

    def spread(self, method: GridState, space: Space) -> Array:
        cube = UnitCube(space, method.center)
        spacing = cube.width[0] / (method.next.resolution - 1).astype(space.dtype)
        return spacing[cube.variables.variable]

    def _after(self, cube: UnitCube, node: GridNode) -> GridNode:
        lines = _lines(cube, node.resolution)
        digits, wrapped = next_combination(node.digits, lines)
        last = jnp.all(lines == _lines(cube, jnp.int32(_FINEST))) | (self.resolution is not None)
        finer = jnp.where(wrapped, 2 * node.resolution - 1, node.resolution)
        ended = node._replace(past_end=jnp.bool_(True))
        return select(wrapped & last, ended, GridNode(finer, digits, node.past_end))

    def _is_repeat(self, cube: UnitCube, node: GridNode) -> Array:
        """Whether an earlier node has this point: in a coarser grid, or by rounding in this one."""
        values = _values(cube, node.resolution, node.digits)
        before = _values(cube, node.resolution, node.digits - 1)
        repeat = jnp.any((node.digits > 0) & (before == values)[0])
        if self.resolution is not None:
            return repeat
        coarser = (node.resolution + 1) // 2
        nearest = jnp.round(_fractions(cube, values) * (coarser - 1).astype(values.dtype))
        digits = jnp.clip(nearest[0].astype(jnp.int32), 0, coarser - 1)
        old = (_values(cube, coarser, digits) == values)[0] | _is_complete(cube, coarser)
        return repeat | (jnp.all(old) & (node.resolution > 2))


def _is_complete(cube: UnitCube, resolution: Array) -> Array:
    """Which variables have a grid line for each of their values."""
    own = cube.variables
    return own.is_choice | (own.is_discrete & (own.levels <= resolution)) | (cube.width[0] == 0)


def _lines(cube: UnitCube, resolution: Array) -> Array:
    return jnp.where(
        _is_complete(cube, resolution), np.maximum(cube.variables.levels, 1), resolution
    )


def _ends(cube: UnitCube) -> tuple[Array, Array]:
    """Where each variable's least and greatest values lie in the cube."""
    zeros = jnp.zeros_like(cube.low)
    return cube.snap(zeros), cube.snap(zeros + 1)


def _fractions(cube: UnitCube, values: Array) -> Array:
    first, last = _ends(cube)
    return (cube.from_values(values) - first) / jnp.where(last > first, last - first, 1)


def _values(cube: UnitCube, resolution: Array, digits: Array) -> Array:
    own, dtype, (first, last) = cube.variables, cube.space.dtype, _ends(cube)
    fractions = digits.astype(dtype)[None] / (resolution - 1).astype(dtype)
    # The nudge settles a line that falls midway between two whole numbers.
    nudge = np.where(own.is_discrete, 1e-3 / np.maximum(own.levels, 1), 0).astype(dtype)[None]
    spaced = cube.values(first + fractions * (last - first) + nudge)
    listed = own.is_discrete & _is_complete(cube, resolution)
    return jnp.where(listed[None], (own.least + digits).astype(dtype)[None], spaced)
