"""What a study falls back on when its optimizer gives only points that were tried."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxstoch.core import sampling
from jaxstoch.core.arrays import AnyArray, in_numpy, xlax, xp
from jaxstoch.core.unit_cube import UnitCube, next_combination, variables
from jaxstoch.problem import conditions
from jaxstoch.problem.domains import Choice
from jaxstoch.problem.layout import Layout

_MOST_ENTRIES = 10**7


def any_new_point(
    key: AnyArray, cube: UnitCube, is_taken: Callable[[AnyArray], Any], taken: Any, needed: Any
) -> tuple[AnyArray, AnyArray]:
    """A random point that is not taken, and whether there is none.

    From a random combination of the discrete variables it counts upwards, over the active ones. So
    it meets a new one, if there is any, within one more try than points are `taken`.
    """
    own, dtype, rules = cube.variables, cube.space.dtype, cube.space.layout.conditions
    drawn = cube.values(sampling.uniform(key, (1, own.size), dtype))
    levels, order = np.where(own.is_discrete, own.levels, 1), np.arange(own.size)
    if rules:  # A variable must count more slowly than those whose conditions read it.
        depths = {rule.leaf: depth for depth, rule in enumerate(rules.rules)}
        order = np.argsort([depths.get(i, -1) for i in rules.owners[own.coordinate]], stable=True)

    def values_at(digits: AnyArray) -> AnyArray:
        return xp.where(own.is_discrete[None], (own.least + digits).astype(dtype)[None], drawn)

    def point_at(digits: AnyArray) -> AnyArray:
        return cube.space.clip(cube.flat_values(values_at(digits))[0])

    def attempt(carry: tuple[AnyArray, AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray, AnyArray]:
        counted = xp.where(cube.active(values_at(carry[0]))[0], levels, 1)
        digits = next_combination(carry[0][order], counted[order])[0][np.argsort(order)]
        return digits, is_taken(point_at(digits)), carry[2] + 1

    first = xp.where(own.is_discrete, drawn[0], 0).astype(np.int32) - own.least
    digits, repeat, _ = xlax.while_loop(
        lambda carry: carry[1] & (carry[2] <= taken), attempt, (first, needed, xp.int32(0))
    )
    return point_at(digits), repeat


def size_of(layout: Layout) -> float:
    """How many points a space has; inf for a continuum, or if they are too many to count."""
    own, rules = variables(layout), layout.conditions
    if not own.levels.all():
        return math.inf
    if rules is None:
        return math.prod(own.levels.tolist())
    parents = sorted({i for rule in rules.rules for i in rule.parents})
    shape = [conditions.levels(layout.leaves[i]) for i in parents]
    if not 0 < math.prod(shape) * layout.size <= _MOST_ENTRIES:
        return math.inf
    x = np.tile(rules.defaults, (math.prod(shape), 1))
    for i, level in zip(parents, np.indices(shape).reshape(len(shape), len(x)), strict=True):
        domain: Any = layout.leaves[i].domain
        x[:, layout.leaves[i].part] = (
            level[:, None] == np.arange(domain.size)
            if isinstance(domain, Choice)
            else domain.encode(domain.low + level, (len(x),))
        )
    owners = rules.owners[own.coordinate]
    with in_numpy():
        active = np.asarray(rules.active(x))[:, owners]
    # A row stands for all values of the other active variables, and repeats for inactive parents.
    powers = active - 1.0 * np.isin(owners, parents)
    return float(np.round(np.sum(np.prod(own.levels**powers, axis=1))))
