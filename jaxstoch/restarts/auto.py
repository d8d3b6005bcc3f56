"""The default optimizer: a local search first, then restarts of several kinds."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import sampling
from jaxstoch.core.evaluations import Evaluations, beats
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import Scalar, select
from jaxstoch.core.status import Status, first_of, has
from jaxstoch.direct.trust_region import TrustRegion
from jaxstoch.multiobjective.portfolio import FrontPortfolio
from jaxstoch.problem.space import MAX_COUNT, Space
from jaxstoch.restarts import portfolio
from jaxstoch.restarts.axis_search import POINTS, AxisSearch
from jaxstoch.restarts.difference_sqp import DifferenceSQP, DifferenceSQPState
from jaxstoch.restarts.populations import is_dominated
from jaxstoch.restarts.quasi_newton import QuasiNewton
from jaxstoch.restarts.schedule import STAY, RestartSchedule, RestartState
from jaxstoch.strategies.constants import default_population
from jaxstoch.wrappers.finite_difference import FiniteDifference

# The role of a run. The first three explore, and take turns: CMA-ES with a growing population,
# CMA-ES with a small step size, and the local method from a new start. The others begin at the
# incumbent: the search along the axes, the local method to refine an inexact point, and CMA-ES to
# test for convergence where no earlier method could.
GLOBAL, SMALL_STEP, LOCAL, AXES, POLISH, CHECK = _ROLES = range(6)
_SHARES = (0.7, 0.2, 0.1)
"""The fractions of the evaluations that the three exploring roles get."""
_FEWEST_STEPS = 40
"""A population grows only if the budget allows this many steps of it."""
_MIN_SUCCESS_RATE = 0.06
"""`TrustRegion` continues while at least this fraction of its steps improve on its best value."""


class Window(NamedTuple):
    """The progress of the current run over a window of steps."""

    initial_value: Array
    """Its best value when the window began."""
    latest: Array
    improvements: Array
    """How many steps have improved on its best value since."""


class Records(NamedTuple):
    """What `Auto` keeps in order to choose the next run and to decide when to stop."""

    role: Array
    next_role: Array
    evals: Array
    """The evaluations of each role."""
    finished_runs: Array
    """How many runs of each role are over."""
    agreeing_runs: Array
    """How many runs have ended at the best point."""
    converged: Array
    """Whether one of them converged there."""
    unverified: Array
    """Whether only methods that cannot report convergence have ended there."""
    window: Window


class Auto(RestartSchedule):
    """The default optimizer: a portfolio of local and global methods that suits any budget.

    1. A local search, until it ends or stagnates: `TrustRegion` for up to 9 parameters, and
       beyond that a quasi-Newton method on differences. Given residuals, it is
       `LevenbergMarquardt` on differences.
    2. A global search along each axis, which soon gives up unless the coordinates are independent.
       With an ample budget it waits for the first run of `CMAES`.
    3. In turns: `CMAES` with a growing population, `CMAES` with a small first step, and the local
       search from new starts. This extends Hansen 2009, "Benchmarking a BI-population CMA-ES on
       the BBOB-2009 function testbed".

    With constraints it begins with `SQP` on differences, from the start and then from new ones.
    The other methods follow only where those runs fail or disagree.

    With noise or discrete leaves it uses `CMAES` alone, and over 200 parameters `SepCMAES`; noise
    is met by `UncertaintyHandling`. It stops once most runs agree on one minimum and a twentieth
    of the budget is spent.

    With several objectives it is a growing `MOCMAES`, whose mutations compete with crossover and
    with steps on quadratic models. That uses its whole budget.

    Args:
        sigma: The initial step size, in parameter units times `scale`. By default it follows the
            bounds, `scale` or the start.

    Examples:
        >>> f = lambda x: jnp.sum((x - 2) ** 2)
        >>> key = jax.random.key(0)
        >>> result = js.minimize(key, f, jnp.zeros(2), js.Auto(sigma=0.5), target=1e-6)
        >>> np.allclose(result.params, 2, atol=1e-2)
        True
    """

    sigma: Scalar | None = None

    def for_objectives(self, count: int) -> Optimizer:
        return self if count == 1 else FrontPortfolio(self.sigma)

    def batch(self, n: int) -> int:
        return 1 if n <= portfolio.MATRICES_UP_TO else default_population(n)

    def default_budget(self, n: int) -> int:
        # A cheap objective takes seconds at any size.
        return max(min(10_000 + 5000 * n, 500_000_000 // n), 100 * self.batch(n))

    def stages(self, space: Space) -> Sequence[Optimizer]:
        local = [portfolio.local_method(space)] if portfolio.uses_local_method(space) else []
        axes = [AxisSearch()] if portfolio.uses_axis_search(space) else []
        sqp = [DifferenceSQP()] if portfolio.uses_sqp(space) else []
        return [*local, *axes, *portfolio.global_stages(space), *sqp]

    def first_stage(self, space: Space) -> int:
        if not self.explores_locally(space):
            return portfolio.first_global_stage(space)
        return len(self.stages(space)) - 1 if portfolio.uses_sqp(space) else 0

    def reachable_stages(self, space: Space, max_evals: int) -> tuple[int, ...]:
        if _is_all_local(space):
            return (0,)
        first = portfolio.first_global_stage(space)
        with jax.ensure_compile_time_eval():
            stages = {first + int(self.growths(wanted, space)) for wanted in range(3)}
        stages |= {0, self.first_stage(space)} | ({1} if _affords_axes(space) else set())
        return tuple(sorted(stages.intersection(super().reachable_stages(space, max_evals))))

    def certain_stages(self, space: Space, budget: int) -> tuple[int, ...]:
        if space.constraints is not None or not self.explores_locally(space):
            return ()
        growths = int(self.growths(0, space.replace(budget=budget)))
        return (portfolio.first_global_stage(space) + growths,)

    # What the variants in `defaults.py` change.

    def explores_locally(self, space: Space) -> bool:
        """Whether the first run is a local search, and more of those take turns with the rest."""
        return portfolio.has_local_runs(space)

    def growths(self, wanted: Array | int, space: Space) -> Array:
        """Which of the global stages a run gets, if its population is to have grown so often."""
        needs = [_FEWEST_STEPS * stage.batch(space.n) for stage in portfolio.global_stages(space)]
        affordable = jnp.sum(space.budget >= np.array(needs[1:], np.int32), dtype=jnp.int32)
        return jnp.minimum(wanted, affordable)

    def has_waited_for_axes(self, records: Records, space: Space) -> Array:
        """Whether the search along the axes may begin.

        With an ample budget it waits for a global run, and need not compile if two runs agree.
        """
        return ~has_ample_budget(space) | (records.finished_runs[GLOBAL] > 0)

    def describe(self, stage: int, space: Space) -> str:
        optimizer = self.stages(space)[stage]
        if isinstance(optimizer, AxisSearch):
            return "a search along the axes"
        if isinstance(optimizer, QuasiNewton):
            return "a quasi-Newton search"
        if isinstance(optimizer, DifferenceSQP):
            return "SQP on differences"
        if isinstance(optimizer, TrustRegion | FiniteDifference):
            return optimizer.name
        return super().describe(stage, space)

    def first_records(self, key: Array, x: Array, space: Space) -> Records:
        role = jnp.int32(LOCAL if self.explores_locally(space) else GLOBAL)
        zeros, no = jnp.zeros(len(_ROLES), jnp.int32), jnp.bool_(False)
        return Records(role, role, zeros, zeros, jnp.int32(0), no, no, _open_window(space))

    def update(
        self, method: RestartState, draft: Any, told: Evaluations, space: Space
    ) -> tuple[RestartState, Array]:
        method, status = super().update(method, draft, told, space)
        # One run may hold the lowest value, and another the proof that it is a minimum.
        same = space.is_same_point(method.incumbent.x, method.previous.x)
        proven = ((method.next_stage != STAY) | same) & method.records.converged
        verdict = first_of((proven, Status.CONVERGED), (True, method.incumbent.verdict))
        return method.replace(incumbent=method.incumbent._replace(verdict=verdict)), status

    def review(
        self, method: RestartState, told: Evaluations, space: Space
    ) -> tuple[Records, Array, Array]:
        records, run, previous = method.records, method.current, method.previous
        window, abandoned = _check_progress(method, told, space)
        is_incumbent = beats(run.value, run.violation, previous.value, previous.violation) | (
            method.runs == 1
        )
        closing = _is_time_to_finish(records, len(told.values), space) & ~is_incumbent
        over = abandoned | closing | ~has(run.verdict, Status.RUNNING)
        role_mask = (np.array(_ROLES, np.int32) == records.role).astype(jnp.int32)
        records = records._replace(
            evals=records.evals + role_mask * len(told.values),
            finished_runs=records.finished_runs + jnp.where(over, role_mask, 0),
            window=window,
        )
        cannot_converge = isinstance(
            self.current_stage(method, space), QuasiNewton | AxisSearch | DifferenceSQP
        )
        records, status = select(
            over,
            _count_agreement(records, method, is_incumbent, cannot_converge, space),
            (records, first_of()),
        )

        # If a population's estimate is its best sample, it did not converge there, so that point
        # needs refining.
        sampled = len(told.values) > 1 and not _is_fitting(method, space)
        inexact = sampled & jnp.all(run.x == run.best_x) & ~records.converged
        role = self._next_role(records, is_incumbent & (inexact | (records.role == AXES)), space)
        role = jnp.where(closing, CHECK, role)
        # The global runs' population grows after the first run, and then after every second one.
        first = portfolio.first_global_stage(space)
        global_stage = first + self.growths((records.finished_runs[GLOBAL] + 1) // 2, space)
        # Differences are useless on a rough objective, where `TrustRegion` may still do well.
        differences = records.converged | _stays_with_sqp(records, space)
        differences |= not portfolio.uses_local_method(space)
        small_step = (role == SMALL_STEP) | (role == CHECK)
        stage = first_of(
            (role == GLOBAL, global_stage),
            (small_step, first + self.growths(0, space)),
            (role == AXES, 1),
            ((role == LOCAL) & differences, self.first_stage(space)),
        )
        return records._replace(next_role=role), jnp.where(over, stage, STAY), status

    def launch(
        self, key: Array, method: RestartState, space: Space
    ) -> tuple[Records, Array, Array]:
        records, best, role = method.records, method.incumbent.x, method.records.next_role
        start_key, step_key = sampling.split(key)
        drawn = space.replace(step=1.5 * space.step).draw(start_key, best)
        stays = (role >= AXES) | ((role == GLOBAL) & (records.finished_runs[GLOBAL] == 0))
        small_step = 10 ** (-2 * sampling.uniform(step_key, (), space.dtype))
        step = space.step * jnp.where(
            role == SMALL_STEP, small_step, jnp.where(role >= POLISH, 1e-3, 1)
        )
        records = records._replace(role=role, window=_open_window(space))
        return records, jnp.where(stays, best, drawn), step

    def _next_role(self, records: Records, needs_polish: Array, space: Space) -> Array:
        """The role of the next run. `needs_polish` says whether the incumbent is still inexact."""
        turns = 3 if self.explores_locally(space) else 2
        furthest_behind = jnp.argmin(
            records.evals[:turns].astype(np.float32) / np.array(_SHARES[:turns], np.float32)
        )
        axes_due = (records.finished_runs[AXES] == 0) & self.has_waited_for_axes(records, space)
        return first_of(
            (_stays_with_sqp(records, space) | _is_all_local(space), LOCAL),
            (_affords_axes(space) & axes_due, AXES),
            (portfolio.uses_local_method(space) & needs_polish, POLISH),
            (records.finished_runs[GLOBAL] < 2, GLOBAL),
            (records.unverified, CHECK),
            (True, furthest_behind.astype(jnp.int32)),
        )


def _is_all_local(space: Space) -> Array:
    """Whether the budget is too small for `CMAES` to get anywhere, so that it need not compile."""
    fewest = _FEWEST_STEPS // 2 * portfolio.global_stages(space)[0].batch(space.n)
    return (space.budget < fewest) & portfolio.uses_axis_search(space)


def _affords_axes(space: Space) -> Array:
    """Whether the budget allows three passes over the axes. Less is better spent on a run."""
    return (space.budget >= 3 * POINTS * space.n) & portfolio.uses_axis_search(space)


def _stays_with_sqp(records: Records, space: Space) -> Array:
    """Whether to run `SQP` again: up to a tenth of the default budget, unless it keeps failing."""
    spent = jnp.sum(records.evals, dtype=jnp.int32)
    early = spent < jnp.minimum(1000 + 500 * space.n, space.budget // 2)
    return (
        early & (records.converged | (records.finished_runs[LOCAL] < 3)) & portfolio.uses_sqp(space)
    )


def _is_fitting(method: RestartState, space: Space) -> bool:
    """Whether the current run is one of `LevenbergMarquardt`."""
    return portfolio.fits(space) and portfolio.uses_local_method(space) and method.stage == 0


def _open_window(space: Space) -> Window:
    inf = jnp.full((), np.inf, space.dtype)
    return Window(inf, inf, jnp.int32(0))


def _check_progress(method: RestartState, told: Evaluations, space: Space) -> tuple[Window, Array]:
    """The next window, and whether to abandon the current run for lack of progress."""
    run, window, n = method.current, method.records.window, space.n
    if _is_fitting(method, space):
        # From the user's start or the incumbent, it may follow a curved valley to its end.
        patient = (method.runs == 1) | (method.records.role == POLISH)
        return window, run.evals >= jnp.where(patient, 1000, 100) * (n + 1)
    is_local = portfolio.uses_local_method(space) and method.stage == 0
    is_local |= isinstance(method.inner, DifferenceSQPState)
    over_budget = run.evals >= 10 * n * (n + 20) if is_local else jnp.bool_(False)
    if space.noisy or space.constraints is not None:  # Values alone then say little of progress.
        return window, over_budget
    if len(told.values) > 1:
        return window, is_dominated(method, told)

    gap = jnp.where(method.runs > 1, run.value - method.previous.value, 0)
    length = 15 * (n + 2)
    improvements, window_ends = (
        window.improvements + (run.value < window.latest).astype(jnp.int32),
        run.evals % length == 0,
    )
    slow = window.initial_value - run.value < gap / 20
    if isinstance(portfolio.local_method(space), TrustRegion):
        slow |= improvements < int(_MIN_SUCCESS_RATE * length)
    window = Window(
        jnp.where(window_ends, run.value, window.initial_value),
        run.value,
        jnp.where(window_ends, 0, improvements),
    )
    return window, over_budget | (is_local & window_ends & slow)


def has_ample_budget(space: Space) -> Array:
    """Whether the budget is known, and has 5,000 evaluations for each parameter."""
    return (space.budget >= 5000 * space.n) & (space.budget < MAX_COUNT)


def _is_time_to_finish(records: Records, batch: int, space: Space) -> Array:
    """Whether this step passes two thirds of an ample budget, with no run converged at the best.

    Restarts could use up the rest, and leave the answer short of its last digits.
    """
    left = space.budget // 3 * 2 - jnp.sum(records.evals, dtype=jnp.int32)
    due = (left > 0) & (left <= batch) & has_ample_budget(space)
    return due & ~records.converged & (not space.noisy)


def _count_agreement(
    records: Records, method: RestartState, is_incumbent: Array, cannot_converge: bool, space: Space
) -> tuple[Records, Array]:
    """Count a finished run's evidence on the incumbent, and decide whether to stop altogether."""
    run, previous = method.current, method.previous
    # Two runs agree if they end at one point, or both stall at the same value.
    same = space.is_same_point(run.x, previous.x)
    same |= (run.value == previous.value) & has(run.verdict, Status.STALLED)
    same &= method.runs > 1
    confirms = same & (records.role < AXES)
    converged = has(run.verdict, Status.CONVERGED) | (same & records.converged)
    unverified = records.unverified & (records.role != CHECK)
    records = records._replace(
        agreeing_runs=jnp.where(
            is_incumbent & ~same, 1, records.agreeing_runs + confirms.astype(jnp.int32)
        ),
        converged=jnp.where(is_incumbent | same, converged, records.converged),
        unverified=jnp.where(
            is_incumbent | same, cannot_converge & (unverified | ~same), unverified
        ),
    )
    settled = (
        confirms
        & (2 * records.agreeing_runs > jnp.sum(records.finished_runs[:AXES], dtype=jnp.int32))
        & (jnp.sum(records.evals, dtype=jnp.int32) >= space.budget // 20)
    )
    return records, first_of(
        (settled & records.converged, Status.CONVERGED),
        (settled & ~records.unverified, Status.STALLED),
    )
