"""What `optimizer=None` means: `Auto`, with its runs ordered to suit the call.

The variants have the stages and the state of `Auto`, and go by its name. An objective with a
penalty gets `ProximalGradient` instead, if that can solve it.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxstoch.core.pytree import PyTree
from jaxstoch.core.state import State
from jaxstoch.descent.proximal_gradient import ProximalGradient
from jaxstoch.problem.evaluate import evaluate_with
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.objective import Objective, prepare, without_penalty
from jaxstoch.problem.penalties import is_linear
from jaxstoch.problem.space import Space
from jaxstoch.restarts import portfolio
from jaxstoch.restarts.auto import AXES, Auto, Records, has_ample_budget


class AutoInBatches(Auto):
    """For `multistart`, where a stage that one run enters is compiled while all the others wait.

    The batch already supplies many short runs, so no population grows: each run has one large one.
    The search along the axes waits for signs of many minima.
    """

    @property
    def name(self) -> str:
        return "Auto"

    def growths(self, wanted: Array | int, space: Space) -> Array:
        if not portfolio.uses_axis_search(space):
            return super().growths(wanted, space)
        return jnp.int32(_affords_large_population(space))

    def has_waited_for_axes(self, records: Records, space: Space) -> Array:
        explored = jnp.sum(records.finished_runs[:AXES], dtype=jnp.int32)
        return ~has_ample_budget(space) | ((explored >= 4) & (records.agreeing_runs == 1))


class AutoOnAccelerators(Auto):
    """For one run with the default budget, on a device that takes a population in the time of one
    point. It begins with `CMAES`, and uses the local search only to refine.
    """

    @property
    def name(self) -> str:
        return "Auto"

    def explores_locally(self, space: Space) -> bool:
        special = portfolio.fits(space) or space.constraints is not None
        return special and super().explores_locally(space)


def default_optimizer(stacked: bool, batches_are_free: bool) -> Auto:
    """The variant for a multistart, for a device that takes a batch at no cost, or else `Auto`."""
    if stacked:
        return AutoInBatches()
    return AutoOnAccelerators() if batches_are_free else Auto()


def suits_proximal_steps(objective: Objective, params: PyTree) -> bool:
    """Whether the default is `ProximalGradient`, for a call with no constraints."""
    if not objective.is_penalized or objective.host or objective.stochastic:
        return False
    if isinstance(params, State):
        return params.owner == ProximalGradient().name
    layout, _, held = Layout.read(params)
    if not is_linear(layout):
        return False
    smooth = without_penalty(prepare(objective, layout, 1, held=held))
    try:
        _gradient.eval_shape(smooth, layout)
    except (TypeError, ValueError, NotImplementedError):  # As for a callback.
        return False
    return True


@functools.partial(jax.jit, static_argnums=1)
def _gradient(objective: Objective, layout: Layout) -> Array | None:
    return evaluate_with(objective, jnp.zeros((1, layout.size), layout.dtype), None, 1).grads


def _affords_large_population(space: Space) -> Array:
    """Whether the budget has room for a few runs of it, and for learning a covariance."""
    population = portfolio.global_stages(space)[1].batch(space.n)
    return space.budget >= max(400 * population, 150 * space.n**2)
