"""Pictures of the trials of a sweep or a study."""

import textwrap
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxstoch.analysis.axes import label_axis, parameters_of, pyplot
from jaxstoch.analysis.sensitivity import Model
from jaxstoch.archives.trials import Trials, of_one_objective
from jaxstoch.core.arrays import in_numpy
from jaxstoch.core.evaluations import feasibility_tolerance
from jaxstoch.problem.domains import Choice
from jaxstoch.run.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS, _MOST_EFFECTS = 24, 6


def importance(trials: Trials | Result, objective: int | None = None) -> "Figure":
    """The shares of `js.importance`, and how the value moves with the six largest parameters.

    Each curve is the model's value, averaged over the other parameters where this one is active.

    Examples:
        >>> space = {"rate": js.Real(1e-4, 1, log=True), "depth": js.Integer(1, 8)}
        >>> result = js.sweep(jax.random.key(0), lambda p: p["rate"] * p["depth"], space, trials=20)
        >>> js.plot.importance(result.trials).savefig("importance.png")
    """
    model = Model.of(trials, objective)
    shares, parameters = model.shares(), parameters_of(model.cube.space.layout)
    order = np.argsort(-shares, kind="stable")[:_MOST_PANELS]
    shown = order[:_MOST_EFFECTS]
    down = 1 + (len(shown) > 2)
    across = -(-len(shown) // down)
    size = 4.6 + 3 * across, max(3 * down, 0.25 * len(order) + 1)
    figure = pyplot().figure(figsize=size, layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=[4.2, 3 * across])
    bars, names = left.subplots(), [textwrap.fill(parameters[i].name, 28) for i in order]
    bars.bar_label(bars.barh(np.arange(len(order)), shares[order]), fmt="{:.0%}", padding=3)
    bars.set_yticks(np.arange(len(order)), names, parse_math=False)
    bars.set(xlabel="share of the variance", xlim=(0, 1.2 * shares.max()))
    bars.xaxis.set_major_formatter("{x:.0%}")
    bars.invert_yaxis()
    panels = right.subplots(down, across, sharey=True, squeeze=False)
    for panel, variable in zip(panels.flat, shown, strict=False):
        _draw_effect(panel, model, int(variable), parameters[variable])
    for panel in panels.flat[len(shown) :]:
        panel.remove()
    for panel in panels[:, 0]:
        panel.set_ylabel("average value")
    return figure


def _draw_effect(ax: "Axes", model: Model, variable: int, parameter: Any) -> None:
    cube, (rows,) = model.cube, model.draws(1024)
    levels = int(cube.variables.levels[variable])
    places = (
        (np.arange(levels) + 0.5) / levels
        if 0 < levels <= 32 and not parameter.log
        else np.linspace(0, 1, 33)
    )
    with in_numpy():
        active = np.asarray(cube.active(cube.values(rows)))[:, variable]
        rows = np.repeat((rows[active] if active.any() else rows)[None, :128], len(places), axis=0)
        rows[:, :, variable] = places[:, None]
        x = parameter.values(np.asarray(cube.to_flat(rows[:, 0])))
    means = model(rows.reshape(-1, rows.shape[-1])).reshape(len(places), -1).mean(axis=1)
    ax.plot(x, means, "o" if isinstance(parameter.domain, Choice) else ".-" if levels else "-")
    ax.grid(alpha=0.3)
    label_axis(ax, parameter)


def trials(result: Result | Trials, objective: int | None = None) -> "Figure":
    """A sweep: the best value so far, and the value against each of up to 24 parameters.

    Colour tells early trials from late ones. Failed trials, and those far worse than the others,
    are marked along the edge. A hollow trial was stopped early, or misses a constraint. A parameter
    shows only the trials in which it was active. Of several objectives, `objective` is shown.

    Examples:
        >>> space, search = {"rate": js.Real(1e-4, 1, log=True)}, js.QuasiRandomSearch()
        >>> result = js.sweep(jax.random.key(0), lambda p: (p["rate"] - 0.1) ** 2, space, search)
        >>> js.plot.trials(result).savefig("trials.png")
    """
    table = result.trials if isinstance(result, Result) else result
    if not isinstance(table, Trials) or np.ndim(table.done) != 1 or not np.any(table.done):
        raise ValueError("result must be that of one sweep, or its trials. Index a batch first.")
    table = jax.device_get(of_one_objective(table, objective)[np.asarray(table.done)])
    parameters = parameters_of(table.layout)[:_MOST_PANELS]
    across = 2 if len(parameters) in (1, 3) else 3 if len(parameters) < 9 else 5
    down = len(parameters) // across + 1
    size = 3.6 * across + 1, 3 * down
    figure, grid = pyplot().subplots(down, across, figsize=size, sharey=True, layout="constrained")
    panels, present = np.ravel(grid), table.present
    numbers = np.arange(len(table)) if table.numbers is None else table.numbers
    last, sign = int(numbers.max()), -1 if table.maximize else 1

    full = np.isfinite(table.value) & ~table.stopped
    if table.violation is not None:
        full &= table.violation <= feasibility_tolerance(table.value.dtype)
    values = np.where(full, sign * table.value, np.inf)
    best = full & (np.arange(len(table)) == values.argmin())
    edge = _scale_values(panels[0], table.value[np.isfinite(table.value)], sign)
    marks = _Marks(numbers, table.value, full, best, sign * table.value <= sign * edge)
    panels[0].step(
        numbers, sign * np.minimum.accumulate(values), "k", where="post", label="best so far"
    )
    dots = _draw_trials(panels[0], numbers, marks, last, sign)
    panels[0].set(xlabel="trial", ylabel="value")
    panels[0].xaxis.get_major_locator().set_params(integer=True)
    for panel, parameter in zip(panels[1:], parameters, strict=False):
        rows = present[:, parameter.leaf]
        own = _Marks(*(column[rows] for column in marks))
        _draw_trials(panel, parameter.values(table.x)[rows], own, last, sign)
        label_axis(panel, parameter)
    for panel in panels[len(parameters) + 1 :]:
        panel.remove()
    figure.colorbar(dots, ax=figure.axes, label="trial", shrink=1 / down, format="%d")
    handles, names = panels[0].get_legend_handles_labels()
    figure.legend(handles, names, loc="outside upper center", ncols=len(names), frameon=False)
    return figure


class _Marks(NamedTuple):
    """A row for each trial."""

    numbers: Any
    values: Any
    full: Any
    """Whether it had every round, and is feasible."""
    best: Any
    on_scale: Any


def _scale_values(ax: "Axes", values: np.ndarray, sign: int) -> float:
    """Set the axis of values, so that a few that diverged do not flatten it. Returns that end."""
    if not len(values):
        return sign * np.inf
    log = sign > 0 and values.min() > 0 and values.max() > 4 * values.min()
    heights = np.log(values, dtype=float) if log else sign * values.astype(float)
    low, most = heights.min(), np.quantile(heights, 0.9, method="lower")
    high = heights[heights <= most + (2 * (most - low) or np.inf)].max()
    margin = (high - low) or max(abs(low), 1)
    limits = np.array([low - 0.06 * margin, high + 0.1 * margin])
    limits = np.exp(limits) if log else sign * limits
    ax.set(yscale="log" if log else "linear", ylim=np.sort(limits))
    return limits[1]


def _draw_trials(ax: "Axes", x: np.ndarray, marks: _Marks, last: int, sign: int) -> Any:
    (numbers, values, full, best, on_scale), failed = marks, ~np.isfinite(marks.values)
    shown, colors = ~failed & on_scale, {"vmin": 0, "vmax": max(last, 1), "zorder": 2}
    dots = ax.scatter(x[shown & full], values[shown & full], 16, numbers[shown & full], **colors)  # type: ignore[arg-type]
    if (part := shown & ~full).any():
        style: Any = {"markersize": 3.5, "color": "0.6", "fillstyle": "none", "zorder": 1}
        ax.plot(x[part], values[part], "o", **style, label="stopped early or infeasible")
    for rows, mark, color, label in (
        (failed, "x", "tab:red", "failed"),
        (~failed & ~shown, "^" if sign > 0 else "v", "0.4", "off the scale"),
    ):
        if rows.any():
            style = {"color": color, "markersize": 5, "transform": ax.get_xaxis_transform()}
            ax.plot(x[rows], np.full(rows.sum(), 0.5 + 0.47 * sign), mark, **style, label=label)
    if best.any():
        ax.plot(x[best], values[best], "*", color="red", markeredgecolor="k", ms=12, label="best")
    ax.grid(alpha=0.3)
    return dots
