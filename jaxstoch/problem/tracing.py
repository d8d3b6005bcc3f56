"""Turns a user's function, as it is now, into an argument of a compiled program.

`jit` knows a function by its identity, and keeps whatever values it read when first traced. Here
it is traced to a jaxpr, and the arrays that it read become inputs. So new values count, and
compile nothing. A `Snapshot` spares the trace while nothing has changed.
"""

import collections
import contextlib
import functools
import math
import threading
import types
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxstoch.core import jaxprs, xla
from jaxstoch.core.pytree import Node, PyTree, is_traced, static
from jaxstoch.problem.equivalence import Token, token_of
from jaxstoch.problem.snapshot import Snapshot

_MOST_ENTRIES, _MOST_BYTES = 64, 1 << 28
"""Limits of the cache, which keeps the data of its functions alive."""
_FREE_BYTES = 1 << 22
"""NumPy arrays of this size take about as long to compare as a small function takes to trace."""
_OFTEN = 32
"""A scalar that occurs this often in a trace becomes one input: see `_packed`."""


def full_precision() -> contextlib.AbstractContextManager[Any]:
    """The highest precision of products, unless the user has set one. Accelerators would round."""
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    return contextlib.nullcontext() if chosen else jax.default_matmul_precision("highest")


class _Trace(NamedTuple):
    jaxpr: Any
    """Its inputs are the constants, then the entries of the scalars, then the arguments."""
    inputs: Hashable
    outputs: Any
    places: tuple[tuple[int, int], ...]
    """For each scalar, the vector that holds it and its index there."""


def _form(inputs: Any) -> Hashable:
    leaves, structure = jax.tree.flatten(inputs)
    return structure, *map(jax.typeof, leaves)


def _shapes(form: Any) -> list[Any]:
    return [(each.shape, each.dtype) for each in form[1:]]


def _trace(
    fn: Callable[..., Any], inputs: Sequence[Any], has_data: Callable[[list[Any]], bool]
) -> tuple[_Trace, list[Any], list[np.ndarray]]:
    """The trace of `fn`, the arrays that it read, and its scalars as a vector for each dtype."""
    forms = []

    def call(*inputs: Any) -> Any:  # A new function, or JAX would answer from its cache.
        forms.append(_form(inputs))
        return fn(*inputs)

    with full_precision():
        closed, returned = jax.make_jaxpr(call, return_shape=True)(*inputs)
    jaxpr, arrays, scalars = jaxprs.hoist_constants(closed, has_data(jaxprs.constants_of(closed)))
    vectors, places = _packed(scalars)
    trace = _Trace(jaxpr, forms[0], jax.tree.structure(returned), places)
    # Copies, as the user may change an array in place while the device still reads it.
    arrays = [np.array(each) if xla.is_host_array(each) else each for each in arrays]
    return trace, arrays, vectors


def _packed(scalars: list[np.ndarray]) -> tuple[list[np.ndarray], tuple[tuple[int, int], ...]]:
    """A vector for each dtype, and the place of each scalar.

    A number that recurs often, as in a sum over leaves, gets one place, so that the kernels which
    read it are equal and compile once. Others may be equal by chance, and get their own.
    """
    names = [(scalar.dtype, scalar.tobytes()) for scalar in scalars]
    counts = collections.Counter(names)
    keys = [name if counts[name] >= _OFTEN else number for number, name in enumerate(names)]
    vectors: dict[np.dtype, list[np.ndarray]] = {}
    places: dict[Hashable, tuple[int, int]] = {}
    for key, scalar in zip(keys, scalars, strict=True):
        if key not in places:
            vector = vectors.setdefault(scalar.dtype, [])
            places[key] = list(vectors).index(scalar.dtype), len(vector)
            vector.append(scalar)
    return [np.stack(vector) for vector in vectors.values()], tuple(places[key] for key in keys)


class Program:
    """The static part of a `TracedFunction`. Equal programs share their compiled code."""

    def __init__(self, trace: _Trace | None, token: Token, has_data: bool) -> None:
        self.trace, self.token, self.has_data = trace, token, has_data
        self.source: Callable[[], Any] = lambda: None
        """Returns the `_Source`, for inputs of another form than that of `trace`."""

    @functools.cached_property
    def work(self) -> float:
        """See `work_of`."""
        return jaxprs.work_of(self.trace.jaxpr) if self.trace else math.inf

    @property
    def is_pure(self) -> bool:
        """Whether it is known to have no effect, and to use no mutable array and no named axis."""
        return self.trace is not None and not jaxprs.has_effects(self.trace.jaxpr)

    def __hash__(self) -> int:
        return id(self.token)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and other.token is self.token


class _Source:
    """A Python function, and the values that it read when it was traced."""

    def __init__(self, fn: Callable[..., Any], values: list[Any]) -> None:
        self.fn, self.values = fn, values


class TracedFunction(Node):
    """A pure function of arrays. Its leaves are the values that the Python function read."""

    arrays: list[Array]
    scalars: list[Any]
    program: Program = static()

    def __call__(self, *inputs: PyTree) -> PyTree:
        trace, arrays, scalars = self.program.trace, self.arrays, self.scalars
        if trace is None:
            with full_precision():
                return self.program.source().fn(*inputs)
        form = _form(inputs)
        if _shapes(form) == _shapes(trace.inputs) and (moved := jaxprs.beside(arrays, trace.jaxpr)):
            # JAX refuses to trace a function that closes over such arrays, on another mesh.
            trace = trace._replace(jaxpr=moved)
        elif form != trace.inputs and (source := self.program.source()):
            trace, arrays, scalars = _trace(source.fn, inputs, lambda _: self.program.has_data)
            shared = [self._shared(*pair, source) for pair in enumerate(arrays + scalars)]
            arrays, scalars = shared[: len(arrays)], shared[len(arrays) :]
        read = {
            (vector, index): scalars[vector][index] for vector, index in dict.fromkeys(trace.places)
        }
        entries = (read[place] for place in trace.places)
        results = jaxprs.run_jaxpr(trace.jaxpr, *arrays, *entries, *jax.tree.leaves(inputs))
        return trace.outputs.unflatten(results)

    def shape(self, *inputs: PyTree) -> tuple[int, ...]:
        """The shape of the one array returned, for the inputs that were traced."""
        if trace := self.program.trace:
            return jaxprs.shape_returned(trace.jaxpr)
        return jax.eval_shape(self.__call__, *inputs).shape

    def _shared(self, index: int, value: Any, source: _Source) -> Any:
        """The leaf that stands for a value of another trace, such as one for another batch size."""
        if index < len(source.values) and _same(value, source.values[index]):
            return (self.arrays + self.scalars)[index]
        self.program.token.owner = weakref.ref(self.program)
        return value


def _same(value: Any, other: Any) -> bool:
    if isinstance(value, np.ndarray) and isinstance(other, np.ndarray):
        same_form = (value.shape, value.dtype) == (other.shape, other.dtype)
        return same_form and value.tobytes() == other.tobytes()
    return value is other


class Capture(NamedTuple):
    """A traced function, and what it was traced from."""

    function: TracedFunction
    snapshot: Snapshot
    roots: tuple[Any, ...]
    """Kept alive, as their addresses are in the key."""

    def is_current(self) -> bool:
        """Whether `function` may be used again."""
        program = self.function.program
        owner = program.token.owner
        usable = self.snapshot.complete and (owner is None or owner() is program)
        return usable and self.snapshot.unchanged()


_cache: dict[Hashable, Capture] = {}
_lock = threading.Lock()


def current(
    fn: Callable[..., Any],
    call: Callable[..., Any],
    how: tuple[Any, ...],
    inputs: PyTree,
    example: Callable[[], Sequence[Any]],
) -> Capture:
    """`call`, with the values that `fn` reads now.

    Args:
        fn: The user's function.
        call: `call(fn, how, *example())` applies it, and returns a pytree of arrays.
        how: The `Layout` of `params`, and whatever else decides the trace.
        inputs: A pytree whose structure, shapes and dtypes decide, with `how`, those of `example`.
        example: Returns arrays or their forms, for which to trace.
    """
    # A bound method is a new object at every access.
    name = (id(fn.__self__), id(fn.__func__)) if isinstance(fn, types.MethodType) else id(fn)
    key = name, call, how, _form(inputs), xla.trace_context()
    entry = _cache.get(key)
    if entry is not None and entry.is_current():
        return entry
    roots = fn, jax.tree.structure(inputs), *how[0].objects()
    function, snapshot = _capture(lambda *given: call(fn, how, *given), roots, example())
    snapshot.complete &= not is_traced(function)
    entry = Capture(function, snapshot, roots)
    with _lock:
        _cache.pop(key, None)
        if snapshot.complete:
            _cache[key] = entry
            sizes = [entry.snapshot.nbytes for entry in _cache.values()]
            while len(_cache) > _MOST_ENTRIES or sum(sizes[-len(_cache) : -3]) > _MOST_BYTES:
                del _cache[next(iter(_cache))]
    return entry


def _capture(
    fn: Callable[..., Any], roots: tuple[Any, ...], inputs: Sequence[Any]
) -> tuple[TracedFunction, Snapshot]:
    if jax.config.jax_disable_jit or not jaxprs.reads_jaxprs():  # type: ignore[attr-defined]
        program, source = Program(None, Token(), False), _Source(fn, [])
        program.source = lambda: source
        return TracedFunction([], [], program), Snapshot(roots, _FREE_BYTES)

    snapshots = []

    def has_data(constants: list[Any]) -> bool:
        # After the trace, so that what `fn` itself changes, such as a count of calls, is no change.
        used = sum(np.asarray(each).nbytes for each in constants if xla.is_host_array(each))
        snapshots.append(Snapshot(roots, _FREE_BYTES + 4 * used))
        return snapshots[0].has_data

    trace, arrays, scalars = _trace(fn, inputs, has_data)
    token = token_of((trace.jaxpr, trace.inputs, trace.outputs, trace.places))
    program, source = Program(trace, token, snapshots[0].has_data), _Source(fn, arrays + scalars)
    with jax.ensure_compile_time_eval():
        arrays, scalars = jax.tree.map(_on_device, (arrays, scalars))
    function = TracedFunction(arrays, scalars, program)
    if is_traced(arrays):
        # JAX's caches keep the program, and must not keep a tracer. The caller keeps `function`.
        program.source, vars(function)["source"] = weakref.ref(source), source
    else:
        program.source = lambda: source
    return function, snapshots[0]


def _on_device(value: Any) -> Any:
    return jax.device_put(value) if isinstance(value, np.ndarray) else value
