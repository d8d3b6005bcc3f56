"""How code is compiled, cut into kernels and dispatched on CPU."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.typing import ArrayLike

from jaxstoch.core.pytree import under_trace

# JAX 0.10 still has XLA's older CPU code generator, which compiles in a third of the time. Its
# large kernels are slower, so it serves for all but the loops over large populations.
QUICKLY: dict[str, Any] = {}
if jax.__version_info__ < (0, 11):
    QUICKLY = {"compiler_options": {"xla_cpu_use_fusion_emitters": False}}

UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
"""For `.at[index]`, with an index that is known to be in range."""


def at_least(x: Array, low: ArrayLike) -> Array:
    """`maximum` in one instruction of a CPU, not five: it gives `low` if either is NaN."""
    return jnp.where(x > low, x, low)


def at_most(x: Array, high: ArrayLike) -> Array:
    """Likewise for `minimum`."""
    return jnp.where(x < high, x, high)


def apart(fn: Callable[..., Array]) -> Callable[..., Array]:
    """Compile `fn`, a function of arrays, as a unit on CPU.

    XLA otherwise copies cheap arithmetic into each of its users and runs it in their loop order,
    where short rows defeat vectorization. `lax.optimization_barrier` is dropped before fusion on
    the CPU backend of JAX 0.10; a call that may not be inlined is not.
    """
    compiled = jax.jit(fn)

    def on_cpu(*args: Any) -> Array:
        return set_xla_metadata(compiled(*args), inlineable="false")

    @functools.wraps(fn)
    def call(*args: Any) -> Array:
        return lax.platform_dependent(*args, cpu=on_cpu, default=compiled)

    return call


def promptly(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit`, for a short function whose result the host is about to wait for.

    JAX hands a CPU program to another thread, and the two wake-ups can take longer than a step.
    It runs in the caller's thread only if it holds a callback, so this holds one, never called.
    """
    compiled = jax.jit(fn)

    @jax.jit
    def in_this_thread(*args: Any) -> tuple[Any, Array]:
        zero = np.int32(0)
        unused = lax.cond(False, lambda: jax.pure_callback(np.int32, zero), lambda: zero)
        return fn(*args), unused

    @functools.wraps(fn)
    def call(*args: Any) -> Any:
        return compiled(*args) if under_trace() or not _on_cpu() else in_this_thread(*args)[0]

    return call


@functools.cache
def _on_cpu() -> bool:
    return jax.default_backend() == "cpu"
