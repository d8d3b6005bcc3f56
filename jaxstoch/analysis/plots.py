"""Pictures of runs."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxstoch.analysis import labels
from jaxstoch.analysis.axes import parameters_of, pyplot
from jaxstoch.problem.domains import Choice
from jaxstoch.problem.evaluate import evaluate
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.objective import Objective, as_objective, prepare
from jaxstoch.problem.senses import of_first
from jaxstoch.run.history import History
from jaxstoch.run.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_NAMES = 10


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
    figure, panels = pyplot().subplots(2, 2, figsize=(10, 7), sharex=True, layout="constrained")
    values, estimate, axes, spread = panels.flat
    evals = history.evals

    gaps = np.abs(history.best_of_step - history.best_value[-1])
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
        minimum: Show the gap to this known best value.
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
        best = history.best_value.reshape(evals.shape)
        if minimum is not None:
            best = minimum - best if of_first(result.maximize) else best - minimum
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
    ax.set(xlabel="evaluations", ylabel="best value" if minimum is None else "gap to the optimum")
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
    names = [each.name for each in parameters_of(space.layout)]
    ax.set_xlabel(names[0], parse_math=False)
    ax.set_ylabel(names[-1], parse_math=False)
    ax.legend()
    return ax


def _in_units(layout: Layout, x: np.ndarray) -> np.ndarray:
    return np.exp(x, out=np.array(x), where=layout.logarithmic())


def _draw_estimate(ax: "Axes", evals: Any, history: History) -> None:
    """Parameters searched on a logarithmic scale are dashed, and have the right-hand axis."""
    parameters = parameters_of(history.layout)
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
    parameters = parameters_of(history.layout)
    for each in parameters:
        spread = _positive(history.spread[:, each.part].max(axis=1))
        label = labels.literal(each.name + " (relative)" * each.log)
        ax.semilogy(evals, spread, linewidth=1, label=label)
    if len(parameters) <= _MOST_NAMES:
        ax.legend(fontsize="small")


def _axes(ax: "Axes | None") -> "Axes":
    return pyplot().subplots(layout="constrained")[1] if ax is None else ax


def _named(results: Result | Mapping[str, Result]) -> Mapping[str, Result]:
    return {results.state.owner: results} if isinstance(results, Result) else results


def _history(result: Result) -> History:
    if result.trials is not None:
        raise ValueError("result is from a sweep, which has no history. Draw it with plot.trials.")
    if result.history is None:
        raise ValueError("result has no history. Run it with history=True.")
    return jax.device_get(result.history)


def _positive(values: Any) -> np.ndarray:
    """With gaps where a logarithmic axis has no place."""
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)
