"""Every private, experimental or version-bound use of JAX, and the tuning for XLA's CPU backend.

Each feature is looked up when it is used. Where JAX lacks it, a fallback gives the same results
more slowly.
"""

import contextlib
import functools
import importlib
import inspect
import re
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

Function = TypeVar("Function", bound=Callable[..., Any])


@functools.cache
def _find(module: str, name: str) -> Any:
    """`module.name`, or `None` if this version of JAX has no such thing."""
    try:
        return getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None


def is_tracer(value: Any) -> bool:
    """Whether `value` stands for an array whose entries cannot be read."""
    if tracer := _find("jax.core", "Tracer"):
        return isinstance(value, tracer)
    return any(cls.__name__ == "Tracer" for cls in type(value).__mro__)


def under_trace(*, if_unknown: bool = True) -> bool:
    """Whether the caller is inside `jit`, `vmap`, `scan` or another transformation."""
    find_top_trace = _find("jax.extend.core", "find_top_trace")
    return type(find_top_trace(())).__name__ != "EvalTrace" if find_top_trace else if_unknown


def _fast_compile() -> dict[str, Any]:
    old = getattr(jax, "__version_info__", (1,)) < (0, 11)
    return {"compiler_options": {"xla_cpu_use_fusion_emitters": False}} if old else {}


FAST_COMPILE = _fast_compile()
"""Options of `jax.jit` for XLA's older CPU code generator, which JAX 0.10 still has. It compiles
in a third of the time, and its large kernels are slower."""


def _unchecked() -> dict[str, Any]:
    helper = _find("jax._src.numpy.array_methods", "_IndexUpdateRef")
    known = helper and "wrap_negative_indices" in inspect.signature(helper.get).parameters
    return {"mode": "promise_in_bounds"} | ({"wrap_negative_indices": False} if known else {})


UNCHECKED = _unchecked()
"""Options of `.at[index]`, for an index that is known to be in range."""


def at_least(x: Array, low: ArrayLike) -> Array:
    """`maximum` in one instruction of a CPU, not five: it gives `low` if either is NaN."""
    return jnp.where(x > low, x, low)


def at_most(x: Array, high: ArrayLike) -> Array:
    """Likewise for `minimum`."""
    return jnp.where(x < high, x, high)


def no_inline(fn: Callable[..., Array]) -> Callable[..., Array]:
    """Compile `fn`, a function of arrays, as a unit on CPU.

    XLA otherwise copies cheap arithmetic into each of its users and runs it in their loop order,
    where short rows defeat vectorization. `lax.optimization_barrier` is dropped before fusion on
    the CPU backend of JAX 0.10; a call that may not be inlined is not.
    """
    compiled = jax.jit(fn)

    def on_cpu(*args: Any) -> Array:
        if annotate := _find("jax.experimental.xla_metadata", "set_xla_metadata"):
            return annotate(compiled(*args), inlineable="false")
        return lax.optimization_barrier(compiled(*args))

    return lambda *args: lax.platform_dependent(*args, cpu=on_cpu, default=compiled)


def with_batched_form(alone: Function, batched: Function) -> Function:
    """`alone`, but under `vmap` the equivalent `batched`. It has no reverse derivative."""

    def rule(count: int, mapped: list[bool], *args: Array) -> tuple[Array, bool]:
        return jax.vmap(batched, [0 if each else None for each in mapped])(*args), True

    def call(*args: Array) -> Array:
        if not (custom_vmap := _find("jax.custom_batching", "custom_vmap")):
            return alone(*args)
        function = custom_vmap(lambda *args: alone(*args))
        function.def_vmap(rule)
        return function(*args)

    return call  # type: ignore[return-value]


def jit_blocking(fn: Function) -> Function:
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
        return compiled(*args) if under_trace() or not on_cpu() else in_this_thread(*args)[0]

    return call  # type: ignore[return-value]


@functools.cache
def on_cpu() -> bool:
    """Whether JAX's default device is a CPU."""
    return jax.default_backend() == "cpu"


def stream(number: int) -> contextlib.AbstractContextManager[Any]:
    """Programs that one thread dispatches wait for each other, unless their streams differ."""
    return (_find("jaxlib.xla_client", "execution_stream_id") or contextlib.nullcontext)(number)


_blocks: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()


def may_block_threads(program: Any, *args: Any) -> bool:
    """Whether a jitted program calls code that may hold one of XLA's threads to wait for others.

    LAPACK and FFTs do, and one such program on every thread would wait for ever. Callbacks count
    too, as the user's Python need not be thread-safe. So does any program that cannot be read.
    """
    if not hasattr(program, "trace"):
        return True
    traced = program.trace(*args)
    if traced.jaxpr not in _blocks:
        text = traced.lower().as_text()
        calls = re.search(r"stablehlo\.(fft|custom_call @(?!Sharding))", text)
        _blocks[traced.jaxpr] = calls is not None or "stablehlo." not in text
    return _blocks[traced.jaxpr]
