"""The parameters of a layout as the axes of a plot, in their own units and by name."""

import textwrap
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxstoch.analysis import labels
from jaxstoch.archives.columns import leaf_names
from jaxstoch.problem.domains import Choice, Integer
from jaxstoch.problem.layout import Layout

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 16


class Parameter(NamedTuple):
    """One number of `params`, or one `Choice`."""

    name: str
    domain: Any
    part: slice
    """Its flat coordinates."""
    leaf: int

    @property
    def log(self) -> bool:
        return bool(self.domain and self.domain.log)

    def values(self, x: np.ndarray) -> np.ndarray:
        """In the user's units; for a `Choice`, the index."""
        if isinstance(self.domain, Choice):
            return np.argmax(x[:, self.part], axis=1)
        values = np.exp(x[:, self.part.start]) if self.log else x[:, self.part.start]
        if isinstance(self.domain, Integer):
            return np.clip(np.round(values), self.domain.low, self.domain.high)
        return values


def parameters_of(layout: Layout) -> list[Parameter]:
    found = []
    for number, (name, leaf) in enumerate(zip(leaf_names(layout), layout.leaves, strict=True)):
        if isinstance(leaf.domain, Choice):
            found.append(Parameter(name, leaf.domain, leaf.part, number))
            continue
        for first in range(*leaf.where):
            found.append(
                Parameter(name + leaf.entry(first), leaf.domain, slice(first, first + 1), number)
            )
    return found


def label_axis(ax: "Axes", parameter: Parameter) -> None:
    ax.set_xscale("log" if parameter.log else "linear")
    ax.set_xlabel(textwrap.fill(parameter.name, 40), parse_math=False)
    if isinstance(parameter.domain, Choice):
        size = parameter.domain.size
        places = range(0, size, -(-size // _MOST_TICKS))
        words = labels.distinct({place: parameter.domain.options[place] for place in places})
        slant: Any = {"rotation": 30 if size <= 8 else 60, "ha": "right", "rotation_mode": "anchor"}
        crowded = len(words) * (2 + max(map(len, words))) > 38
        ax.set_xticks(places, words, parse_math=False, **(slant if crowded else {}))
        ax.set_xlim(-0.5, size - 0.5)
    elif isinstance(parameter.domain, Integer) and not parameter.log:
        ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)  # type: ignore[call-arg]
    elif parameter.log and parameter.domain.high < 30 * parameter.domain.low:
        # Within a decade or so, a logarithmic axis would have one label, or crowded ones.
        ticks = np.geomspace(parameter.domain.low, parameter.domain.high, 5)
        whole = isinstance(parameter.domain, Integer)
        ticks = np.unique(np.round(ticks) if whole else [float(f"{tick:.2g}") for tick in ticks])
        ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        ax.set_xticks([], minor=True)


def pyplot() -> Any:
    try:
        from matplotlib import pyplot as module
    except ImportError as error:
        raise ImportError("jaxstoch.plot needs matplotlib: pip install matplotlib") from error
    return module
