"""Estimates how much a traced function computes, which decides how a run around it is compiled."""

import math
from typing import Any

import jax

from jaxstoch.core import xla


def work_of(jaxpr: Any) -> float:
    """How many numbers its operations read and write; inf with a loop of unknown length.

    Fewer numbers than fill a vector register take as long as that many.
    """
    total = 0.0
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        if equation.primitive.name == "while":
            return math.inf
        bodies = [*filter(xla.is_jaxpr, jax.tree.leaves(list(equation.params.values())))]
        if bodies:
            total += max(equation.params.get("length", 1), 1) * sum(map(work_of, bodies))
        else:
            atoms = *equation.invars, *equation.outvars
            total += sum(max(math.prod(getattr(atom.aval, "shape", ())), 8) for atom in atoms)
    return total
