"""Confines `jax.debug_nans` and `jax.debug_infs` to the user's code.

The library computes with inf on purpose, as for an open bound, and discards NaN with `where`.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")

_config: Any = jax.config
_suspended = contextvars.ContextVar[tuple[bool, bool] | None]("suspended", default=None)


@contextlib.contextmanager
def _switched(nans: bool, infs: bool, suspended: tuple[bool, bool] | None) -> Iterator[None]:
    token = _suspended.set(suspended)
    try:
        with jax.debug_nans(nans), jax.debug_infs(infs):
            yield
    finally:
        _suspended.reset(token)


def unchecked(fn: Callable[P, T]) -> Callable[P, T]:
    """Decorates an entry to the library, within which both checks are off."""

    @functools.wraps(fn)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        chosen = _config.jax_debug_nans, _config.jax_debug_infs
        if not any(chosen):
            return fn(*args, **kwargs)
        with _switched(False, False, chosen):
            return fn(*args, **kwargs)

    return call


def users_code() -> contextlib.AbstractContextManager[None]:
    """A context within `unchecked` that restores both checks as the user set them."""
    chosen = _suspended.get()
    return contextlib.nullcontext() if chosen is None else _switched(*chosen, None)
