"""The best trial of a sweep, and its result."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.archives.trials import Trials
from jaxstoch.core.evaluations import index_of_best, infeasibility
from jaxstoch.core.status import Status, first_of
from jaxstoch.core.unit_cube import UnitCube
from jaxstoch.run.result import Result
from jaxstoch.study.config import SweepConfig
from jaxstoch.study.search import Search, size_of


def _contenders(config: SweepConfig, search: Search) -> Array:
    """The values, with inf for each row that cannot win."""
    table = search.table
    eligible = table.done & (table.rounds == config.rounds) & ~jnp.isnan(table.values)
    return jnp.where(eligible, table.values, np.inf)


def leader(config: SweepConfig, search: Search) -> tuple[Array, Array, Array]:
    """The best row, its value, and whether that reaches the target."""
    values, violations = _contenders(config, search), search.table.violations
    row = index_of_best(values, violations)
    tied = values == values[row]
    if violations is not None:
        tied &= infeasibility(values, violations) == infeasibility(values[row], violations[row])
    row = index_of_best(jnp.where(tied, search.table.remainders, np.inf), None)
    reached = values[row] <= config.target
    if violations is not None:
        reached &= infeasibility(values[row], violations[row]) == 0
    return row, values[row], reached


def conclude(config: SweepConfig, search: Search, interrupted: Array) -> tuple[Result, Array]:
    """The result, with every row of the table as its trials, and the row that it is for."""
    state, table, space = search.state, search.table, search.state.space
    optimizer, values = config.optimizer.cast(space.dtype), _contenders(config, search)
    best, _, reached = leader(config, search)
    row, estimate = best, space.clip(optimizer.estimate(state.method, space))
    if config.noisy:
        # The lowest draw is largely luck. A model names the trial that it expects to be best.
        named = UnitCube(space, estimate).is_same(table.x, estimate) & (values < np.inf)
        latest = len(named) - 1 - jnp.argmax(named[::-1]).astype(jnp.int32)
        row = jnp.where(jnp.any(named) & ~reached, latest, best)

    value, found = values[row], values[row] < np.inf
    violation = None if table.violations is None else table.violations[row]
    tried_all = jnp.sum(table.done, dtype=jnp.int32) >= min(size_of(space), len(values) + 1)
    status = first_of(
        (interrupted & ~reached, Status.INTERRUPTED),
        (~found, Status.NO_FINITE_VALUE),
        (violation is not None and infeasibility(value, violation) > 0, Status.INFEASIBLE),
        (value == -np.inf, Status.DIVERGED),
        (reached, Status.TARGET),
        (tried_all & (config.rounds == 0) & (not config.noisy), Status.CONVERGED),
        (True, Status.BUDGET),
    )
    state = state.replace(
        x=estimate,
        best_x=jnp.where(found, table.x[best], state.x),
        best_value=values[best],
        best_violation=None if table.violations is None else table.violations[best],
        method=optimizer.unwrapped(state.method),
    )
    none = jnp.full(len(values), -1, jnp.int32)
    trials = Trials(
        table.x, table.values, None, table.rounds, table.violations, table.done, none, space.layout
    )
    result: Result = Result(
        x=jnp.where(found, table.x[row], search.state.x),
        value=value,
        status=status,
        state=state,
        start_x=search.state.x,
        start_value=jnp.full((), np.inf, space.dtype),
        doubt=jnp.array([0, -1], jnp.int32),
        violation=violation,
        trials=trials,
    )
    return result, row
