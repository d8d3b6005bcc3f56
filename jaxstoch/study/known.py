"""Reads the `known` results of a sweep or a study, in all their forms."""

import contextlib
import functools
import itertools
import os
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxstoch.archives.columns import name_of
from jaxstoch.archives.trials import Trials, stopped_early
from jaxstoch.core.pytree import is_traced
from jaxstoch.host import metrics
from jaxstoch.problem import models, nesting
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.senses import value_shape
from jaxstoch.study import points
from jaxstoch.study.parameters import Parameters
from jaxstoch.study.setup import Known
from jaxstoch.study.tables import read_trials

_OWN_COLUMNS = "value", "rounds", "violation", "error"
"""Those of a table that are neither parameters nor metrics, unless its `attrs` tell."""


def read_known(known: Any, layout: Layout, start: Any, objectives: int) -> Known | None:
    """A point outside the space is moved to the start, and marked."""
    if known is None:
        return None

    def is_source(source: Any) -> bool:
        return _is_table(source) or _is_pair(source, objectives)

    sources = [known] if is_source(known) else known
    if not isinstance(sources, list | tuple) or not all(map(is_source, sources)):
        raise TypeError(
            "known must be result.trials, a path, a DataFrame, (points, values) or a list of "
            f"those; got a {type(known).__name__}."
        )
    parts = [part for source in sources if len((part := _read(source, layout, start)).values)]
    if not parts:
        return None
    for part in parts:
        if part.values.shape[1:] != value_shape(objectives):
            wanted = "one value" if objectives == 1 else f"{objectives} values"
            raise ValueError(
                f"known must have {wanted} for each point, got shape {part.values.shape}."
            )
    lib: Any = jnp if is_traced(([part[:4] for part in parts], start)) else np
    x, values, inside, stopped = map(lib.concatenate, zip(*(p[:4] for p in parts), strict=True))
    aux = parts[0].aux
    if len(parts) > 1:
        rows = [(part.aux, row) for part in parts for row in range(len(part.values))]
        aux = None if lib is jnp else metrics.stacked([row_of(*row) for row in rows])
    return Known(lib.where(inside[:, None], x, start[None]), values, inside, stopped, aux)


def row_of(aux: Any, row: int) -> Any:
    return models.for_numpy(jax.tree.map(lambda column: column[row], models.pack(aux)))


def _is_frame(source: Any) -> bool:
    return isinstance(source, getattr(sys.modules.get("pandas"), "DataFrame", ()))


def _is_table(source: Any) -> bool:
    return isinstance(source, Trials | str | os.PathLike) or _is_frame(source)


def _is_pair(source: Any, objectives: int) -> bool:
    """`(points, values)`, and not a list of two sources."""
    if not isinstance(source, list | tuple) or len(source) != 2 or any(map(_is_table, source)):
        return False
    values = source[1]
    if objectives > 1:  # The values of a second source would lie one level deeper.
        with contextlib.suppress(TypeError, ValueError):
            return np.ndim(jax.tree.map(lambda a: np.zeros(np.shape(a)), values)) <= 2
        return False
    nested = isinstance(values, list | tuple) and len(values) == 2 and hasattr(values[1], "__len__")
    return not nested or getattr(values[1], "ndim", 1) == 0


def _read(source: Any, layout: Layout, start: Any) -> Known:
    if isinstance(source, str | os.PathLike):
        source = read_trials(source)
    if isinstance(source, Trials):
        return _from_trials(source, layout, start)
    if _is_frame(source):
        return _from_frame(source, layout, start)
    values = _values(source[1])
    x, inside = points.read_points(source[0], len(values), layout, start)
    return Known(x, values, inside, np.zeros(len(values), bool))  # type: ignore[arg-type]


def _values(given: Any) -> Any:
    try:
        values = jnp.asarray(given, float) if is_traced(given) else np.asarray(given, float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"known must be (points, values), with a number for each point; its values are "
            f"{given!r}. Write known=([point, ...], [value, ...])."
        ) from error
    if not values.ndim:
        raise ValueError(f"known must have one value for each point, got shape {values.shape}.")
    return values


def _from_trials(trials: Trials, layout: Layout, start: Any) -> Known:
    values, x, inside = _values(trials.value), trials.x, np.True_
    if trials.layout == layout and trials.missing is None:
        pass  # As they are, without the rounding of a logarithm taken again.
    elif is_traced((x, start)):
        x, inside = points.read_points(trials.params, len(values), layout, start)
    else:
        theirs, ours = Parameters(trials.layout), Parameters(layout, start)
        if extra := set(theirs.names) - set(ours.names):
            raise ValueError(
                f"known has the parameter {min(extra)}, which space lacks. Add it, or pass only "
                "the rows of to_pandas() in which it has the value that you have fixed."
            )
        pairs = zip(np.asarray(x), ~trials.present, strict=True)
        placed = [ours.flat(theirs.named(*pair)) for pair in pairs]
        x = np.reshape([each.x for each in placed], (-1, layout.size))  # type: ignore[assignment]
        inside = np.array([each.inside for each in placed], bool)  # type: ignore[assignment]
    done = trials.done if is_traced(trials.done) else np.asarray(trials.done)
    return Known(x, values, done & inside, trials.stopped, trials.aux)


def _from_frame(frame: Any, layout: Layout, start: Any) -> Known:
    """Its columns are named as by `to_pandas`. Those that are no parameters are metrics."""
    import pandas

    several = [*itertools.takewhile(frame.__contains__, map("value[{}]".format, itertools.count()))]
    if "value" not in frame and not several:
        raise ValueError(
            f"known must have a column 'value', as from to_pandas(); got {list(frame)}."
        )
    columns, used = {name: frame[name].to_numpy() for name in frame}, set[str]()
    own_columns = {"value", *frame.attrs.get("own_columns", _OWN_COLUMNS), *several}
    own_columns |= {"front"} if several else set()
    own_columns |= set() if frame.index.name == "trial" else {"trial"}

    def cell(row: int, path: nesting.Path, shape: tuple[int, ...]) -> Any:
        name = name_of(path, "params")
        # A column "rounds" or "violation" is a parameter's, if that has no other.
        if f"params.{name}" in columns or name in own_columns - {"rounds", "violation"}:
            name = f"params.{name}"
        names = [name] if name in columns else [f"{name}{list(p)}" for p in np.ndindex(shape)]
        used.update(names)
        if not all(each in columns for each in names):
            return points.MISSING
        value = (
            columns[name][row]
            if names == [name]
            else np.reshape([columns[n][row] for n in names], shape)
        )
        return points.MISSING if np.all(pandas.isna(value)) and np.size(value) else value

    rows = [
        points.looked_up(layout, functools.partial(cell, row), True) for row in range(len(frame))
    ]
    if rows and all(value is points.MISSING for row in rows for value in row):
        raise ValueError(
            f"known must have columns for parameters, named as by to_pandas(); got {list(frame)}."
        )
    x, inside = points.encode(layout, "known", points.by_leaf(rows, layout), len(rows), start)
    values = _values(frame[several or "value"].to_numpy(float, na_value=np.nan))
    has_rounds = "rounds" in (own_columns & columns.keys()) - used
    rounds = columns["rounds"] if has_rounds else np.zeros(len(frame))
    used |= own_columns
    aux = {str(name).removeprefix("aux."): own for name, own in columns.items() if name not in used}
    return Known(x, values, inside.all(axis=0), stopped_early(rounds), aux or None)
