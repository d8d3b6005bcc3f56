"""Under `vmap` on a CPU, small fits get their errors one after another, as they were solved.

XLA makes one kernel of that loop, and each Jacobian stays in the cache. That takes three fifths
off the time for 4 parameters and 50 points.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from jaxstoch.core import xla
from jaxstoch.core.pytree import PyTree
from jaxstoch.problem.losses import Loss
from jaxstoch.problem.objective import TracedObjective
from jaxstoch.run.derivatives.problem import Problem

_MOST_WORK = 200_000
_MOST_PARAMETERS = 8


def is_small(problem: Problem, loss: Loss | None) -> bool:
    """Whether `one_by_one` is quicker. It cannot hold a user's loss that reads traced values."""
    objective = problem.objective
    if not isinstance(objective, TracedObjective) or problem.constraints:
        return False
    program, named = objective.traced.program, loss is None or isinstance(loss.rho, str)
    small = program.work <= _MOST_WORK and problem.layout.size <= _MOST_PARAMETERS
    return small and named and program.is_pure and xla.JOINS_KERNELS and xla.on_one_cpu()


def one_by_one(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`fn`, as a loop under `vmap`."""

    def rule(count: int, mapped: list[PyTree], *args: Any) -> tuple[PyTree, PyTree]:
        def of_run(own: PyTree) -> PyTree:
            return looped(*jax.tree.map(lambda a, b: a if b is None else b, args, own))

        rows = jax.tree.map(lambda leaf, own: leaf if own else None, args, tuple(mapped))
        found = lax.map(of_run, rows)
        return found, jax.tree.map(lambda _: True, found)

    # A batching rule has no reverse derivative.
    looped = jax.custom_jvp(xla.with_batching_rule(fn, rule))
    looped.defjvp(functools.partial(jax.jvp, fn))
    return looped
