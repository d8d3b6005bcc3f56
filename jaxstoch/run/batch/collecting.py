"""Joins the results of a multistart's blocks: the best run so far, with all of them in `runs`."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxstoch.core.evaluations import beats, index_of_best
from jaxstoch.core.pytree import PyTree, select
from jaxstoch.run.result import Result


def slim(runs: Result) -> Result:
    """Without the algorithm's own state, which is most of a run's memory."""
    return runs.replace(state=runs.state.replace(method=None))


@jax.jit
def best_run(runs: Result) -> Result:
    index = index_of_best(runs.value, runs.violation)
    return jax.tree.map(lambda a: a[index], runs)


@functools.partial(jax.jit, static_argnums=1)
def first(runs: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda a: a[:count], runs)


@functools.partial(jax.jit, static_argnums=1)
def blank(block: Result, count: int) -> Result:
    """Room for the results of `count` runs like those of `block`."""
    runs = jax.tree.map(lambda a: jnp.zeros((count, *a.shape[1:]), a.dtype), slim(block))
    return best_run(block).replace(runs=runs)


@functools.partial(jax.jit, donate_argnums=0)
def add_block(collected: Result, block: Result, offset: Array) -> Result:
    """Take in the runs from number `offset` on. It uses up `collected`."""
    held, own = collected.replace(runs=None), best_run(block)
    leads = (offset == 0) | beats(own.value, own.violation, held.value, held.violation)
    write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=offset, axis=0)
    return select(leads, own, held).replace(runs=jax.tree.map(write, collected.runs, slim(block)))
