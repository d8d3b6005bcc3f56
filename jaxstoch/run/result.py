"""What a run returns."""

from collections.abc import Iterator
from typing import Any, Generic, Self, TypeVar

import numpy as np
from jax import Array

from jaxstoch.archives.trials import Trials, take
from jaxstoch.core import printing
from jaxstoch.core.pytree import Node, PyTree, is_traced, static
from jaxstoch.core.state import State, with_held, with_sign
from jaxstoch.core.status import DOUBTS, MESSAGES, Doubt, Status, has
from jaxstoch.problem import models
from jaxstoch.problem.held import Held
from jaxstoch.problem.senses import Maximize, of_first, signed
from jaxstoch.run.history import History

Runs = TypeVar("Runs")
T = TypeVar("T", bound="Result")


class Result(Node, Generic[Runs]):
    """The outcome of `minimize`, `multistart`, `find_minima` or `sweep`. A pytree, so it can leave
    `jit`.

    One with a leading axis, such as `runs` or the output of `vmap`, has a length and takes any
    index that an array takes. Every result is true in a condition.

    Attributes:
        params: The best point evaluated; where values tie within rounding, the gradient decides.
            For a stochastic objective, the final estimate. With several objectives, the point of
            the front whose worst objective is best, each as a share of its range there.
        plain_params: The same as a host objective gets it: Python numbers, NumPy arrays and the
            options themselves, as scikit-learn or `json` want them. Not available under a trace.
        value: The objective there, or a vector of several. For a stochastic one, a fresh average.
        front: With several objectives, `Trials` of the feasible points that no other dominates;
            else `None`. Under a trace and in a batch it has spare rows, which are not `done`.
        evals: How many points this run evaluated.
        steps: How many steps it took.
        status: Why it stopped: a `Status`, as an integer array.
        success: Whether that is `CONVERGED` or `TARGET`.
        message: The status in words, with what to try next. Not available under a trace.
        state: The optimizer's last state.
        history: A `History` if one was asked for, else `None`.
        multipliers: With constraints, those of L = f + λ·h + μ·g, under "equality" and
            "inequality"; else `None`. If the objective is maximized, f is its negative.
        violation: With constraints, the largest |h| or positive g at `params`; else `None`.
        runs: From `multistart`, all runs as one `Result` with a leading axis; else `None`.
        aux: With `Objective(has_aux=True)`, what came with the value at `params`; else `None`.
        minima: From `find_minima`, `Trials` of the distinct minima, the best first; else `None`.
        found_at: Then, for each minimum, how many evaluations had been made when it was found.
        trials: From `sweep`, its `Trials`; else `None`.
        carry: From the sweep of a `Training`, the winner's last carry; else `None`.

    Examples:
        >>> f = lambda p: (p["x"] - 2) ** 2 + 1
        >>> result = js.minimize(jax.random.key(0), f, {"x": 0.0}, js.BFGS())
        >>> round(float(result.params["x"]), 3), round(float(result.value), 3)
        (2.0, 1.0)
        >>> result.message
        'Converged to a minimum, which may be a local one.'
    """

    x: Array
    value: Array
    status: Array
    state: State
    start_x: Array
    start_value: Array
    doubt: Array
    """Why a claim of convergence was withdrawn, as a `Doubt` and a coordinate."""
    history: History | None = None
    # `Any` stands for `None`, so that a caller who gave constraints need not rule it out.
    multipliers: dict[str, Array] | Any = None
    violation: Array | None = None
    runs: Runs = None  # type: ignore[assignment]
    aux: PyTree = None
    trials: Trials | Any = None
    carry: PyTree = None
    front: Trials | Any = None
    minima: Trials | Any = None
    found_at: Array | Any = None
    phases: tuple[str, ...] = static(())
    """The words for each stage of an optimizer that has stages."""
    settings: tuple[str, ...] = static(())
    """Which of `sigma` and `population` the optimizer has, for `message` to advise."""
    maximize: Maximize = static(False)

    @property
    def params(self) -> PyTree:
        return self.state.space.layout.decode(self.x, self.state.space.held)

    @property
    def plain_params(self) -> PyTree:
        if is_traced(self.x):
            raise TypeError("plain_params is not available under jit or vmap. Use params there.")
        layout = self.state.space.layout
        return layout.plain(layout.numeric(self.x), self.state.space.held, self.x.shape[:-1])

    @property
    def evals(self) -> Array:
        return self.state.evals

    @property
    def steps(self) -> Array:
        return self.state.steps

    @property
    def success(self) -> Array:
        return has(self.status, Status.CONVERGED, Status.TARGET)

    @property
    def message(self) -> str:
        if is_traced(self.status):
            raise TypeError("message is not available under jit or vmap. Use status there.")
        if self.status.ndim:
            return printing.tally(self.status)
        if self.status == Status.NO_FINITE_VALUE and self.trials is not None and not self.evals:
            return "No trial has finished yet."
        cure = f"a larger {' or '.join(self.settings)}" if self.settings else "another start"
        message = MESSAGES[Status(int(self.status))].format(cure)
        doubt, coordinate = np.asarray(self.doubt).tolist()
        if self.status == Status.STALLED and doubt:
            name = (
                "any parameter" if coordinate < 0 else self.state.space.layout.name_of(coordinate)
            )
            message = DOUBTS[Doubt(doubt)].format(name)
        elif self.status in (Status.BUDGET, Status.STALLED) and self._is_at_start:
            message += " Nothing tried was better than the start."
            if "sigma" in self.settings:
                message += " If that is no minimum, the steps may be too long: try a smaller sigma."
        if self.phases and self.state.method is not None and np.isfinite(self.value):
            message += f" Found by {self.phases[int(self.state.method.incumbent.stage)]}."
        if self.minima and 2 * int(np.max(self.found_at)) > int(self.evals):
            message += " New minima were still turning up, so more may exist: raise max_evals."
        return message

    @property
    def _is_at_start(self) -> bool:
        return self.front is None and bool(self.value == self.start_value)

    def __len__(self) -> int:
        if not np.ndim(self.status):
            raise TypeError("result is one run, with no length or index. Use its runs or trials.")
        return len(self.status)

    def __getitem__(self, index: Any) -> Self:
        return _trimmed(take(self, index, len(self)))

    def __iter__(self) -> Iterator[Self]:
        return map(self.__getitem__, range(len(self)))

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        if not printing.is_readable(self, self.status):
            return f"Result(value={self.value!r}, status={self.status!r}, ...)"
        evals, steps, value = np.asarray(self.evals), np.asarray(self.steps), np.asarray(self.value)
        if not evals.size:  # As from a mask that selects no run.
            lines = {"runs": "0"}
        elif evals.ndim:
            rows = value.reshape(evals.size, -1)
            best = signed(signed(rows, self.maximize).min(axis=0), self.maximize)
            middle = np.median(rows, axis=0)
            lines = {
                "runs": f"{evals.size}: {self.message}",
                "value": f"best {_numbers(best)}, median {_numbers(middle)}",
                "evals": f"{evals.sum(dtype=np.int64):,} in all",
            }
        else:
            lines = {
                "status": f"{Status(int(self.status)).name}. {self.message}",
                "value": _numbers(value),
                "params": printing.params(self.params, self.state.space.layout),
                "evals": f"{evals:,} in {steps:,} steps",
            }
            if self.front is not None:
                lines["front"] = (
                    f"{np.sum(self.front.done):,} points, of which this is a balanced one"
                )
            if self.minima is not None:
                lines["minima"] = _listed(np.asarray(self.minima.value))
            if self.aux is not None:
                lines["aux"] = printing.tree(self.aux)
            if self.trials is not None:
                lines["evals"] = self.trials.summary()
            if self.violation is not None:
                lines["misses"] = f"the constraints by {np.asarray(self.violation):.3g}"
            if isinstance(self.runs, Result):
                lines["runs"] = f"best of {self.runs.status.size}: {self.runs.message}"
        return printing.table(f"Result of {self.state.owner}", lines)


def _numbers(values: np.ndarray) -> str:
    words = ", ".join(f"{value:.8g}" for value in values.flat)
    return f"({words})" if values.size > 1 else words


def _listed(values: np.ndarray) -> str:
    if not len(values):
        return "none passed the check"
    lowest = ", ".join(f"{value:.6g}" for value in values[:5])
    return f"{len(values):,}, at {lowest}{', ...' * (len(values) > 5)}"


def _trimmed(result: T) -> T:
    """Without the spare rows of its front."""
    return result if result.front is None else result.replace(front=result.front.trimmed())


def as_returned(result: Result, maximize: Maximize, held: Held) -> Result:
    """The result of a run, as the user gets it."""
    return result_with_held(_trimmed(result_with_sign(result, maximize)), held)


def result_with_held(result: Result, held: Held) -> Result:
    """The result as the user gets it: with the held arrays of `params`, and its models unpacked."""
    if result.aux is not None or result.trials is not None:
        result = _unpacked(result)
    if not held:
        return result
    state, history, trials = with_held(result.state, held), result.history, result.trials
    return result.replace(
        state=state,
        history=history and history.replace(held=state.space.held),
        trials=None if trials is None else trials_with_held(trials, held),
        front=None if result.front is None else trials_with_held(result.front, held),
        minima=None if result.minima is None else trials_with_held(result.minima, held),
        runs=result.runs and result_with_held(result.runs, held),
    )


def trials_with_held(trials: Trials, held: Held) -> Trials:
    """The trials with the held arrays of `params`, and the models in their `aux` unpacked."""
    held = trials.layout.repeated(held, trials.x.shape[:-1])
    return trials.replace(held=held, aux=models.unpack(trials.aux))


def result_with_sign(result: Result, maximize: Maximize) -> Result:
    """With the values that the user's objective gives in place of the minimized ones, or back."""
    if not maximize:
        return result
    history, front, now = result.history, result.front, not result.maximize and maximize
    if history and of_first(maximize):
        history = history.replace(best_value=-history.best_value, value=-history.value)
    if front is not None:
        front = front.replace(value=signed(front.value, maximize), maximize=now)
    if (minima := result.minima) is not None:
        minima = minima.replace(value=signed(minima.value, maximize), maximize=now)
    return result.replace(
        minima=minima,
        value=signed(result.value, maximize),
        start_value=signed(result.start_value, of_first(maximize)),
        state=with_sign(result.state, maximize),
        history=history,
        front=front,
        runs=result.runs and result_with_sign(result.runs, maximize),
        maximize=now,
    )


def _unpacked(result: Result) -> Result:
    trials, front, minima = result.trials, result.front, result.minima
    return result.replace(
        minima=None if minima is None else minima.replace(aux=models.unpack(minima.aux)),
        front=None if front is None else front.replace(aux=models.unpack(front.aux)),
        aux=models.unpack(result.aux),
        carry=models.unpack(result.carry),
        trials=None if trials is None else trials.replace(aux=models.unpack(trials.aux)),
        runs=result.runs and _unpacked(result.runs),
    )
