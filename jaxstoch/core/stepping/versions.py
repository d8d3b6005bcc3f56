"""Compiles an optimizer again when a function among its settings reads something new.

Such a function, a `transition`, a schedule, or part of a `Family` or an optax transform, is static.
`jit` knows it by its identity, and would keep the values that it read when first traced. It
is traced only within a step, so without a `Snapshot` each call would have to compile that anew.
"""

import threading
import types
from collections.abc import Callable
from typing import Any, TypeVar

from jaxstoch.core.pytree import Node
from jaxstoch.core.xla import under_trace
from jaxstoch.problem.flat_maps import FlatMap
from jaxstoch.problem.snapshot import Snapshot

T = TypeVar("T")

_MOST_ENTRIES, _MOST_BYTES = 256, 1 << 28


class _Version:
    """Wraps a function for `jit`. A new wrapper replaces it when a value that it reads changes."""

    def __init__(self, fn: Callable[..., Any]) -> None:
        self.fn, self.snapshot = fn, Snapshot([fn], _MOST_BYTES)
        self.__wrapped__ = fn  # For its signature.

    def is_current(self) -> bool:
        return not self.snapshot.complete or self.snapshot.unchanged()

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        returned = self.fn(*args, **kwargs)
        # What the function itself changes, such as a count of its calls, is no change.
        if not self.is_current():
            self.snapshot = Snapshot([self.fn], _MOST_BYTES)
        return returned


_versions: dict[Any, _Version] = {}
_lock = threading.Lock()


def current(optimizer: T) -> T:
    """`optimizer`, with each function among its settings wrapped in its current `_Version`."""
    return _with_versions(optimizer)


def _with_versions(setting: Any) -> Any:
    if isinstance(setting, FlatMap):  # It was traced for this call.
        return setting
    if _is_tuple_of_functions(setting):
        return tuple.__new__(type(setting), map(_with_versions, setting[:]))
    if callable(setting) and not isinstance(setting, type):
        return _version_of(setting)
    if not isinstance(setting, Node):
        return setting
    copy = object.__new__(type(setting))
    for name, value in vars(setting).items():
        holds = _may_hold_functions(setting, name, value)
        vars(copy)[name] = _with_versions(value) if holds else value
    return copy


def _is_tuple_of_functions(setting: Any) -> bool:
    named = isinstance(setting, tuple) and hasattr(setting, "_fields")
    return named and all(fn is None or callable(fn) for fn in setting)


def _may_hold_functions(owner: Any, name: str, value: Any) -> bool:
    """Whether a field is static or a `Node`. The arrays in other fields are inputs already."""
    field = owner.__dataclass_fields__.get(name)
    return isinstance(value, Node) or (field is not None and "static" in field.metadata)


def _version_of(fn: Any) -> Any:
    if isinstance(fn, _Version):
        return fn
    key = fn if isinstance(fn, types.MethodType) else id(fn)
    version = _versions.get(key)
    if version is None or not version.is_current():
        version = _Version(fn)
        if not version.snapshot.complete and under_trace():
            return fn  # It may hold a tracer, which must not be kept.
        with _lock:
            _versions[key] = version
            if len(_versions) > _MOST_ENTRIES:
                del _versions[next(iter(_versions))]
    return version
