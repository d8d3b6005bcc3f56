"""Line searches along n directions in turn: what `CoordinateDescent` and `Powell` share."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxstoch.core import checks
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.problem.space import Space
from jaxstoch.core.pytree import select
from jaxstoch.direct import line, progress

_ACCURACY = 0.03
"""A line search ends within this share of the way that it has come."""


class Sweep(NamedTuple):
    search: line.Line
    place: Array
    """How many line searches this sweep has finished."""
    strides: Array
    """For each direction, how far its last search went."""
    thorough: Array
    """Whether this sweep follows the axes, from whole first steps down to rounding.

    Only such a sweep can end the run: short strides see nothing but noise.
    """
    seen: progress.Round


def check(line_search: str) -> None:
    """Require the name of a line minimizer."""
    checks.one_of("line_search", line_search, ("brent", "golden"))


def axis(index: Array | int, space: Space) -> Array:
    """The first step along one coordinate."""
    return jnp.where(lax.iota(jnp.int32, space.n) == index, space.step, 0)


def begin(x: Array, space: Space) -> Sweep:
    """A thorough sweep from a point whose value is not yet known."""
    return Sweep(
        search=line.begin(x, None, axis(0, space)),
        place=jnp.zeros((), jnp.int32),
        strides=jnp.ones_like(x),
        thorough=jnp.ones((), bool),
        seen=progress.begin(x),
    )


def propose(sweep: Sweep, line_search: str, space: Space) -> tuple[Array, line.Trial]:
    """The next point of the present line search, as a batch."""
    point, trial = line.propose(sweep.search, space, parabolic=line_search == "brent")
    return point[None], trial


def take_in(
    sweep: Sweep, trial: line.Trial, told: Evaluations, slot: Array, line_search: str, space: Space
) -> tuple[Sweep, Array]:
    """Advance the search along direction number `slot`, and say whether it has finished."""
    seen = progress.observe(sweep.seen, sweep.search.x, sweep.search.value, told, space)
    seen = seen._replace(value=jnp.where(sweep.search.started, seen.value, told.values[0]))
    search = line.update(sweep.search, trial, told.points[0], told.values[0], space)
    done = line.finished(search, space, accuracy=_ACCURACY, parabolic=line_search == "brent")
    stride = jnp.maximum(jnp.abs(search.travelled), jnp.maximum(sweep.strides / 10, space.eps**2))
    strides = jnp.where(done & (lax.iota(jnp.int32, space.n) == slot), stride, sweep.strides)
    return Sweep(search, sweep.place + done.astype(jnp.int32), strides, sweep.thorough, seen), done


def turn(sweep: Sweep, ended: Array, space: Space) -> tuple[Sweep, Array]:
    """If the sweep has `ended`, begin the next: a thorough one, if this gained nothing."""
    x, value = sweep.search.x, sweep.search.value
    idle = ~progress.gained(sweep.seen, x, value, space)
    length = jnp.max(jnp.abs(x - sweep.seen.x) / space.step)
    status = progress.verdict(sweep.seen, ended & idle & sweep.thorough, space)
    following = sweep._replace(
        place=jnp.zeros_like(sweep.place),
        strides=jnp.where(idle, 1, jnp.minimum(sweep.strides, length)),
        thorough=idle,
        seen=progress.begin(x, value),
    )
    return select(ended, following, sweep), status


def along(sweep: Sweep, direction: Array, slot: Array) -> line.Line:
    """A new line search, along direction number `slot`."""
    return line.begin(sweep.search.x, sweep.search.value, direction, sweep.strides[slot])
