"""What a sweep's store records of its objective, found without evaluating anything."""

import dataclasses
import functools
import re
from importlib.metadata import version
from typing import Any

import jax
import numpy as np

from jaxstoch.host.fingerprint import host_functions, loss_functions
from jaxstoch.problem.bounds import warn
from jaxstoch.problem.constraints import Constraints
from jaxstoch.problem.domains import Choice
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.leaves import Leaf
from jaxstoch.problem.objective import prepare
from jaxstoch.problem.tracing import TracedFunction
from jaxstoch.storage import inputs
from jaxstoch.storage.files import File
from jaxstoch.storage.fingerprint import (
    digest_of,
    first_difference,
    flags_of,
    loss_of,
    name_of,
    terms_of,
)
from jaxstoch.study.parameters import Parameters
from jaxstoch.study.problem import Problem
from jaxstoch.study.programs import static_leaves
from jaxstoch.study.store.identity import Fingerprint
from jaxstoch.study.training import TracedTraining


def fingerprint(problem: Problem) -> Fingerprint:
    """All of the objective that decides what a stored trial means."""
    given = problem.given
    identity = {
        "number of constraints": str(problem.setup.inequalities),
        "kind of objective": flags_of(given, "stochastic", "shared_key", "has_aux")
        + loss_of(given)
        + terms_of(given.l1, given.penalty and name_of(given.penalty[0])),
        "objective": name_of(given.fn),
        "args": digest_of(given.args),
    }
    # A new parameter comes with new code. A new range or option does not.
    names = digest_of(sorted(Parameters(problem.layout).names))[:9]
    identity |= {f"{name} ({names})": digest for name, digest in _traced(problem, True).items()}
    return Fingerprint(
        identity, functools.partial(_inputs, problem), functools.partial(_difference, problem)
    )


def _inputs(problem: Problem) -> dict[str, inputs.Input]:
    """The data that no trace has seen. With static choices, nothing is traced in advance."""
    given, race = problem.given, problem.halving
    functions = [given.fn, race and race.training.init, *host_functions(problem.constraints)]
    functions += [*loss_functions(given), *(given.penalty or ())[:1]]
    traced = not given.host and not static_leaves(problem.layout)
    return inputs.read(given.args, functions, problem.layout, traced, options=False)


def _difference(problem: Problem, file: File) -> str | None:
    """How the digests in a released checkpoint, which depend on its space, differ from ours."""
    stored = file.notes["sweep"]
    if stored["space"] == problem.layout.describe():
        held = {"held part of space": digest_of(problem.setup.bounds.held)}
        return first_difference(held | _traced(problem, False), stored)
    if any(name.startswith("objective or") for name in stored):
        warn(
            f"checkpoint {file.path} is from a release whose record of the objective holds only "
            "for its own space. If the objective has changed too, use another path."
        )
    return None


def _traced(problem: Problem, neutral: bool) -> dict[str, str]:
    """A digest of the traces, under a name that says which JAX made them, as another may differ."""
    given, race, held = problem.given, problem.halving, problem.setup.bounds.held
    layout = dataclasses.replace(problem.layout, sliced=True)
    layout, static = _neutral(layout) if neutral else layout, static_leaves(layout)
    found: list[Any] = []
    if race and not static:
        found = [TracedTraining.of(race.training, given.args, layout, (), held)]
    elif not given.host and not static:
        batch = 1 if neutral else min(problem.parallel, problem.trials)
        found = [prepare(given, layout, batch, held=held)]
    if problem.constraints and not host_functions(problem.constraints):
        like = given.replace(host=True) if static else given
        x = np.zeros(layout.size, layout.dtype) if neutral else problem.setup.x
        found.append(Constraints.of((None, problem.inequality), like, x, layout, held))  # type: ignore[arg-type]
    nodes = jax.tree.leaves(found, lambda node: isinstance(node, TracedFunction))
    functions = [_contents(node) for node in nodes if isinstance(node, TracedFunction)]
    name = f"objective or inequality, as JAX {version('jax')} traces them"
    return {name: digest_of(functions)} if functions else {}


def _neutral(layout: Layout) -> Layout:
    """With the same kinds of parameter, but no ranges, options or conditions to show in a trace."""
    leaves, start = list[Leaf](), 0
    for leaf in layout.leaves:
        domain = leaf.domain
        if isinstance(domain, Choice):
            if domain.table is not None:
                domain = Choice([np.zeros_like(domain.table[0])])
        elif domain is not None:
            domain = type(domain)(0, 1, shape=domain.shape)
        size = domain.size if domain else leaf.size
        leaves.append(
            dataclasses.replace(leaf, domain=domain, where=(start, start := start + size))
        )
    return dataclasses.replace(layout, leaves=tuple(leaves), conditions=None)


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
