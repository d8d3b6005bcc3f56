"""Ends a run once it is within its `tolerance`, and lets it go on if that proves to be wrong.

Such an early claim is examined like any other. A method with gradients makes it when its slope
would not carry it far even in the flattest direction seen. Any other goes by its own `distance`.

The check finds that direction with a probe for every parameter. A warm start need not: two probes
show whether the Hessian is still that which was examined, as products with random vectors show
two matrices to be equal (Freivalds 1977).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.evaluations import Evaluations, infeasibility
from jaxstoch.core.linalg import norm, sums
from jaxstoch.core.state import State, record
from jaxstoch.core.status import Doubt, Status, first_of, has
from jaxstoch.core.tolerance import Curvature, Tolerance, irregular
from jaxstoch.descent.stationarity import inactive_mask
from jaxstoch.problem.space import Space
from jaxstoch.run import limits
from jaxstoch.run.config import RunConfig
from jaxstoch.run.state import EvaluationPhase, Run

_STRICTER = 0.03
"""The factor on the tolerance after a claim was refuted."""
_MOST_SETBACKS = 2
_MOST_DRIFT = 0.15
"""A direction that has turned flat escapes both probes with a chance of about half its square."""
_FADING = 0.7
"""The decay of `Slopes.flattest` in each step, as it may have been measured far from here."""


class Slopes(NamedTuple):
    """What the gradients tell of the distance to the minimum. Curvatures are in `Space.size`s."""

    x: Array
    grad: Array
    """At the iterate `x`."""
    flattest: Array
    """The largest inverse curvature along recent steps or probes; 0 before the first."""
    examined: Curvature
    """The curvature at the last minimum which the check examined."""
    compared: Array
    """Whether the Hessian at the present claim has been compared with `examined`."""

    def is_within(self, tolerance: Tolerance, space: Space) -> Array:
        grad = jnp.where(inactive_mask(self.x, self.grad, space), self.grad, 0)
        distance = 2 * self.flattest * norm(grad * space.size) * space.size
        allowed = tolerance.allowed(self.x, space)
        return (self.flattest > 0) & jnp.all((distance <= allowed) | ~space.free)

    def flatness_to(self, told: Evaluations, space: Space) -> Array:
        """The inverse curvature on the way to an evaluated point; inf if that is not positive."""
        assert told.grads is not None
        step = (told.points[0] - self.x) / space.size
        change = jnp.where(step != 0, (told.grads[0] - self.grad) * space.size, 0)
        square, bend = sums(step * step, step * change)
        known = (square > 0) & (told.values[0] < np.inf)
        return jnp.where(known, jnp.where(bend > 0, square / bend, np.inf), 0)


class Approach(NamedTuple):
    early: Array
    """Whether the present claim is the tolerance's, so that the optimizer could go on."""
    setbacks: Array
    """How many early claims have been refuted."""
    slopes: Slopes | None


def begin(config: RunConfig, state: State, earlier: State | None) -> Approach | None:
    if config.tolerance is None:
        return None
    slopes, no = None, jnp.bool_(False)
    if uses_slopes(config):
        examined = Curvature.unknown(state.x)
        if earlier is not None and earlier.method is not None:
            examined = config.optimizer.kept_curvature(earlier.method)
        slopes = Slopes(state.x, jnp.zeros_like(state.x), examined.flattest, examined, no)
    return Approach(no, jnp.int32(0), slopes)


def uses_slopes(config: RunConfig) -> bool:
    """Whether the tolerance is judged by gradients, and not by the optimizer's `distance`."""
    return config.tolerance is not None and config.optimizer.keeps_curvature and not config.noisy


def wanted(config: RunConfig, run: Run) -> Tolerance | None:
    """The user's tolerance."""
    if config.tolerance is None:
        return None
    return Tolerance.of(config.tolerance, run.start_x, run.state.space)


def sought(config: RunConfig, run: Run) -> Tolerance | None:
    """The tolerance at which to claim convergence: stricter after a refuted claim, then zero."""
    if (tolerance := wanted(config, run)) is None:
        return None
    setbacks = run.approach.setbacks + run.verification.resumptions
    factor = jnp.where(setbacks < _MOST_SETBACKS, jnp.where(setbacks > 0, _STRICTER, 1), 0)
    return tolerance._replace(share=tolerance.share * factor.astype(tolerance.share.dtype))


def after_step(config: RunConfig, run: Run, told: Evaluations) -> Run:
    """With the status `CONVERGED` if the step has brought the run within its tolerance."""
    tolerance, state, space = sought(config, run), run.state, run.state.space
    if tolerance is None or config.optimizer.heeds_tolerance:
        return run
    if (slopes := run.approach.slopes) is None:
        distance = config.optimizer.cast(space.dtype).distance(state.method, space)
        within = tolerance.covers(distance, state.x, space)
        if told.violations is not None:
            within &= jnp.any(infeasibility(told.values, told.violations) == 0)
    else:
        assert told.grads is not None
        seen = jnp.where(state.steps > 1, slopes.flatness_to(told, space), 0)
        flattest = jnp.maximum(_FADING * slopes.flattest, jnp.where(seen < np.inf, seen, 0))
        taken = jnp.all(state.x == told.points[0]) & (told.values[0] < np.inf)
        slopes = slopes._replace(
            x=state.x,
            grad=jnp.where(taken, told.grads[0], slopes.grad),
            flattest=jnp.maximum(flattest, slopes.examined.flattest),
            compared=jnp.bool_(False),
        )
        within = taken & (seen < np.inf) & slopes.is_within(tolerance, space)
        within &= run.approach.setbacks < _MOST_SETBACKS
    early = within & has(state.status, Status.RUNNING) & (state.best_value < np.inf)
    run = run.with_state(status=first_of((early, Status.CONVERGED), (True, state.status)))
    return run.replace(approach=run.approach._replace(early=early, slopes=slopes))


def _comparison_is_due(config: RunConfig, run: Run) -> Array:
    claims = has(run.state.status, Status.CONVERGED) & has(run.verification.doubt, Doubt.UNEXAMINED)
    return claims & ~run.approach.slopes.compared & limits.allow_probes(config, run, 2)


def _ask_comparison(config: RunConfig, run: Run) -> tuple[Array, Array, Array]:
    slopes, space = run.approach.slopes, run.state.space
    extent = jnp.max(jnp.abs(slopes.x) / space.size)
    length = space.eps ** (1 / 3) * jnp.where(extent > space.eps**0.5, extent, 1)
    free = inactive_mask(slopes.x, slopes.grad, space)
    x, moves = slopes.x[None], length * irregular(space, 2) * jnp.where(free, space.size, 0)[None]
    moves = jnp.where(space.clip(x + moves) == x + moves, moves, -moves)
    return run.key_for(-(2**30)), space.clip(x + moves), length


def _tell_comparison(
    config: RunConfig, run: Run, length: Array, told: Evaluations, due: Array
) -> Run:
    slopes, space, tolerance = run.approach.slopes, run.state.space, wanted(config, run)
    assert told.grads is not None
    changes = (told.grads - slopes.grad[None]) * (space.size / length)[None]
    responses, examined = jnp.where(told.points != slopes.x[None], changes, 0), slopes.examined
    # How much the Hessian has changed, as a share of its least eigenvalue.
    drift = examined.flattest * norm((responses - examined.responses).ravel())
    same = (drift <= _MOST_DRIFT) & (examined.flattest > 0) & jnp.all(told.values < np.inf)
    proven = same & slopes.is_within(tolerance, space)
    # Small changes add up, until the check has to measure the flatness anew.
    flattest = jnp.where(proven, examined.flattest * (1 + drift), 0)
    slopes = slopes._replace(
        flattest=flattest, examined=Curvature(responses, flattest), compared=jnp.bool_(True)
    )
    doubt = first_of((proven, Doubt.NONE), (True, Doubt.UNEXAMINED))
    return run.replace(
        state=record(run.state, told),
        approach=run.approach._replace(slopes=slopes),
        verification=run.verification._replace(doubt=doubt),
    )


COMPARE = EvaluationPhase(
    _comparison_is_due,
    _ask_comparison,
    _tell_comparison,
    derivatives=lambda config: 1,
    repeats=lambda config: False,
)


def after_probe(run: Run, told: Evaluations, on_line: Array) -> Run:
    """With the curvature that a probe of the check has shown."""
    slopes = run.approach.slopes
    seen = jnp.where(on_line, slopes.flatness_to(told, run.state.space), 0)
    slopes = slopes._replace(flattest=jnp.maximum(slopes.flattest, seen))
    return run.replace(approach=run.approach._replace(slopes=slopes))


def after_finding(config: RunConfig, run: Run, undecided: Array) -> Run:
    """Withdraw an early claim that the check does not bear out. The optimizer goes on as it was."""
    (early, setbacks, slopes), seen = run.approach, run.verification
    stands = has(seen.doubt, Doubt.NONE)
    setbacks += (early & ~undecided & ~stands).astype(jnp.int32)
    if slopes is not None:
        # Values may be too coarse to show a way down that the slopes do.
        measured = stands & (slopes.flattest < np.inf)
        flattest = jnp.where(measured, slopes.flattest, slopes.examined.flattest)
        setbacks = jnp.where(stands & ~measured, _MOST_SETBACKS, setbacks)
        stands &= slopes.is_within(wanted(config, run), run.state.space)
        slopes = slopes._replace(
            examined=slopes.examined._replace(flattest=flattest),
            flattest=jnp.where(undecided, slopes.flattest, flattest),
        )
    withdrawn = early & ~undecided & ~stands
    doubt = first_of((withdrawn, Doubt.UNEXAMINED), (True, seen.doubt))
    run = run.with_state(status=first_of((withdrawn, Status.RUNNING), (True, run.state.status)))
    approach = Approach(early & ~withdrawn, setbacks, slopes)
    return run.replace(approach=approach, verification=seen._replace(doubt=doubt))


def for_warm_start(config: RunConfig, run: Run) -> State:
    """The state of a run that has ended, with the curvature that the check has seen."""
    state = run.state
    if not uses_slopes(config):
        return state
    examined = run.approach.slopes.examined
    return state.replace(method=config.optimizer.with_curvature(state.method, examined))
