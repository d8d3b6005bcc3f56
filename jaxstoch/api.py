"""`minimize`, `multistart` and `sweep`."""

import contextlib
import functools
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxstoch.core import checks, debugging, xla
from jaxstoch.core.optimizer import Optimizer, check_optimizer
from jaxstoch.core.pytree import PyTree
from jaxstoch.core.state import State
from jaxstoch.core.stepping import versions
from jaxstoch.core.stepping.call_arguments import for_objective, read_objective, read_start
from jaxstoch.descent.proximal_gradient import ProximalGradient
from jaxstoch.host import auxiliary, memory
from jaxstoch.host.checkpoint import Checkpoint, earlier_rule
from jaxstoch.host.deadlocks import safe_mesh
from jaxstoch.host.driver import Driver
from jaxstoch.host.monitor import HostMonitor
from jaxstoch.problem.bounds import Bounds
from jaxstoch.problem.constraints import Constraints, require_sizes
from jaxstoch.problem.objective import Objective, as_objective, prepare
from jaxstoch.problem.senses import refuse_target
from jaxstoch.restarts.defaults import default_optimizer, suits_proximal_steps
from jaxstoch.run import devices, placement
from jaxstoch.run.batch.runner import BatchRunner
from jaxstoch.run.batch.starts import read_starts
from jaxstoch.run.config import RunConfig
from jaxstoch.run.derivatives.solve import solve_differentiably
from jaxstoch.run.earlier import read_earlier, refuse_result
from jaxstoch.run.result import Result, as_returned
from jaxstoch.run.runner import Runner, Start, solve
from jaxstoch.study.call import run_sweep
from jaxstoch.study.study import Trial
from jaxstoch.study.training import Training


def minimize(
    key: Array,
    f: Callable[..., Any] | Objective,
    params: PyTree,
    optimizer: Optimizer | None = None,
    *,
    args: tuple[Any, ...] = (),
    lower: PyTree = None,
    upper: PyTree = None,
    scale: PyTree = None,
    equality: Callable[..., Any] | None = None,
    inequality: Callable[..., Any] | None = None,
    max_evals: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    target: ArrayLike | None = None,
    tolerance: ArrayLike | None = None,
    check: bool = True,
    history: bool = False,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    callback: Callable[[State], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    max_seconds: float | None = None,
) -> Result[Any]:  # Not `Result[None]`, so that one variable can hold either kind of result.
    """Minimize `f` from `params`, in a compiled loop that stops by itself.

    It works inside `jit`, `vmap` and `scan`, but for the last four arguments. On the host, Ctrl-C
    returns the best so far as `INTERRUPTED`.

    Args:
        key: A JAX key. The same key and inputs give the same result.
        f: `f(params, *args)`, which returns a scalar; or an `Objective`.
        params: The start: a pytree of arrays, numbers, `Real`, `Integer`, `Choice` and `Fixed`,
            such as an Equinox or Flax NNX model. Or a `State` of this optimizer, which is
            warm-started, and keeps its bounds unless new ones are given.
        optimizer: Such as `CMAES()`. `None` means `Auto()`, with its runs ordered to suit the
            call and the device; or `ProximalGradient()`, for an objective with `l1` or a `penalty`.
        args: Further arguments of `f`. New values do not recompile.
        lower: A number, a pytree like `params` or a prefix of it. `f` sees no point below it.
        upper: Likewise. ±inf leaves a side open, and `lower == upper` fixes a coordinate.
        scale: The typical size of each parameter, in the same forms.
        equality: `h(params)`, a scalar or an array that is to be 0. It may also take `args`.
        inequality: `g(params)`, likewise, that is to be at most 0.
        max_evals: A hard cap on evaluations.
        max_steps: A cap on steps.
        target: Stop at a value this good.
        tolerance: Succeed once each parameter is judged to be within this share of its size of the
            minimum. `None` works to the precision of the floats.
        check: Examine a claim of convergence before reporting `CONVERGED`. With `False` the status
            is the optimizer's own verdict, which may be wrong, and the first call compiles sooner.
        history: Record the steps in `Result.history`.
        mesh: Devices over which to spread the evaluation of each population.
        progress: Show a bar. `None` shows one on a terminal or in a notebook, after a moment.
        callback: Called with the `State` after every step. Returning `True` interrupts the run.
        checkpoint: A file that is kept up to date, and from which the same call resumes.
        max_seconds: Stop after this long, compilation included, with the status `BUDGET`.

    Returns:
        A `Result`, with the best point in `params` and the reason for stopping in `status`.

    Examples:
        >>> f = lambda x, goal: jnp.sum((x - goal) ** 2)
        >>> key, goal = jax.random.key(0), jnp.array([0.5, 3.0])
        >>> result = js.minimize(key, f, jnp.zeros(2), js.LBFGS(), args=(goal,), upper=1)
        >>> np.allclose(result.params, [0.5, 1], atol=1e-3)
        True
    """
    with placement.on_platform_of(mesh, f, args, params):
        return _run(stacked=False, starts=None, chunk_size=None, **locals())


def multistart(
    key: Array,
    f: Callable[..., Any] | Objective,
    params: PyTree,
    optimizer: Optimizer | None = None,
    *,
    starts: int | PyTree = 64,
    args: tuple[Any, ...] = (),
    lower: PyTree = None,
    upper: PyTree = None,
    scale: PyTree = None,
    equality: Callable[..., Any] | None = None,
    inequality: Callable[..., Any] | None = None,
    max_evals: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    target: ArrayLike | None = None,
    tolerance: ArrayLike | None = None,
    check: bool = True,
    history: bool = False,
    mesh: Mesh | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    callback: Callable[[State], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    max_seconds: float | None = None,
) -> Result[Result[None]]:
    """Run `minimize` from many starts at once. Returns the best run, with all of them in `runs`.

    The arguments are those of `minimize`. Limits count for each run, `mesh` spreads the runs, and
    `callback` gets their stacked states.

    Args:
        starts: A count; or the points, as a pytree like `params` with a leading axis. With a
            count, run 0 starts at `params` and the others anywhere in the box, or a first step
            from `params` where there is none. Run i does not depend on the count.
        chunk_size: Hold at most this many runs in memory at once. `runs.state` then lacks the
            algorithm's own part, such as a covariance.

    Examples:
        >>> key, f = jax.random.key(0), js.functions.branin
        >>> result = js.multistart(key, f, jnp.zeros(2), js.BFGS(), starts=16, lower=-5, upper=15)
        >>> round(float(result.value), 3), result.runs.value.shape
        (0.398, (16,))
    """
    with placement.on_platform_of(mesh, f, args, params):
        return _run(stacked=True, **locals())


def sweep(
    key: Array,
    f: Callable[..., Any] | Objective | Training,
    space: PyTree,
    optimizer: Optimizer | None = None,
    *,
    trials: int = 100,
    parallel: int = 1,
    args: tuple[Any, ...] = (),
    first: Sequence[PyTree] | None = None,
    known: Any = None,
    inequality: Callable[..., Any] | None = None,
    limits: Mapping[str, ArrayLike] | None = None,
    target: ArrayLike | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    callback: Callable[[State], Any] | None = None,
    on_trial: Callable[[Trial], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    max_seconds: float | None = None,
) -> Result[Any]:
    """Minimize an `f` so costly that every evaluation is worth keeping and thinking about.

    A deterministic `f` is never evaluated twice at one point. The sweep works inside `jit` and
    `vmap`, but for static choices and the last five arguments.

    Args:
        key: A JAX key. Only with an executor may the result also depend on timing.
        f: `f(params, *args)`, which returns a scalar; an `Objective`; or a `Training`.
        space: A pytree of `Real`, `Integer` and `Choice`.
        optimizer: Any that needs no gradient. `None` means `BayesianOptimization()`.
        trials: How many evaluations to make, unless the sweep is stopped or the space used up.
        parallel: How many are under way at a time: in one `vmap`, or on the executor of `f`.
        args: Further arguments of `f`.
        first: A list of points to try first. They count as trials. A missing parameter
            has its start.
        known: Earlier results: `Trials`, the path of a store, a table as from `to_pandas`,
            `(points, values)`, or a list of those. They are learned from and not evaluated again,
            and one of them may be returned as the best.
        inequality: `g(params)`, a scalar or an array that is to be at most 0.
        limits: Upper limits on metrics in `aux`, by their names in `to_pandas`.
        target: Stop at a value this good.
        mesh: Devices over which to spread each batch of trials.
        progress: Show a bar. `None` shows one on a terminal or in a notebook, after a moment.
        callback: Called with the `State` whenever trials finish. Returning `True` interrupts.
        on_trial: Called with each trial as it ends: its `number`, `params`, `value`, `aux`,
            `seconds`, `error` and `curve`.
        checkpoint: A file that holds every trial. The call resumes from it, and any number of jobs
            may share it; `trials` then counts for all together.
        max_seconds: Begin no trial after this long.

    Returns:
        A `Result` for the best trial, with all that were made in `trials`.

    Examples:
        >>> space = {"rate": js.Real(1e-5, 1, log=True), "layers": js.Integer(1, 8)}
        >>> def loss(p):
        ...     return jnp.log10(p["rate"] / 1e-3) ** 2 + (p["layers"] - 3) ** 2
        >>> result = js.sweep(jax.random.key(0), loss, space, trials=30)
        >>> int(result.params["layers"]), len(result.trials)
        (3, 30)
    """
    with placement.on_platform_of(mesh, f, args, space):
        return run_sweep(**locals())


@debugging.unchecked
def _run(
    *,
    key: Array,
    f: Any,
    params: PyTree,
    optimizer: Optimizer | None,
    stacked: bool,
    starts: Any,
    chunk_size: int | None,
    args: tuple[Any, ...],
    lower: PyTree,
    upper: PyTree,
    scale: PyTree,
    equality: Any,
    inequality: Any,
    mesh: Any,
    progress: bool | None,
    callback: Any,
    checkpoint: Any,
    max_seconds: float | None,
    **rest: Any,
) -> Result:
    """`minimize`, or if `stacked` `multistart`. `rest` has the arguments for `RunConfig.of`."""
    checks.key(key)
    checks.size("chunk_size", chunk_size)
    refuse_result(params)
    monitor = HostMonitor(progress, callback, max_seconds)
    on_host = isinstance(f, Objective) and f.host
    may_go_proximal = optimizer is None and equality is None and inequality is None
    if may_go_proximal and suits_proximal_steps(as_objective(f, args), params):
        optimizer = ProximalGradient()
    if optimizer is None:
        unlimited = rest["max_evals"] is None and rest["max_steps"] is None
        optimizer = default_optimizer(stacked, unlimited and not on_host and not xla.on_cpu())
    check_optimizer("optimizer", optimizer)
    objective = read_objective(optimizer, f, args)
    optimizer, monitor.maximize = optimizer.for_objectives(objective.objectives), objective.maximize
    refuse_target(rest["target"], objective.objectives)
    if objective.maximize and rest["target"] is not None:
        checks.number("target", rest["target"], finite=False)
        rest["target"] = -rest["target"]
    earlier = read_earlier(optimizer, params, stacked, objective.objectives)
    if earlier is None:
        x, bounds = read_start(optimizer, params, lower, upper, scale)
        if rule := earlier_rule(checkpoint, bounds.layout):
            x, bounds = read_start(optimizer, params, lower, upper, scale, **rule)
        bounds = for_objective(bounds, objective)
    else:
        x, bounds = earlier.x, Bounds.within(earlier.space, lower, upper, scale)
    bounds.check_integers()
    optimizer = versions.current(optimizer.for_layout(bounds.layout, bounds.held))
    constraints = Constraints.of((equality, inequality), objective, x, bounds.layout, bounds.held)
    if earlier is not None:
        require_sizes(constraints.sizes if constraints else None, earlier.space.constraints)
    mesh = devices.read_mesh(mesh, objective)
    config = RunConfig.of(
        optimizer, objective, constraints, bounds.layout, records_axes=not stacked, **rest
    )
    # A call from Python runs on the device for which it is traced; a traced one may be exported.
    plain = config.is_inner_loop or not xla.under_trace()
    with xla.plain_products() if plain else contextlib.nullcontext():
        prepared = prepare(objective, bounds.layout, config.batch, held=bounds.held)
    config = auxiliary.reserve(config.replace(objective=prepared), stacked)
    given = {"progress": progress or None, "callback": callback}
    given |= {"checkpoint": checkpoint, "max_seconds": max_seconds}
    need_host = [name for name, value in given.items() if value is not None]
    traced = xla.under_trace(if_unknown=not need_host)
    if traced and need_host:
        raise ValueError(
            f"{need_host[0]} needs the host, and this call is under jit, vmap or scan. Leave it "
            "out, or call from plain Python: the loop is compiled all the same."
        )

    if traced:
        config = config.with_reachable_stages(bounds.layout)
    else:
        mesh = safe_mesh(mesh, config, x, bounds.layout)
    config = config.for_devices(mesh, stacked, is_watched=callback is not None)
    runner, start = Runner(config, mesh), Start(key, x, bounds, earlier=earlier)
    if stacked:
        count, points = read_starts(starts, bounds)
        runner = BatchRunner.of(config, mesh, count, chunk_size)
        start = start._replace(points=points)
        memory.check_block(runner, bounds.layout, lambda: runner.create(start, 0))
    if traced:
        differentiable = functools.partial(solve_differentiably, _solve_with_aux)
        result = placement.call_traced(differentiable, (runner, start), mesh)
        return as_returned(result, objective.maximize, bounds.held)

    def drive(runner: Runner, start: Start) -> Result:
        file = None if checkpoint is None else Checkpoint(checkpoint, runner, start)
        runner = runner if on_host else placement.Resident(mesh).of(runner)
        result = Driver(runner, start, monitor, file).run()
        if auxiliary.lost_its_workers(result, runner.config.objective, monitor.interrupted):
            return result
        return auxiliary.with_aux(result, runner.config.objective, start.key)

    result = placement.call_from_host(drive, (runner, start), mesh, params)
    return as_returned(result, objective.maximize, bounds.held)


def _solve_with_aux(runner: Runner, start: Start) -> Result:
    return auxiliary.with_aux(solve(runner, start), runner.config.objective, start.key)
