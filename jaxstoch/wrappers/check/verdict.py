"""What the examination of a run's answer has found, and what follows from that."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.pytree import select
from jaxstoch.core.state import State
from jaxstoch.core.status import Doubt, Status, first_of, has
from jaxstoch.run import limits, restarting
from jaxstoch.run.config import RunConfig
from jaxstoch.run.state import Run
from jaxstoch.wrappers.check.center import Center
from jaxstoch.wrappers.check.directions import is_real

_MOST_RESUMPTIONS = 20
_MOST_AT_KINKS = 100
"""Beyond this many parameters, the search at a kink costs too much."""


class Verification(NamedTuple):
    doubt: Array
    coordinate: Array
    """The one that the doubt is about, or −1."""
    x: Array
    """The point examined; after a way down, the lowest point found."""
    value: Array
    resumptions: Array


def begin(state: State) -> Verification:
    """For a run that has made no claim."""
    doubt = jnp.int32(int(Doubt.UNEXAMINED))
    return Verification(doubt, jnp.int32(-1), state.x, state.best_value, jnp.int32(0))


def reopened(seen: Verification, certified: Array | bool = False) -> Verification:
    """After a step, which makes any earlier finding void. It may bring a proof of its own."""
    return seen._replace(doubt=first_of((certified, Doubt.NONE), (True, Doubt.UNEXAMINED)))


def applies(config: RunConfig) -> bool:
    """With the user's own `transition`, only that knows which points are neighbours."""
    return not config.optimizer.keeps_integers


def searches_kinks(config: RunConfig, state: State) -> bool:
    """Whether `SEARCH_KINK` can be due. Its populations would not share a stochastic key."""
    affordable = 1 < state.space.n <= _MOST_AT_KINKS and not config.objective.stochastic
    return affordable and applies(config) and not _is_sound_at_kinks(config, state)


def is_unexamined(config: RunConfig, run: Run) -> Array:
    claims = has(restarting.verdict(config, run), Status.CONVERGED) & applies(config)
    return claims & has(run.verification.doubt, Doubt.UNEXAMINED)


def awaits_kink_search(config: RunConfig, run: Run) -> Array:
    return has(run.verification.doubt, Doubt.KINK) & searches_kinks(config, run.state)


def found(config: RunConfig, run: Run, doubt: Array, coordinate: Array, center: Center) -> Run:
    """Note what an examination of `center` has found so far."""
    if _is_sound_at_kinks(config, run.state):
        doubt = first_of((~has(doubt, Doubt.KINK), doubt))
    x = jnp.where(has(doubt, Doubt.WAY_DOWN), center.lowest_x, center.x)
    found = Verification(doubt, coordinate, x, center.value, run.verification.resumptions)
    return run.replace(verification=found)


def must_resume(config: RunConfig, run: Run) -> Array:
    """One sample of a stochastic objective can refute a claim, but is no guide to go on by."""
    seen, hopeful = run.verification, not config.objective.stochastic
    return has(seen.doubt, Doubt.WAY_DOWN) & (seen.resumptions < _MOST_RESUMPTIONS) & hopeful


def can_resume(config: RunConfig, run: Run) -> Array:
    return must_resume(config, run) & (_may_step(config, run) | ~config.limited)


def resume(config: RunConfig, run: Run) -> Run:
    """A parked run, restarted from the lower point that was found, if there is one.

    The optimizer may have stopped because its steps did not suit the parameters. So each first step
    is brought near its parameter's present size, and covers the way down.
    """
    state, seen, space = run.state, run.verification, run.state.space
    size = jnp.maximum(jnp.abs(seen.x), jnp.abs(seen.x - state.x))
    size = jnp.where(size > np.finfo(space.dtype).tiny ** 0.5, size, space.size)
    step = jnp.clip(space.step, size / 16, size)
    space = space.with_step(seen.x, jnp.where(is_real(space), step, space.step))

    optimizer = config.optimizer.cast(space.dtype)
    method = optimizer.start(run.key_for(-(2**30) - 1 - seen.resumptions), seen.x, space)
    # A distribution that began wide could leave for another basin again.
    method = optimizer.widen(method, jnp.asarray(0.01, space.dtype), space)
    # Past a default budget the optimizer takes no more steps, and the lower point is examined.
    seen = begin(state)._replace(resumptions=seen.resumptions + 1)
    moved = run.replace(verification=seen).with_state(x=run.verification.x)
    restarted = moved.with_state(space=space, method=method, status=jnp.zeros_like(state.status))
    resumed = select(_may_step(config, run), restarting.rewind(config, restarted), moved)
    return select(can_resume(config, run), resumed, run)


def judge(config: RunConfig, run: Run, status: Array) -> tuple[Array, Array]:
    """What remains of `status`; and the `Doubt` that withdrew a claim, with its coordinate."""
    seen = run.verification
    claims = has(status, Status.CONVERGED) & applies(config)
    undecided = (
        is_unexamined(config, run) | awaits_kink_search(config, run) | must_resume(config, run)
    )
    withdrawn = claims & ~undecided & ~has(seen.doubt, Doubt.NONE)
    status = first_of(
        (claims & undecided, Status.RUNNING), (withdrawn, Status.STALLED), (True, status)
    )
    return status, jnp.stack([first_of((withdrawn, seen.doubt)), seen.coordinate])


def _may_step(config: RunConfig, run: Run) -> Array:
    running = run.with_state(status=jnp.zeros_like(run.state.status))
    return limits.allow_step(config, running, config.batch)


def _is_sound_at_kinks(config: RunConfig, state: State) -> bool:
    """Whether there is nothing to add: in one dimension, with gradients, or after CMA-ES."""
    learned = any(stage.learns_covariance for stage in config.optimizer.stages(state.space))
    return state.space.n == 1 or config.optimizer.derivatives > 0 or learned
