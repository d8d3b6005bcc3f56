"""Calls an objective that is ordinary Python, one point at a time or on an executor."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxstoch.core import debugging
from jaxstoch.core.pytree import PyTree
from jaxstoch.problem import executors
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.objective import (
    Objective,
    arguments,
    held_by,
    host_parts,
    host_penalty,
    noise_keys,
    penalty_of,
)
from jaxstoch.problem.penalties import as_scalar
from jaxstoch.problem.residuals import as_residuals, sum_of_squares
from jaxstoch.problem.returns import as_values, require_rows, split_aux
from jaxstoch.problem.senses import value_shape


def request(
    objective: Objective, key: Array, points: Array, layout: Layout
) -> tuple[PyTree, Array | None]:
    """The arrays that `evaluate` needs, computed on the device."""
    keys = noise_keys(objective, key, len(points))
    return layout.numeric(points), None if keys is None else jax.random.key_data(keys)


class Call(NamedTuple):
    """One call of a host objective."""

    arguments: tuple[Any, ...]
    shape: tuple[int, ...]
    """The batch shape of the value to expect."""
    judge: executors.Judge | None = None
    penalties: np.ndarray | None = None
    """What is to be added to the value of each candidate."""


class Answer(NamedTuple):
    """What came of a `Call`, for each of its candidates."""

    values: np.ndarray
    aux: list[PyTree]
    attempt: executors.Attempt
    residuals: np.ndarray | None = None


def calls_for(objective: Objective, candidates: PyTree, keys: Any, layout: Layout) -> list[Call]:
    """The calls that evaluate the candidates of `request`, in their order."""
    candidates, keys = [*map(np.asarray, candidates)], None if keys is None else np.asarray(keys)
    count, args = len(candidates[0]), arguments(objective)
    size = (objective.chunk_size or count) if objective.batched else 1
    calls, penalties = [], _penalties(objective, candidates, layout)
    for first in range(0, count, size):
        rows = slice(first, first + size) if objective.batched else first
        key = () if keys is None else (keys[first if objective.shared_key else rows],)
        shape = (min(size, count - first),) if objective.batched else ()
        given = _rows(objective, candidates, layout, rows, shape), *key, *args
        own = None if penalties is None else penalties[first : first + size]
        calls.append(Call(given, shape, penalties=own))
    return calls


def _penalties(objective: Objective, candidates: list[Any], layout: Layout) -> np.ndarray | None:
    """The penalty of each candidate. It is cheap, so it is not sent to the executor."""
    if not objective.is_penalized:
        return None
    found = np.zeros(len(candidates[0]))
    if added := penalty_of(objective):
        found += added.l1(candidates, np)
    if g := host_penalty(objective):
        points = (_rows(objective, candidates, layout, i, ()) for i in range(len(found)))
        with debugging.users_code():
            found += [float(as_scalar(g(params))) for params in points]
    return found


def submit(objective: Objective, call: Call) -> Any:
    """The future of a call on the objective's executor."""
    fn, executor = host_parts(objective)
    return executors.submit(executor, fn, _plan(objective, call), call.arguments)


def answer(objective: Objective, call: Call, future: Any, dtype: np.dtype) -> Answer:
    """Make a call, or wait for the future that makes it."""
    try:
        with debugging.users_code():
            attempt = (
                executors.call(host_parts(objective)[0], _plan(objective, call), call.arguments)
                if future is None
                else executors.outcome(future, _plan(objective, call))
            )
    except Exception as error:
        _note_point(error, "the objective", call.arguments[0])
        raise
    if attempt.caught is not None:
        values = np.full((call.shape or (1,)) + value_shape(objective.objectives), np.nan, dtype)
        return Answer(values, [None] * len(values), attempt)
    value, aux = split_aux(attempt.returned, objective.has_aux)
    rows = None
    if objective.residuals:
        rows = as_residuals("f(params)", value, call.shape, float)
        rows = loss(rows) if (loss := objective.robust) else rows
        value, rows = sum_of_squares(rows), np.atleast_2d(rows)
    if not objective.batched:
        values = as_values(value, (), dtype, objective.objectives)[None]
        return Answer(_minimized(objective, values, call), [aux], attempt, rows)
    value = np.asarray(value) if isinstance(value, list) else value
    values = as_values(value, call.shape, dtype, objective.objectives)
    require_rows(aux, len(values))
    each = [jax.tree.map(operator.itemgetter(i), aux) for i in range(len(values))]
    return Answer(_minimized(objective, values, call), each, attempt, rows)


def _minimized(objective: Objective, values: np.ndarray, call: Call) -> np.ndarray:
    values = objective.signed(values)
    if call.penalties is None:
        return values
    with np.errstate(over="ignore", invalid="ignore"):
        return (values + call.penalties).astype(values.dtype)


def _plan(objective: Objective, call: Call) -> executors.Plan:
    return executors.Plan(
        objective.catch, objective.rounds, objective.has_aux, objective.objectives, call.judge
    )


def answer_all(
    objective: Objective, candidates: PyTree, keys: Any, layout: Layout, dtype: Any = None
) -> list[Answer]:
    """Evaluate the candidates of `request`, side by side if there is an executor."""
    calls, dtype = calls_for(objective, candidates, keys, layout), dtype or layout.dtype
    if host_parts(objective)[1] is None:
        return [answer(objective, call, None, dtype) for call in calls]
    futures, answers = [], []
    try:
        for call in calls:
            futures.append(submit(objective, call))
        for call, future in zip(calls, futures, strict=True):
            answers.append(answer(objective, call, future, dtype))
    finally:
        for future in futures[len(answers) :]:
            executors.cancel(future)
    return answers


def evaluate(
    objective: Objective, candidates: PyTree, keys: Any, *, layout: Layout, dtype: Any = None
) -> np.ndarray:
    """The values of a host objective at the candidates of `request`, by default in their dtype."""
    return np.concatenate(
        [each.values for each in answer_all(objective, candidates, keys, layout, dtype)]
    )


def values_and_residuals(
    objective: Objective, candidates: PyTree, keys: Any, *, layout: Layout, dtype: Any = None
) -> tuple[np.ndarray, np.ndarray]:
    """`evaluate`, and a row of residuals for each candidate: NaN where an exception was caught."""
    answers = answer_all(objective, candidates, keys, layout, dtype)
    # One NaN or inf may stand for all the residuals of a point that failed.
    usable = sorted({a.residuals.shape[1] for a in answers if _has_finite_residuals(a)})  # type: ignore[union-attr]
    if len(usable) > 1:
        raise ValueError(
            f"f must always return as many residuals, got {usable[0]} and {usable[1]}. Return "
            "zeros for those that are missing."
        )
    size = max(usable, default=1)
    rows = [
        each.residuals if _has_finite_residuals(each) else np.full((len(each.values), size), np.nan)
        for each in answers
    ]
    with np.errstate(over="ignore"):
        joined: Any = np.concatenate(rows, dtype=dtype or layout.dtype)  # type: ignore[arg-type]
    return np.concatenate([each.values for each in answers]), joined


def _has_finite_residuals(answer: Answer) -> bool:
    return answer.residuals is not None and bool(np.isfinite(answer.residuals).any())


def call_each(function: Objective, name: str, candidates: PyTree, layout: Layout) -> list[Any]:
    """What a function other than the objective returns for each candidate of `request`."""
    candidates, args = jax.tree.map(np.asarray, candidates), arguments(function)
    found = []
    for index in range(len(jax.tree.leaves(candidates)[0])):
        params = _rows(function, candidates, layout, index, ())
        try:
            with debugging.users_code():
                found.append(np.array(host_parts(function)[0](params, *args)))
        except Exception as error:
            _note_point(error, name, params)
            raise
    return found


def call_back(
    fn: Callable[..., np.ndarray], form: jax.ShapeDtypeStruct, due: ArrayLike, *inputs: PyTree
) -> Array:
    """`fn(*inputs)`, from inside a compiled program. Zeros for a run that only pads a batch."""

    def if_due(due: Any, *inputs: PyTree) -> np.ndarray:
        return fn(*inputs) if due else np.zeros(form.shape, form.dtype)

    return jax.pure_callback(if_due, form, due, *inputs, vmap_method="sequential")


def _note_point(error: Exception, name: str, params: PyTree) -> None:
    error.add_note(f"Raised by {name} at params = {params!r}")
    vars(error)["failed_params"] = params


def _rows(
    function: Objective,
    candidates: PyTree,
    layout: Layout,
    index: int | slice,
    batch: tuple[int, ...],
) -> PyTree:
    """Some of the NumPy `candidates` of `Layout.numeric`, copied so that `fn` may change them."""
    return layout.on_host([leaf[index].copy() for leaf in candidates], held_by(function), batch)
