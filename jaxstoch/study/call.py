"""Checks the arguments of `sweep`, and runs it from Python or under a trace."""

import dataclasses
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import checks, debugging
from jaxstoch.core.asynchronous import MAX_PENDING, AsynchronousOptimizer
from jaxstoch.core.optimizer import Optimizer, check_optimizer
from jaxstoch.core.pytree import PyTree, is_traced
from jaxstoch.core.stepping.call_arguments import for_objective, read_start
from jaxstoch.core.unit_cube import variables
from jaxstoch.core.xla import under_trace
from jaxstoch.host.deadlocks import safe_mesh_for
from jaxstoch.host.monitor import HostMonitor
from jaxstoch.problem.constraints import Constraints
from jaxstoch.problem.domains import Domain
from jaxstoch.problem.held import Held, partition
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.objective import Objective, as_objective, prepare
from jaxstoch.run import devices, placement
from jaxstoch.run.result import Result
from jaxstoch.strategies import SepCMAES
from jaxstoch.study import limits, points, programs, traced
from jaxstoch.study.checkpoint import reserved
from jaxstoch.study.config import Known, SweepConfig
from jaxstoch.study.driver import Driver
from jaxstoch.study.generations import Generations
from jaxstoch.study.halving import Halving, bracket_size
from jaxstoch.study.problem import Problem, inequalities_at
from jaxstoch.study.programs import Programs, static_leaves
from jaxstoch.study.training import TracedTraining, Training
from jaxstoch.surrogates.bayesian_optimization import MAX_VARIABLES, BayesianOptimization


@debugging.unchecked
def run_sweep(
    *, progress: bool | None, callback: Any, checkpoint: Any, max_seconds: float | None, **rest: Any
) -> Result:
    """`sweep`, with its arguments by name."""
    monitor = HostMonitor(progress, callback, max_seconds)
    given = {"progress": progress or None, "callback": callback}
    given |= {"checkpoint": checkpoint, "max_seconds": max_seconds}
    need_host = [name for name, value in given.items() if value is not None]
    problem, known_aux = _read(**rest), getattr(rest["known"], "aux", None)
    if problem.given.host and problem.given.has_aux:
        need_host.append("has_aux of a host objective")
    if not problem.given.host and static_leaves(problem.layout):
        need_host.append("Choice(static=True)")
    if not under_trace(if_unknown=not need_host):

        def drive() -> Result:
            placed = _on_mesh(problem)
            with reserved(checkpoint, placed) as file:
                return Driver(placed, monitor, file).run(known_aux)

        return placement.call_from_host(drive, (), problem.mesh, None)
    if need_host:
        raise ValueError(
            f"{need_host[0]} needs the host, and this call is under jit, vmap or scan. Leave it "
            "out, or call sweep from plain Python: the trials are compiled all the same."
        )
    limits.check_traced(problem.layout, problem.trials)
    return placement.call_traced(lambda: traced.solve(problem, known_aux), (), problem.mesh)


def _read(
    key: Array,
    f: Any,
    space: PyTree,
    optimizer: Optimizer | None,
    trials: int,
    parallel: int,
    args: tuple[Any, ...],
    first: Any,
    known: Any,
    inequality: Any,
    target: Any,
    mesh: Any,
) -> Problem:
    checks.key(key)
    checks.size("trials", 0 if trials is None else trials)
    checks.size("parallel", 0 if parallel is None else parallel)
    checks.number("target", target, finite=False)
    _check_space(space)
    optimizer = _read_optimizer(optimizer, space)
    x, bounds = read_start(optimizer, space, None, None, None)
    training = f if isinstance(f, Training) else None
    given = as_objective(training.advance if training else f, args)
    bounds = for_objective(bounds, given)
    layout, held = bounds.layout, bounds.held
    mesh = devices.read_mesh(mesh, given)
    # An inequality may use a static choice as a Python value, as it may beside a host objective.
    like = given.replace(host=True) if static_leaves(layout) else given
    # A checkpoint holds a digest of these traces, so the way that they decode must not change.
    sliced = dataclasses.replace(layout, sliced=True)
    constraints = Constraints.of((None, inequality), like, x, sliced, held)

    parallel = int(parallel)
    batch = bracket_size(training, parallel) if training else parallel
    limits.check_sizes(layout, parallel, min(batch, trials))
    objective = halving = None
    if training:
        traces = Programs(
            lambda own: TracedTraining.of(training, given.args, sliced, own, held), layout
        )
        halving = Halving(training, traces, parallel, mesh)
    else:
        objective = _programs(given, sliced, min(parallel, trials), held)

    firsts = points.read_first(first, layout)
    xp: Any = jnp if is_traced((firsts, target)) else np
    with np.errstate(over="ignore"):
        target = xp.asarray(np.nan if target is None else target, layout.dtype)
    sizes = constraints.sizes if constraints else None
    config = SweepConfig(
        optimizer=_asynchronous(optimizer, sizes),
        first=xp.pad(firsts, ((0, 16 - len(firsts) % 16), (0, 0))),
        first_count=xp.int32(len(firsts)),
        target=target,
        rounds=xp.int32(training.rounds if training else 0),
        held=held,
        window=min(batch - 1, MAX_PENDING),
        inequalities=sizes[1] if sizes else 0,
        noisy=given.stochastic or optimizer.noisy,
        shared_key=given.shared_key,
    )
    earlier = None if known is None else _read_known(known, constraints, x, layout)
    counts = int(trials), parallel
    return Problem(
        config, key, x, bounds, earlier, given, objective, halving, constraints, *counts, mesh
    )


def _on_mesh(problem: Problem) -> Problem:
    """With the objective's data on every device. Trials with static choices use no mesh."""
    race = problem.halving
    own: Any = race.traced if race else problem.objective
    if problem.mesh is None or own.leaves:
        return problem
    mesh = safe_mesh_for(problem.mesh, programs.one_trial, own.traced[()], problem.x)
    own.traced[()] = placement.call_from_host(
        placement.Resident(mesh).of, (own.traced[()],), mesh, None
    )
    if race:
        race.mesh = mesh
    return problem._replace(mesh=mesh)


def _check_space(space: PyTree) -> None:
    """A plain number among ranges is far more often meant as a constant than as a start."""
    leaves = jax.tree.leaves_with_path(partition(space, all_numbers=False)[0])
    if any(isinstance(leaf, Domain) for _, leaf in leaves):
        for path, leaf in leaves:
            if isinstance(leaf, int | float):
                raise TypeError(
                    f"space{jax.tree_util.keystr(path)} is {leaf!r}, which has no range. Write "
                    f"Real, Integer or Choice to search it, or Fixed({leaf!r}) to hold it still."
                )


def _read_optimizer(optimizer: Optimizer | None, space: PyTree) -> Optimizer:
    if optimizer is None:
        modelled = variables(Layout.of(space)).size <= MAX_VARIABLES
        return BayesianOptimization() if modelled else SepCMAES()
    check_optimizer("optimizer", optimizer)
    if optimizer.derivatives:
        raise ValueError(
            f"optimizer must need no gradient in a sweep, got {optimizer.name}. Leave it out, or "
            "use minimize."
        )
    if optimizer.needs_residuals:
        raise ValueError(
            f"optimizer must need no residuals in a sweep, which keeps only values; got "
            f"{optimizer.name}. Leave it out, or use minimize."
        )
    return optimizer


def _asynchronous(optimizer: Optimizer, sizes: tuple[int, int] | None) -> AsynchronousOptimizer:
    if optimizer.asynchronous:
        return cast(AsynchronousOptimizer, optimizer)
    return Generations(optimizer.constrained(sizes))


def _programs(given: Objective, layout: Layout, batch: int, held: Held) -> Programs[Objective]:
    batch = 1 if static_leaves(layout) else batch
    return Programs(
        lambda own: prepare(given, layout, batch, choices=own, held=held),
        layout,
        specialize=not given.host,
    )


def _read_known(
    known: Any, constraints: Constraints | None, start: Any, layout: Layout
) -> Known | None:
    x, values, inside = points.read_known(known, layout)
    if not len(values):
        return None
    x = (jnp if is_traced((x, start)) else np).where(inside[:, None], x, start[None])
    return Known(x, values, inequalities_at(constraints, x, layout), inside)
