"""The `Result` of `find_minima`."""

import jax
import numpy as np
from jax import Array

from jaxstoch.archives.trials import Trials, take
from jaxstoch.core.pytree import PyTree
from jaxstoch.core.status import Status
from jaxstoch.host import metrics
from jaxstoch.minima.explorer import Explorer
from jaxstoch.problem import host, models
from jaxstoch.problem.evaluate import values_and_aux
from jaxstoch.run.result import Result


def conclude(explorer: Explorer, key: Array) -> Result:
    """The result of the lowest run, with the minima and the counts of the whole search."""
    run, layout = _lowest_run(explorer), explorer.evaluate.layout
    points, labels = explorer.minima.ranked()
    count, evals, aux, rows = points.size, explorer.evals, None, None
    if explorer.evaluate.objective.has_aux:
        every = _aux(explorer, np.vstack([points.x, run.x]), key)
        aux, rows = take(every, count, count + 1), take(every, slice(count), count + 1)
        evals += count + 1
    values, done = points.values.astype(layout.dtype), np.ones(count, bool)
    arrays = layout.wrapped(points.x), values, done, np.full(count, -1, np.int32)
    x, values, done, failure = jax.device_put(arrays)
    status = Status.INTERRUPTED if explorer.monitor.interrupted else run.status
    result = run.replace(
        status=np.int32(status),
        state=run.state.replace(evals=np.int32(evals), steps=np.int32(explorer.steps)),
        found_at=np.array(explorer.found_at, np.int32)[labels],
    )
    minima = Trials(x, values, rows, None, None, done, failure, layout)
    return jax.device_put(result).replace(aux=aux, minima=minima)


def _lowest_run(explorer: Explorer) -> Result:
    """The lowest run that converged, unless another is lower by more than rounding."""
    checked, unchecked = explorer.checked, explorer.unchecked
    if checked is not None:
        sizes = np.nan_to_num([checked.value, checked.start_value - checked.value], posinf=0)
        margin = 64 * checked.state.space.eps * np.abs(sizes).sum()
        return unchecked if unchecked and unchecked.value < checked.value - margin else checked
    if unchecked is None:
        raise ValueError(
            f"find_minima ended after {explorer.evals:,} evaluations, before its first local "
            "search. Raise max_evals."
        )
    return unchecked


def _aux(explorer: Explorer, x: np.ndarray, key: Array) -> PyTree:
    objective, layout = explorer.evaluate.objective, explorer.evaluate.layout
    if not objective.host:
        return jax.jit(values_and_aux)(objective, x, None)[1]
    answers = host.answer_all(objective, *host.request(objective, key, x, layout), layout)  # type: ignore[arg-type]
    return metrics.stacked([models.for_numpy(each) for answer in answers for each in answer.aux])
