"""Turns the user's names and options into the labels of a plot."""

import collections
import os
from typing import Any

_WIDTH = 24


def literal(name: Any) -> str:
    """For a legend, which would read `$…$` as a formula and leave out a name that begins with _."""
    text = str(name).replace("$", r"\$")
    return " " * text.startswith("_") + text


def distinct(options: dict[int, Any]) -> list[str]:
    """Short labels that differ, for options by their index."""
    texts = [" ".join(str(getattr(o, "__name__", o)).split()) for o in options.values()]
    labels = [_shortened(text, texts) for text in texts]
    counts = collections.Counter(labels)
    pairs = zip(options, labels, strict=True)
    return [label if counts[label] == 1 else f"{label} [{index}]" for index, label in pairs]


def _shortened(text: str, texts: list[str]) -> str:
    """The part of a long text in which it first differs from the one that is most like it."""
    if len(text) <= _WIDTH:
        return text
    shared = max((len(os.path.commonprefix([text, t])) for t in texts if t != text), default=0)
    start = 0 if shared < _WIDTH - 4 else min(shared - _WIDTH // 2, len(text) - _WIDTH + 1)
    end = start + _WIDTH - 1
    return "…" * (start > 0) + text[start:end] + "…" * (end < len(text))
