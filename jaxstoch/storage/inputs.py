"""The data of an objective that is plain Python, which no trace or probe has seen."""

import functools
import types
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxstoch.problem.domains import Choice
from jaxstoch.problem.layout import Layout
from jaxstoch.storage import digests

_DEPTH, _WIDTH = 4, 100
"""Containers and objects are compared part by part up to this size, and beyond it as a whole."""


class Input(NamedTuple):
    digest: str | None
    """`None` if it cannot be compared."""
    may_change: bool
    """Whether it may be a counter, a log or a buffer, which the objective writes to."""


def read(
    args: tuple[Any, ...],
    functions: Iterable[Any],
    layout: Layout,
    traced: bool,
    options: bool = True,
) -> dict[str, Input]:
    """A digest for each part of a call's data, by the name that a user would give it.

    Args:
        args: Compared in full. Of a `traced` objective only their arrays and tables are, as the
            trace has seen whatever else matters.
        functions: Of what these read besides, only arrays and tables are compared. A number or a
            string there is as likely to be the time of day, or the name of a log.
        layout: For its options, and the objects that it holds still.
        traced: Whether JAX has traced the objective.
        options: Whether the list of each `Choice` must stay as it is.
    """
    given = {f"args[{number}]": arg for number, arg in enumerate(args)}
    named = [*(("f", fn) for fn in functions), *(given.items() if traced else ())]
    found = dict(_Reader().arrays(named))
    if not traced:
        for part, domain in layout.domains():
            if options and isinstance(domain, Choice):
                # The values of numbers are in the form of `params`, where 1 may stand as 1.0.
                kinds = (np.asarray(option).dtype.kind for option in domain.options)
                listed = domain.options if domain.table is None else "".join(kinds)
                given[f"list of options for {layout.name_of(part.start)}"] = listed
        given["number of args"] = len(args)
        given |= layout.frame.constants() if layout.frame else {}
        for name, value in given.items():
            found |= whole(name, value)
    return found


def whole(name: str, value: Any, depth: int = _DEPTH) -> Iterator[tuple[str, Input]]:
    """The digests of a value that is compared in full, part by part."""
    parts = _parts(value) if depth else {}
    if not 0 < len(parts) <= _WIDTH:
        yield name, Input(digests.digest(value), not digests.is_table(value))
        return
    yield name, Input(digests.digest((type(value), set(parts))), True)
    for key, part in parts.items():
        yield from whole(name + key, part, depth - 1)


def _parts(value: Any) -> dict[str, Any]:
    """A value's items or attributes, as `[0]` or `.name`; none if they are not all of it."""
    if type(value) in (tuple, list):
        return {f"[{index}]": item for index, item in enumerate(value[: _WIDTH + 1])}
    if type(value) is dict and all(type(key) in (str, int) for key in list(value)):
        return {f"[{key!r}]": item for key, item in list(value.items())}
    if digests.is_array(value) or digests.is_table(value) or digests.holds_no_data(value):
        return {}
    try:
        _, (cls,), state, *items = value.__reduce_ex__(4)
    except Exception:
        return {}
    plain = cls is type(value) and type(state) is dict and not any(items)
    return {f".{key}": item for key, item in list(state.items())} if plain else {}


class _Reader:
    """Finds the arrays and tables that some functions name, directly or by way of their helpers."""

    def __init__(self) -> None:
        self.names, self.seen = {"__call__", "__wrapped__"}, dict[int, Any]()

    def arrays(
        self, named: Iterable[tuple[str, Any]], depth: int = 2 * _DEPTH
    ) -> Iterator[tuple[str, Input]]:
        for name, value in named:
            if digests.is_array(value) or digests.is_table(value):
                # A mapped file may be far larger than the share of it that is ever read.
                if not isinstance(value, np.memmap) and (found := digests.digest(value)):
                    yield name, Input(found, True)
            elif depth and id(value) not in self.seen:
                self.seen[id(value)] = value
                yield from self.arrays(self._within(name, value), depth - 1)

    def _within(self, name: str, value: Any) -> Iterator[tuple[str, Any]]:
        if isinstance(value, types.FunctionType):
            yield from self._read_by(value)
        elif isinstance(value, types.MethodType):
            yield from ((name, value.__func__), ("self", value.__self__))
        elif isinstance(value, functools.partial):
            yield name, value.func
            for key, item in (*enumerate(value.args), *value.keywords.items()):
                yield f"argument {key} of {name}", np.array(item) if type(item) is float else item
        elif isinstance(value, dict | tuple | list):
            parts = _parts(dict(value) if isinstance(value, dict) else tuple(value[: _WIDTH + 1]))
            yield from ((name + key, part) for key, part in parts.items() if len(parts) <= _WIDTH)
        elif not isinstance(value, type | types.ModuleType) and not digests.holds_no_data(value):
            # Methods first, for the attributes that they name.
            methods = {k: v for cls in type(value).__mro__[::-1] for k, v in vars(cls).items()}
            for members in (methods, methods, getattr(value, "__dict__", {})):
                for key in sorted(self.names.intersection(members)):
                    yield f"{name}.{key}", members[key]

    def _read_by(self, function: types.FunctionType) -> Iterator[tuple[str, Any]]:
        names = set(_names_in(function.__code__))
        self.names |= names
        found = digests.variables(function)
        # What an installed package keeps in its modules is none of the user's data.
        if "-packages" not in function.__code__.co_filename:
            found |= {name: function.__globals__.get(name) for name in sorted(names - set(found))}
        return ((f"{name} in {function.__name__}", value) for name, value in found.items())


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names_in(inner)
