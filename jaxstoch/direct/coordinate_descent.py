"""Cyclic coordinate descent."""

from jax import Array

from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.problem.space import Space
from jaxstoch.core.pytree import select, static
from jaxstoch.direct import line, sweep
from jaxstoch.direct.sweep import Sweep


class CoordinateDescent(Optimizer):
    """Minimizes along each coordinate in turn, in linear memory.

    It is quick where the parameters hardly interact, and crawls along a valley that follows no
    axis. See Wright 2015, "Coordinate descent algorithms".

    Args:
        sigma: The first stride, in parameter units times `scale`. By default a quarter of the box,
            else `scale`, else 1.
        line_search: "brent" or "golden".
    """

    sigma: float | None = None
    line_search: str = static("brent")

    asks_start = True
    asks_estimate = True

    def check(self) -> None:
        sweep.check(self.line_search)

    def batch(self, n: int) -> int:
        return 1

    def start(self, key: Array, x: Array, space: Space) -> Sweep:
        return sweep.begin(x, space)

    def propose(self, key: Array, method: Sweep, space: Space) -> tuple[Array, line.Trial]:
        return sweep.propose(method, self.line_search, space)

    def update(
        self, method: Sweep, draft: line.Trial, told: Evaluations, space: Space
    ) -> tuple[Sweep, Array]:
        method, done = sweep.take_in(method, draft, told, method.place, self.line_search, space)
        method, status = sweep.turn(method, method.place == space.n, space)
        search = sweep.along(method, sweep.axis(method.place, space), method.place)
        return method._replace(search=select(done, search, method.search)), status

    def estimate(self, method: Sweep, space: Space) -> Array:
        return method.search.x

    def spread(self, method: Sweep, space: Space) -> Array:
        return method.strides * space.step
