"""The result of a sweep or a study, under a trace and on the host."""

from typing import Any, NamedTuple

import numpy as np

from jaxstoch.core.arrays import AnyArray, xp
from jaxstoch.core.evaluations import Evaluations, as_objectives, index_of_best, infeasibility
from jaxstoch.core.state import State
from jaxstoch.core.status import Status, first_of
from jaxstoch.core.unit_cube import UnitCube
from jaxstoch.run.result import Result


class Contenders(NamedTuple):
    """The rows that compete."""

    x: AnyArray
    values: AnyArray
    """Lower is better. inf for a row that cannot win. Several objectives have a column each."""
    violations: AnyArray | None
    best: Any


def conclude(
    state: State,
    start: AnyArray,
    contenders: Contenders,
    reached: Any,
    interrupted: Any,
    tried_all: Any,
) -> tuple[Result, AnyArray]:
    """The result without its trials, and the row that it is for. `state.x` is the estimate."""
    space, (x, values, violations, best) = state.space, contenders
    row, shown = best, values
    if space.objectives > 1:  # The state follows the first, as that of a run does.
        values = as_objectives(Evaluations(x, values)).values
        best = index_of_best(values, violations)
    elif space.noisy:
        # The lowest draw is largely luck. A model names the trial that it expects to be best.
        named = UnitCube(space, state.x).is_same(x, state.x) & (values < np.inf)
        latest = len(named) - 1 - xp.argmax(named[::-1]).astype(np.int32)
        row = xp.where(xp.any(named) & ~reached, latest, best)

    value, found = values[row], values[row] < np.inf
    violation = None if violations is None else violations[row]
    status = first_of(
        (interrupted & ~reached, Status.INTERRUPTED),
        (~found, Status.NO_FINITE_VALUE),
        (violation is not None and infeasibility(value, violation) > 0, Status.INFEASIBLE),
        (value == -np.inf, Status.DIVERGED),
        (reached, Status.TARGET),
        (tried_all & (not space.noisy), Status.CONVERGED),
        (True, Status.BUDGET),
    )
    state = state.replace(
        best_x=xp.where(found, x[best], start),
        best_value=values[best],
        best_violation=None if violations is None else violations[best],
    )
    result: Result = Result(
        x=xp.where(found, x[row], start),
        value=shown[row],
        status=status,
        state=state,
        start_x=start,
        start_value=xp.full((), np.inf, space.dtype),
        doubt=xp.array([0, -1], np.int32),
        violation=violation,
    )
    return result, row
