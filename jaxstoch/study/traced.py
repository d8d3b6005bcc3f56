"""A whole sweep as one program, for a call under `jit` or `vmap`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core.pytree import PyTree, select
from jaxstoch.host.metrics import blank
from jaxstoch.problem import host, models
from jaxstoch.run.result import Result, result_with_held
from jaxstoch.study import halving, programs, search
from jaxstoch.study.outcome import conclude, leader
from jaxstoch.study.problem import Problem, inequalities_at
from jaxstoch.study.search import Outcome, Search
from jaxstoch.study.table import violations_of


def solve(problem: Problem, known_aux: PyTree) -> Result:
    """Choose a batch, evaluate it and learn from it, until the trials are used up."""
    config, trials, offset = (
        jax.tree.map(jnp.asarray, problem.config),
        problem.trials,
        problem.offset,
    )
    size, known_aux = min(problem.batch, trials), models.pack(known_aux)
    first = search.begin(config, problem.key, problem.x, problem.bounds, offset + trials)
    if problem.known:
        first = search.learn(config, first, problem.known)
    # A last batch that is smaller has a program of its own, so that no more than `trials` are made.
    sizes = [size, trials % size] if trials % size else [size]
    evaluators = [functools.partial(_evaluate, problem, each, size) for each in sizes]
    skipped = jax.tree.map(blank, jax.eval_shape(evaluators[0], first, first.count))

    def step(carry: tuple[Search, PyTree], begun: Any) -> tuple[Any, PyTree]:
        before, winner = carry
        wanted = jnp.where(leader(config, before)[2], 0, jnp.minimum(size, trials - begun))
        now = lax.while_loop(
            lambda now: (now.count < before.count + wanted) & ~now.exhausted,
            functools.partial(search.begin_trial, config),
            before,
        )
        branch = (begun + size > trials).astype(jnp.int32)
        outcome, aux, own = lax.cond(
            now.count > before.count,
            lambda: lax.switch(branch, evaluators, now, before.count),
            lambda: skipped,
        )
        now = search.finish_trials(config, now, outcome)
        row, value, _ = leader(config, now)
        return (now, select((row >= before.count) & (value < np.inf), own, winner)), aux

    (last, winner), aux = lax.scan(
        step, (first, skipped[2]), np.arange(0, trials, size, dtype=np.int32)
    )
    result, row = conclude(config, last, jnp.bool_(False))
    record = jax.tree.map(lambda a: a[offset:], result.trials)
    aux = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:trials], aux)
    nothing = jax.tree.map(lambda a: blank(a[0]), aux)
    own = jax.tree.map(lambda a: a[jnp.maximum(row - offset, 0)], aux)
    comparable = _row_forms(known_aux) == _row_forms(aux)
    earlier = jax.tree.map(lambda a: jnp.asarray(a)[row], known_aux) if comparable else nothing
    result = result.replace(
        aux=select(result.value < np.inf, select(row >= offset, own, earlier), nothing),
        trials=record.replace(aux=aux, rounds=record.rounds if problem.halving else None),
        carry=winner,
    )
    return result_with_held(result, problem.config.held)


def _row_forms(tree: PyTree) -> Any:
    return jax.tree.flatten(jax.tree.map(lambda a: f"{a.dtype}{a.shape[1:]}", tree))


def _evaluate(
    problem: Problem, count: int, size: int, now: Search, first: Array
) -> tuple[Outcome, PyTree, PyTree]:
    """`count` trials from the row `first`, padded to `size`; their `aux`; the winner's carry."""
    rows, layout = first + jnp.arange(count, dtype=jnp.int32), problem.layout
    x = now.table.x[jnp.minimum(rows, now.count - 1)]
    keys = search.trial_keys(problem.config, now.key, rows)
    constraints = jnp.asarray(inequalities_at(problem.constraints, x, layout))
    aux, winner, rounds = None, None, 0 * rows
    if race := problem.halving:
        missed = violations_of(constraints)
        missed = jnp.where(rows < now.count, 0 * x[:, 0] if missed is None else missed, np.inf)
        bracket = race.open(x, keys, missed)
        while not race.is_at_last_rung(bracket):
            bracket = race.climb(bracket)
        if len(race.rungs) > 1:
            bracket = lax.while_loop(race.lacks_winner, lambda b: race.promote(b, keys), bracket)
        winner, rounds = halving.winners_carry(bracket), bracket.rounds
        values, lessons = halving.last_values(
            bracket.values, rounds, np.array(race.rungs, np.int32)
        )
    elif problem.objective and (f := problem.objective.at(x)).host:
        words = jax.random.key_data(keys) if f.stochastic else None
        form = jax.ShapeDtypeStruct((count,), layout.dtype)
        on_host = functools.partial(host.evaluate, layout=layout)
        values = lessons = host.call_back(
            on_host, form, now.count > first, f, layout.numeric(x), words
        )
    else:
        values, aux = programs.evaluate(problem.mesh, f, x, keys)
        lessons = values
    outcome = Outcome(rows, values, jnp.zeros_like(values), constraints, rounds, lessons)
    padded = np.minimum(np.arange(size), count - 1)
    outcome, aux = jax.tree.map(lambda a: a[padded], (outcome, aux))
    return outcome, aux, winner
