"""Finds `Result.aux` after a run, by one more evaluation, so that the loop carries none."""

import operator
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import sampling
from jaxstoch.core.pytree import PyTree
from jaxstoch.core.status import Status
from jaxstoch.core.xla import under_trace
from jaxstoch.host import metrics
from jaxstoch.problem import host, models
from jaxstoch.problem.evaluate import values_and_aux
from jaxstoch.problem.objective import Objective, host_parts, noise_keys
from jaxstoch.problem.space import MAX_COUNT
from jaxstoch.run.config import RunConfig
from jaxstoch.run.result import Result


def reserve(config: RunConfig, stacked: bool) -> RunConfig:
    """With that evaluation kept back from the budget."""
    if not config.objective.has_aux:
        return config
    if config.objective.host and under_trace(if_unknown=False):
        raise ValueError(
            "has_aux of a host objective needs the host, and this call is under jit, vmap or scan. "
            "Return the value alone, or call from plain Python."
        )
    # The balanced point of a joined front is not that of any run.
    kept = 1 + (stacked and config.objective.objectives > 1)
    return config.replace(
        max_evals=config.max_evals - kept * (config.max_evals < MAX_COUNT).astype(np.int32)
    )


def lost_its_workers(result: Result, objective: Objective, by_callback: bool) -> bool:
    """Whether Ctrl-C ended the run. It ends other processes too, so that `with_aux` might hang."""
    if by_callback or not objective.host:
        return False
    apart = not isinstance(host_parts(objective)[1], ThreadPoolExecutor | None)
    return apart and bool(np.any((result.runs or result).status == Status.INTERRUPTED))


def with_aux(result: Result, objective: Objective, key: Array) -> Result:
    """The result of `minimize` or `multistart`, with the `aux` of each returned point."""
    if not objective.has_aux:
        return result
    runs, key = result.runs, sampling.fold_in(key, np.uint32(2**32 - 2))
    x = result.x[None] if runs is None else runs.x
    if runs is not None and result.front is not None:
        x = jnp.concatenate([x, result.x[None]])
    if objective.host:
        layout = result.state.space.layout
        answers = host.answer_all(objective, *host.request(objective, key, x, layout), layout)
        aux = metrics.stacked([models.for_numpy(each) for answer in answers for each in answer.aux])
    else:
        aux = _evaluate(objective, key, x)
    if runs is None:
        return _counted(result, jax.tree.map(operator.itemgetter(0), aux))
    best = jnp.argmax(jnp.all(x == result.x[None], axis=1))
    own = jax.tree.map(operator.itemgetter(best), aux)
    aux = aux if len(x) == len(runs) else jax.tree.map(lambda rows: rows[:-1], aux)
    return _counted(result, own).replace(runs=_counted(runs, aux))


@jax.jit
def _evaluate(objective: Objective, key: Array, x: Array) -> PyTree:
    return values_and_aux(objective, x, noise_keys(objective, key, len(x)))[1]


def _counted(result: Result, aux: PyTree) -> Result:
    evals = jnp.minimum(result.evals, MAX_COUNT - 1) + 1
    return result.replace(aux=aux, state=result.state.replace(evals=evals))
