"""A `while_loop` in which, under `vmap`, the quick runs do not wait for the slow.

JAX would step all runs until the last has ended. Here the unfinished ones are packed into tiles,
again and again. Unlike those of a multistart, each run may have a problem of its own.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxstoch.core import xla
from jaxstoch.core.pytree import PyTree, select
from jaxstoch.run.config import RunConfig
from jaxstoch.run.state import Run

T = TypeVar("T")


TILE = 1024
"""Few enough runs for their arrays to stay in a CPU's cache."""
_DISTINCT = xla.UNCHECKED | {"unique_indices": True}


def iterate(
    is_due: Callable[[RunConfig, Array, Run], Array],
    step: Callable[[RunConfig, Run], Run],
    config: RunConfig,
    until: Array,
    run: Run,
) -> Run:
    """Repeat `step` while `is_due`. No step changes the space, so that stays out of the carry."""

    def due(fixed: Any, run: Run) -> Array:
        config, until, space = fixed
        return is_due(config, until, run.with_state(space=space))

    def advance(fixed: Any, run: Run) -> Run:
        config, _, space = fixed
        return step(config, run.with_state(space=space)).with_state(space=None)

    space = run.state.space
    run = _while_loop(due, advance, (config, until, space), run.with_state(space=None))
    return run.with_state(space=space)


def _while_loop(
    is_due: Callable[[Any, T], Array], step: Callable[[Any, T], T], fixed: PyTree, carry: T
) -> T:
    """Repeat `carry = step(fixed, carry)` while `is_due(fixed, carry)`. Neither holds a tracer."""
    is_due, step = jax.jit(is_due), jax.jit(step)  # So that the rule does not trace them again.

    def alone(fixed: PyTree, carry: T) -> T:
        return lax.while_loop(lambda c: is_due(fixed, c), lambda c: step(fixed, c), carry)

    def mapped(count: int, is_mapped: list[PyTree], fixed: PyTree, carry: T) -> tuple[T, PyTree]:
        axes, carry_axes = jax.tree.map(lambda each: 0 if each else None, is_mapped)
        if count < 2 * TILE:
            carry = jax.vmap(alone, (axes, carry_axes), axis_size=count)(fixed, carry)
        else:
            carry = jax.vmap(lambda c: c, (carry_axes,), axis_size=count)(carry)
            due = jax.vmap(is_due, (axes, 0))
            advance = jax.vmap(lambda f, c, live: select(live, step(f, c), c), (axes, 0, 0))
            carry = _in_tiles(due, advance, is_mapped[0], fixed, carry)
        return carry, jax.tree.map(lambda _: True, carry)

    # An accelerator has room for all runs at once, and runs on several devices must stay there.
    if not xla.on_cpu() or jax.device_count() > 1 or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return alone(fixed, carry)
    return xla.with_batching_rule(alone, mapped)(fixed, carry)


def _in_tiles(
    due: Callable[[Any, T], Array],
    advance: Callable[[Any, T, Array], T],
    is_mapped: PyTree,
    fixed: PyTree,
    runs: T,
) -> T:
    def one_round(runs: T) -> T:
        live = due(fixed, runs)
        unfinished, ahead = jnp.sum(live, dtype=jnp.int32), jnp.cumsum(live, dtype=jnp.int32)
        index = lax.iota(jnp.int32, len(live))
        places = jnp.where(live, ahead - 1, unfinished + index - ahead)
        queue = jnp.zeros_like(index).at[places].set(index, unique_indices=True)
        # The stragglers of a tile are left for the next round, where they fill tiles of their own.
        stragglers = jnp.where(unfinished > TILE, TILE // 2, 0)

        def one_tile(number: Array, runs: T) -> T:
            chosen = lax.dynamic_slice(queue, (number * TILE,), (TILE,))
            own = jax.tree.map(
                lambda a, m: a.at[chosen].get(**_DISTINCT) if m else a, fixed, is_mapped
            )
            tile = jax.tree.map(lambda a: a.at[chosen].get(**_DISTINCT), runs)
            tile = lax.while_loop(
                lambda tile: jnp.sum(due(own, tile), dtype=jnp.int32) > stragglers,
                lambda tile: advance(own, tile, due(own, tile)),
                tile,
            )
            return jax.tree.map(lambda a, b: a.at[chosen].set(b, **_DISTINCT), runs, tile)

        return lax.fori_loop(jnp.int32(0), (unfinished + TILE - 1) // TILE, one_tile, runs)

    return lax.while_loop(lambda runs: jnp.any(due(fixed, runs)), one_round, runs)
