"""The loop that repeats a phase, for one run and under `vmap`."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core import jaxprs, xla
from jaxstoch.core.pytree import PyTree, select
from jaxstoch.problem.space import MAX_COUNT, Space
from jaxstoch.run import restarting
from jaxstoch.run.config import RunConfig
from jaxstoch.run.state import EvaluationPhase, Run
from jaxstoch.run.turn import perform

T = TypeVar("T")

Fixed = tuple[RunConfig, Space, Array | None]
"""What no turn changes: the call, the space, and when on the phase's clock to pause."""


def advance(phase: EvaluationPhase, config: RunConfig, run: Run, ticks: Array | None = None) -> Run:
    """Go on with `phase` while it is due, for at most `ticks` of its clock."""
    run, space = phase.prepare(config, run), run.state.space
    now = phase.clock(run)
    fixed = config, space, None if ticks is None else now + jnp.minimum(ticks, MAX_COUNT - now)
    # The loop carries only what the phase changes.
    moving = (run if phase.is_step else restarting.lightened(config, run)).with_state(space=None)
    if phase.repeats(config):
        alone, together = functools.partial(_alone, phase), functools.partial(_in_lockstep, phase)
        moved = (xla.with_batching_rule(alone, together) if config.is_pure else alone)(
            fixed, moving
        )
    else:
        due = _is_due(phase, fixed, moving)
        moved = lax.cond(due, lambda run: _turn(phase, fixed, run, due), lambda run: run, moving)
    moved = moved if phase.is_step else restarting.restored(config, moved, run)
    return moved.replace(key=run.key).with_state(space=space)


@functools.partial(jax.jit, static_argnums=0, inline=True)
def _is_due(phase: EvaluationPhase, fixed: Fixed, run: Run) -> Array:
    config, space, pause = fixed
    due = phase.is_due(config, run.with_state(space=space))
    return due if pause is None else due & (phase.clock(run) < pause)


@functools.partial(jax.jit, static_argnums=0, inline=True)
def _turn(phase: EvaluationPhase, fixed: Fixed, run: Run, due: Array) -> Run:
    config, space, _ = fixed
    return perform(phase, config, run.with_state(space=space), due).with_state(space=None)


def _alone(phase: EvaluationPhase, fixed: Fixed, run: Run) -> Run:
    is_due = functools.partial(_is_due, phase, fixed)
    return lax.while_loop(is_due, lambda run: _turn(phase, fixed, run, np.True_), run)


def _in_lockstep(
    phase: EvaluationPhase, count: int, mapped: list[PyTree], fixed: Fixed, runs: Run
) -> tuple[Run, PyTree]:
    """All runs take their turns together, and those that have ended stand still.

    JAX's own rule would copy the history at every turn, and test the loop after each.
    """
    axes, own = jax.tree.map(lambda each: 0 if each else None, mapped)
    runs = jax.vmap(lambda run: run, (own,), axis_size=count)(runs)

    def turn(fixed: Fixed, run: Run) -> Run:
        due = _is_due(phase, fixed, run)
        new = _turn(phase, fixed, run, due)
        return select(due, new, run.replace(history=new.history))

    def stride(runs: Run) -> Run:
        turns = jax.vmap(turn, (axes, 0))
        if (length := fixed[0].stride) == 1:
            return turns(fixed, runs)
        return lax.scan(lambda runs, _: (turns(fixed, runs), None), runs, length=length)[0]

    is_due = jax.vmap(functools.partial(_is_due, phase), (axes, 0))
    runs = lax.while_loop(lambda runs: jnp.any(is_due(fixed, runs)), stride, runs)
    return runs, jax.tree.map(lambda _: True, runs)


def one_by_one(fn: Callable[..., T], takes_steps: bool = True) -> Callable[..., T]:
    """`fn(config, ...)`, whose runs under `vmap` go one after another where that is quicker.

    On a CPU, no run then waits for a slower one, and the program of one run compiles in half the
    time. Where XLA makes one kernel of its loop, it also runs two or three times as fast. A costly
    objective may gain more from the batch, and so keeps it.
    """
    alone = jax.jit(fn)

    def points(config: RunConfig) -> int:
        return config.batch if takes_steps else 1

    def rule(count: int, mapped: list[PyTree], *args: Any) -> tuple[T, PyTree]:
        (leaves, structure), flags = jax.tree.flatten(args), jax.tree.leaves(mapped)

        def of_run(own: list[Array]) -> tuple[Any, ...]:
            given = iter(own)
            pairs = zip(leaves, flags, strict=True)
            return jax.tree.unflatten(structure, [next(given) if f else leaf for leaf, f in pairs])

        rows = [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag]
        first = of_run([jnp.zeros_like(row, shape=row.shape[1:]) for row in rows])
        # A call into a library splits the loop into many kernels. A population is then quicker
        # in lockstep.
        if points(args[0]) == 1 or not jaxprs.calls_libraries(alone, *first):
            found = lax.map(lambda own: call(*of_run(own)), rows)
        else:
            found = jax.vmap(lambda own: alone(*of_run(own)))(rows)
        return found, jax.tree.map(lambda _: True, found)

    def call(config: RunConfig, *args: Any) -> T:
        special = config.on_one_cpu and config.is_pure and config.is_cheap(points(config))
        special &= points(config) == 1 or xla.JOINS_KERNELS
        return (xla.with_batching_rule(alone, rule) if special else fn)(config, *args)

    return call
