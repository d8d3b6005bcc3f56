"""When a direct search is over.

A search goes in rounds, each from long steps down to the shortest that precision allows. It ends
when a round that tries every axis finds nothing better.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.problem.space import Space
from jaxstoch.core.status import Status, first_of


class Round(NamedTuple):
    """Where a round began, and what it has seen since."""

    x: Array
    value: Array
    sloped: Array
    """Whether the objective changed by a little, or over a short way. A plateau does neither."""
    walled: Array
    """Whether it was not finite a short way off. Such a wall can stop a search anywhere."""


def level(a: Array, b: Array, space: Space) -> Array:
    """Whether values differ by no more than their rounding."""
    return (a == b) | (jnp.abs(a - b) <= 4 * space.eps * jnp.minimum(jnp.abs(a), jnp.abs(b)))


def tolerance(x: Array, space: Space) -> Array:
    """For each coordinate, the shortest step worth taking.

    Near zero it is finer than the space's, so a parameter far below its scale keeps its digits.
    """
    return jnp.minimum(
        space.tolerance(x), 4 * space.eps * jnp.abs(x) + space.eps**1.25 * space.step
    )


def begin(x: Array, value: Array | float = np.inf) -> Round:
    """A round from `x`."""
    no = jnp.zeros((), bool)
    return Round(x, jnp.asarray(value, x.dtype), no, no)


def observe(seen: Round, x: Array, value: Array, told: Evaluations, space: Space) -> Round:
    """Take in the points tried around `x`, which has `value`."""
    distance = jnp.max(jnp.abs(told.points - x[None]) / space.step[None], axis=1)
    change = jnp.abs(told.values - value)
    gentle = (distance < 1 / 32) | (change < space.eps**0.5 * jnp.abs(value))
    sloped = gentle & (change < np.inf) & ~level(told.values, value, space)
    touching = jnp.all(
        jnp.abs(told.points - x[None]) <= (space.eps**-0.25 * tolerance(x, space))[None], axis=1
    )
    walled = touching & (told.values == np.inf)
    return seen._replace(sloped=seen.sloped | jnp.any(sloped), walled=seen.walled | jnp.any(walled))


def gained(seen: Round, x: Array, value: Array, space: Space) -> Array:
    """Whether the round has come further than rounding explains, both in x and in the value."""
    moved = jnp.any(jnp.abs(x - seen.x) > 4 * tolerance(x, space))
    return moved & ~level(value, seen.value, space)


def verdict(seen: Round, over: Array, space: Space) -> Array:
    """The status of a search that is `over` if its last round gained nothing."""
    choices = jnp.sum(space.free, dtype=jnp.int32)
    # With one variable there is no way along a wall, so the point beside it is a minimum.
    minimum = (seen.sloped & ~(seen.walled & (choices > 1))) | (choices == 0)
    return first_of((over & minimum, Status.CONVERGED), (over, Status.STALLED))


def resolved(size: Array, x: Array, space: Space) -> Array:
    """Whether steps of `size`, in units of `space.step`, are the shortest worth taking."""
    return jnp.all((size * space.step <= tolerance(x, space)) | ~space.free)


def on_bound(x: Array, space: Space) -> Array:
    """For each coordinate, whether it is at one of its bounds."""
    return (x <= space.lower) | (x >= space.upper)
