"""Advances many runs at once, without making the quick ones wait for the slow."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxstoch.core import xla
from jaxstoch.core.pytree import select
from jaxstoch.run.config import RunConfig
from jaxstoch.run.loop import perform
from jaxstoch.run.state import EvaluationPhase, Run

Step = Callable[[Run, Array], Run]

STRIDE = 8
"""On an accelerator, the steps between two tests of a loop. The host waits for each test."""
_ROUND = 6 * STRIDE
"""Steps between two regroupings of the runs. Regrouping costs about as much as one step."""
_DISTINCT = xla.UNCHECKED | {"unique_indices": True}


def tile_size(count: int, numbers: int, from_host: bool) -> int:
    """How many of `count` runs to step together, if each evaluates `numbers` coordinates a step.

    A tile that is not all the runs fills whole vector registers. The places in a remainder would
    be computed by other code, which rounds differently.
    """
    if not xla.on_cpu():
        # An accelerator takes thousands of small runs in the time of one.
        return min(count, max(8192, count // 8192 * 1024))
    if from_host:
        # Each core has tiles of its own, which can be small enough to stay in its cache.
        wanted = max(8, min(count // 8, 4000 // numbers, 128))
        return min(count, 1 << (wanted.bit_length() - 1))
    # Only large kernels are shared among the cores.
    tiles = -(-count // 1024)
    return min(count, -(-count // (64 * tiles)) * 64)


def iterate(
    phase: EvaluationPhase, config: RunConfig, tile: int, stride: int, runs: Run, until: Array
) -> Run:
    """Repeat `phase` for each stacked run, while it is due and its clock is short of `until`.

    Each round packs the unfinished runs into tiles and steps only those. A tile has one shape, so
    the step compiles once and a run's arithmetic does not depend on how the others fare.
    """
    count = len(runs.key)
    if count <= tile:
        return _iterate_tile(phase, config, stride, runs, until)

    def one_round(runs: Run) -> Run:
        due = _due(phase, config, runs, until)
        unfinished = jnp.sum(due, dtype=jnp.int32)
        index, ahead = lax.iota(jnp.int32, count), jnp.cumsum(due, dtype=jnp.int32)
        places = jnp.where(due, ahead - 1, unfinished + index - ahead)
        queue = jnp.zeros_like(index).at[places].set(index, unique_indices=True)

        def one_tile(number: Array, runs: Run) -> Run:
            chosen = lax.dynamic_slice(queue, (number * tile,), (tile,))
            part = jax.tree.map(lambda a: a.at[chosen].get(**_DISTINCT), runs)
            now = phase.clock(part)
            done = _iterate_tile(
                phase, config, stride, part, now + jnp.minimum(until[chosen] - now, _ROUND)
            )
            merged = jax.tree.map(lambda a, b: a.at[chosen].set(b, **_DISTINCT), runs, done)
            # No phase changes these, so they need not be written back.
            merged = merged.replace(key=runs.key, start_x=runs.start_x)
            return merged.with_state(space=runs.state.space)

        return lax.fori_loop(jnp.int32(0), (unfinished + tile - 1) // tile, one_tile, runs)

    return lax.while_loop(lambda runs: jnp.any(_due(phase, config, runs, until)), one_round, runs)


def _due(phase: EvaluationPhase, config: RunConfig, runs: Run, until: Array) -> Array:
    return jax.vmap(phase.is_due, (None, 0))(config, runs) & (phase.clock(runs) < until)


def _iterate_tile(
    phase: EvaluationPhase, config: RunConfig, stride: int, runs: Run, until: Array
) -> Run:
    """Step all together, until none is due."""
    # Traced once for both platforms. As a call, it would be rounded differently in each program.
    step = jax.jit(jax.vmap(functools.partial(perform, phase, config)), inline=True)
    due = functools.partial(_due, phase, config, until=until)
    return lax.platform_dependent(
        runs,
        cpu=functools.partial(_with_ended_aside, step, due),
        default=functools.partial(_in_strides, step, due, stride),
    )


def _in_strides(step: Step, due: Callable[[Run], Array], stride: int, runs: Run) -> Run:
    """A run that has ended is held still. A loop of known length needs no word from the device."""

    def one_step(runs: Run, _: None) -> tuple[Run, None]:
        live = due(runs)
        new = step(runs, live)
        kept = jax.vmap(select)(live, new.replace(history=None), runs.replace(history=None))
        return kept.replace(history=new.history), None

    return lax.while_loop(
        lambda runs: jnp.any(due(runs)),
        lambda runs: lax.scan(one_step, runs, None, stride)[0],
        runs,
    )


def _with_ended_aside(step: Step, due: Callable[[Run], Array], runs: Run) -> Run:
    """A run that has ended steps on in vain, after its state was put aside.

    On a CPU, holding it still would cost a pass over all the states at every step.
    """

    def until_one_ends(carry: tuple[Run, Run, Array]) -> tuple[Run, Run, Array]:
        runs, aside, live = carry
        runs = lax.while_loop(
            lambda runs: jnp.all(due(runs) | ~live), lambda runs: step(runs, live), runs
        )
        aside = jax.vmap(select)(live, runs.replace(history=None), aside)
        return runs, aside, live & due(runs)

    start = runs, runs.replace(history=None), due(runs)
    runs, aside, _ = lax.while_loop(lambda carry: jnp.any(carry[2]), until_one_ends, start)
    return aside.replace(history=runs.history)
