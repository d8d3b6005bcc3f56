"""Reads the `.npz` checkpoint of a sweep in format 2 as events. The journal is added after it."""

import ast
import contextlib
import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxstoch.core.arrays import in_numpy
from jaxstoch.core.evaluations import index_of_best, violations_of
from jaxstoch.host import metrics
from jaxstoch.problem.layout import Layout
from jaxstoch.storage.files import File
from jaxstoch.storage.values import to_json
from jaxstoch.study.parameters import Parameters
from jaxstoch.study.store import spaces
from jaxstoch.study.store.events import Ending, Event

MARK = "released"
"""An entry of each event that comes from such a file."""
_SUPERSEDED = "space", "start", "first", "known", "held part of space", "objective or inequality"


def events_of(file: File, layout: Layout | None = None) -> list[Event]:
    """A file's trials. The space is parsed from its description, unless that is of `layout`."""
    if "sweep" not in file.notes:
        raise ValueError(
            f"checkpoint {file.path} is from another problem or optimizer: no sweep wrote it. It "
            "was left as it is; use another path."
        )
    identity, table = file.notes["sweep"], file.root.children["search"].children["table"].children
    if layout is None or layout.describe() != identity["space"]:
        layout, order = _parsed(identity["space"])
        table = table | {"x": table["x"][:, order]}
    parameters, rungs = Parameters(layout), ast.literal_eval(identity["schedule of rounds"])
    kept = {name: text for name, text in identity.items() if not name.startswith(_SUPERSEDED)}
    stochastic = str("stochastic=True" in identity["kind of objective"])
    events: list[Event] = [
        {
            "is": "study",
            "identity": kept | {"maximize": "False", "stochastic": stochastic},
            "space": spaces.describe(layout.outline),
            "settings": {"maximize": False, "rounds": rungs and rungs[-1], "limits": {}},
        }
    ]
    aux = metrics.from_file(file.restore(..., "aux"))
    for number, row in enumerate(range(offset(file), len(table["x"]))):
        params = parameters.named(table["x"][row])
        begin = {"number": number, "params": params, "job": "", "time": 0.0}
        events.append({"is": "begin"} | begin)
        if table["done"][row]:
            value = float(table["values"][row]) + float(table["remainders"][row])
            rounds, error = int(table["rounds"][row]), file.notes["errors"].get(str(row))
            inequality = table["constraints"][row].tolist() or None
            ending = Ending(number, value, aux.get(row), inequality, error)
            if rungs:
                ending = ending._replace(curve={rounds: value}, stopped=rounds < rungs[-1])
            events.append(ending.as_event())
    return [event | {MARK: True} for event in events]


def offset(file: File) -> int:
    """The rows of known points before its first trial."""
    return int(file.root.children["search"].children["known"])


def winner(file: File) -> int:
    """The number of the trial whose carry it holds."""
    table = file.root.children["search"].children["table"].children
    finished = (
        table["done"] & (table["rounds"] == table["rounds"].max()) & ~np.isnan(table["values"])
    )
    with in_numpy():
        values = np.where(finished, table["values"], np.inf)
        return int(index_of_best(values, violations_of(table["constraints"]))) - offset(file)  # type: ignore[arg-type]


def constraints(file: File) -> int:
    return int(file.notes["sweep"]["number of constraints"])


def _parsed(text: str) -> tuple[Layout, np.ndarray]:
    """The layout for `Layout.describe`, and which of the file's coordinates its own are."""
    root: dict[str, Any] = {}
    names = []
    for part in re.split(r", (?=params(?:\[.*?\]|\.[^:]*)?: )", text):
        path, _, words = part.removeprefix("params").partition(": ")
        if not words.startswith("held "):
            keys, node = ["", *(path[1:-1].split("][") if path else [])], root
            for key in keys[:-1]:
                node = node.setdefault(key, ["dict", {}])[1]
            node[keys[-1]] = _domain(words)
            names.append(".".join(filter(None, keys)) or "params")
    layout = spaces.layout_of(root[""])
    leaves = dict(zip(Parameters(layout).names, layout.leaves, strict=True))
    starts = dict(
        zip(names, itertools.accumulate([0, *(leaves[n].size for n in names)]), strict=False)
    )
    return layout, np.concatenate([starts[n] + np.arange(leaf.size) for n, leaf in leaves.items()])


def _domain(words: str) -> list[Any]:
    if words.startswith("Choice("):
        return ["Choice", list(map(to_json, _options(words[len("Choice(") : -1])))]
    if found := re.fullmatch(r"(Real|Integer)\((.*), (.*), log=(\w+)\)(.*)", words):
        kind, low, high, log, shape = found.groups()
        return [kind, float(low), float(high), log == "True", ast.literal_eval(shape)]
    dtype, _, shape = words.partition("[")
    return ["array", ast.literal_eval(f"[{shape}"), dtype]


def _options(text: str) -> Iterator[Any]:
    """The options of a `Choice`, from their reprs or names, which may hold commas themselves."""
    words = ""
    for piece in text.split(", "):
        words += piece
        with contextlib.suppress(SyntaxError, ValueError):
            words, option = "", ast.literal_eval(words)
            yield option
            continue
        if words[0] not in "'\"" and sum(map(words.count, "([")) == sum(map(words.count, ")]")):
            words, option = "", words
            yield option
        else:
            words += ", "
