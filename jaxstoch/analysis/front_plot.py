"""A picture of the trade-offs between several objectives."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxstoch.analysis.axes import pyplot
from jaxstoch.archives.trials import Trials
from jaxstoch.core.arrays import in_numpy
from jaxstoch.core.pytree import is_traced
from jaxstoch.pareto import dominance
from jaxstoch.problem.senses import signed
from jaxstoch.run.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_OTHERS: Any = {"color": "0.7", "label": "other trials", "zorder": 1}
_BALANCED: Any = {"color": "red", "markeredgecolor": "k", "label": "balanced", "zorder": 3}


class _Points(NamedTuple):
    """Rows of the user's values."""

    front: np.ndarray
    others: np.ndarray
    balanced: np.ndarray
    signs: np.ndarray
    labels: list[str]

    def is_log(self, objective: int) -> bool:
        own = self.front[:, objective]
        # A value that only comes close to zero spans many decades too, but few points fill them.
        return bool(
            own.min() > 0 and own.max() > 5 * np.median(own) and own.min() > 1e-6 * own.max()
        )


def front(result: Result | Trials, names: Sequence[str] | None = None) -> "Figure":
    """The front, with its balanced point, and in grey the other trials of a sweep that lie near.

    Two objectives make a staircase. Three make a panel for each pair, coloured by the third. More
    make parallel coordinates, with a line for each point and the best values at the bottom.

    Args:
        result: A result with several objectives, or its `front` or `trials`.
        names: One for each objective.

    Examples:
        >>> f = js.Objective(lambda x: (x**2, (x - 2) ** 2), objectives=2)
        >>> result = js.minimize(jax.random.key(0), f, 5.0, js.NSGA2(), max_steps=50)
        >>> js.plot.front(result, ["cost", "error"]).savefig("front.png")
    """
    points = _read(result, names)
    count = len(points.signs)
    size = {2: (6, 4.6), 3: (13, 4.2)}.get(count, (min(2 + 1.3 * count, 24), 4.6))
    figure = pyplot().figure(figsize=size, layout="constrained")
    if count > 3:
        _parallel(figure.subplots(), points)
    else:
        panels = np.ravel(figure.subplots(1, 1 if count == 2 else 3))
        for ax, pair in zip(panels, itertools.combinations(range(count), 2), strict=True):
            _pair(ax, points, *pair)
    handles, words = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, words, loc="outside upper center", ncols=len(words), frameon=False)
    return figure


def _read(result: Any, names: Sequence[str] | None) -> _Points:
    best, table = (result.front, result.trials) if isinstance(result, Result) else (result, result)
    if not isinstance(best, Trials) or best.on_front is None or is_traced(best):
        raise ValueError("result must have several objectives, and be read outside jit and vmap.")
    if np.ndim(best.done) != 1:
        raise ValueError("result must be that of one call. Index a batch first.")
    values = np.asarray(best.value, float)[np.asarray(best.on_front)]
    if not len(values := values[np.isfinite(values).all(axis=1)]):
        raise ValueError("result has no front, as no point was feasible and finite.")
    others, count = values[:0], values.shape[1]
    if table is not None:
        others = np.asarray(table.value, float)[np.asarray(table.done & ~table.on_front)]
    if isinstance(names, str) or (names is not None and len(names) != count):
        raise ValueError(f"names must have one for each of {count} objectives, got {names!r}.")
    signs = signed(np.ones(count), best.maximize)
    with in_numpy():
        row = dominance.balanced(signs * values, np.ones(len(values), bool))
    given = [f"objective {j}" for j in range(count)] if names is None else names
    labels = [
        f"{name}{' (maximized)' * (s < 0)}" for name, s in zip(given, signs.tolist(), strict=True)
    ]
    return _Points(values, others[np.isfinite(others).all(axis=1)], values[row], signs, labels)


def _pair(ax: "Axes", points: _Points, i: int, j: int) -> None:
    values = points.front[np.argsort(points.signs[i] * points.front[:, i])]
    size = 22 if len(values) < 100 else 7
    if len(points.signs) == 2:
        ax.step(*values.T, where="post", color="tab:blue", lw=1)
        ax.scatter(values[:, i], values[:, j], size, "tab:blue", label="front", zorder=2)
    else:
        third = 3 - i - j
        norm = "log" if points.is_log(third) else "linear"
        dots = ax.scatter(
            values[:, i], values[:, j], size, values[:, third], norm=norm, label="front", zorder=2
        )
        ax.figure.colorbar(dots, ax=ax).set_label(points.labels[third], parse_math=False)
    ax.plot(*points.balanced[[i, j]], "*", ms=14, **_BALANCED)
    ax.set(
        xscale="log" if points.is_log(i) else "linear",
        yscale="log" if points.is_log(j) else "linear",
    )
    if len(points.others):
        # The front sets the view, which trials that diverged would flatten.
        ax.margins(0.2)
        if len(values) > 1:
            ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
        ax.plot(*points.others.T[[i, j]], "o", ms=3, **_OTHERS)
    ax.set_xlabel(points.labels[i], parse_math=False)
    ax.set_ylabel(points.labels[j], parse_math=False)
    ax.grid(alpha=0.3)


def _parallel(ax: "Axes", points: _Points) -> None:
    places, minimized = np.arange(len(points.signs)), points.signs * points.front
    best, span = minimized.min(axis=0), np.ptp(minimized, axis=0)
    heights, own = (
        (v - best) / np.where(span > 0, span, 1)
        for v in (minimized, points.signs * points.balanced)
    )
    lines = ax.plot(places, heights.T, lw=0.8, alpha=min(1, 0.15 + 20 / len(heights)))
    for line, color in zip(lines, pyplot().get_cmap("viridis")(heights[:, 0]), strict=True):
        line.set_color(color)
    lines[0].set_label("front")
    ax.plot(places, own, "*-", lw=2, ms=12, **_BALANCED)
    for place, low, high in zip(
        places.tolist(), points.signs * best, points.signs * (best + span), strict=True
    ):
        ax.axvline(place, 0.08, 0.92, color="k", lw=0.8)
        ax.text(place, -0.04, f"{low:.3g}", ha="center", va="top")
        ax.text(place, 1.04, f"{high:.3g}", ha="center", va="bottom")
    ax.set_xticks(places, [label.replace(" (", "\n(") for label in points.labels], parse_math=False)
    ax.set_yticks([0, 1], ["best", "worst"])
    ax.set_ylim(-0.1, 1.1)
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
