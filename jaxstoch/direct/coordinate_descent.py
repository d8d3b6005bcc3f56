"""Cyclic coordinate descent."""

from jax import Array

from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import Scalar, select, static
from jaxstoch.core.warm_starts import Move
from jaxstoch.direct import line, sweep
from jaxstoch.direct.sweep import Sweep
from jaxstoch.problem.space import Space


class CoordinateDescent(Optimizer[Sweep]):
    """Minimizes along each coordinate in turn, in linear memory.

    It is quick where the parameters hardly interact, and is slow in a valley that follows no
    axis. See Wright 2015, "Coordinate descent algorithms".

    Args:
        sigma: The initial step length, in parameter units times `scale`. By default it follows the
            bounds, `scale` or the start.
        line_search: "brent" or "golden".

    Examples:
        >>> f = lambda x: jnp.sum(jnp.abs(x - 2))
        >>> result = js.minimize(jax.random.key(0), f, jnp.zeros(3), js.CoordinateDescent())
        >>> np.allclose(result.params, 2, atol=1e-3)
        True
    """

    sigma: Scalar | None = None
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
        method, done = sweep.update(method, draft, told, method.position, self.line_search, space)
        method, status = sweep.finish_sweep(method, method.position == space.n, space)
        search = sweep.next_search(method, sweep.axis(method.position, space), method.position)
        return method._replace(search=select(done, search, method.search)), status

    def reopen(self, key: Array, method: Sweep, move: Move, space: Space) -> Sweep:
        return sweep.reopen(method, move, space)

    def estimate(self, method: Sweep, space: Space) -> Array:
        return method.search.x

    def spread(self, method: Sweep, space: Space) -> Array:
        return method.step_lengths * space.step
