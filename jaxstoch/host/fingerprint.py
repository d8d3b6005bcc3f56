"""Tells whether a checkpoint was written by the same call."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import sampling
from jaxstoch.host.deadlocks import in_turn
from jaxstoch.problem.constraints import Constraints, HostConstraint, TracedConstraint
from jaxstoch.problem.domains import Choice, Integer, Real
from jaxstoch.problem.evaluate import evaluate
from jaxstoch.problem.objective import Objective, arguments, host_parts, host_penalty, penalty_of
from jaxstoch.run.config import RunConfig
from jaxstoch.run.runner import Runner, Start
from jaxstoch.storage import inputs
from jaxstoch.storage.files import File
from jaxstoch.storage.fingerprint import (
    digest_of,
    first_difference,
    flags_of,
    loss_of,
    name_of,
    settings_of,
    terms_of,
)
from jaxstoch.storage.trees import Stored


class Fingerprint:
    """A call's arguments in words and digests, and a few values of its objective."""

    def __init__(self, runner: Runner, start: Start) -> None:
        config = runner.config
        self.identity = _describe(runner, start)
        probed = not config.objective.host or _traced_constraints(config)
        self.probe = np.asarray(in_turn(_probe, config, start)) if probed else None

    def difference(self, file: File) -> str | None:
        """How the call that wrote `file` differs from this one, if it does."""
        if "identity" not in file.notes:
            return "save wrote it, not a run; read it with load"
        if found := first_difference(self.identity, file.notes["identity"]):
            return found
        # Earlier releases did not probe the constraints of a host objective.
        if self.probe is not None and not isinstance(file.root.children["probe"], Stored):
            probe = file.restore(self.probe, "probe")
            # Another device or release rounds differently.
            size = np.abs(np.where(np.isfinite(probe), probe, 0)).max(axis=0)
            slack = 1000 * np.finfo(probe.dtype).eps * size
            if not np.isclose(probe, self.probe, 0, slack, equal_nan=True).all():
                return "its objective or constraints gave other values"
        return None


def inputs_of(config: RunConfig, start: Start) -> dict[str, inputs.Input]:
    """The data that the probe cannot vouch for."""
    objective, constraints = config.objective, config.constraints
    functions = [host_parts(objective)[0], *host_functions(constraints)] if objective.host else []
    functions += loss_functions(objective) if objective.host else []
    functions += [g] if (g := host_penalty(objective)) else []
    return inputs.read(arguments(objective), functions, start.bounds.layout, not objective.host)


def loss_functions(objective: Objective) -> list[Any]:
    """The loss, if it is the user's own function."""
    return [loss.given] if (loss := objective.robust) and callable(loss.given) else []


def host_functions(constraints: Constraints | None) -> list[Any]:
    """Those of the constraints that are plain Python."""
    given = constraints.given if constraints else ()
    return [host_parts(each.function)[0] for each in given if isinstance(each, HostConstraint)]


def _describe(runner: Runner, start: Start) -> dict[str, str]:
    """All that decides the course of a run, but its limits and the objective's code."""
    config, bounds = runner.config, start.bounds
    objective = config.objective
    identity = {
        "optimizer": config.optimizer.name,
        **settings_of(config.optimizer),
        "form of params": bounds.layout.describe(),
        "number of starts": str(runner.count) if runner.stacked else "one, from minimize",
        "history": str(config.history),
        "number of constraints": str(config.constraints.sizes if config.constraints else None),
        "kind of objective": flags_of(objective, "host", "stochastic", "shared_key")
        + f", maximize={objective.maximize}" * bool(objective.maximize)
        + f", objectives={objective.objectives}" * (objective.objectives > 1)
        + loss_of(objective)
        + _terms(objective)
        + ", project" * (config.optimizer.projection is not None)
        + ("" if config.tolerance is None else f", tolerance={config.tolerance:.6g}"),
        "residuals": str(objective.residuals),
        "key": digest_of(jax.random.key_data(start.key)),
        "start": digest_of((start.x, start.points, start.earlier)),
        "lower, upper or scale": digest_of((bounds.lower, bounds.upper, bounds.scale)),
        "held part of params": digest_of(bounds.held),
        "args": digest_of(arguments(objective)),
    }
    if conditions := bounds.layout.conditions:
        identity["when"] = digest_of([conditions.defaults, [r.table for r in conditions.rules]])
    if objective.host:
        # Too costly to probe, and perhaps not repeatable.
        identity["objective"] = name_of(host_parts(objective)[0])
    return identity


def _terms(objective: Objective) -> str:
    """The probe vouches for the `g` of a traced objective."""
    added, g = penalty_of(objective), host_penalty(objective)
    name = name_of(g) if g else "traced" if added and added.g else None
    return terms_of(added and added.weights, name)


def _traced_constraints(config: RunConfig) -> list[TracedConstraint]:
    given = config.constraints.given if config.constraints else ()
    return [each for each in given if isinstance(each, TracedConstraint)]


@jax.jit
def _probe(config: RunConfig, start: Start) -> Array:
    """The objective and the constraints at the start and two points near it, with fixed keys."""
    key = jax.random.key(0, impl="threefry2x32")
    # Files hold these values, so the points must not follow changes to the default first step.
    bounds, width = start.bounds, start.bounds.upper - start.bounds.lower
    share = np.where(bounds.layout.mask(Real, Integer, Choice), 1 / 3, 1 / 4).astype(width.dtype)
    step = jnp.where(jnp.isfinite(width) & (width > 0), width * share, bounds.scale)
    x, space = bounds.replace(scale=step).around(start.x, 1)
    near = space.step[None] * (sampling.uniform(key, (2, space.n), space.dtype) - 0.5)
    points = (
        x[None]
        if config.optimizer.keeps_integers
        else space.clip(jnp.concatenate([x[None], x[None] + near]))
    )
    if config.objective.host:
        return jnp.hstack([jax.vmap(each)(points) for each in _traced_constraints(config)])
    if projection := config.optimizer.projection:
        points = jax.vmap(projection)(jnp.concatenate([points, x[None] + 100 * near]))
    told = evaluate(config.objective, key, points, space.layout)
    if config.constraints:
        told = config.constraints.add_to(told, space.layout)
    return jnp.concatenate(
        [told.values.reshape(len(points), -1), *(told.constraints or ())], axis=1
    )
