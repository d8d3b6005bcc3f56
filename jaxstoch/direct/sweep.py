"""Line searches along n directions in turn: what `CoordinateDescent` and `Powell` share."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core import checks
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.pytree import select
from jaxstoch.core.warm_starts import Move
from jaxstoch.direct import line, progress
from jaxstoch.problem.space import Space

_ACCURACY = 0.03
"""A line search ends within this fraction of the distance that it has moved."""


class Sweep(NamedTuple):
    search: line.BracketSearch
    position: Array
    """How many line searches this sweep has finished."""
    step_lengths: Array
    """For each direction, how far its last search went."""
    verifying: Array
    """Whether this sweep follows the axes, from whole first steps down to rounding.

    Only such a sweep can end the run: short steps may measure nothing but noise.
    """
    round_info: progress.Round


def check(line_search: str) -> None:
    """Require the name of a line minimizer."""
    checks.one_of("line_search", line_search, ("brent", "golden"))


def axis(index: Array | int, space: Space) -> Array:
    """The first step along one coordinate."""
    return jnp.where(lax.iota(jnp.int32, space.n) == index, space.step, 0)


def begin(x: Array, space: Space) -> Sweep:
    """A verifying sweep from a point whose value is not yet known."""
    return Sweep(
        search=line.begin(x, None, axis(0, space)),
        position=jnp.zeros((), jnp.int32),
        step_lengths=jnp.ones_like(x),
        verifying=jnp.ones((), bool),
        round_info=progress.begin(x),
    )


def reopen(sweep: Sweep, move: Move, space: Space) -> Sweep:
    """The rest of the sweep, from the moved point, whose value is not yet known.

    A line that has begun is left, or a few steps between warm starts would search no other.
    """
    fresh, begun = begin(move(sweep.search.x), space), sweep.search.last_move < np.inf
    position = (sweep.position + begun.astype(jnp.int32)) % space.n
    search = fresh.search._replace(direction=axis(position, space))
    return fresh._replace(search=search, position=position, verifying=position == 0)


def propose(sweep: Sweep, line_search: str, space: Space) -> tuple[Array, line.Trial]:
    """The next point of the present line search, as a batch."""
    point, trial = line.propose(sweep.search, space, parabolic=line_search == "brent")
    return point[None], trial


def update(
    sweep: Sweep, trial: line.Trial, told: Evaluations, slot: Array, line_search: str, space: Space
) -> tuple[Sweep, Array]:
    """Advance the search along direction number `slot`, and say whether it has finished."""
    round_info = progress.observe(sweep.round_info, sweep.search.x, sweep.search.value, told, space)
    round_info = round_info._replace(
        value=jnp.where(sweep.search.started, round_info.value, told.values[0])
    )
    search = line.update(sweep.search, trial, told.points[0], told.values[0], space)
    done = line.finished(search, space, accuracy=_ACCURACY, parabolic=line_search == "brent")
    step_length = jnp.maximum(
        jnp.abs(search.travelled), jnp.maximum(sweep.step_lengths / 10, space.eps**2)
    )
    step_lengths = jnp.where(
        done & (lax.iota(jnp.int32, space.n) == slot), step_length, sweep.step_lengths
    )
    return Sweep(
        search, sweep.position + done.astype(jnp.int32), step_lengths, sweep.verifying, round_info
    ), done


def finish_sweep(sweep: Sweep, ended: Array, space: Space) -> tuple[Sweep, Array]:
    """If the sweep has `ended`, begin the next: a verifying one, if this did not improve."""
    x, value = sweep.search.x, sweep.search.value
    no_progress = ~progress.has_improved(sweep.round_info, x, value, space)
    length = jnp.max(jnp.abs(x - sweep.round_info.x) / space.step)
    status = progress.termination_status(
        sweep.round_info, ended & no_progress & sweep.verifying, space
    )
    following = sweep._replace(
        position=jnp.zeros_like(sweep.position),
        step_lengths=jnp.where(no_progress, 1, jnp.minimum(sweep.step_lengths, length)),
        verifying=no_progress,
        round_info=progress.begin(x, value),
    )
    return select(ended, following, sweep), status


def next_search(sweep: Sweep, direction: Array, slot: Array) -> line.BracketSearch:
    """A new line search, along direction number `slot`."""
    return line.begin(sweep.search.x, sweep.search.value, direction, sweep.step_lengths[slot])
