"""The default optimizer: a local search first, then restarts of several kinds."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import sampling
from jaxstoch.core.evaluations import Evaluations, beats
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.problem.space import MAX_COUNT, Space
from jaxstoch.core.pytree import select
from jaxstoch.core.status import Status, first_of, has
from jaxstoch.direct.trust_region import TrustRegion
from jaxstoch.restarts.axis_search import POINTS, AxisSearch
from jaxstoch.restarts.populations import is_outdone
from jaxstoch.restarts.quasi_newton import QuasiNewton
from jaxstoch.restarts.schedule import STAY, RestartSchedule, RestartState
from jaxstoch.strategies.cmaes import CMAES
from jaxstoch.strategies.constants import default_population
from jaxstoch.strategies.sep_cmaes import SepCMAES
from jaxstoch.wrappers.uncertainty import UncertaintyHandling

_MODELS_UP_TO = 9
"""`TrustRegion` holds a full quadratic of this many parameters. Beyond, `QuasiNewton` is better."""
_CONSTRAINED_MODELS_UP_TO = 40
"""Beyond this many a step of `TrustRegion` takes longer than most objectives."""
_MATRICES_UP_TO = 200

# The roles of a run. The first three search anew, and take turns. The last two stay at the best
# point: the local search refines a rough find, and `CMAES` gives a verdict if none has.
WIDE, NARROW, LOCAL, AXES, POLISH, CHECK = _ROLES = range(6)
_SHARES = (0.7, 0.2, 0.1)
"""Of the evaluations, for those three."""
_GAINS = 0.06
"""A model pays while at least this share of its steps improve on the run's best."""


class Window(NamedTuple):
    """The progress of the current run."""

    opening: Array
    """Its best value when the window began."""
    latest: Array
    gains: Array
    """How many steps have improved on its best value since."""


class Records(NamedTuple):
    role: Array
    next_role: Array
    spent: Array
    """The evaluations of each role."""
    ended: Array
    """How many runs of each role are over."""
    agreed: Array
    """How many runs have ended at the best point."""
    converged: Array
    """Whether one of them converged there."""
    unchecked: Array
    """Whether only methods that give no verdict have been there."""
    window: Window


class Auto(RestartSchedule):
    """Runs the method that is likeliest to pay next, so that it is good at any budget.

    1. A local search, until it ends or stops paying: `TrustRegion` for up to 9 parameters, and
       beyond that a quasi-Newton method on differences.
    2. A global search along each axis, which soon gives up unless the coordinates are independent.
       With an ample budget it waits for the first run of `CMAES`.
    3. In turns: `CMAES` with a growing population, `CMAES` with a small first step, and the local
       search from new starts. This extends Hansen 2009, "Benchmarking a BI-population CMA-ES on
       the BBOB-2009 function testbed".

    With noise or discrete leaves it uses `CMAES` alone, and over 200 parameters `SepCMAES`; noise
    is met by `UncertaintyHandling`. It stops once most runs agree on one minimum and a twentieth
    of the budget is spent.

    Args:
        sigma: The first step size, in parameter units times `scale`. By default a quarter of the
            box, else `scale`, else 1.
    """

    sigma: float | None = None

    def batch(self, n: int) -> int:
        return 1 if n <= _MATRICES_UP_TO else default_population(n)

    def default_budget(self, n: int) -> int:
        # A cheap objective takes seconds at any size.
        return max(min(10_000 + 5000 * n, 500_000_000 // n), 100 * self.batch(n))

    def stages(self, space: Space) -> Sequence[Optimizer]:
        # Each stage compiles, so the population grows in few, large steps.
        least = default_population(space.n)
        if not _has_models(space):
            plain: list[Optimizer] = [CMAES(population=k * least) for k in (1, 4, 16)]
            if space.n > _MATRICES_UP_TO:
                plain = [SepCMAES(population=k * least) for k in (1, 4)]
            return [UncertaintyHandling(each) if space.noisy else each for each in plain]
        # The local search has had the easy problems, so `CMAES` begins with a larger population.
        # Mirror images speed that up, but would narrow the search of the still larger ones.
        wide = [CMAES(population=k * least, mirrored=k == 2) for k in (2, 8, 32)]
        axes = [AxisSearch()] if _has_axes(space) else []
        return [_local(space), *axes, *wide]

    def describe(self, stage: int, space: Space) -> str:
        optimizer = self.stages(space)[stage]
        if isinstance(optimizer, AxisSearch):
            return "a search along the axes"
        if isinstance(optimizer, QuasiNewton):
            return "a quasi-Newton search"
        if isinstance(optimizer, TrustRegion):
            return optimizer.name
        return super().describe(stage, space)

    def first_records(self, key: Array, x: Array, space: Space) -> Records:
        role = jnp.int32(LOCAL if _has_models(space) else WIDE)
        zeros, no = jnp.zeros(len(_ROLES), jnp.int32), jnp.bool_(False)
        return Records(role, role, zeros, zeros, jnp.int32(0), no, no, _open_window(space))

    def update(
        self, method: RestartState, draft: Any, told: Evaluations, space: Space
    ) -> tuple[RestartState, Array]:
        method, status = super().update(method, draft, told, space)
        # One run may hold the lowest value, and another the proof that it is a minimum.
        proven = (method.next_stage != STAY) & method.records.converged
        verdict = first_of((proven, Status.CONVERGED), (True, method.incumbent.verdict))
        return method.replace(incumbent=method.incumbent._replace(verdict=verdict)), status

    def review(
        self, method: RestartState, told: Evaluations, space: Space
    ) -> tuple[Records, Array, Array]:
        records, run, previous = method.records, method.current, method.previous
        window, futile = _watch(method, told, space)
        over = futile | ~has(run.verdict, Status.RUNNING)
        leads = beats(run.value, run.violation, previous.value, previous.violation) | (
            method.runs == 1
        )
        own = (np.array(_ROLES, np.int32) == records.role).astype(jnp.int32)
        records = records._replace(
            spent=records.spent + own * len(told.values),
            ended=records.ended + jnp.where(over, own, 0),
            window=window,
        )
        mute = isinstance(self.stages(space)[method.stage or 0], QuasiNewton | AxisSearch)
        records, status = select(
            over, _weigh(records, method, leads, mute, space), (records, first_of())
        )

        # A population that ends at its best point has only passed that by.
        passed = (len(told.values) > 1) & jnp.all(run.x == run.best_x) & ~records.converged
        role = _next_role(records, leads & (passed | (records.role == AXES)), space)
        # The wide runs' population grows after the first run, and then after every second one.
        first = _has_models(space) + _has_axes(space)
        wide = jnp.minimum(first + (records.ended[WIDE] + 1) // 2, len(self.stages(space)) - 1)
        narrow = (role == NARROW) | (role == CHECK)
        stage = first_of((role == WIDE, wide), (narrow, first), (role == AXES, 1))
        return records._replace(next_role=role), jnp.where(over, stage, STAY), status

    def launch(
        self, key: Array, method: RestartState, space: Space
    ) -> tuple[Records, Array, Array]:
        records, best, role = method.records, method.incumbent.x, method.records.next_role
        start_key, step_key = sampling.split(key)
        drawn = space.replace(step=1.5 * space.step).draw(start_key, best)
        stays = (role >= AXES) | ((role == WIDE) & (records.ended[WIDE] == 0))
        narrow = 10 ** (-2 * sampling.uniform(step_key, (), space.dtype))
        step = space.step * jnp.where(role == NARROW, narrow, jnp.where(role >= POLISH, 1e-3, 1))
        records = records._replace(role=role, window=_open_window(space))
        return records, jnp.where(stays, best, drawn), step


def _has_models(space: Space) -> bool:
    most = _MATRICES_UP_TO if space.constraints is None else _CONSTRAINED_MODELS_UP_TO
    return space.n <= most and not (space.noisy or space.layout.discrete)


def _local(space: Space) -> Optimizer:
    """Rounds of a Lagrangian end on `CONVERGED`, which `QuasiNewton` never reports."""
    modelled = space.n <= _MODELS_UP_TO or space.constraints is not None
    return TrustRegion() if modelled else QuasiNewton()


def _has_axes(space: Space) -> bool:
    """Constraints tie the coordinates together."""
    return _has_models(space) and space.constraints is None


def _open_window(space: Space) -> Window:
    inf = jnp.full((), np.inf, space.dtype)
    return Window(inf, inf, jnp.int32(0))


def _watch(method: RestartState, told: Evaluations, space: Space) -> tuple[Window, Array]:
    """Whether the current run has stopped paying, by tests that no scale or offset affects."""
    run, window, n = method.current, method.records.window, space.n
    modelling = _has_models(space) and method.stage == 0
    overdue = run.evals >= 10 * n * (n + 20) if modelling else jnp.bool_(False)
    if space.noisy or space.constraints is not None:  # Values alone then say little of progress.
        return window, overdue
    if len(told.values) > 1:
        return window, is_outdone(method, told)

    behind = jnp.where(method.runs > 1, run.value - method.previous.value, 0)
    length = 15 * (n + 2)
    gains, closes = (
        window.gains + (run.value < window.latest).astype(jnp.int32),
        run.evals % length == 0,
    )
    slow = window.opening - run.value < behind / 20
    if isinstance(_local(space), TrustRegion):
        slow |= gains < int(_GAINS * length)
    window = Window(
        jnp.where(closes, run.value, window.opening), run.value, jnp.where(closes, 0, gains)
    )
    return window, overdue | (modelling & closes & slow)


def _weigh(
    records: Records, method: RestartState, leads: Array, mute: bool, space: Space
) -> tuple[Records, Array]:
    """What the end of a run says of the best point, and so whether to stop altogether."""
    run, previous = method.current, method.previous
    # Two runs agree if they end at one point, or both stall on one level.
    same = space.is_same_point(run.x, previous.x)
    same |= (run.value == previous.value) & has(run.verdict, Status.STALLED)
    same &= method.runs > 1
    confirms = same & (records.role < AXES)
    converged = has(run.verdict, Status.CONVERGED) | (same & records.converged)
    unchecked = records.unchecked & (records.role != CHECK)
    records = records._replace(
        agreed=jnp.where(leads & ~same, 1, records.agreed + confirms.astype(jnp.int32)),
        converged=jnp.where(leads | same, converged, records.converged),
        unchecked=jnp.where(leads | same, mute & (unchecked | ~same), unchecked),
    )
    settled = (
        confirms
        & (2 * records.agreed > jnp.sum(records.ended[:AXES], dtype=jnp.int32))
        & (jnp.sum(records.spent, dtype=jnp.int32) >= space.budget // 20)
    )
    return records, first_of(
        (settled & records.converged, Status.CONVERGED),
        (settled & ~records.unchecked, Status.STALLED),
    )


def _next_role(records: Records, rough: Array, space: Space) -> Array:
    """The role of the run that would follow the current one, which may leave a `rough` best."""
    turns = 3 if _has_models(space) else 2
    owed = jnp.argmin(
        records.spent[:turns].astype(np.float32) / np.array(_SHARES[:turns], np.float32)
    )
    # A small budget is better spent on one more run than on part of a sweep.
    affordable = space.budget >= 3 * POINTS * space.n
    # With an ample one the sweep can wait, and need not compile if the first two runs agree.
    ample = (space.budget >= 5000 * space.n) & (space.budget < MAX_COUNT)
    due = affordable & (records.ended[AXES] == 0) & (~ample | (records.ended[WIDE] > 0))
    return first_of(
        (_has_axes(space) & due, AXES),
        (_has_models(space) & rough, POLISH),
        (records.ended[WIDE] < 2, WIDE),
        (records.unchecked, CHECK),
        (True, owed.astype(jnp.int32)),
    )
