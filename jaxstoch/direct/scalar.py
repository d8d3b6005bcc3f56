"""Minimizers of one variable."""

from typing import NamedTuple

from jax import Array

from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import Scalar
from jaxstoch.direct import line, progress
from jaxstoch.problem.space import Space


class ScalarState(NamedTuple):
    search: line.BracketSearch
    round_info: progress.Round


class _ScalarSearch(Optimizer[ScalarState]):
    """One line minimization. A subclass says whether parabolas help to narrow the bracket."""

    asks_start = asks_estimate = True
    _parabolic = False

    def batch(self, n: int) -> int:
        return 1

    def start(self, key: Array, x: Array, space: Space) -> ScalarState:
        if space.n != 1:
            raise ValueError(
                f"params has {space.n} entries, but {self.name} minimizes over one variable. "
                "Use Powell or NelderMead, or jax.vmap for separate problems."
            )
        return ScalarState(line.begin(x, None, space.step), progress.begin(x))

    def propose(self, key: Array, method: ScalarState, space: Space) -> tuple[Array, line.Trial]:
        point, trial = line.propose(method.search, space, parabolic=self._parabolic)
        return point[None], trial

    def update(
        self, method: ScalarState, draft: line.Trial, told: Evaluations, space: Space
    ) -> tuple[ScalarState, Array]:
        search = method.search
        round_info = progress.observe(method.round_info, search.x, search.value, told, space)
        search = line.update(search, draft, told.points[0], told.values[0], space)
        status = progress.termination_status(round_info, line.finished(search, space), space)
        return ScalarState(search, round_info), status

    def estimate(self, method: ScalarState, space: Space) -> Array:
        return method.search.x

    def spread(self, method: ScalarState, space: Space) -> Array:
        return line.width(method.search)


class GoldenSection(_ScalarSearch):
    """Golden-section search: brackets a minimum, then keeps 62% of the bracket at each step.

    From Kiefer 1953, "Sequential minimax search for a maximum". It needs no smoothness.

    Args:
        sigma: The initial step length of the search for a bracket, in parameter units times
            `scale`. By default it follows the bounds, `scale` or the start.

    Examples:
        >>> key = jax.random.key(0)
        >>> result = js.minimize(key, lambda x: jnp.abs(x - 2), 0.0, js.GoldenSection())
        >>> round(float(result.params), 3)
        2.0
    """

    sigma: Scalar | None = None


class Brent(_ScalarSearch):
    """Brackets a minimum, then fits parabolas, with golden sections where they do not help.

    From Brent 1973, "Algorithms for minimization without derivatives", chapter 5.

    Args:
        sigma: The initial step length of the search for a bracket, in parameter units times
            `scale`. By default it follows the bounds, `scale` or the start.

    Examples:
        >>> result = js.minimize(jax.random.key(0), jnp.cos, 2.0, js.Brent(), lower=0, upper=6)
        >>> round(float(result.params), 2)
        3.14
    """

    sigma: Scalar | None = None

    _parabolic = True
