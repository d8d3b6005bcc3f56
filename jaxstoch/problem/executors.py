"""Hands calls to an executor, and tells the objective's exceptions from the executor's own."""

import functools
import threading
import types
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Future
from typing import Any

Catch = tuple[type[Exception], ...]

_SPARED = BrokenExecutor, CancelledError
"""Never caught: an executor that is broken would fail every later point too."""


def attempt(
    fn: Callable[..., Any], catch: Catch, spared: Catch, *arguments: Any
) -> tuple[Any, str | None]:
    """What `fn` returns, or in words what it raises of `catch`.

    This runs on the worker, where nothing but `fn` can raise. It reads no global, so that it can be
    sent whole to one that lacks jaxstoch.
    """
    try:
        return fn(*arguments), None
    except spared:
        raise
    except catch as error:
        from traceback import format_exception_only

        return None, format_exception_only(error)[0].strip()


_attempt_by_value = types.FunctionType(attempt.__code__, {})
"""No module holds it under its name, so Dask sends its code."""


def call(fn: Callable[..., Any], catch: Catch, arguments: Any) -> tuple[Any, str | None]:
    """`attempt`, in this thread."""
    return attempt(fn, catch, _SPARED, *arguments)


def submit(executor: Any, fn: Callable[..., Any], catch: Catch, arguments: Any) -> Any:
    """The future of a call, for `outcome`."""
    options, guard = dict[str, Any](), attempt
    if any(cls.__module__.startswith("distributed.") for cls in type(executor).__mro__):
        if type(executor).__name__ == "ClientExecutor" and hasattr(executor, "_kwargs"):
            # Its futures never end if their result cannot be fetched. Those of its client raise.
            executor, options = executor._client, executor._kwargs
        # By default Dask answers a call from an earlier one that looks the same.
        options, guard = options | {"pure": False}, _attempt_by_value
    # As an argument, a tuple that begins with a class would be a call to some versions of Dask.
    task = functools.partial(guard, fn, catch, _SPARED) if catch else fn
    future = executor.submit(task, *arguments, **options)
    if not hasattr(future, "result"):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor or a Dask Client, but the submit of "
            f"{executor!r} returned {future!r}, which is no future."
        )
    return future


def outcome(future: Any, catch: Catch) -> tuple[Any, str | None]:
    """Wait for what `attempt` gives. A failure to send or run the call is raised."""
    if not catch:
        return future.result(), None
    try:
        return future.result()
    except catch as error:
        # These blame the one call: it overran the executor's limit, or crashed worker after worker.
        if isinstance(error, TimeoutError) or type(error).__name__ == "KilledWorker":
            return None, f"{type(error).__name__}: {error}"
        error.add_note("catch does not apply: this is a failure of the executor, not of the point.")
        raise


def cancel(future: Any) -> None:
    """Give up a call, if its future allows that."""
    if hasattr(future, "cancel"):
        future.cancel()


def as_standard(future: Any) -> Future[Any]:
    """A `concurrent.futures.Future` for any object with a `result` method."""
    if isinstance(future, Future):
        return future
    standard: Future[Any] = Future()
    standard.set_running_or_notify_cancel()

    def relay() -> None:
        try:
            standard.set_result(future.result())
        except BaseException as error:
            standard.set_exception(error)

    threading.Thread(target=relay, daemon=True).start()
    return standard
