"""`find_minima`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxstoch.core import checks, debugging, sampling, xla
from jaxstoch.core.arrays import in_numpy
from jaxstoch.core.optimizer import Optimizer, check_optimizer
from jaxstoch.core.pytree import PyTree
from jaxstoch.core.state import State
from jaxstoch.core.stepping import versions
from jaxstoch.core.stepping.call_arguments import for_objective, read_objective, read_start
from jaxstoch.descent.bfgs import BFGS
from jaxstoch.descent.lbfgs import LBFGS
from jaxstoch.descent.levenberg_marquardt import LevenbergMarquardt
from jaxstoch.direct.trust_region import TrustRegion
from jaxstoch.host.monitor import HostMonitor
from jaxstoch.minima.basins import Basins
from jaxstoch.minima.evaluation import CHUNK, Evaluator, check_objective
from jaxstoch.minima.explorer import Explorer
from jaxstoch.minima.grouping import Minima
from jaxstoch.minima.local import LocalSearch
from jaxstoch.minima.outcome import conclude
from jaxstoch.minima.symmetry import Symmetry, check_identify
from jaxstoch.problem.objective import Objective, as_objective, prepare
from jaxstoch.problem.space import MAX_COUNT
from jaxstoch.run.result import Result, as_returned
from jaxstoch.run.runner import Start
from jaxstoch.strategies.cmaes import CMAES
from jaxstoch.wrappers.finite_difference import FiniteDifference

_BATCH, _WIDE_BATCH = 32, 8
_MOST_FOR_MODELS = 5
"""Beyond this many parameters, `TrustRegion` takes much longer than most objectives."""
_MOST_FOR_MATRICES = 100


@debugging.unchecked
def find_minima(
    key: Array,
    f: Callable[..., Any] | Objective,
    params: PyTree,
    optimizer: Optimizer | None = None,
    *,
    args: tuple[Any, ...] = (),
    lower: PyTree = None,
    upper: PyTree = None,
    scale: PyTree = None,
    identify: Callable[[PyTree], Any] | None = None,
    max_evals: int | None = None,
    progress: bool | None = None,
    max_seconds: float | None = None,
) -> Result[Any]:
    """Find the distinct local minima of `f`. Returns the best, with all of them in `minima`.

    It samples the space in rounds that double, and runs local searches, in batches, only from the
    samples that a hill parts from every lower point nearby. That follows Maree et al. 2019,
    "Benchmarking HillVallEA for the GECCO 2019 competition on multimodal optimization". Each
    minimum has passed the check of `minimize`, and two are one if no hill lies between them.

    Call it from plain Python. The arguments not listed here are those of `minimize`.

    Args:
        params: A pytree as for `minimize`. The samples fill the box; where there is none, they
            begin within four first steps of `params`.
        optimizer: Any, for the local searches. `None` means a quick method that suits `f`, and
            `CMAES` as well if `f` turns out to have many minima or kinks.
        identify: `identify(params)` returns arrays or labels that a symmetry of `f` leaves
            unchanged. Minima are one if these agree, as far as the minima are known.
        max_evals: The evaluations to spend in all. Without it, the search ends once three quarters
            of its evaluations have found nothing new, or after 20,000 for each parameter.

    Returns:
        A `Result`, whose `evals` and `steps` are those of the whole search.

    Examples:
        >>> key, f = jax.random.key(0), lambda x: jnp.sum((x**2 - 1) ** 2)
        >>> len(js.find_minima(key, f, jnp.zeros(2), lower=-2, upper=2).minima)  # At (±1, ±1).
        4
    """
    checks.key(key)
    check_identify(identify)
    checks.number("max_evals", max_evals, at_least=1)
    monitor, objective = HostMonitor(progress, None, max_seconds), as_objective(f, args)
    check_objective(objective, "find_minima")
    if xla.under_trace(if_unknown=False):
        raise ValueError(
            "find_minima needs the host, and this call is under jit, vmap or scan. Call it from "
            "plain Python, where its searches are compiled all the same; or use multistart."
        )
    if isinstance(params, State):
        raise TypeError("params must be a start, as find_minima resumes no State. Give its params.")
    if optimizer is not None:
        optimizer = _read_optimizer(optimizer, objective)
    x, bounds = read_start(optimizer or CMAES(), params, lower, upper, scale)
    bounds = for_objective(bounds, objective)
    bounds.check_integers()
    layout, held = bounds.layout, bounds.held
    local, wide = _searches(optimizer, objective, Start(key, x, bounds))

    with in_numpy():
        x, space = jax.device_get(bounds).around(np.asarray(x), None)
    evaluate = Evaluator(prepare(objective, layout, CHUNK, held=held), layout)
    basins = Basins(np.random.default_rng(sampling.for_numpy(key)), x, space, evaluate)
    # Rounding blurs a minimum by about √eps of its size, and a flat one by more.
    radius, nudge = (space.size * space.eps**power / 8 for power in (1 / 2, 1 / 4))
    symmetry = identify and Symmetry(identify, layout, held, nudge)
    minima = Minima(basins.chart, radius, symmetry, evaluate)
    budget = int(min(20_000 * layout.size if max_evals is None else max_evals, MAX_COUNT))
    explorer = Explorer(evaluate, basins, minima, local, wide, budget, monitor)

    with monitor.showing(None if max_evals is None else budget, None):
        try:
            explorer.explore(use_budget=max_evals is not None)
        except KeyboardInterrupt:
            if not (explorer.checked or explorer.unchecked):
                raise
            monitor.interrupted = True
    return as_returned(conclude(explorer, key), objective.maximize, held)


def _read_optimizer(optimizer: Optimizer, objective: Objective) -> Optimizer:
    check_optimizer("optimizer", optimizer)
    optimizer = versions.current(optimizer)
    read_objective(optimizer, objective)
    if optimizer.keeps_integers or optimizer.noisy:
        raise ValueError(
            f"optimizer is {optimizer.name} with moves of your own or with noise, so no hill "
            "can be sought between its minima. Use another, or multistart and diagnose."
        )
    if optimizer.proximal:
        raise ValueError(
            f"optimizer is {optimizer.name}, which seeks the one minimum of a convex problem. "
            "Leave it out, and a penalty counts as part of the value."
        )
    return optimizer


def _searches(
    optimizer: Optimizer | None, objective: Objective, start: Start
) -> tuple[LocalSearch, LocalSearch | None]:
    """The local search; and a wide one, unless the user chose the optimizer or none suits."""
    layout = start.bounds.layout
    n = layout.size
    if optimizer is not None or layout.discrete:
        optimizer = optimizer or CMAES()
        return LocalSearch(optimizer, objective, start, _BATCH, optimizer.default_budget(n)), None
    newton = BFGS() if n <= _MOST_FOR_MATRICES else LBFGS()
    if not objective.host:
        quick: Optimizer = LevenbergMarquardt() if objective.is_least_squares else newton
        most = 1000 + 50 * n
    elif n <= _MOST_FOR_MODELS:
        quick, most = TrustRegion(), 100 * (n + 1)
    else:
        quick, most = FiniteDifference(newton), 100 * (n + 1)
    local = LocalSearch(quick, objective, start, _BATCH, most)
    if n > _MOST_FOR_MATRICES:
        return local, None
    wide = CMAES(population=2 * CMAES().batch(n))
    return local, LocalSearch(wide, objective, start, _WIDE_BATCH, 2000 * (n + 1))
