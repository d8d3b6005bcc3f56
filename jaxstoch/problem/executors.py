"""Hands calls to an executor, and tells the objective's exceptions from the executor's own."""

import functools
import threading
import types
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Future
from typing import Any, NamedTuple

Catch = tuple[type[Exception], ...]
Bar = tuple[list[list[float]], int]
"""Some rows of values to be minimized, and by how many of them a trial may be dominated."""
Judge = Callable[[Any], bool] | tuple[list[float], dict[int, Bar]]
"""Stops a generator: a function of each value, or the signs and the bar after some rounds."""

_SPARED = BrokenExecutor, CancelledError
"""Never caught: an executor that is broken would fail every later point too."""


class Plan(NamedTuple):
    """How a worker is to call a function."""

    catch: Catch
    rounds: int | None
    has_aux: bool
    objectives: int
    judge: Judge | None
    """From a sweep, which also wants the time of the call."""

    @property
    def is_plain(self) -> bool:
        return not self.catch and not self.rounds and self.judge is None


class Attempt(NamedTuple):
    """What came of a call."""

    returned: Any
    """From a generator, what it last yielded."""
    caught: str | None = None
    """The message of an exception that `catch` caught."""
    seconds: float | None = None
    curve: Sequence[Any] = ()
    stopped: bool = False


def attempt(fn: Callable[..., Any], plan: Any, spared: Catch, *arguments: Any) -> tuple[Any, ...]:
    """Call `fn` as `plan` says. The `Plan` and the returned `Attempt` are plain tuples here.

    This runs on the worker, where only what `fn` raises is caught. It reads no global, so that it
    can be sent whole to one that lacks jaxstoch.
    """
    from contextlib import closing
    from itertools import islice
    from math import isnan
    from operator import le, mul
    from time import perf_counter
    from traceback import format_exception_only

    (catch, rounds, has_aux, objectives, judge), began = plan, perf_counter()
    returned, caught, curve, stopped, in_fn = None, None, [], False, True
    try:
        returned = fn(*arguments)
        in_fn = False
        if bool(rounds) != hasattr(returned, "send"):
            raise TypeError(
                f"f must yield a value after each round, as rounds={rounds} says; got {returned!r}."
                if rounds
                else "f is a generator. Give its length, as in Objective(f, host=True, rounds=27)."
            )
        if rounds:
            with closing(returned) as steps:
                in_fn = True
                for returned in islice(steps, rounds):
                    in_fn = False
                    try:
                        value = returned[0] if has_aux else returned
                        row = []
                        for _, each in zip(
                            range(objectives), value if objectives > 1 else [value], strict=True
                        ):
                            row.append(float(each.item() if hasattr(each, "item") else each))
                        value = row if objectives > 1 else row[0]
                    except (TypeError, ValueError, LookupError, RuntimeError):
                        form = "(value, aux)" if has_aux else "a real scalar"
                        form += f" for each of objectives={objectives}" * (objectives > 1)
                        raise TypeError(f"f must yield {form}, got {returned!r}.") from None
                    curve.append(value)
                    returned = (value, *returned[1:]) if has_aux else value
                    if callable(judge):
                        stopped = judge(value)
                    elif judge and len(curve) < rounds:
                        rivals, most = judge[1].get(len(curve), ([], 0))
                        row = list(map(mul, judge[0], row))
                        for rival in rivals:
                            most -= rival != row and all(map(le, rival, row))
                        stopped = most < 0 or any(map(isnan, row))
                    in_fn = True
                    if stopped:
                        break
            in_fn = False
            if not curve:
                raise TypeError("f must yield a value after each round, and yielded none.")
    except spared:
        raise
    except catch as error:
        if not in_fn:
            raise
        returned, caught = None, format_exception_only(error)[0].strip()
    return returned, caught, perf_counter() - began, curve, stopped


_attempt_by_value = types.FunctionType(attempt.__code__, {})
"""No module holds it under its name, so Dask sends its code."""


def call(fn: Callable[..., Any], plan: Plan, arguments: Any) -> Attempt:
    """`attempt`, in this thread."""
    if plan.is_plain:
        return Attempt(fn(*arguments))
    return Attempt(*attempt(fn, plan, _SPARED, *arguments))


def submit(executor: Any, fn: Callable[..., Any], plan: Plan, arguments: Any) -> Any:
    """The future of a call, for `outcome`."""
    options, guard = dict[str, Any](), attempt
    if any(cls.__module__.startswith("distributed.") for cls in type(executor).__mro__):
        if type(executor).__name__ == "ClientExecutor" and hasattr(executor, "_kwargs"):
            # Its futures never end if their result cannot be fetched. Those of its client raise.
            executor, options = executor._client, executor._kwargs
        # By default Dask answers a call from an earlier one that looks the same.
        options, guard = options | {"pure": False}, _attempt_by_value
    # As an argument, a tuple that begins with a class would be a call to some versions of Dask.
    task = fn if plan.is_plain else functools.partial(guard, fn, tuple(plan), _SPARED)
    future = executor.submit(task, *arguments, **options)
    if not hasattr(future, "result"):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor or a Dask Client, but the submit of "
            f"{executor!r} returned {future!r}, which is no future."
        )
    return future


def outcome(future: Any, plan: Plan) -> Attempt:
    """Wait for what `attempt` gives. A failure to send or run the call is raised."""
    if plan.is_plain:
        return Attempt(future.result())
    try:
        return Attempt(*future.result())
    except plan.catch as error:
        # These blame the one call: it overran the executor's limit, or crashed worker after worker.
        if isinstance(error, TimeoutError) or type(error).__name__ == "KilledWorker":
            return Attempt(None, f"{type(error).__name__}: {error}")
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
