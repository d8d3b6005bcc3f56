"""The private, experimental or version-bound uses of JAX, and the tuning for XLA's CPU backend.

Each feature is looked up when it is used. Where JAX lacks it, a fallback gives the same results
more slowly.
"""

import contextlib
import enum
import functools
import importlib
import inspect
import re
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxstoch.core.arrays import xp

T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., Any])


@functools.cache
def find(module: str, name: str) -> Any:
    """`module.name`, or `None` if this version of JAX has no such thing."""
    try:
        return getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None


# Importing this adds a setting to the key of every `jit`, so it must not wait for the first trace.
find("jax.extend.core", "Jaxpr")


def is_tracer(value: Any) -> bool:
    """Whether `value` stands for an array whose entries cannot be read."""
    if tracer := find("jax.core", "Tracer"):
        return isinstance(value, tracer)
    return any(cls.__name__ == "Tracer" for cls in type(value).__mro__)


def under_trace(*, if_unknown: bool = True) -> bool:
    """Whether the caller is inside `jit`, `vmap`, `scan` or another transformation."""
    if not (take_current_trace := find("jax.extend.core", "take_current_trace")):
        return if_unknown
    with take_current_trace() as trace:
        return type(trace).__name__ != "EvalTrace"


def _fast_compile() -> dict[str, Any]:
    old = getattr(jax, "__version_info__", (1,)) < (0, 11)
    return {"compiler_options": {"xla_cpu_use_fusion_emitters": False}} if old else {}


FAST_COMPILE = _fast_compile()
"""Options of `jax.jit` for XLA's older CPU code generator, which JAX 0.10 still has. It compiles
in a third of the time, and its large kernels are slower."""


class Effort(enum.IntEnum):
    """How hard XLA's CPU compiler works. Most programs of a small search hardly run at all."""

    LEAST = 0
    """Without LLVM's passes, which halves the time to compile. It rounds differently."""
    QUICK = 1
    """`FAST_COMPILE`."""
    FULL = 2


def at_each_effort(fn: Callable[..., Any], **options: Any) -> dict[Effort, Any]:
    """`jax.jit(fn, **options)`, for each effort."""
    quick = FAST_COMPILE.get("compiler_options", {})
    chosen: Any = quick | {"xla_backend_optimization_level": 0}, quick, {}
    return {each: jax.jit(fn, **options, compiler_options=chosen[each] or None) for each in Effort}


def compile_in_background(program: Any, *args: Any) -> None:
    """Begin to compile a jitted program, so that a call with such arguments need only wait."""
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return
    lowered, context = program.lower(*args), trace_context()

    def run() -> None:
        # JAX would file the result under this thread's settings. The call meets any error again.
        if trace_context() == context:
            with contextlib.suppress(Exception):
                lowered.compile()

    threading.Thread(target=run, name="jaxstoch-compiler").start()


def _unchecked() -> dict[str, Any]:
    helper = find("jax._src.numpy.array_methods", "_IndexUpdateRef")
    known = helper and "wrap_negative_indices" in inspect.signature(helper.get).parameters
    return {"mode": "promise_in_bounds"} | ({"wrap_negative_indices": False} if known else {})


UNCHECKED = _unchecked()
"""Options of `.at[index]`, for an index that is known to be in range."""


def at_least(x: Array, low: ArrayLike) -> Array:
    """`maximum` in one instruction of a CPU, not five: it gives `low` if either is NaN."""
    return xp.where(x > low, x, low)


def at_most(x: Array, high: ArrayLike) -> Array:
    """`minimum` in one instruction: it gives `high` if either is NaN."""
    return xp.where(x < high, x, high)


def no_inline(fn: Callable[..., T]) -> Callable[..., T]:
    """Compile `fn`, a function of arrays, as a unit on CPU.

    XLA otherwise copies cheap arithmetic into each of its users and runs it in their loop order,
    where short rows defeat vectorization. `lax.optimization_barrier` is dropped before fusion on
    the CPU backend of JAX 0.10; a call that may not be inlined is not.
    """
    compiled = jax.jit(fn)

    def as_a_call(*args: Any) -> T:
        if annotate := find("jax.experimental.xla_metadata", "set_xla_metadata"):
            return annotate(compiled(*args), inlineable="false")
        return lax.optimization_barrier(compiled(*args))

    return for_cpu(as_a_call, compiled)


def for_cpu(special: Callable[..., T], plain: Callable[..., T]) -> Callable[..., T]:
    """`special` on a CPU, and the equivalent `plain` elsewhere. A CPU alone traces just one."""
    return lambda *args: (
        special(*args) if on_cpu() else lax.platform_dependent(*args, cpu=special, default=plain)
    )


JOINS_KERNELS = getattr(jax, "__version_info__", (0,)) >= (0, 12)
"""Whether XLA's CPU compiler makes one kernel of a whole loop over small arrays. Calling some
dozens of kernels a step takes five times as long as their arithmetic. JAX 0.10 can be asked to,
but then aborts the process on some programs."""


WIDE_SUMS_STALL = getattr(jax, "__version_info__", (0,)) < (0, 12)
"""Whether XLA's CPU library may take a time quadratic in the width of a matrix to sum its rows, if
it also computes them: 20 s for 128 rows of 300,000, where a product takes 0.04."""


def plain_products() -> contextlib.AbstractContextManager[Any]:
    """On a CPU, leaves products at the default precision, which there is the full one.

    On JAX 0.12 a small matrix times a vector takes five times as long at the highest.
    """
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    # Where there is an accelerator, data that the objective closes over may draw the call there.
    plain = on_cpu() and _default_platform() == "cpu" and not chosen
    return jax.default_matmul_precision("default") if plain else contextlib.nullcontext()


def in_separate_kernels(x: Array) -> Array:
    """`x`, by way of a sort, which keeps XLA from making one kernel of the loop around it.

    One kernel compiles on one core, in a time that grows with the square of its length.
    """
    if not (JOINS_KERNELS and on_cpu()):
        return x
    pair = lax.sort((x.ravel()[0] > lax.iota(x.dtype, 2)).astype(jnp.int32))
    return jnp.where(pair[0] <= pair[1], x, 0)


def with_batched_form(alone: Function, batched: Function) -> Function:
    """`alone`, but under `vmap` the equivalent `batched`. It has no reverse derivative."""

    def rule(count: int, mapped: list[bool], *args: Array) -> tuple[Array, bool]:
        return jax.vmap(batched, [0 if each else None for each in mapped])(*args), True

    return with_batching_rule(alone, rule)


def with_batching_rule(alone: Function, rule: Callable[..., Any]) -> Function:
    """`alone`, but under `vmap` `rule(count, mapped, *args)`, which says what it mapped."""

    def call(*args: Any) -> Any:
        custom_vmap = find("jax.custom_batching", "custom_vmap")
        if not custom_vmap or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return alone(*args)
        function = custom_vmap(lambda *args: alone(*args))
        function.def_vmap(rule)
        return function(*args)

    return call  # type: ignore[return-value]


def refuse_when_used(tangent: Array, message: str) -> Array:
    """`tangent`, which raises a `TypeError` if it is computed or transposed, and not if dropped."""
    if primitive := _refusal():
        return primitive.bind(tangent, message=message)
    raise TypeError(message)


@functools.cache
def _refusal() -> Any:
    parts = (
        find("jax.extend.core", "Primitive"),
        find("jax.interpreters.ad", "deflinear2"),
        find("jax.interpreters.batching", "primitive_batchers"),
        find("jax.interpreters.mlir", "register_lowering"),
    )
    if any(part is None for part in parts):
        return None
    new_primitive, define_linear, batchers, register_lowering = parts

    def refuse(*_: Any, message: str) -> None:
        raise TypeError(message)

    primitive = new_primitive("refuse_when_used")
    primitive.def_abstract_eval(lambda form, message: form)
    primitive.def_impl(refuse)
    define_linear(primitive, refuse)
    register_lowering(primitive, refuse)
    batchers[primitive] = lambda args, axes, **params: (primitive.bind(*args, **params), axes[0])
    return primitive


def jit_blocking(fn: Function, **options: Any) -> Function:
    """`jax.jit`, for a short function whose result the host is about to wait for.

    JAX hands a CPU program to another thread, and the two wake-ups can take longer than a step.
    It runs in the caller's thread only if it holds a callback, so this holds one, never called.
    JAX's persistent cache refuses such a program, so there is none while that is on.
    """
    compiled = jax.jit(fn, **options)

    @functools.partial(jax.jit, **options)
    def in_this_thread(*args: Any) -> tuple[Any, Array]:
        zero = np.int32(0)
        unused = lax.cond(False, lambda: jax.pure_callback(np.int32, zero), lambda: zero)
        return fn(*args), unused

    @functools.wraps(fn)
    def call(*args: Any) -> Any:
        cached = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
        return (
            compiled(*args) if cached or under_trace() or not on_cpu() else in_this_thread(*args)[0]
        )

    return call  # type: ignore[return-value]


def on_cpu() -> bool:
    """Whether JAX's default device is a CPU. `jit` traces anew when that changes."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(chosen, "platform", chosen or _default_platform()) == "cpu"


_default_platform = functools.cache(jax.default_backend)


def on_one_cpu() -> bool:
    """Whether one CPU is the only device, so that no traced array can be spread over several."""
    return on_cpu() and jax.device_count("cpu") == 1


def stream(number: int) -> contextlib.AbstractContextManager[Any]:
    """Programs that one thread dispatches wait for each other, unless their streams differ."""
    return (find("jaxlib.xla_client", "execution_stream_id") or contextlib.nullcontext)(number)


LAPACK_MAY_DEADLOCK = getattr(jax, "__version_info__", (0,)) < (0, 12)
_calls: weakref.WeakKeyDictionary[Any, set[str]] = weakref.WeakKeyDictionary()


def may_block_threads(program: Any, *args: Any, callbacks: bool = True) -> bool:
    """Whether a jitted program calls code that may hold one of XLA's threads to wait for others.

    LAPACK and FFTs do, and one such program on every thread would wait for ever. So may any
    program that cannot be read. `callbacks` count too, as the user's Python need not be
    thread-safe.
    """
    if not hasattr(program, "trace"):
        return True
    traced = program.trace(*args)
    if traced.jaxpr not in _calls:
        text = traced.lower().as_text()
        found = re.findall(r"stablehlo\.(fft|custom_call @(?!Sharding)\w*)", text)
        _calls[traced.jaxpr] = set(found) if "stablehlo." in text else {"unknown"}
    return any(callbacks or "callback" not in call for call in _calls[traced.jaxpr])


def is_committed(value: Any) -> bool:
    """Whether `value` is an array that was put on certain devices."""
    return isinstance(value, Array) and not is_tracer(value) and value.committed


def committed_device(tree: Any) -> Any:
    """The one device on which the arrays of a pytree were put, if there is one."""
    found = {d for leaf in jax.tree.leaves(tree) if is_committed(leaf) for d in leaf.devices()}
    return found.pop() if len(found) == 1 else None


def is_host_array(value: Any) -> bool:
    """Whether `value` is a NumPy array, or the wrapper in which a jaxpr holds one."""
    return isinstance(value, np.ndarray) or type(value).__name__ == "TypedNdArray"


def trace_context() -> Hashable:
    """The settings of JAX on which a trace depends."""
    if context := find("jax._src.config", "trace_context"):
        return context()
    return tuple(map(repr, jax.config.values.values()))
