"""Points as values by name. So a trial keeps its meaning when the space changes."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxstoch.core.arrays import in_numpy
from jaxstoch.problem import conditions, nesting
from jaxstoch.problem.domains import Choice, Integer
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.leaves import Leaf

Named = dict[str, Any]
"""The active parameters: a number or an array in the user's units, or the label of an option."""


class Placed(NamedTuple):
    """A named point in one layout."""

    x: np.ndarray
    missing: np.ndarray
    """For each leaf, whether the point has no value that it can take. It then has its start."""
    inside: bool
    """Whether the layout can take all the values."""


class Parameters:
    """The names of a layout's leaves and options.

    Args:
        layout: That of a space.
        start: Its flat start, if the user gave the space.
    """

    def __init__(self, layout: Layout, start: Any = None) -> None:
        self.layout = layout
        self.names = nesting.numbered(map(_name, layout.paths))
        self.labels = [labels_of(leaf.domain) for leaf in layout.leaves]
        self._places = [{label: i for i, label in enumerate(own)} for own in self.labels]
        self.start = np.zeros(layout.size, layout.dtype)
        for part, domain in layout.domains():
            self.start[part] = conditions.default(domain)
        self.start = self.flat(self._named(self.start if start is None else start)).x

    def active(self, x: Any) -> np.ndarray:
        """For flat points, a flag for each leaf."""
        if self.layout.conditions is None:
            return np.ones((*x.shape[:-1], len(self.names)), bool)
        with in_numpy():
            return np.asarray(self.layout.conditions.active(x))

    def named(self, x: Any, missing: Any = False) -> Named:
        """A flat point, without the leaves that are inactive or `missing`."""
        flags = self.active(np.asarray(x)) & ~np.asarray(missing)
        pairs = zip(self._named(x).items(), flags, strict=True)
        return {name: value for (name, value), present in pairs if present}

    def flat(self, named: Named) -> Placed:
        x, missing, found = self.start.copy(), np.ones(len(self.names), bool), 0
        for i, (name, leaf) in enumerate(zip(self.names, self.layout.leaves, strict=True)):
            if name in named and (part := self._encoded(i, leaf, named[name])) is not None:
                x[leaf.part], missing[i], found = part, False, found + 1
        return Placed(x, missing, found == len(named))

    def in_layout(self, layout: Layout) -> "Parameters":
        """With the same start, in a layout that has wider ranges or more options."""
        if layout is self.layout:
            return self
        return Parameters(layout, Parameters(layout).flat(self._named(self.start)).x)

    def _named(self, x: Any) -> Named:
        x, found = self.layout.wrapped(np.asarray(x, float)), dict[str, Any]()
        for name, leaf, labels in zip(self.names, self.layout.leaves, self.labels, strict=True):
            part, domain = x[leaf.part], leaf.domain
            if isinstance(domain, Choice):
                found[name] = labels[part.argmax()]
            elif domain is None:
                found[name] = part.astype(self.layout.dtype)
            else:
                part = np.exp(part) if domain.log else part
                part = np.round(part).astype(int) if isinstance(domain, Integer) else part
                part = np.minimum(np.maximum(part, domain.low), domain.high)
                found[name] = part if domain.shape else part.item()
        return found

    def _encoded(self, number: int, leaf: Leaf, value: Any) -> Any:
        """A value's flat coordinates in the leaf of this number; `None` if it does not fit."""
        domain = leaf.domain
        if isinstance(domain, Choice) or isinstance(value, str):
            place = self._places[number].get(value if isinstance(value, str) else "")
            return None if place is None else np.arange(leaf.size) == place
        if (value := np.ravel(value)).size != leaf.size:
            return None
        if domain is None:
            return value
        # An end of the range may have been rounded to the precision of the search.
        slack = 0 if isinstance(domain, Integer) else float(np.finfo(np.float32).eps)
        low, high = domain.low - slack * abs(domain.low), domain.high + slack * abs(domain.high)
        if not low <= value.min() <= value.max() <= high:
            return None
        if isinstance(domain, Integer) and np.any(value % 1):
            return None
        return np.log(value) if domain.log else value


def labels_of(domain: Any) -> list[str]:
    """The labels of a `Choice`'s options; none for another domain."""
    return (
        nesting.numbered(map(nesting.words, domain.options)) if isinstance(domain, Choice) else []
    )


def _name(path: nesting.Path) -> str:
    keys = (jax.tree_util.keystr((key,), simple=True) for key in path)
    return ".".join(filter(None, keys)) or "params"
