"""The phases in which a run has its claim of convergence checked, and what follows from them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import sampling
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.pytree import select, when
from jaxstoch.core.state import State, record
from jaxstoch.core.status import Doubt, Status, first_of, has
from jaxstoch.problem.space import Space
from jaxstoch.run import approach, limits, restarting
from jaxstoch.run.config import RunConfig
from jaxstoch.run.state import EvaluationPhase, Run
from jaxstoch.wrappers.check import kinks, probing
from jaxstoch.wrappers.check.center import Center, Claim
from jaxstoch.wrappers.check.directions import is_real

_MOST_RESUMPTIONS = 20
_MOST_AT_KINKS = 100
"""Beyond this many parameters, the search at a kink costs too much."""


class Verification(NamedTuple):
    doubt: Array
    coordinate: Array
    """The coordinate that the doubt is about, or −1."""
    x: Array
    """The point examined; after a way down, the lowest point found."""
    value: Array
    resumptions: Array


def begin(state: State) -> Verification:
    """For a run that has made no claim."""
    doubt = jnp.int32(int(Doubt.UNEXAMINED))
    return Verification(doubt, jnp.int32(-1), state.x, state.best_value, jnp.int32(0))


def reopened(seen: Verification, certified: Array | bool) -> Verification:
    """Forget earlier findings after a step. A point that the optimizer has `certified` passes."""
    return seen._replace(doubt=first_of((certified, Doubt.NONE), (True, Doubt.UNEXAMINED)))


def searches_kinks(config: RunConfig, space: Space) -> bool:
    """Whether `SEARCH_KINK` can be due. Its populations would not share a stochastic key."""
    affordable = 1 < space.n <= _MOST_AT_KINKS and not config.objective.stochastic
    return affordable and config.check and not _is_sound_at_kinks(config, space)


def _is_unexamined(config: RunConfig, run: Run) -> Array:
    claims = has(restarting.verdict(config, run), Status.CONVERGED) & config.check
    return claims & has(run.verification.doubt, Doubt.UNEXAMINED)


def _awaits_kink_search(config: RunConfig, run: Run) -> Array:
    return has(run.verification.doubt, Doubt.KINK) & searches_kinks(config, run.state.space)


def _claim(config: RunConfig, run: Run) -> Claim:
    optimizer, stochastic = config.optimizer, config.objective.stochastic
    has_gradient = optimizer.derivatives > 0
    exact = has_gradient and optimizer.handles_constraints and not stochastic
    kind = has_gradient, exact, stochastic, optimizer.smooth
    return Claim(run.state, run.start_value, *kind, approach.wanted(config, run))


def _key(run: Run) -> Array:
    """One key for all probes, so that a stochastic objective is examined as one function."""
    return run.key_for(-(2**30))


def _tell_probe(config: RunConfig, run: Run, draft: Any, told: Evaluations, due: Array) -> Run:
    run = run.replace(state=record(run.state, told))
    if approach.uses_slopes(config):
        run = approach.after_probe(run, told, probing.is_on_line(run.workspace))
    claim, state = _claim(config, run), run.state
    work = probing.tell(run.workspace, draft, told, claim)
    doubt, coordinate = probing.finding(work, state.space)
    if config.constraints and not config.noisy:
        # The run returns the center, not a point that is lower only by using up the tolerance.
        # As its best point, it need not be evaluated again.
        value, violation = work.objective
        stands = has(doubt, Doubt.NONE) & ~work.center.is_beaten(value, violation, claim)
        best = state.replace(best_x=work.center.x, best_value=value, best_violation=violation)
        state = select(stands, best, state)
    return _found(config, run.replace(state=state, workspace=work), doubt, coordinate, work.center)


PROBE = EvaluationPhase(
    lambda config, run: _is_unexamined(config, run) & limits.allow_probes(config, run, 1),
    lambda config, run: (_key(run), *probing.ask(run.workspace, run.state.space)),
    _tell_probe,
    lambda config, run: probing.begin(
        _claim(config, run), config.optimizer.duals(run.state.method)
    ),
    derivatives=lambda config: min(config.optimizer.derivatives, 1),
)


def _kink_search_is_due(config: RunConfig, run: Run) -> Array:
    batch = kinks.batch(run.state.space.n)
    return _awaits_kink_search(config, run) & limits.allow_probes(config, run, batch)


def _begin_kink_search(config: RunConfig, run: Run) -> kinks.KinkSearch:
    seen, duals = run.verification, config.optimizer.duals(run.state.method)
    return kinks.begin(run.key_for(0), seen.x, seen.value, duals, _claim(config, run))


def _ask_at_kink(config: RunConfig, run: Run) -> tuple[Array, Array, Any]:
    own = sampling.fold_in(_key(run), run.state.evals)
    return _key(run), *kinks.ask(own, run.workspace, _claim(config, run))


def _tell_at_kink(config: RunConfig, run: Run, draft: Any, told: Evaluations, due: Array) -> Run:
    search, doubt = kinks.tell(run.workspace, draft, told, _claim(config, run))
    run = run.replace(state=record(run.state, told), workspace=search)
    return _found(config, run, doubt, run.verification.coordinate, search.center)


SEARCH_KINK = EvaluationPhase(_kink_search_is_due, _ask_at_kink, _tell_at_kink, _begin_kink_search)


def _found(config: RunConfig, run: Run, doubt: Array, coordinate: Array, center: Center) -> Run:
    """Note what an examination of `center` has found so far."""
    if _is_sound_at_kinks(config, run.state.space):
        doubt = first_of((~has(doubt, Doubt.KINK), doubt))
    x = jnp.where(has(doubt, Doubt.WAY_DOWN), center.lowest_x, center.x)
    found = Verification(doubt, coordinate, x, center.value, run.verification.resumptions)
    run = run.replace(verification=found)
    if config.tolerance is None:
        return run
    undecided = has(doubt, Doubt.UNEXAMINED) | _awaits_kink_search(config, run)
    return approach.after_finding(config, run, undecided)


def _must_resume(config: RunConfig, run: Run) -> Array:
    """One sample of a stochastic objective can refute a claim, but is no guide to go on by."""
    seen, hopeful = run.verification, not config.objective.stochastic
    return has(seen.doubt, Doubt.WAY_DOWN) & (seen.resumptions < _MOST_RESUMPTIONS) & hopeful


def can_resume(config: RunConfig, run: Run) -> Array:
    """Whether the check found a lower point, and the limits let the run go on from there."""
    return _must_resume(config, run) & (_may_step(config, run) | ~config.limited)


def resume(config: RunConfig, run: Run) -> Run:
    """A parked run, restarted from the lower point that was found, if there is one.

    Past a default budget the optimizer takes no more steps, and the lower point is examined.
    """

    def resumed(run: Run) -> Run:
        seen = run.verification
        run = when(_may_step(config, run), lambda run: _restarted(config, run), run)
        afresh = begin(run.state)._replace(resumptions=seen.resumptions + 1)
        return run.replace(verification=afresh).with_state(x=seen.x)

    return when(can_resume(config, run), resumed, run)


def _restarted(config: RunConfig, run: Run) -> Run:
    """The run with its optimizer started anew, at the lower point that the check found.

    It may have stopped because its steps did not suit the parameters. So each first step is
    brought near its parameter's present size, and covers the way down.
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
    run = run.with_state(space=space, method=method, status=jnp.zeros_like(state.status))
    return restarting.rewind(config, run)


def judge(config: RunConfig, run: Run, status: Array) -> tuple[Array, Array]:
    """What remains of `status`; and the `Doubt` that withdrew a claim, with its coordinate."""
    seen = run.verification
    claims = has(status, Status.CONVERGED) & config.check
    undecided = (
        _is_unexamined(config, run) | _awaits_kink_search(config, run) | _must_resume(config, run)
    )
    withdrawn = claims & ~undecided & ~has(seen.doubt, Doubt.NONE)
    status = first_of(
        (claims & undecided, Status.RUNNING), (withdrawn, Status.STALLED), (True, status)
    )
    return status, jnp.stack([first_of((withdrawn, seen.doubt)), seen.coordinate])


def _may_step(config: RunConfig, run: Run) -> Array:
    running = run.with_state(status=jnp.zeros_like(run.state.status))
    return limits.allow_step(config, running, config.batch)


def _is_sound_at_kinks(config: RunConfig, space: Space) -> bool:
    """Whether a kink needs no search: in one dimension, with gradients, or after CMA-ES."""
    learned = any(stage.learns_covariance for stage in config.optimizer.stages(space))
    return space.n == 1 or config.optimizer.derivatives > 0 or learned
