"""Steps many runs at once, without making the quick ones wait for the slow."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxstoch.core.kernels import UNCHECKED
from jaxstoch.core.pytree import select
from jaxstoch.run.loop import STEP, Run, perform
from jaxstoch.run.plan import Plan

_ROUND = 50
"""Steps between two regroupings of the runs. Regrouping costs about as much as one step."""
_DISTINCT = UNCHECKED | {"unique_indices": True}


def tile_size(count: int, numbers: int, in_lanes: bool) -> int:
    """How many of `count` runs to step together, if each evaluates `numbers` coordinates a step.

    A tile that is not all the runs fills whole vector registers. The places in a remainder would
    be computed by other code, which rounds differently.
    """
    if jax.default_backend() != "cpu":
        # An accelerator takes thousands of small runs in the time of one.
        return min(count, max(8192, count // 8192 * 1024))
    if in_lanes:
        # Each core has tiles of its own, which can be small enough to stay in its cache.
        wanted = max(8, min(count // 8, 4000 // numbers, 128))
        return min(count, 1 << (wanted.bit_length() - 1))
    # Only large kernels are shared among the cores.
    tiles = -(-count // 1024)
    return min(count, -(-count // (64 * tiles)) * 64)


def advance(plan: Plan, runs: Run, until: Array) -> Run:
    """Step each of the stacked runs while it is going and has taken fewer than `until` steps.

    Each round packs the unfinished runs into tiles and steps only those. A tile has one shape, so
    the step compiles once and a run's arithmetic does not depend on how the others fare.
    """
    count = len(runs.key)
    tile = min(plan.tile, count)
    if count == tile:
        return _advance_tile(plan, runs, until)

    def one_round(runs: Run) -> Run:
        going = _going(plan, runs, until)
        unfinished = jnp.sum(going, dtype=jnp.int32)
        index, ahead = lax.iota(jnp.int32, count), jnp.cumsum(going, dtype=jnp.int32)
        places = jnp.where(going, ahead - 1, unfinished + index - ahead)
        queue = jnp.zeros_like(index).at[places].set(index, unique_indices=True)

        def one_tile(number: Array, runs: Run) -> Run:
            chosen = lax.dynamic_slice(queue, (number * tile,), (tile,))
            part = jax.tree.map(lambda a: a.at[chosen].get(**_DISTINCT), runs)
            steps = part.state.steps
            done = _advance_tile(plan, part, steps + jnp.minimum(until[chosen] - steps, _ROUND))
            # A step leaves these alone, so they need not be written back.
            merged = jax.tree.map(lambda a, b: a.at[chosen].set(b, **_DISTINCT), runs, done)
            return merged.replace(
                key=runs.key,
                start_x=runs.start_x,
                state=merged.state.replace(space=runs.state.space),
            )

        return lax.fori_loop(jnp.int32(0), (unfinished + tile - 1) // tile, one_tile, runs)

    return lax.while_loop(lambda runs: jnp.any(_going(plan, runs, until)), one_round, runs)


def _going(plan: Plan, runs: Run, until: Array) -> Array:
    return jax.vmap(STEP.is_due, (None, 0))(plan, runs) & (runs.state.steps < until)


def _advance_tile(plan: Plan, runs: Run, until: Array) -> Run:
    """Step all together. One that has ended steps on in vain, after its state was put aside.

    Holding it still instead would cost a pass over all the states at every step.
    """
    step = jax.vmap(functools.partial(perform, STEP, plan))

    def until_one_ends(carry: tuple[Run, Run, Array]) -> tuple[Run, Run, Array]:
        runs, aside, live = carry
        runs = lax.while_loop(
            lambda runs: jnp.all(_going(plan, runs, until) | ~live),
            lambda runs: step(runs, live),
            runs,
        )
        aside = jax.vmap(select)(live, runs.replace(history=None), aside)
        return runs, aside, live & _going(plan, runs, until)

    start = runs, runs.replace(history=None), _going(plan, runs, until)
    runs, aside, _ = lax.while_loop(lambda carry: jnp.any(carry[2]), until_one_ends, start)
    return aside.replace(history=runs.history)
