"""The pictures that `jaxstoch.plot` exports."""

import textwrap
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxstoch.analysis import labels
from jaxstoch.archives.columns import name_of
from jaxstoch.archives.trials import Trials
from jaxstoch.core.evaluations import feasibility_tolerance
from jaxstoch.problem.domains import Choice, Integer
from jaxstoch.problem.evaluate import evaluate
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.objective import Objective, as_objective, prepare
from jaxstoch.run.history import History
from jaxstoch.run.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS, _MOST_NAMES, _MOST_TICKS = 24, 10, 16


def diagnostic(result: Result) -> "Figure":
    """Hansen's four panels for one run: values and step size, estimate, axes, and spreads.

    Examples:
        >>> key, f = jax.random.key(0), js.functions.ellipsoid
        >>> result = js.minimize(key, f, jnp.ones(4), js.CMAES(), history=True)
        >>> js.plot.diagnostic(result).savefig("diagnostic.png")
    """
    history = _history(result)
    if history.evals.ndim != 1:
        raise ValueError("result must be one run. For a batch, use convergence.")
    figure, panels = _pyplot().subplots(2, 2, figsize=(10, 7), sharex=True, layout="constrained")
    values, estimate, axes, spread = panels.flat
    evals = history.evals

    gaps = history.best_of_step - np.min(history.best_value)
    values.semilogy(evals, _positive(np.abs(history.best_of_step)), label="|f|, best of the step")
    values.semilogy(evals, _positive(gaps), label="f − best f", linestyle=":")
    values.semilogy(evals, _positive(history.step_size), label="step size")
    _draw_estimate(estimate, evals, history)
    _draw_spread(spread, evals, history)
    if history.axes is None:
        axes.text(0.5, 0.5, "not recorded for this run", ha="center", transform=axes.transAxes)
    else:
        values.semilogy(
            evals, history.axes[:, 0] / _positive(history.axes[:, -1]), label="axis ratio"
        )
        axes.semilogy(evals, _positive(history.axes / history.step_size[:, None]), linewidth=1)
    values.legend()
    titles = "Values and step size", "Estimate", "Principal axes ÷ step size", "Standard deviations"
    for panel, title in zip(panels.flat, titles, strict=True):
        panel.set_title(title)
        panel.grid(alpha=0.3)
    figure.supxlabel(f"evaluations of {result.state.owner}")
    return figure


def convergence(
    results: Result | Mapping[str, Result],
    *,
    minimum: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The best value against evaluations; for many runs its median, 25–75% and 10–90% bands.

    Args:
        results: A result, or several by name.
        minimum: Subtract this known least value.
        ax: Where to draw.

    Examples:
        >>> key, f = jax.random.key(0), js.functions.rosenbrock
        >>> result = js.multistart(key, f, jnp.zeros(2), js.BFGS(), starts=8, history=True)
        >>> js.plot.convergence(result).figure.savefig("convergence.png")
    """
    ax, lowest = _axes(ax), np.inf
    for name, result in _named(results).items():
        history = _history(result.runs or result)
        evals = history.evals.reshape(-1, history.evals.shape[-1])
        best = history.best_value.reshape(evals.shape) - (minimum or 0)
        grid = np.unique(
            np.geomspace(max(1, int(evals[:, 0].max())), int(evals.max()), 400).round()
        )
        curves = [
            b[np.searchsorted(e, grid, "right") - 1] for e, b in zip(evals, best, strict=True)
        ]
        bands = np.quantile(curves, [0.1, 0.25, 0.5, 0.75, 0.9], axis=0, method="nearest")
        (line,) = ax.plot(grid, bands[2], label=labels.literal(name))
        if len(evals) > 1:
            for low, high in ((0, 4), (1, 3)):
                ax.fill_between(
                    grid, bands[low], bands[high], color=line.get_color(), alpha=0.15, lw=0
                )
        lowest = min(lowest, bands.min())
    ax.set_yscale("log" if lowest >= 0 or minimum is not None else "linear")
    ax.set(xlabel="evaluations", ylabel="best value" + " − minimum" * (minimum is not None))
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def paths(
    f: Callable[..., Any] | Objective,
    results: Result | Mapping[str, Result],
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """The estimates of runs in two dimensions, over the contours of `f`.

    Args:
        f: The objective of the runs.
        results: A result, or several by name. A multistart shows its first 50 runs.
        ax: Where to draw.

    Examples:
        >>> key, f = jax.random.key(0), js.functions.rosenbrock
        >>> result = js.minimize(key, f, jnp.zeros(2), js.BFGS(), history=True)
        >>> js.plot.paths(f, result).figure.savefig("paths.png")
    """
    ax, named = _axes(ax), _named(results)
    for name, result in named.items():
        runs, space = result.runs or result, result.state.space
        if space.n != 2:
            raise ValueError(f"results must have 2 parameters to be drawn, got {space.n}.")
        x = _history(runs).x
        starts = np.asarray(runs.start_x).reshape(-1, 1, 2)
        tracks = np.concatenate([starts, x.reshape(-1, *x.shape[-2:])], axis=1)[:50]
        tracks = _in_units(space.layout, tracks)
        (line,) = ax.plot(*tracks[0].T, ".-", markersize=3, linewidth=1, label=labels.literal(name))
        ax.plot(*tracks[1:].T, ".-", markersize=2, linewidth=0.6, color=line.get_color())
        ax.plot(*tracks[:, 0].T, "o", color="black", markerfacecolor="white", markersize=5)
        ax.plot(
            *tracks[:, -1].T, "*", color=line.get_color(), markeredgecolor="black", markersize=11
        )

    logs = space.layout.logarithmic()
    ax.set(xscale="log" if logs[0] else "linear", yscale="log" if logs[1] else "linear")
    ax.margins(0.12)
    limits = np.transpose([ax.get_xlim(), ax.get_ylim()])
    low, high = np.log(limits, out=limits, where=logs)
    low = np.maximum(low, np.reshape(space.lower, (-1, 2)).min(axis=0))
    high = np.minimum(high, np.reshape(space.upper, (-1, 2)).max(axis=0))
    grid = np.stack(np.meshgrid(*np.linspace(low, high, 150).T), axis=-1)
    points = jnp.asarray(grid.reshape(-1, 2), space.dtype)
    held = (result[0] if result.x.ndim > 1 else result).state.space.held
    objective = prepare(as_objective(f), space.layout, len(points), held=held)
    told = evaluate(objective, jax.random.key(0), points, space.layout)
    heights = np.ma.masked_invalid(np.asarray(told.values).reshape(150, 150))
    # Levels by rank show a narrow valley as clearly as a shallow bowl.
    levels = np.unique(np.quantile(heights.compressed(), np.linspace(0, 1, 16)[1:-1] ** 2))
    grid = _in_units(space.layout, grid)
    ax.contour(grid[..., 0], grid[..., 1], heights, levels, colors="0.75", linewidths=0.7, zorder=0)
    names = [each.name for each in _parameters(space.layout)]
    ax.set_xlabel(names[0], parse_math=False)
    ax.set_ylabel(names[-1], parse_math=False)
    ax.legend()
    return ax


def trials(result: Result | Trials) -> "Figure":
    """A sweep: the best value so far, and the value against each of up to 24 parameters.

    Colour tells early trials from late ones. Failed trials, and those far above the others, are
    marked along the top. A hollow trial was stopped early, or misses a constraint.

    Examples:
        >>> space, search = {"rate": js.Real(1e-4, 1, log=True)}, js.QuasiRandomSearch()
        >>> result = js.sweep(jax.random.key(0), lambda p: (p["rate"] - 0.1) ** 2, space, search)
        >>> js.plot.trials(result).savefig("trials.png")
    """
    table = result.trials if isinstance(result, Result) else result
    if not isinstance(table, Trials) or np.ndim(table.value) != 1 or not np.any(table.done):
        raise ValueError("result must be that of one sweep, or its trials. Index a batch first.")
    table = jax.device_get(table[np.asarray(table.done)])
    parameters = _parameters(table.layout)[:_MOST_PANELS]
    across = 2 if len(parameters) in (1, 3) else 3 if len(parameters) < 9 else 5
    down = len(parameters) // across + 1
    size = 3.6 * across + 1, 3 * down
    figure, grid = _pyplot().subplots(down, across, figsize=size, sharey=True, layout="constrained")
    panels, numbers = np.ravel(grid), np.arange(len(table))

    full = np.isfinite(table.value)
    if table.rounds is not None:
        full &= table.rounds == table.rounds.max()
    if table.violation is not None:
        full &= table.violation <= feasibility_tolerance(table.value.dtype)
    values = np.where(full, table.value, np.inf)
    top = _scale_values(panels[0], table.value[np.isfinite(table.value)])
    panels[0].step(numbers, np.minimum.accumulate(values), "k", where="post", label="best so far")
    dots = _draw_trials(panels[0], numbers, table.value, full, top)
    panels[0].set(xlabel="trial", ylabel="value")
    panels[0].xaxis.get_major_locator().set_params(integer=True)
    for panel, parameter in zip(panels[1:], parameters, strict=False):
        _draw_trials(panel, parameter.values(table.x), table.value, full, top)
        _label(panel, parameter)
    for panel in panels[len(parameters) + 1 :]:
        panel.remove()
    figure.colorbar(dots, ax=figure.axes, label="trial", shrink=1 / down, format="%d")
    handles, names = panels[0].get_legend_handles_labels()
    figure.legend(handles, names, loc="outside upper center", ncols=len(names), frameon=False)
    return figure


def _scale_values(ax: "Axes", values: np.ndarray) -> float:
    """Set the axis of values, so that a few that diverged do not flatten it. Returns its top."""
    if not len(values):
        return np.inf
    log = values.min() > 0 and values.max() > 4 * values.min()
    heights = np.log(values, dtype=float) if log else values.astype(float)
    low, most = heights.min(), np.quantile(heights, 0.9, method="lower")
    high = heights[heights <= most + (2 * (most - low) or np.inf)].max()
    margin = (high - low) or max(abs(low), 1)
    limits = np.array([low - 0.06 * margin, high + 0.1 * margin])
    ax.set(yscale="log" if log else "linear", ylim=np.exp(limits) if log else limits)
    return ax.get_ylim()[1]


def _draw_trials(
    ax: "Axes", x: np.ndarray, values: np.ndarray, full: np.ndarray, top: float
) -> Any:
    numbers, failed = np.arange(len(x)), ~np.isfinite(values)
    shown, colors = ~failed & (values <= top), {"vmin": 0, "vmax": max(len(x) - 1, 1), "zorder": 2}
    dots = ax.scatter(x[shown & full], values[shown & full], 16, numbers[shown & full], **colors)  # type: ignore[arg-type]
    if (part := shown & ~full).any():
        style: Any = {"markersize": 3.5, "color": "0.6", "fillstyle": "none", "zorder": 1}
        ax.plot(x[part], values[part], "o", **style, label="stopped early or infeasible")
    for rows, mark, color, label in (
        (failed, "x", "tab:red", "failed"),
        (~failed & ~shown, "^", "0.4", "off the scale"),
    ):
        if rows.any():
            style = {"color": color, "markersize": 5, "transform": ax.get_xaxis_transform()}
            ax.plot(x[rows], np.full(rows.sum(), 0.97), mark, **style, label=label)
    if full.any():
        best = np.argmin(np.where(full, values, np.inf))
        ax.plot(x[best], values[best], "*", color="red", markeredgecolor="k", ms=12, label="best")
    ax.grid(alpha=0.3)
    return dots


class _Parameter(NamedTuple):
    """One number of `params`, or one `Choice`."""

    name: str
    domain: Any
    part: slice
    """Its flat coordinates."""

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


def _parameters(layout: Layout) -> list[_Parameter]:
    found = []
    for path, leaf in zip(layout.paths, layout.leaves, strict=True):
        name = name_of(path, "params")
        if isinstance(leaf.domain, Choice):
            found.append(_Parameter(name, leaf.domain, leaf.part))
            continue
        for first in range(*leaf.where):
            found.append(_Parameter(name + leaf.entry(first), leaf.domain, slice(first, first + 1)))
    return found


def _label(ax: "Axes", parameter: _Parameter) -> None:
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


def _in_units(layout: Layout, x: np.ndarray) -> np.ndarray:
    return np.exp(x, out=np.array(x), where=layout.logarithmic())


def _draw_estimate(ax: "Axes", evals: Any, history: History) -> None:
    """Parameters searched on a logarithmic scale are dashed, and have the right-hand axis."""
    parameters = _parameters(history.layout)
    lines: list[Any] = []
    logs = [parameter.log for parameter in parameters]
    log_axis: Any = ax.twinx() if any(logs) and not all(logs) else ax
    if any(logs):
        log_axis.set(yscale="log", ylabel="dashed lines")
    for number, each in enumerate(parameters):
        name = each.name + " (index)" * isinstance(each.domain, Choice)
        style: Any = {"color": f"C{number}", "linewidth": 1, "linestyle": "--" if each.log else "-"}
        values = each.values(np.asarray(history.x))
        lines += (log_axis if each.log else ax).plot(
            evals, values, label=labels.literal(name), **style
        )
    if len(lines) <= _MOST_NAMES:
        log_axis.legend(handles=lines, fontsize="small")


def _draw_spread(ax: "Axes", evals: Any, history: History) -> None:
    parameters = _parameters(history.layout)
    for each in parameters:
        spread = _positive(history.spread[:, each.part].max(axis=1))
        label = labels.literal(each.name + " (relative)" * each.log)
        ax.semilogy(evals, spread, linewidth=1, label=label)
    if len(parameters) <= _MOST_NAMES:
        ax.legend(fontsize="small")


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("jaxstoch.plot needs matplotlib: pip install matplotlib") from error
    return pyplot


def _axes(ax: "Axes | None") -> "Axes":
    return _pyplot().subplots(layout="constrained")[1] if ax is None else ax


def _named(results: Result | Mapping[str, Result]) -> Mapping[str, Result]:
    return {results.state.owner: results} if isinstance(results, Result) else results


def _history(result: Result) -> History:
    if result.history is None:
        raise ValueError("result has no history. Run it with history=True.")
    return jax.device_get(result.history)


def _positive(values: Any) -> np.ndarray:
    """With gaps where a logarithmic axis has no place."""
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)
