"""Evaluates any number of flat points from the host, and counts them."""

import jax
import numpy as np
from jax import Array

from jaxstoch.core.arrays import in_numpy
from jaxstoch.problem import host
from jaxstoch.problem.evaluate import evaluate_with
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.objective import Objective

CHUNK = 64
"""A traced objective gets this many points at a time, so that it compiles once."""


def check_objective(objective: Objective, caller: str) -> None:
    """Refuse an objective whose minima cannot be told apart by its values."""
    if objective.objectives > 1:
        raise ValueError(
            f"f has {objective.objectives} objectives, and {caller} needs one. Return a weighted "
            "sum, or seek the front with minimize and NSGA2()."
        )
    if objective.stochastic:
        raise ValueError(
            f"f is stochastic, so {caller} could not tell a hill from noise. Average over fixed "
            "keys in f, and leave out stochastic=True."
        )


class Evaluator:
    """Gives the values that are minimized, with inf for NaN."""

    def __init__(self, objective: Objective, layout: Layout) -> None:
        """`objective` is from `prepare`."""
        self.objective, self.layout, self.evals = objective, layout, 0

    def __call__(self, x: np.ndarray) -> np.ndarray:
        layout, count = self.layout, len(x)
        x = x.astype(layout.dtype)
        if self.objective.host:
            with in_numpy():
                request = layout.numeric(x)  # type: ignore[arg-type]
            values = host.evaluate(self.objective, request, None, layout=layout)
        else:
            chunks = np.resize(x, (-(-count // CHUNK), CHUNK, layout.size))
            values = np.concatenate([_values(self.objective, each) for each in chunks])
        self.evals += count
        return np.where(np.isnan(values), np.inf, values)[:count].astype(float)


@jax.jit
def _values(objective: Objective, x: Array) -> Array:
    return evaluate_with(objective, x, None, 0).values
