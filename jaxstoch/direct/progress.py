"""The termination test of the direct search methods.

A search goes in rounds, each from long steps down to the shortest that precision allows. It ends
when a round that tries every axis finds nothing better.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.status import Status, first_of
from jaxstoch.problem.space import Space


class Round(NamedTuple):
    """Where a round began, and what it has seen since."""

    x: Array
    value: Array
    saw_slope: Array
    """Whether the objective changed by a little, or over a short way. A plateau does neither."""
    saw_barrier: Array
    """Whether it was not finite a short way off. Such a barrier can stop a search anywhere."""


def equal_to_rounding(a: Array, b: Array, space: Space) -> Array:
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


def observe(round_info: Round, x: Array, value: Array, told: Evaluations, space: Space) -> Round:
    """Record whether the points tried around `x`, which has `value`, show a slope or a barrier."""
    distance = jnp.max(jnp.abs(told.points - x[None]) / space.step[None], axis=1)
    change = jnp.abs(told.values - value)
    gentle = (distance < 1 / 32) | (change < space.eps**0.5 * jnp.abs(value))
    saw_slope = gentle & (change < np.inf) & ~equal_to_rounding(told.values, value, space)
    touching = jnp.all(
        jnp.abs(told.points - x[None]) <= (space.eps**-0.25 * tolerance(x, space))[None], axis=1
    )
    saw_barrier = touching & (told.values == np.inf)
    return round_info._replace(
        saw_slope=round_info.saw_slope | jnp.any(saw_slope),
        saw_barrier=round_info.saw_barrier | jnp.any(saw_barrier),
    )


def has_improved(round_info: Round, x: Array, value: Array, space: Space) -> Array:
    """Whether the round has come further than rounding explains, both in x and in the value."""
    moved = jnp.any(jnp.abs(x - round_info.x) > 4 * tolerance(x, space))
    return moved & ~equal_to_rounding(value, round_info.value, space)


def termination_status(round_info: Round, over: Array, space: Space) -> Array:
    """The status of a search that is `over` if its last round gained nothing."""
    free_count = jnp.sum(space.free, dtype=jnp.int32)
    # With one variable there is no direction along a barrier, so the point beside it is a minimum.
    minimum = (round_info.saw_slope & ~(round_info.saw_barrier & (free_count > 1))) | (
        free_count == 0
    )
    return first_of((over & minimum, Status.CONVERGED), (over, Status.STALLED))


def resolved(size: Array, x: Array, space: Space) -> Array:
    """Whether steps of `size`, in units of `space.step`, are the shortest worth taking."""
    return jnp.all((size * space.step <= tolerance(x, space)) | ~space.free)


def on_bound(x: Array, space: Space) -> Array:
    """For each coordinate, whether it is at one of its bounds."""
    return (x <= space.lower) | (x >= space.upper)
