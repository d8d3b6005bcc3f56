"""What a sweep is to do, in the form that compiled programs take."""

from jax import Array

from jaxstoch.core.asynchronous import AsynchronousOptimizer
from jaxstoch.core.pytree import Node, static
from jaxstoch.problem.held import Held


class SweepConfig(Node):
    """All but the objective."""

    optimizer: AsynchronousOptimizer
    first: Array
    """The flat points to try first, and one more row."""
    first_count: Array
    target: Array
    """NaN, which no value reaches, if there is none."""
    rounds: Array
    """The rounds of a `Training`, all of which a trial must have had to win; else 0."""
    held: Held
    """The held arrays of the space."""
    window: int = static()
    """How many pending points the optimizer is shown."""
    inequalities: int = static()
    objectives: int = static()
    noisy: bool = static()

    @property
    def sizes(self) -> tuple[int, int] | None:
        return (0, self.inequalities) if self.inequalities else None
