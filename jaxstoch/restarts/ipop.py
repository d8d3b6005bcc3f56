"""Restarts with a population that doubles."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import PyTree, static
from jaxstoch.core.status import Status, first_of, has
from jaxstoch.core.wrapper import Wrapper
from jaxstoch.problem.space import Space
from jaxstoch.restarts.populations import check_restartable, doubled
from jaxstoch.restarts.schedule import STAY, RestartSchedule, RestartState


class IPOP(RestartSchedule, Wrapper[RestartState]):
    """Restart `inner` whenever it stops, with twice the population, until the budget is spent.

    A restart begins anywhere in the box, or a step from the start where there is none. Auger and
    Hansen 2005, "A restart CMA evolution strategy with increasing population size".

    Args:
        inner: An optimizer with a `population`.
        doublings: The maximum number of times that the population doubles. Under `jit` or `vmap`
            every size is compiled, so fewer compile sooner.

    Examples:
        >>> key, f = jax.random.key(0), js.functions.rastrigin
        >>> opt = js.IPOP(js.CMAES(), doublings=1)
        >>> result = js.minimize(key, f, jnp.full(2, 3.0), opt, lower=-5, upper=5, target=1e-3)
        >>> bool(result.success)
        True
    """

    doublings: int = static(9)

    def check(self) -> None:
        check_restartable("IPOP", self.inner, self.doublings)

    def stages(self, space: Space) -> Sequence[Optimizer]:
        return doubled(self.inner, space.n, self.doublings)

    def review(
        self, method: RestartState, told: Evaluations, space: Space
    ) -> tuple[PyTree, Array, Array]:
        run = method.current
        larger = jnp.minimum(run.stage + 1, self.doublings)
        return (), jnp.where(has(run.verdict, Status.RUNNING), STAY, larger), first_of()

    def launch(self, key: Array, method: RestartState, space: Space) -> tuple[PyTree, Array, Array]:
        return (), space.draw(key, method.origin), space.step
