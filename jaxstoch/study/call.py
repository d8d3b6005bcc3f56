"""Checks the arguments of `sweep`, and runs it from Python or under a trace."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import checks, debugging
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import PyTree, is_traced
from jaxstoch.core.stepping.call_arguments import for_objective
from jaxstoch.core.xla import under_trace
from jaxstoch.host.deadlocks import safe_mesh_for
from jaxstoch.host.monitor import HostMonitor
from jaxstoch.problem.constraints import Constraints
from jaxstoch.problem.held import Held
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.objective import Objective, as_objective, prepare
from jaxstoch.problem.senses import refuse_target
from jaxstoch.run import devices, placement
from jaxstoch.run.fronts import without_derivative
from jaxstoch.run.result import Result
from jaxstoch.storage.paths import local_file
from jaxstoch.study import points, programs, stopping
from jaxstoch.study.driver import Driver
from jaxstoch.study.halving import Halving, bracket_size
from jaxstoch.study.known import read_known
from jaxstoch.study.limits import check_sizes, check_traced
from jaxstoch.study.metric_limits import excesses, read_limits
from jaxstoch.study.problem import Problem, inequalities_at
from jaxstoch.study.programs import Programs, static_leaves
from jaxstoch.study.scheduler import Scheduler
from jaxstoch.study.setup import Known, Setup
from jaxstoch.study.store.fingerprint import fingerprint
from jaxstoch.study.store.store import Store
from jaxstoch.study.traced.loop import solve
from jaxstoch.study.training import TracedTraining, Training


@debugging.unchecked
def run_sweep(
    *,
    progress: bool | None,
    callback: Any,
    on_trial: Any,
    checkpoint: Any,
    max_seconds: float | None,
    **rest: Any,
) -> Result:
    """`sweep`, with its arguments by name."""
    monitor = HostMonitor(progress, callback, max_seconds)
    if on_trial is not None and not callable(on_trial):
        raise TypeError(f"on_trial must be a function of a trial, got {on_trial!r}.")
    given = {"progress": progress or None, "callback": callback, "on_trial": on_trial}
    given |= {"checkpoint": checkpoint, "max_seconds": max_seconds}
    need_host = [name for name, value in given.items() if value is not None]
    problem = _read(**rest)
    if problem.given.host:
        need_host += [
            f"{n} of a host objective" for n in ("has_aux", "rounds") if getattr(problem.given, n)
        ]
    elif static_leaves(problem.layout):
        need_host.append("Choice(static=True)")
    if not under_trace(if_unknown=not need_host):

        def drive() -> Result:
            placed = _on_mesh(problem)
            path = None if checkpoint is None else local_file("checkpoint", checkpoint)
            known_by = None if path is None else fingerprint(placed)
            scheduler = Scheduler(placed.setup, Store(path, placed.mesh), known_by)
            return Driver(placed, scheduler, monitor, on_trial).run()

        return placement.call_from_host(drive, (), problem.mesh, None)
    if need_host:
        raise ValueError(
            f"{need_host[0]} needs the host, and this call is under jit, vmap or scan. Leave it "
            "out, or call sweep from plain Python: the trials are compiled all the same."
        )
    check_traced(problem.layout, problem.trials)
    return without_derivative(placement.call_traced(lambda: solve(problem), (), problem.mesh))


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
    limits: Any,
    target: Any,
    mesh: Any,
) -> Problem:
    checks.key(key)
    checks.size("trials", 0 if trials is None else trials)
    checks.size("parallel", 0 if parallel is None else parallel)
    checks.number("target", target, finite=False)
    training = f if isinstance(f, Training) else None
    if training:
        f = Objective(
            training.advance,
            has_aux=training.has_aux,
            maximize=training.maximize,
            objectives=training.objectives,
        )
    given = as_objective(f, args)
    refuse_target(target, given.objectives)
    setup = Setup.of(key, space, optimizer, given.objectives)
    maximize, given = given.maximize, given.replace(maximize=False)
    bounds, limits = for_objective(setup.bounds, given), read_limits(limits, given.has_aux)
    layout, held, x = bounds.layout, bounds.held, setup.x
    mesh = devices.read_mesh(mesh, given)
    # An inequality may use a static choice as a Python value, as it may beside a host objective.
    like = given.replace(host=True) if static_leaves(layout) else given
    # A released checkpoint holds a digest of these traces, so the way that they decode must stay.
    sliced = dataclasses.replace(layout, sliced=True)
    constraints = Constraints.of((None, inequality), like, x, sliced, held)

    parallel = int(parallel)
    batch = bracket_size(training, parallel) if training else parallel
    check_sizes(layout, parallel, min(batch, trials))
    objective = halving = None
    rungs = stopping.rungs_for(given.rounds) if given.rounds else ()
    if training:
        traces = Programs(
            lambda own: TracedTraining.of(training, given.args, sliced, own, held), layout
        )
        halving, rungs = Halving(training, traces, parallel, mesh, limits), training.rungs
    else:
        objective = _programs(given, sliced, min(parallel, trials), held)

    setup = setup._replace(
        bounds=bounds,
        first=points.read_first(first, layout, x),
        known=_with_constraints(
            read_known(known, layout, x, given.objectives), constraints, limits, layout
        ),
        maximize=maximize,
        stochastic=given.stochastic,
        shared_key=given.shared_key,
        rungs=rungs,
        inequalities=constraints.sizes[1] if constraints else 0,
        limits=limits,
        needs_carry=training is not None,
    )
    # A host objective's values are compared in full precision.
    precision = float if given.host and not under_trace() else layout.dtype
    with np.errstate(over="ignore"):
        target = (jnp if is_traced(target) else np).asarray(
            np.nan if target is None else target, precision
        )
    counts = int(trials), parallel
    return Problem(setup, given, objective, halving, constraints, inequality, target, *counts, mesh)


def _on_mesh(problem: Problem) -> Problem:
    """With the objective's data on every device. Trials with static choices use no mesh."""
    race = problem.halving
    own: Any = race.traced if race else problem.objective
    if problem.mesh is None or own.leaves:
        return problem
    mesh = safe_mesh_for(problem.mesh, programs.one_trial, own.traced[()], problem.setup.x)
    own.traced[()] = placement.call_from_host(
        placement.Resident(mesh).of, (own.traced[()],), mesh, None
    )
    if race:
        race.mesh = mesh
    return problem._replace(mesh=mesh)


def _programs(given: Objective, layout: Layout, batch: int, held: Held) -> Programs[Objective]:
    batch = 1 if static_leaves(layout) else batch
    return Programs(
        lambda own: prepare(given, layout, batch, choices=own, held=held),
        layout,
        specialize=not given.host,
    )


def _with_constraints(
    known: Known | None, constraints: Constraints | None, limits: dict[str, Any], layout: Layout
) -> Known | None:
    """The known points, with their values of the inequality and their excesses over the limits."""
    if known is None:
        return None
    try:
        excess = excesses(limits, known.aux, (len(known.x),))
    except ValueError as error:
        raise ValueError(
            f"known must have the metrics of limits, as Trials and tables do: {error}"
        ) from None
    columns = inequalities_at(constraints, known.x, layout), excess.astype(layout.dtype)
    return known._replace(
        constraints=(jnp if is_traced(columns) else np).concatenate(columns, axis=1)
    )
