"""Tells whether a checkpoint was written by the same sweep, without evaluating anything."""

import re
from importlib.metadata import version
from typing import Any

import jax
import numpy as np

from jaxstoch.host.fingerprint import host_functions
from jaxstoch.problem.tracing import TracedFunction
from jaxstoch.storage import inputs
from jaxstoch.storage.fingerprint import digest_of, first_difference, flags_of, name_of, settings_of
from jaxstoch.study.problem import Problem
from jaxstoch.study.programs import static_leaves


def describe(problem: Problem) -> dict[str, str]:
    """All that decides what a stored trial means. The limits and `parallel` may change."""
    config, given, race = problem.config, problem.given, problem.halving
    identity = {
        "optimizer": config.optimizer.name,
        **settings_of(config.optimizer),
        "space": problem.layout.describe(),
        "number of constraints": str(config.inequalities),
        "kind of objective": flags_of(given, "stochastic", "shared_key", "has_aux"),
        "schedule of rounds": str(race and race.rungs),
        "objective": name_of(given.fn),
        "key": digest_of(jax.random.key_data(problem.key)),
        "start": digest_of(problem.x),
        "first": digest_of(config.first[: int(config.first_count)]),
        "known": digest_of(problem.known and problem.known[:2]),
        "held part of space": digest_of(config.held),
        "args": digest_of(given.args),
    }
    traced = (race.traced if race else problem.objective).traced.get(())  # type: ignore[union-attr]
    nodes = jax.tree.leaves((traced, problem.constraints), lambda n: isinstance(n, TracedFunction))
    if functions := [_contents(node) for node in nodes if isinstance(node, TracedFunction)]:
        # Another version of JAX may trace the same function differently.
        identity[f"objective or inequality, as JAX {version('jax')} traces them"] = digest_of(
            functions
        )
    return identity


def inputs_of(problem: Problem) -> dict[str, inputs.Input]:
    """The data that no trace has seen. With static choices, nothing is traced in advance."""
    given, race = problem.given, problem.halving
    functions = [given.fn, race and race.training.init, *host_functions(problem.constraints)]
    traced = not given.host and not static_leaves(problem.layout)
    return inputs.read(given.args, functions, problem.layout, traced)


def difference(identity: dict[str, str], notes: dict[str, Any]) -> str | None:
    """How the call that wrote a file with these notes differs from this one, if it does."""
    if "sweep" not in notes:
        return "no sweep wrote it"
    return first_difference(identity, notes["sweep"])


def _contents(function: TracedFunction) -> list[Any]:
    """The data, the constants and the kinds of operation in a function, however they are held."""
    trace = function.program.trace
    text = str(trace and trace.jaxpr)
    written = re.findall(r" (-?\d[\d.e+-]*):(?:weak_)?[fi]\d+\[\]", text)
    vectors = [np.asarray(vector).real.tolist() for vector in function.scalars]
    held = [vectors[vector][index] for vector, index in (trace.places if trace else ())]
    with np.errstate(over="ignore"):
        numbers = np.sort(np.array([*written, *held], float).astype(np.float32))
    operations = set(re.findall(r" = (\w+)", text)) - {"convert_element_type"}
    return [function.arrays, numbers, sorted(operations)]
