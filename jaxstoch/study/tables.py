"""Makes `Trials` of the records of a study, and reads those of a store."""

import os
from collections.abc import Callable, Container
from typing import Any

import jax
import numpy as np

from jaxstoch.archives.trials import Trials
from jaxstoch.core.arrays import in_numpy
from jaxstoch.core.evaluations import infeasibility, violations_of
from jaxstoch.core.pytree import PyTree
from jaxstoch.host import metrics
from jaxstoch.pareto import dominance
from jaxstoch.problem import models
from jaxstoch.problem.senses import signed, value_shape
from jaxstoch.storage.paths import local_file
from jaxstoch.study.limits import MAX_CURVE
from jaxstoch.study.metric_limits import excesses
from jaxstoch.study.parameters import Parameters, Placed
from jaxstoch.study.store import released, spaces
from jaxstoch.study.store.events import Ending, Ledger, Record
from jaxstoch.study.store.store import Store


def read_trials(path: str | os.PathLike[str]) -> Trials:
    """The finished trials in the store of a `Study` or a sweep, also while others write to it.

    Containers of your own come back as dicts, and options that are objects as their names.

    Examples:
        >>> study = js.Study(jax.random.key(0), {"x": js.Real(0, 1)}, path="read.study")
        >>> study.add({"x": 0.25}, 3.0)
        >>> js.read_trials("read.study").params["x"].tolist()
        [0.25]
    """
    if not (path := local_file("path", path)).exists():
        raise FileNotFoundError(
            f"path must be the store of a study or a sweep; {path} does not exist."
        )
    store, ledger = Store(path), Ledger()
    events = store.news()
    if not events and (file := store.released()):
        events = released.events_of(file)
    for event in events:
        ledger.apply(event)
    if ledger.space is None:
        raise ValueError(f"{path} holds no study yet. Wait for its first job to begin.")
    trials = Tabulator(Parameters(spaces.layout_of(ledger.space))).table(
        ledger.records, ledger.settings
    )
    return trials.replace(aux=models.unpack(trials.aux))


def constraints_of(ending: Ending, limits: dict[str, float]) -> np.ndarray | None:
    """The inequality, and then the excess over each limit. `None` if it lacks some of them."""
    try:
        found = np.concatenate(
            [ending.inequality or [], excesses(limits, ending.aux) if limits else []]
        )
    except ValueError:
        return None
    return found if len(found) else None


class Tabulator:
    """Makes tables in one layout, and places each trial in it once."""

    def __init__(self, parameters: Parameters) -> None:
        self.parameters = parameters
        self._placed: dict[int, Placed] = {}

    def table(
        self,
        records: list[Record],
        settings: dict[str, Any],
        aux_of: Callable[[Record], PyTree] | None = None,
        front: Container[int] | None = None,
    ) -> Trials:
        """The finished records. `front` has the numbers on the front; by default it is computed."""
        layout, dtype = self.parameters.layout, self.parameters.layout.dtype
        records = [record for record in records if record.ending]
        endings, count = [record.ending for record in records if record.ending], len(records)
        for record in records:
            if record.number not in self._placed:
                self._placed[record.number] = self.parameters.flat(record.params)
        placed = [self._placed[record.number] for record in records]
        x = np.array([each.x for each in placed], dtype).reshape(count, layout.size)
        missing = np.array([each.missing for each in placed], bool).reshape(
            count, len(layout.leaves)
        )
        messages = {e.error: None for e in endings if e.error is not None}
        places = {text: i for i, text in enumerate(messages)}
        numbers = np.array([record.number for record in records], np.int32)
        seconds = [ending.seconds for ending in endings]
        rounds = settings["rounds"] and np.array([record.rounds for record in records], np.int32)
        shape = value_shape(settings.get("objectives", 1))
        values = np.array([ending.value for ending in endings], float).reshape(count, *shape)
        with np.errstate(over="ignore"):
            columns: dict[str, Any] = {
                "x": x,
                "value": values.astype(dtype),
                "rounds": rounds,
                "violation": _violations(endings, settings.get("limits", {}), dtype),
                "done": np.ones(count, bool),
                "failure": np.array([places.get(e.error, -1) for e in endings], np.int32),  # type: ignore[arg-type]
                "curve": _curves(records, settings["rounds"], shape, dtype),
                "seconds": None
                if set(seconds) <= {None}
                else np.array(seconds, float).astype(dtype),
                "numbers": None if np.array_equal(numbers, np.arange(count)) else numbers,
                "missing": missing if np.any(missing & self.parameters.active(x)) else None,
            }
        if shape and front is None:
            whole = np.array([not ending.stopped for ending in endings], bool)[:, None]
            own = np.where(whole, signed(values, settings["maximize"]), np.nan)
            columns["on_front"] = _feasible_front(own, columns["violation"])
        elif shape and front is not None:
            columns["on_front"] = np.array([record.number in front for record in records], bool)
        aux = metrics.stacked([aux_of(r) for r in records] if aux_of else [e.aux for e in endings])
        fixed = {"layout": layout, "messages": tuple(messages), "maximize": settings["maximize"]}
        return Trials(aux=aux, **jax.device_put(columns), **fixed)


def _feasible_front(values: np.ndarray, violations: Any) -> np.ndarray:
    with in_numpy():
        if violations is not None:
            values = np.where(
                infeasibility(np.zeros_like(violations), violations)[:, None] == 0, values, np.nan
            )
        return dominance.is_optimal(values)


def _violations(endings: list[Ending], limits: dict[str, float], dtype: np.dtype) -> Any:
    rows = [constraints_of(ending, limits) for ending in endings]
    if not limits and all(row is None for row in rows):
        return None
    with in_numpy():
        return np.array([np.inf if row is None else violations_of(row) for row in rows], dtype)  # type: ignore[arg-type]


def _curves(
    records: list[Record], rounds: int | None, shape: tuple[int, ...], dtype: np.dtype
) -> np.ndarray | None:
    if rounds is None or rounds > MAX_CURVE:
        return None
    curves = np.full((len(records), rounds, *shape), np.nan, dtype)
    for row, record in zip(curves, records, strict=True):
        row[np.array(list(record.curve), int) - 1] = np.reshape(
            list(record.curve.values()), (-1, *shape)
        )
    return curves
