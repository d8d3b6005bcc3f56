"""What the end points of a multistart say of the landscape."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from jaxstoch.archives.trials import take
from jaxstoch.core import checks
from jaxstoch.core.pytree import PyTree, is_traced
from jaxstoch.core.status import Status
from jaxstoch.minima.chart import Chart
from jaxstoch.minima.evaluation import CHUNK, Evaluator, check_objective
from jaxstoch.minima.grouping import Minima, typical_fall
from jaxstoch.minima.hills import Points
from jaxstoch.minima.symmetry import Symmetry, check_identify
from jaxstoch.problem.objective import Objective, as_objective, prepare
from jaxstoch.run.result import Result, result_with_sign

Kind = Literal["one_basin", "similar_depths", "wide_range", "unknown"]

_ADVICE: dict[Kind, str] = {
    "one_basin": (
        "All runs found one minimum. A single run will do, and a local method such as BFGS or "
        "TrustRegion will need the fewest evaluations."
    ),
    "similar_depths": (
        "There are several minima, of similar depth. Any will do, so use few starts. If their "
        "values are equal, look for a symmetry, or a parameter with no effect, to remove."
    ),
    "wide_range": (
        "There are several minima, with a wide range of depths. Search more globally, with "
        "BIPOP(CMAES()) or a larger population and sigma, or use more starts."
    ),
    "unknown": "No run ended at a finite, feasible point. See result.runs.message.",
}
_SIMILAR = 0.05
"""Depths are similar if they differ by less than this share of the fall from the starts."""


@dataclasses.dataclass(frozen=True, repr=False)
class Diagnosis:
    """The distinct minima of a multistart, lowest first.

    Attributes:
        kind: "one_basin", "similar_depths", "wide_range", or "unknown" if there is no minimum.
        advice: That in words, with what to try next.
        params: The minima, stacked.
        values: Their values.
        counts: How many runs ended in each.
        labels: For each run the index of its minimum, or −1 if it was left out.
    """

    kind: Kind
    advice: str
    params: PyTree
    values: np.ndarray
    counts: np.ndarray
    labels: np.ndarray

    def __repr__(self) -> str:
        lowest = zip(self.values[:5], self.counts, strict=False)
        rows = [f"  {value:<14.7g} {count:,} runs" for value, count in lowest]
        head = f"{len(self.values):,} minima in {self.counts.sum():,} of {len(self.labels):,} runs"
        return "\n".join([head, *rows, *["  ..."] * (len(self.values) > 5), self.advice])


def diagnose(
    result: Result,
    *,
    tolerance: float = 0.01,
    identify: Callable[[PyTree], Any] | None = None,
    f: Callable[..., Any] | Objective | None = None,
) -> Diagnosis:
    """Group the end points of a multistart into distinct minima, and say what to try next.

    Only runs that converged count, unless fewer than half did.

    Args:
        result: From `multistart`, or from `minimize` under `jax.vmap`.
        tolerance: Two points are one minimum if no coordinate differs by more than this share of
            its size: the larger of its first step and its median magnitude. Points between which
            the rounding of the values cannot decide are always one.
        identify: `identify(params)` returns arrays or labels that a symmetry leaves unchanged.
            Minima are one if these agree, as far as a move within `tolerance` changes them.
        f: The objective of the runs, with any `args` in an `Objective`. Then two points are also
            one if no hill lies between them, which takes up to 10 evaluations for each.

    Examples:
        >>> key, f = jax.random.key(0), lambda x: jnp.sum((x**2 - 1) ** 2)
        >>> result = js.multistart(key, f, jnp.ones(2), js.BFGS(), lower=-2, upper=2)
        >>> len(js.diagnose(result).values)  # One minimum at each of (±1, ±1).
        4
    """
    checks.number("tolerance", tolerance, above=0)
    check_identify(identify)
    runs = result.runs if isinstance(result, Result) and result.runs is not None else result
    if isinstance(result, Result) and result.front is not None:
        raise ValueError(
            "result has several objectives, and so a front in place of minima. Read result.front, "
            "or diagnose a multistart of one objective."
        )
    if not isinstance(runs, Result) or is_traced(runs) or runs.value.ndim != 1:
        raise ValueError("result must be from multistart, and read outside jit and vmap.")
    if f is not None:
        check_objective(f := as_objective(f), "diagnose")
        f = f.replace(maximize=runs.maximize)
    sign, runs = -1 if runs.maximize else 1, result_with_sign(runs, runs.maximize)
    x, values, status = np.asarray(runs.x), np.asarray(runs.value), np.asarray(runs.status)
    usable = np.isfinite(values) & ~np.isin(status, [Status.DIVERGED, Status.INFEASIBLE])
    converged = usable & (status == Status.CONVERGED)
    finished = 2 * converged.sum() >= usable.sum()
    chosen = np.flatnonzero(converged if finished else usable)
    chosen = chosen[np.argsort(values[chosen], kind="stable")]

    labels, leaders = np.full(len(x), -1), chosen
    if len(chosen):
        minima = _minima(runs, x[chosen], tolerance, identify, f)
        fall = typical_fall(np.asarray(runs.start_value), values)
        labels[chosen] = minima.add(Points(x[chosen], values[chosen]), fall)
        leaders = chosen[np.unique(labels[chosen], return_index=True)[1]]
    counts = np.bincount(labels[chosen], minlength=len(leaders))
    kind = _kind(values[leaders], np.asarray(runs.start_value))
    advice = _ADVICE[kind]
    if len(leaders) > 1 and counts[0] == 1 and kind == "wide_range":
        advice += " Only one run found the lowest, so a lower one may well exist."
    if not finished:
        advice = (
            f"Most runs did not converge, so these may not be minima: raise the limits. {advice}"
        )
    space = runs.state.space
    params = space.layout.decode(*take((runs.x, space.held), leaders, len(x)))
    return Diagnosis(kind, advice, params, sign * values[leaders], counts, labels)


def _minima(runs: Result, x: np.ndarray, tolerance: float, identify: Any, f: Any) -> Minima:
    """An empty set of minima, that suits the scales of the end points `x`."""
    space = runs.state.space
    layout, held = space.layout, take(space.held, 0, len(runs))
    x = np.asarray(layout.settled(layout.wrapped(x)))
    size = np.maximum(np.median(np.asarray(space.step), axis=0), np.median(np.abs(x), axis=0))
    radius, evaluate = np.maximum(tolerance * size, _blur(runs)), None
    if f is not None:
        evaluate = Evaluator(prepare(f, layout, CHUNK, held=held), layout)
    symmetry = identify and Symmetry(identify, layout, held, radius / 4)
    return Minima(Chart(layout, size), radius, symmetry, evaluate)


def _blur(runs: Result) -> np.ndarray:
    """How far apart rounding may leave two runs, in a quadratic bowl through their starts."""
    values, start_values = np.asarray(runs.value, float), np.asarray(runs.start_value, float)
    fell = np.isfinite(values) & np.isfinite(start_values) & (values < start_values)
    if not fell.any():
        return np.zeros(())
    values, way = values[fell], np.abs(np.asarray(runs.x) - np.asarray(runs.start_x))[fell]
    rounding = 8 * runs.state.space.eps * np.abs(values) / (start_values[fell] - values)
    return 2 * np.median(way, axis=0) * np.sqrt(min(np.median(rounding), 1e-3))


def _kind(depths: np.ndarray, starts: np.ndarray) -> Kind:
    if len(depths) < 2:
        return "one_basin" if len(depths) else "unknown"
    # The lower quartile, as many starts lie high up on steep walls.
    starts = starts[np.isfinite(starts)]
    fall = np.quantile(starts, 0.25) - depths[0] if len(starts) else 0
    return "similar_depths" if depths[-1] - depths[0] <= _SIMILAR * fall else "wide_range"
