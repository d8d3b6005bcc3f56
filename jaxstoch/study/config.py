"""What a sweep is to do, in the form that compiled programs take."""

from typing import NamedTuple

from jax import Array

from jaxstoch.core.asynchronous import AsynchronousOptimizer
from jaxstoch.core.pytree import Node, static
from jaxstoch.problem.held import Held


class SweepConfig(Node):
    """Without the objective, so that all sweeps of one space share the optimizer's programs."""

    optimizer: AsynchronousOptimizer
    first: Array
    """The flat points to try first, padded so that their number seldom recompiles."""
    first_count: Array
    target: Array
    """NaN, which no value reaches, if there is none."""
    rounds: Array
    """Those of a `Training`, which a trial must have had to win; else 0."""
    held: Held
    """The held arrays of the space."""
    window: int = static()
    """How many pending points the optimizer is shown."""
    inequalities: int = static()
    noisy: bool = static()
    shared_key: bool = static()

    @property
    def sizes(self) -> tuple[int, int] | None:
        return (0, self.inequalities) if self.inequalities else None


class Known(NamedTuple):
    """Points whose values the user gave."""

    x: Array
    values: Array
    constraints: Array
    inside: Array
    """Whether a point lies in the space. The others are ignored."""
