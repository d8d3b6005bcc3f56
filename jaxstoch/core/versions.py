"""Compiles an optimizer again when a function among its settings reads something new.

Such a function, a `transition`, a schedule, or part of a `Family` or an optax transform, is static.
`jit` knows it by its identity, and would keep the values that it read when first traced.
"""

import threading
import types
from collections.abc import Callable
from typing import Any, TypeVar

from jaxstoch.core.problem.snapshot import Snapshot
from jaxstoch.core.pytree import Node
from jaxstoch.core.xla import under_trace

T = TypeVar("T")

_MOST_ENTRIES, _MOST_BYTES = 256, 1 << 28
_PLAIN = frozenset({type(None), bool, int, float, str})


class _Version:
    """A function, for as long as what it reads stays the same, or cannot be watched."""

    def __init__(self, fn: Callable[..., Any]) -> None:
        self.fn, self.snapshot = fn, Snapshot([fn], _MOST_BYTES)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        returned = self.fn(*args, **kwargs)
        # What the function itself changes, such as a count of its calls, is no change.
        if self.snapshot.complete and not self.snapshot.unchanged():
            self.snapshot = Snapshot([self.fn], _MOST_BYTES)
        return returned


_versions: dict[Any, _Version] = {}
_lock = threading.Lock()


def current(setting: T) -> T:
    """An optimizer or one of its settings, with each function in it as it is now."""
    given: Any = setting
    if isinstance(given, Node) and not callable(given):
        for name, old in vars(setting).items():
            if type(old) in _PLAIN or not _may_hold_functions(setting, name, old):
                continue
            if (new := current(old)) is old:
                continue
            if given is setting:
                given = object.__new__(type(setting))
                vars(given).update(vars(setting))
            vars(given)[name] = new
    elif isinstance(given, tuple) and hasattr(given, "_fields") and all(map(callable, given)):
        given = tuple.__new__(type(given), map(_version_of, given))
    elif callable(given) and not isinstance(given, type):
        given = _version_of(given)
    return given


def _may_hold_functions(owner: Any, name: str, value: Any) -> bool:
    """Other fields are pytrees, whose arrays are inputs already."""
    field = owner.__dataclass_fields__.get(name)
    return isinstance(value, Node) or (field is not None and "static" in field.metadata)


def _version_of(fn: Any) -> Any:
    if isinstance(fn, _Version):
        return fn
    key = fn if isinstance(fn, types.MethodType) else id(fn)
    version = _versions.get(key)
    if version is None or (version.snapshot.complete and not version.snapshot.unchanged()):
        version = _Version(fn)
        if not version.snapshot.complete and under_trace():
            return fn  # It may hold a tracer, which must not be kept.
        with _lock:
            _versions[key] = version
            if len(_versions) > _MOST_ENTRIES:
                del _versions[next(iter(_versions))]
    return version
