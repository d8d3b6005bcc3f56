"""The checks between an optimizer's claim of convergence and the status `CONVERGED`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstoch.core import stopping
from jaxstoch.core.evaluations import Evaluations, beats
from jaxstoch.core.pytree import select
from jaxstoch.core.state import State, record
from jaxstoch.core.status import Status, first_of, has
from jaxstoch.run.single import limits, neighbours
from jaxstoch.run.single.config import RunConfig
from jaxstoch.run.single.state import EvaluationPhase, Run


class Verification(NamedTuple):
    floor: Array | None
    """The latest step's `stopping.floor`, if the run may converge away from its best point."""
    revisited: Array | None
    """The best value when the run last restarted at its best point."""
    poll: neighbours.Poll | None


def begin(config: RunConfig, state: State) -> Verification:
    optimizer = config.optimizer
    trusted = not (optimizer.restarts or config.noisy)
    polls = trusted and state.space.layout.discrete and not optimizer.keeps_integers
    strays = trusted and not config.constraints and (polls or not optimizer.asks_estimate)
    inf = state.best_value if strays else None
    return Verification(inf, inf, neighbours.new_poll() if polls else None)


def observe(run: Run, told: Evaluations) -> Verification:
    """After a step."""
    if run.verification.floor is None:
        return run.verification
    return run.verification._replace(floor=stopping.floor(told.values, run.state.space))


def must_resume(config: RunConfig, run: Run) -> Array:
    """A run that converged away from its best point restarts there, once for each best point."""
    if run.verification.revisited is None:
        return jnp.bool_(False)
    return _has_strayed(run) & (run.state.best_value < run.verification.revisited)


def resume(config: RunConfig, run: Run) -> Run:
    """The run restarted at its best point, with short steps, if it must be."""
    state, seen = run.state, run.verification
    if seen.revisited is None:
        return run
    optimizer, space = config.optimizer.cast(state.space.dtype), state.space
    method = optimizer.start(run.key_for(-(2**30) - state.steps), state.best_x, space)
    method = optimizer.widen(method, jnp.asarray(0.01, space.dtype), space)
    state = state.replace(x=state.best_x, method=method, status=jnp.zeros_like(state.status))
    seen = Verification(seen.floor, state.best_value, seen.poll and neighbours.new_poll())
    return select(must_resume(config, run), run.replace(state=state, verification=seen), run)


def judge(config: RunConfig, run: Run, verdict: Array) -> Array:
    """What remains of `verdict`."""
    return first_of(
        (must_resume(config, run) | _is_polling(run), Status.RUNNING),
        (_has_strayed(run), Status.STALLED),
        (True, verdict),
    )


def _is_polling(run: Run) -> Array:
    if run.verification.poll is None:
        return jnp.bool_(False)
    left = run.verification.poll.tried < neighbours.count(run.state.space.layout)
    return left & has(run.state.status, Status.CONVERGED)


def _has_strayed(run: Run) -> Array:
    state, (floor, _, poll) = run.state, run.verification
    strayed = jnp.bool_(False) if poll is None else poll.gained
    if floor is not None:
        strayed |= stopping.has_strayed(state.x, floor, state.best_x, state.best_value, state.space)
    return strayed & has(state.status, Status.CONVERGED) & ~_is_polling(run)


def _is_due(config: RunConfig, run: Run) -> Array:
    allowed = limits.allow_evaluations(config, run, config.batch)
    return _is_polling(run) & allowed & (run.state.steps < config.max_steps)


def _ask(config: RunConfig, run: Run) -> tuple[Array, Array, None]:
    state = run.state
    if run.verification.poll is None:
        return run.key, state.x[None], None
    points = neighbours.around(state.best_x, state.steps, config.batch, state.space)
    return run.key_for(state.steps), points, None


def _tell(config: RunConfig, run: Run, _: None, told: Evaluations, due: Array) -> Run:
    old, poll = run.state, run.verification.poll
    if poll is None:
        return run
    new = record(old, told).replace(steps=old.steps + 1)
    gained = beats(new.best_value, new.best_violation, old.best_value, old.best_violation)
    tried = jnp.where(gained, 0, poll.tried + len(told.values))
    poll = neighbours.Poll(tried, poll.gained | gained)
    return run.replace(state=new, verification=run.verification._replace(poll=poll))


VERIFY = EvaluationPhase(_is_due, _ask, _tell)
