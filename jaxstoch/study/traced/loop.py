"""A whole sweep as one program, for a call under `jit` or `vmap`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.archives.trials import Trials
from jaxstoch.core.asynchronous import MAX_PENDING
from jaxstoch.core.evaluations import violations_of
from jaxstoch.core.pytree import PyTree, select
from jaxstoch.host.metrics import blank
from jaxstoch.pareto import dominance
from jaxstoch.problem import host, models
from jaxstoch.problem.senses import of_first, signed, value_shape
from jaxstoch.run.result import Result, result_with_held, result_with_sign
from jaxstoch.study import halving, programs, stopping
from jaxstoch.study.metric_limits import excesses
from jaxstoch.study.new_points import size_of
from jaxstoch.study.outcome import Contenders, conclude
from jaxstoch.study.problem import Problem, inequalities_at
from jaxstoch.study.setup import trial_keys
from jaxstoch.study.traced import search
from jaxstoch.study.traced.config import SweepConfig
from jaxstoch.study.traced.search import Outcome, Search, leader
from jaxstoch.study.traced.table import Table


def solve(problem: Problem) -> Result:
    """Choose a batch, evaluate it and learn from it, until the trials are used up."""
    setup, config, trials = problem.setup, _config(problem), problem.trials
    size, offset = min(problem.batch, trials), setup.offset
    first = search.begin(config, setup.key, setup.x, setup.bounds, offset + trials)
    if known := setup.known:
        values = jnp.asarray(setup.signed(known.values), setup.layout.dtype)
        first = search.learn(config, first, known._replace(values=values, aux=None))
    # A last batch that is smaller has a program of its own, so that no more than `trials` are made.
    sizes = [size, trials % size] if trials % size else [size]
    evaluators = [functools.partial(_evaluate, problem, each, size) for each in sizes]
    skipped = jax.tree.map(blank, jax.eval_shape(evaluators[0], first, first.count))

    def step(carry: tuple[Search, PyTree], begun: Any) -> tuple[Any, PyTree]:
        before, winner = carry
        wanted = jnp.where(leader(config, before)[1], 0, jnp.minimum(size, trials - begun))
        now = lax.while_loop(
            lambda now: (now.count < before.count + wanted) & ~now.exhausted,
            functools.partial(search.begin_trial, config),
            before,
        )
        branch = (begun + size > trials).astype(jnp.int32)
        outcome, extras, own = lax.cond(
            now.count > before.count,
            lambda: lax.switch(branch, evaluators, now, before.count),
            lambda: skipped,
        )
        now = search.finish_trials(config, now, outcome)
        contenders = leader(config, now)[0]
        leads = (contenders.best >= before.count) & jnp.all(
            contenders.values[contenders.best] < np.inf
        )
        return (now, select(leads, own, winner)), extras

    (last, winner), extras = lax.scan(
        step, (first, skipped[2]), np.arange(0, trials, size, dtype=np.int32)
    )
    aux, curves = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:trials], extras)
    return _result(problem, config, last, aux, curves, winner)


def _config(problem: Problem) -> SweepConfig:
    setup = problem.setup
    count = (setup.inequalities or 0) + len(setup.limits)
    config = SweepConfig(
        optimizer=setup.asynchronous(count),
        first=jnp.pad(setup.first, ((0, 1), (0, 0))),
        first_count=jnp.int32(len(setup.first)),
        target=signed(problem.target, of_first(setup.maximize)),
        rounds=jnp.int32(setup.rounds or 0),
        held=setup.bounds.held,
        window=min(problem.batch - 1, MAX_PENDING),
        inequalities=count,
        objectives=setup.objectives,
        noisy=setup.noisy,
    )
    return jax.tree.map(jnp.asarray, config)


def _result(
    problem: Problem, config: SweepConfig, last: Search, aux: PyTree, curves: Any, winner: PyTree
) -> Result:
    setup, state, space, offset = problem.setup, last.state, last.state.space, problem.setup.offset
    optimizer, table = config.optimizer.cast(space.dtype), last.table
    estimate = space.clip(optimizer.estimate(state.method, space))
    size = min(size_of(space.layout), len(table.x) + 1)
    tried_all = (jnp.sum(table.done, dtype=jnp.int32) >= int(size)) & (not setup.rungs)
    final = state.replace(x=estimate, method=optimizer.unwrapped(state.method))
    contenders, reached = leader(config, last)
    result, row = conclude(final, state.x, contenders, reached, jnp.bool_(False), tried_all)

    table = jax.tree.map(lambda column: column[offset:], table)
    trials = Trials(
        x=table.x,
        value=setup.signed(table.values),
        aux=aux,
        rounds=table.rounds if problem.halving else None,
        violation=table.violations,
        done=table.done,
        failure=jnp.full(problem.trials, -1, jnp.int32),
        layout=space.layout,
        curve=curves,
        maximize=setup.maximize,
    )
    known_aux = setup.known and models.pack(setup.known.aux)
    nothing = jax.tree.map(lambda a: blank(a[0]), aux)
    own = jax.tree.map(lambda a: a[jnp.maximum(row - offset, 0)], aux)
    comparable = _row_forms(known_aux) == _row_forms(aux)
    earlier = jax.tree.map(lambda a: jnp.asarray(a)[row], known_aux) if comparable else nothing
    if setup.objectives > 1:
        trials, front = _with_front(
            trials, contenders, last.table, known_aux if comparable else None
        )
        result = result.replace(front=front)
        # The balanced trial may be one whose carry was dropped when another led.
        if problem.halving:
            keys = jax.random.key_data(trial_keys(last.key, row[None], False))
            winner = problem.halving.retrained(last.table.x[row][None], keys)
    aux = select(jnp.all(result.value < np.inf), select(row >= offset, own, earlier), nothing)
    result = result_with_sign(result, setup.maximize).replace(aux=aux, trials=trials, carry=winner)
    return result_with_held(result, setup.bounds.held)


def _with_front(
    trials: Trials, contenders: Contenders, table: Table, known_aux: PyTree
) -> tuple[Trials, Trials]:
    """The trials, marked; and the front in minimized values, with rows for known points too."""
    offset = len(table.x) - len(trials)
    feasible = dominance.shortfall(contenders.values, contenders.violations) == 0
    marks = feasible & dominance.is_optimal(contenders.values, contenders.violations)
    front = jax.tree.map(lambda a: jnp.concatenate([blank(a[np.zeros(offset, int)]), a]), trials)
    if known_aux is not None:
        front = front.replace(
            aux=jax.tree.map(lambda *a: jnp.concatenate(a), known_aux, trials.aux)
        )
    front = front.replace(
        x=table.x,
        value=jnp.where(marks[:, None], contenders.values, np.nan),
        violation=contenders.violations,
        done=marks,
        failure=jnp.full(len(marks), -1, jnp.int32),
        on_front=marks,
    )
    return trials.replace(on_front=marks[offset:]), front


def _row_forms(tree: PyTree) -> Any:
    return jax.tree.flatten(jax.tree.map(lambda a: f"{a.dtype}{a.shape[1:]}", tree))


def _evaluate(
    problem: Problem, count: int, size: int, now: Search, first: Array
) -> tuple[Outcome, PyTree, PyTree]:
    """`count` trials from the row `first`, padded to `size`; `aux` and curves; the best carry."""
    rows, layout, setup = first + jnp.arange(count, dtype=jnp.int32), problem.layout, problem.setup
    x = now.table.x[jnp.minimum(rows, now.count - 1)]
    keys = jax.random.key_data(trial_keys(now.key, rows, setup.shared_key))
    constraints = jnp.asarray(inequalities_at(problem.constraints, x, layout))
    aux, curves, winner, rounds = None, None, None, 0 * rows
    if race := problem.halving:
        missed = violations_of(constraints)
        missed = jnp.where(rows < now.count, 0 * x[:, 0] if missed is None else missed, np.inf)
        bracket, rungs = race.open(x, keys, missed), np.array(race.rungs, np.int32)
        while not race.is_at_last_rung(bracket):
            bracket = race.climb(bracket)
        if len(race.rungs) > 1:
            bracket = lax.while_loop(race.lacks_winner, lambda b: race.promote(b, keys), bracket)
        winner, rounds = halving.first_of_stack(bracket.carries[0]), bracket.rounds
        values, aux = halving.last_values(bracket, rungs), bracket.aux
        failed = halving.is_last(bracket, rungs) & jnp.isnan(bracket.values)
        imputed = stopping.imputed(jnp.where(failed, np.inf, bracket.values))
        curves = bracket.curves if bracket.curves.size else None
    else:
        assert problem.objective
        if (f := problem.objective.at(x)).host:
            words = keys if f.stochastic else None
            form = jax.ShapeDtypeStruct((count, *value_shape(setup.objectives)), layout.dtype)
            on_host = functools.partial(host.evaluate, layout=layout)
            values = host.call_back(on_host, form, now.count > first, f, layout.numeric(x), words)
        else:
            values, aux = programs.evaluate(problem.mesh, f, x, keys)
        values = imputed = setup.signed(values)
    excess = excesses(setup.limits, aux, (count,)).astype(layout.dtype)
    outcome = Outcome(rows, values, jnp.concatenate([constraints, excess], axis=1), rounds, imputed)
    padded = np.minimum(np.arange(size), count - 1)
    outcome, extras = jax.tree.map(lambda a: a[padded], (outcome, (aux, curves)))
    return outcome, extras, winner
