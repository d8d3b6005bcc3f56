"""Population sizes and early termination for the restart schedules."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxstoch.core import checks
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.status import Status, first_of, has
from jaxstoch.core.wrapper import Wrapper, check_inner
from jaxstoch.problem.space import Space
from jaxstoch.restarts.schedule import RestartState


def check_restartable(name: str, inner: Optimizer, doublings: int) -> None:
    """Require an optimizer with a population, perhaps inside other wrappers."""
    check_inner(inner, f"{name}(CMAES())")
    checks.size("doublings", doublings, at_least=0, at_most=100)
    if "population" not in {field.name for field in dataclasses.fields(_innermost(inner))}:
        raise ValueError(
            f"inner must have a population for {name} to grow, and {inner.name} has none. Use "
            f"{name}(CMAES()), or multistart to restart {inner.name}."
        )


def doubled(inner: Optimizer, n: int, doublings: int) -> list[Optimizer]:
    """`inner`, then copies of it with 2, 4, … times its population."""
    core = _innermost(inner)
    first = getattr(core, "population", None) or core.batch(n)
    sizes = (min(first << k, checks.MAX_SIZE) for k in range(1, doublings + 1))
    return [inner, *(_resized(inner, size) for size in sizes)]


def is_dominated(method: RestartState, told: Evaluations) -> Array:
    """Whether the current run is converging to a worse minimum than an earlier run found.

    This is Hansen's TolFun, with the gap to that earlier value setting the tolerance.
    """
    gap = jnp.where(method.runs > 1, method.current.value - method.previous.value, 0)
    return jnp.max(jnp.abs(told.values - method.current.value)) < gap / 10_000


def early_status(
    method: RestartState,
    told: Evaluations,
    spread: Array,
    checked_value: Array,
    due: Array,
    space: Space,
) -> Array:
    """The status of the current run, by looser criteria than a run without restarts can afford.

    At a cusp a run can creep on for ever, with steps near the rounding of x. So Hansen's TolX, with
    a tolerance of √ε times the initial step size, is combined with a short Stagnation test: when a
    check is `due`, the best value has fallen from `checked_value` by less than the range of one
    step's values.
    """
    run, value_range = method.current, jnp.max(told.values) - jnp.min(told.values)
    spread = jnp.where(space.free, spread, 0)
    stagnant = (
        due
        & jnp.all(spread < space.eps**0.5 * space.step)
        & (checked_value - run.value < value_range)
    )
    stagnant &= run.evals > 0
    near_rounding = jnp.all(spread < space.eps**-0.25 * space.tolerance(run.x))
    near_rounding |= value_range <= space.eps ** (2 / 3) * jnp.abs(run.value)
    return first_of(
        (~has(run.verdict, Status.RUNNING), run.verdict),
        (stagnant & near_rounding & jnp.isfinite(value_range), Status.CONVERGED),
        (stagnant | is_dominated(method, told), Status.STALLED),
    )


def _innermost(optimizer: Optimizer) -> Optimizer:
    return _innermost(optimizer.inner) if isinstance(optimizer, Wrapper) else optimizer


def _resized(optimizer: Optimizer, population: int) -> Optimizer:
    if isinstance(optimizer, Wrapper):
        return optimizer.replace(inner=_resized(optimizer.inner, population))
    return optimizer.replace(population=population)
