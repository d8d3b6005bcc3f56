"""The pure steps of a sweep: begin a trial at a new point, and finish one."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core import sampling
from jaxstoch.core.evaluations import Evaluations, as_objectives, index_of_best, infeasibility
from jaxstoch.core.pytree import Node, select
from jaxstoch.core.state import State
from jaxstoch.core.stepping import steps
from jaxstoch.core.unit_cube import UnitCube
from jaxstoch.pareto import dominance
from jaxstoch.study.new_points import any_new_point
from jaxstoch.study.outcome import Contenders
from jaxstoch.study.setup import Known
from jaxstoch.study.traced.config import SweepConfig
from jaxstoch.study.traced.table import Table


class Search(Node):
    """A sweep in progress."""

    key: Array
    """As plain words. What a trial draws depends on this and its row alone."""
    state: State
    table: Table
    count: Array
    """How many rows of the table are taken."""
    first: Array
    """How many of the user's first points were dealt with."""
    exhausted: Array
    """Whether no new point is left."""

    def with_method(self, method: Any) -> Self:
        return self.replace(state=self.state.replace(method=method))


class Outcome(NamedTuple):
    """What came of some trials."""

    rows: Array
    values: Array
    constraints: Array
    rounds: Array
    imputed: Array
    """The values for the optimizer: for a trial that was stopped early, a guess at its last."""


def begin(config: SweepConfig, key: Array, x: Array, bounds: Any, rows: int) -> Search:
    """A sweep with room for `rows` points, that knows none."""
    init_key, loop_key = sampling.split(key)
    known = {"noisy": config.noisy, "constraints": config.sizes, "objectives": config.objectives}
    state, zero = steps.begin(config.optimizer, init_key, x, bounds, **known), jnp.int32(0)
    state = state.replace(archive=None)  # The table has every point.
    table = Table.empty(rows, state.x, state.space)
    return Search(jax.random.key_data(loop_key), state, table, zero, zero, jnp.bool_(False))


def learn(config: SweepConfig, search: Search, known: Known) -> Search:
    """Take in the known points, before any trial. Of their values, lower must be better."""

    def one(search: Search, own: Known) -> tuple[Search, None]:
        row, fields = search.count, {"values": own.values, "constraints": own.constraints}
        table = search.table.set(
            row, x=own.x, done=own.inside, rounds=-own.stopped.astype(jnp.int32), **fields
        )
        search = search.replace(table=table, count=row + 1)
        return _observe(config, search, table.told(row), own.inside), None

    return lax.scan(one, search, known)[0]


def begin_trial(config: SweepConfig, search: Search) -> Search:
    """Put a new point in the next row, as pending; or find that there is none."""
    space, table, row = search.state.space.replace(held=config.held), search.table, search.count
    optimizer, cube = config.optimizer.cast(space.dtype), UnitCube(space, search.state.x)
    key = sampling.fold_in(sampling.from_words(search.key), row)
    pending = table.latest_pending(config.window)

    def is_wanted(now: _Attempt) -> Array:
        more = ~optimizer.is_exhausted(now.search.state.method)
        more &= now.tries < optimizer.retries(space)
        return now.repeat & (more | (now.search.first < config.first_count))

    def attempt(now: _Attempt) -> _Attempt:
        search, given = now.search, now.search.first < config.first_count
        point, method = lax.cond(
            given,
            lambda method: (config.first[search.first], method),
            lambda method: optimizer.suggest(
                sampling.fold_in(key, now.tries), method, pending, space
            ),
            search.state.method,
        )
        search = search.with_method(method).replace(first=search.first + given.astype(jnp.int32))
        point, tries = space.clip(point), now.tries + (~given).astype(jnp.int32)
        if config.noisy:
            return _Attempt(search, point, jnp.bool_(False), tries)
        # The optimizer gets the value of a repeated point for nothing.
        same = cube.is_same(table.x, point) & (table.pending | table.done)
        earlier = jnp.argmax(same)
        search = _observe(config, search, table.told(earlier), same[earlier] & table.done[earlier])
        return _Attempt(search, point, same[earlier], tries)

    none = _Attempt(search, search.state.x, jnp.bool_(True), jnp.int32(0))
    search, point, repeat, _ = lax.while_loop(is_wanted, attempt, none)
    if not config.noisy and not optimizer.keeps_integers:
        needed = repeat & ~optimizer.is_exhausted(search.state.method)
        other, none_left = any_new_point(
            sampling.fold_in(key, -1),
            cube,
            lambda point: jnp.any(cube.is_same(table.x, point) & (table.pending | table.done)),
            row,
            needed,
        )
        point, repeat = select(needed, (other, none_left), (point, repeat))
    table = table.set(row, x=point, pending=~repeat)
    return search.replace(table=table, count=row + (~repeat).astype(jnp.int32), exhausted=repeat)


def finish_trials(config: SweepConfig, search: Search, outcome: Outcome) -> Search:
    """Record trials, and tell the optimizer. Rows that are not pending only pad a batch."""

    def one(search: Search, own: Outcome) -> tuple[Search, None]:
        table, state = search.table, search.state
        real = table.pending.at[own.rows].get(mode="fill", fill_value=False)
        row = jnp.where(real, own.rows, len(table.x))
        table = table.set(row, constraints=own.constraints, pending=False, done=True)
        told = table.set(row, values=own.imputed).told(own.rows)
        evals = state.evals + real.astype(jnp.int32)
        search = search.replace(
            table=table.set(row, values=own.values, rounds=own.rounds),
            state=state.replace(evals=evals, steps=evals),
        )
        return _observe(config, search, told, real), None

    return lax.scan(one, search, outcome)[0]


class _Attempt(NamedTuple):
    search: Search
    point: Array
    repeat: Array
    tries: Array


def _observe(config: SweepConfig, search: Search, told: Evaluations, due: Array) -> Search:
    method, space = search.state.method, search.state.space
    observed = config.optimizer.cast(space.dtype).observe(method, told, space)
    return search.with_method(select(due, observed, method))


def leader(config: SweepConfig, search: Search) -> tuple[Contenders, Array]:
    """The rows as they compete, and whether the best reaches the target."""
    table, violations = search.table, search.table.violations
    eligible = table.done & (table.rounds == config.rounds)
    if config.objectives > 1:
        values = jnp.where(eligible[:, None], table.values, np.inf)
        values = as_objectives(Evaluations(table.x, values)).columns
        row = dominance.balanced(values, dominance.is_optimal(values, violations))
        return Contenders(table.x, values, violations, row), jnp.bool_(False)
    values = jnp.where(eligible & ~jnp.isnan(table.values), table.values, np.inf)
    row = index_of_best(values, violations)
    reached = values[row] <= config.target
    if violations is not None:
        reached &= infeasibility(values[row], violations[row]) == 0
    return Contenders(table.x, values, violations, row), reached
