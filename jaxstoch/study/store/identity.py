"""Decides whether a call may go on with the study in a store."""

import itertools
import json
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxstoch.problem import nesting
from jaxstoch.storage import inputs
from jaxstoch.storage.checkpoint import Guard
from jaxstoch.storage.files import File
from jaxstoch.storage.fingerprint import digest_of, first_difference, settings_of
from jaxstoch.study.parameters import Parameters
from jaxstoch.study.setup import Setup
from jaxstoch.study.store import released, spaces
from jaxstoch.study.store.events import Event, Ledger
from jaxstoch.study.store.store import Store


class Fingerprint(NamedTuple):
    """What a sweep knows of its objective. A `Study` knows none of it."""

    identity: dict[str, str] = {}
    read_inputs: Callable[[], dict[str, inputs.Input]] = dict
    released: Callable[[File], str | None] = lambda file: None
    """How it differs from the sweep that wrote a released checkpoint, if it does."""


def join(
    store: Store, setup: Setup, parameters: Parameters, sweep: Fingerprint
) -> tuple[list[Event], Guard]:
    """Check that the store is of this study, add what this call brings, and return all events."""
    assert store.path
    guard = Guard(store.path, lambda: sweep.read_inputs() | dict(_options(parameters)))
    events: list[Event] = []
    while True:
        events, own, ledger = events + store.news(), list[Event](), Ledger()
        if not events and (file := store.released()):
            own = released.events_of(file, setup.layout)
            if cause := sweep.released(file):
                guard.refuse(cause)
            guard.require_same(None)
        for event in events + own:
            ledger.apply(event)
        own += filter(None, [_joining(ledger, setup, parameters, guard, sweep)])
        if not own or store.add(own):
            if not events:
                guard.warn_if_unreadable()
            return events + own, guard


def _joining(
    ledger: Ledger, setup: Setup, parameters: Parameters, guard: Guard, sweep: Fingerprint
) -> Event | None:
    """The "study" event with what the ledger lacks, if it lacks anything. Raises on a conflict."""
    identity, layout = _identity(setup) | sweep.identity, parameters.layout
    # The space comes first, as another kind of parameter also changes the trace of the objective.
    if ledger.space is not None:
        before = Parameters(spaces.layout_of(ledger.space))
        for cause in itertools.chain(
            spaces.conflicts(parameters, before), _made_inactive(ledger, parameters)
        ):
            guard.refuse(cause)
        layout = spaces.widened(parameters, before)
    stored = ledger.identity and {"number of objectives": "1"} | ledger.identity
    if difference := first_difference(identity, stored):
        guard.refuse(difference)
    guard.inputs = {
        name: each for name, each in guard.inputs.items() if name not in ledger.changing
    }
    guard.require_same(ledger.inputs)
    space, settings = spaces.describe(layout.outline), setup.settings
    news = {
        "identity": {name: text for name, text in identity.items() if name not in ledger.identity},
        "inputs": {name: text for name, text in guard.digests.items() if name not in ledger.inputs},
        "space": json.dumps(space) != json.dumps(ledger.space) and space,
        "settings": {k: v for k, v in settings.items() if ledger.settings.get(k, ...) != v},
    }
    news = {name: part for name, part in news.items() if part}
    return {"is": "study"} | news if news else None


def _identity(setup: Setup) -> dict[str, str]:
    frame = setup.layout.frame
    held = frame.values(setup.bounds.held) if frame else {}
    return {
        "number of objectives": str(setup.objectives),
        "optimizer": setup.optimizer.name,
        **settings_of(setup.optimizer),
        "key": digest_of(jax.random.key_data(setup.key)),
        "maximize": str(setup.maximize),
        "stochastic": str(setup.stochastic),
        "schedule of rounds": str(setup.rungs or None),
        **{f"value of {name}": digest_of(leaves) for name, leaves in held.items()},
    }


def _options(parameters: Parameters) -> Iterator[tuple[str, inputs.Input]]:
    """The options whose labels do not say all about them."""
    layout = parameters.layout
    for name, leaf, labels in zip(parameters.names, layout.leaves, parameters.labels, strict=True):
        for label, option in zip(labels, getattr(leaf.domain, "options", ()), strict=True):
            if not spaces.is_plain(option):
                yield from inputs.whole(f"option {label} of {name}", option)
    for path, value in nesting.constants(layout.outline):
        yield from inputs.whole(f"params{jax.tree_util.keystr(path)}", value)


def _made_inactive(ledger: Ledger, parameters: Parameters) -> Iterator[str]:
    """In words, each parameter that a trial depended on, and that would now be inactive there."""
    for record in ledger.records if parameters.layout.conditions else ():
        x, missing, inside = parameters.flat(record.params)
        for i in np.flatnonzero(inside & ~missing & ~parameters.active(x)):
            yield (
                f"its trial {record.number} has a value for {parameters.names[i]}, which is "
                "inactive there in this space"
            )
