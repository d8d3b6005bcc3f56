"""What the restart strategies share."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxstoch.core import checks
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.problem.space import Space
from jaxstoch.core.status import Status, first_of, has
from jaxstoch.core.wrapper import Wrapper, check_inner
from jaxstoch.restarts.schedule import RestartState


def check_restartable(name: str, inner: Optimizer, doublings: int) -> None:
    """Require an optimizer with a population, perhaps inside other wrappers."""
    check_inner(inner, f"{name}(CMAES())")
    checks.size("doublings", doublings, at_least=0)
    if "population" not in {field.name for field in dataclasses.fields(_innermost(inner))}:
        raise ValueError(
            f"inner must have a population for {name} to grow, and {inner.name} has none. Use "
            f"{name}(CMAES()), or multistart to restart {inner.name}."
        )


def doubled(inner: Optimizer, n: int, doublings: int) -> list[Optimizer]:
    """`inner`, then copies of it with 2, 4, … times its population."""
    core = _innermost(inner)
    first = getattr(core, "population", None) or core.batch(n)
    return [inner, *(_resized(inner, first << k) for k in range(1, doublings + 1))]


def is_outdone(method: RestartState, told: Evaluations) -> Array:
    """Whether a population has closed in on a minimum that is worse than one already known."""
    behind = jnp.where(method.runs > 1, method.current.value - method.previous.value, 0)
    return jnp.max(jnp.abs(told.values - method.current.value)) < behind / 10_000


def early_verdict(
    method: RestartState, told: Evaluations, spread: Array, mark: Array, due: Array, space: Space
) -> Array:
    """The current run's verdict, which with restarts to come need not wait for certainty.

    At a cusp a run can creep for ever, with steps near the rounding of x. It is over when, at a
    check that is `due`, it has gained less since `mark` than the values of one step differ.
    """
    run, scatter = method.current, jnp.max(told.values) - jnp.min(told.values)
    spread = jnp.where(space.free, spread, 0)
    creeps = due & jnp.all(spread < space.eps**0.5 * space.step) & (mark - run.value < scatter)
    creeps &= run.evals > 0
    settled = jnp.all(spread < space.eps**-0.25 * space.tolerance(run.x))
    settled |= scatter <= space.eps ** (2 / 3) * jnp.abs(run.value)
    return first_of(
        (~has(run.verdict, Status.RUNNING), run.verdict),
        (creeps & settled & jnp.isfinite(scatter), Status.CONVERGED),
        (creeps | is_outdone(method, told), Status.STALLED),
    )


def _innermost(optimizer: Optimizer) -> Optimizer:
    return _innermost(optimizer.inner) if isinstance(optimizer, Wrapper) else optimizer


def _resized(optimizer: Optimizer, population: int) -> Optimizer:
    if isinstance(optimizer, Wrapper):
        return optimizer.replace(inner=_resized(optimizer.inner, population))
    return optimizer.replace(population=population)
