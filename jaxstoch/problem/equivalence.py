"""Tells whether two traced programs compute the same, so that one's compiled code serves both."""

import dataclasses
import dis
import functools
import hashlib
import types
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from jaxstoch.core import jaxprs, xla

_ORDER = 2
"""Custom rules are compared up to this derivative."""


class Identity:
    """Makes any object a key that is equal only for that very object."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and other.value is self.value

    def __call__(self, *args: Any) -> Any:
        return self.value(*args)


def by_value(value: Any) -> Hashable:
    """`value` if it can be a key, else its `Identity`."""
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return value


class Token:
    """Stands for all programs that are equivalent, and is quick to compare."""

    owner: Any = None
    """The program whose own values were compiled in, if any. No other may use the token then."""


_tokens: weakref.WeakValueDictionary[Hashable, Token] = weakref.WeakValueDictionary()
_nested: weakref.WeakKeyDictionary[Any, dict[int, Token]] = weakref.WeakKeyDictionary()


def token_of(value: Any, order: int = _ORDER) -> Token:
    """The token of a jaxpr, or of a tuple that holds some."""
    if jaxprs.is_jaxpr(value):
        key = jaxprs.outline_jaxpr(value, functools.partial(_describe, order=order), order > 0)
    else:
        key = _describe(value, order)
    token = _tokens.get(key)
    if token is None or token.owner is not None:
        token = _tokens[key] = Token()
    return token


def _describe(value: Any, order: int, within: tuple[int, ...] = ()) -> Any:
    """A key for a constant or a parameter of a jaxpr. `within` are the functions around it."""
    if value is None or type(value) in (int, bool, str):
        return type(value), value
    if isinstance(value, jaxprs.Derivative):
        return value.jaxpr and token_of(value.jaxpr, order - 1)
    if jaxprs.is_jaxpr(value):
        # A jitted function gives the same jaxpr in every trace.
        known = _nested.setdefault(value, {})
        return known.get(order) or known.setdefault(order, token_of(value, order))
    if isinstance(value, jax.Array) or (within and isinstance(value, np.ndarray)):
        return Identity(value)  # A callback reads its arrays when it runs, and may write to them.
    if isinstance(value, float | complex | np.generic) or xla.is_host_array(value):
        array = np.asarray(value)
        return array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest()
    if isinstance(value, tuple):
        return type(value), *(_describe(item, order, within) for item in value)
    if callable(value) and not isinstance(value, type):
        return _describe_callable(value, order, within)
    return _itself(value)


def _describe_callable(fn: Any, order: int, within: tuple[int, ...]) -> Any:
    """Callbacks are made anew in every trace. Two are the same if their code and objects are."""
    if id(fn) in within:
        return within.index(id(fn))
    parts: tuple[Any, ...]
    if isinstance(fn, types.FunctionType):
        written = _written(fn.__code__)
        cells = (
            Identity(cell) if name in written or cell == types.CellType() else cell.cell_contents
            for name, cell in zip(fn.__code__.co_freevars, fn.__closure__ or (), strict=True)
        )
        if fn.__globals__.get("__name__", "").startswith("jax."):
            # JAX's own wrappers keep their static arguments in a dict, which never changes.
            cells = (tuple(each.items()) if type(each) is dict else each for each in cells)
        defaults = fn.__defaults__, tuple((fn.__kwdefaults__ or {}).items())
        parts = fn.__code__, Identity(fn.__globals__), defaults, *cells
    elif isinstance(fn, functools.partial):
        parts = fn.func, fn.args, tuple(fn.keywords.items())
    elif dataclasses.is_dataclass(fn) and type(fn).__module__.startswith("jax."):
        parts = tuple(getattr(fn, field.name) for field in dataclasses.fields(fn))
    else:
        return _itself(fn)
    return type(fn), _describe(parts, order, (*within, id(fn)))


def _itself(value: Any) -> Any:
    return type(value), by_value(value)


@functools.lru_cache(maxsize=1024)
def _written(code: types.CodeType) -> frozenset[str]:
    """The closure's variables to which the code assigns."""
    own = (each.argval for each in dis.get_instructions(code) if each.opname == "STORE_DEREF")
    inner = (_written(each) for each in code.co_consts if isinstance(each, types.CodeType))
    return frozenset(own).union(*inner)
