"""What a run that has ended found, and why it ended."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.pytree import select
from jaxstoch.core.stages import Staged
from jaxstoch.core.state import beats, excess, feasibility_tolerance
from jaxstoch.core.status import Status, first_of, has
from jaxstoch.run import history
from jaxstoch.run.loop import Run, has_strayed, is_polling, must_go_back, reached_target
from jaxstoch.run.plan import Plan
from jaxstoch.run.result import Result


def conclude(plan: Plan, run: Run, cut_short: Array) -> Result:
    """The result. `cut_short` is the status of a run that could have gone on."""
    state, optimizer = run.state, plan.optimizer
    multipliers = optimizer.multipliers(state.method)
    x, value, violation = _answer(plan, run, multipliers)

    verdict = first_of(
        (must_go_back(run) | is_polling(run), Status.RUNNING),
        (has_strayed(run), Status.STALLED),
        (True, state.status),
    )
    phases: tuple[str, ...] = ()
    if isinstance(optimizer, Staged):
        stages = range(len(optimizer.stages(state.space)))
        phases = tuple(optimizer.describe(stage, state.space) for stage in stages)
        # Restarts never end by themselves. If the user set no limit, the best run speaks for all.
        spoken_for = has(verdict, Status.RUNNING) & ~plan.limited & has(cut_short, Status.BUDGET)
        verdict = jnp.where(spoken_for, state.method.champion.verdict, verdict)

    hit = value <= plan.target
    if run.level is not None and run.tally is not None:
        draws = run.tally.draws.astype(value.dtype)
        noise = jnp.sqrt(run.tally.squares / jnp.maximum(draws - 1, 1))
        hit |= reached_target(plan, run) & (value - 2 * noise / jnp.sqrt(draws) <= plan.target)
        # Steps also shrink under random selection. Only noise that has died away, as noise that
        # is a share of the value does, leaves convergence believable.
        eps = state.space.eps
        quiet = noise <= 8 * eps * jnp.abs(value) + min(eps, 1e-11) * jnp.nan_to_num(
            jnp.abs(run.start_value - value), posinf=0
        )
        deceived = has(verdict, Status.CONVERGED) & ~(
            (quiet & (draws > 1)) | plan.objective.shared_key
        )
        verdict = first_of((deceived | reached_target(plan, run), Status.STALLED), (True, verdict))

    infeasible = False if violation is None else excess(value, violation) > 0
    status = first_of(
        (has(verdict, Status.RUNNING) & has(cut_short, Status.INTERRUPTED) & ~hit, cut_short),
        (value == np.inf, Status.NO_FINITE_VALUE),
        (infeasible, Status.INFEASIBLE),
        (value == -np.inf, Status.DIVERGED),
        (hit, Status.TARGET),
        (has(verdict, Status.RUNNING), Status.BUDGET),
        (has(verdict, Status.NO_FINITE_VALUE), Status.STALLED),
        (True, verdict),
    )
    return Result(
        x=x,
        value=value,
        status=status,
        state=state,
        start_x=run.start_x,
        start_value=run.start_value,
        history=None if run.history is None else history.in_order(run.history, state),
        multipliers=plan.constraints.by_kind(multipliers)
        if plan.constraints and multipliers is not None
        else None,
        violation=violation,
        phases=phases,
    )


def _answer(plan: Plan, run: Run, multipliers: Array | None) -> tuple[Array, Array, Array | None]:
    """The point to return, its value and its violation."""
    state, tally = run.state, run.tally
    best = state.best_x, state.best_value, state.best_violation
    if tally is None or not (plan.noisy or plan.constraints):
        return best
    final = state.x, tally.mean, tally.violation if plan.constraints else None
    trusted = (tally.draws > 0) & (state.best_value < np.inf)
    if plan.noisy and not plan.objective.stochastic:
        # The optimizer expects noise, but the objective may have none.
        trusted &= (tally.squares > 0) | (plan.constraints is not None)
    if multipliers is not None:
        # The lowest feasible point is one that uses up the tolerance. Within what that can gain,
        # the estimate is the more accurate.
        gain = 2 * feasibility_tolerance(state.space.dtype) * jnp.sum(jnp.abs(multipliers))
        gain += np.inf if plan.noisy else 8 * state.space.eps * jnp.abs(state.best_value)
        trusted &= ~beats(state.best_value, state.best_violation, tally.mean - gain, final[2])
    return select(trusted, final, best)
