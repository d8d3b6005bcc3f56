"""What a sweep evaluates, and how many trials at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.xla import under_trace
from jaxstoch.problem.constraints import Constraints
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.objective import Objective
from jaxstoch.study.halving import Halving
from jaxstoch.study.programs import Programs
from jaxstoch.study.setup import Setup


class Problem(NamedTuple):
    """The checked arguments of one call."""

    setup: Setup
    given: Objective
    """As the user gave it, but never maximized; for a `Training`, its `advance` and the `args`."""
    objective: Programs[Objective] | None
    halving: Halving | None
    """For a `Training`, in place of `objective`."""
    constraints: Constraints | None
    inequality: Any
    """As the user gave it."""
    target: Any
    """With the user's sign. NaN, which no value reaches, if there is none."""
    trials: int
    parallel: int
    mesh: Mesh | None

    @property
    def layout(self) -> Layout:
        return self.setup.layout

    @property
    def batch(self) -> int:
        """How many trials are chosen before any of them finishes."""
        return self.halving.size if self.halving else self.parallel


def inequalities_at(constraints: Constraints | None, x: Any, layout: Layout) -> Any:
    """A row of the inequality's values for each flat point."""
    if constraints is None:
        return np.zeros((len(x), 0), layout.dtype)
    told = Evaluations(x, x[:, 0])
    if not under_trace():
        told = told._replace(constraints=constraints.on_host(numeric(layout, x), layout))
    return _constrained(constraints, told, layout)


def _constrain(constraints: Constraints, told: Evaluations, layout: Layout) -> Array:
    return constraints.add_to(told, layout).constraints[0]  # type: ignore[index]


_constrained = jax.jit(_constrain, static_argnums=2)
numeric = jax.jit(lambda layout, x: layout.numeric(jnp.asarray(x)), static_argnums=0)
