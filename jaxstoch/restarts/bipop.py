"""Restarts that share the budget between large populations and small, local ones."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import sampling
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import static
from jaxstoch.core.status import Status, first_of, has
from jaxstoch.core.wrapper import Wrapper
from jaxstoch.problem.space import Space
from jaxstoch.restarts.populations import check_restartable, doubled, early_status
from jaxstoch.restarts.schedule import STAY, RestartSchedule, RestartState


class Records(NamedTuple):
    small: Array
    """Whether the current run belongs to the small-population regime."""
    budget_difference: Array
    """How many more evaluations the large runs have had than the small."""
    large_stage: Array
    large_evals: Array
    """The evaluations of the latest run with a large population."""
    population_draw: Array
    """A uniform number, which will pick the next small population."""
    checked_value: Array
    """The current run's best value when it was last checked for progress."""


class BIPOP(RestartSchedule, Wrapper[RestartState]):
    """`IPOP`, with half the budget given to runs of a small population and a small first step.

    Hansen 2009, "Benchmarking a BI-population CMA-ES on the BBOB-2009 function testbed". The small
    populations are rounded to those of the large runs, so that few shapes compile.

    Args:
        inner: An optimizer with a `population`.
        doublings: As in `IPOP`.

    Examples:
        >>> key, f = jax.random.key(0), js.functions.rastrigin
        >>> opt = js.BIPOP(js.CMAES(), doublings=1)
        >>> result = js.minimize(key, f, jnp.full(2, 3.0), opt, lower=-5, upper=5, target=1e-3)
        >>> bool(result.success)
        True
    """

    doublings: int = static(9)

    def check(self) -> None:
        check_restartable("BIPOP", self.inner, self.doublings)

    def stages(self, space: Space) -> Sequence[Optimizer]:
        return doubled(self.inner, space.n, self.doublings)

    def first_records(self, key: Array, x: Array, space: Space) -> Records:
        zero = jnp.int32(0)
        return Records(
            jnp.bool_(False), zero, zero, zero, jnp.zeros((), space.dtype), x[0] + np.inf
        )

    def update(
        self, method: RestartState, draft: Any, told: Evaluations, space: Space
    ) -> tuple[RestartState, Array]:
        if space.noisy or space.constraints is not None or len(told.values) == 1:
            return super().update(method, draft, told, space)
        run, checked_value = method.current, method.records.checked_value
        due = run.evals // len(told.values) % (20 + 3 * space.n) == 0
        verdict = early_status(method, told, self.spread(method, space), checked_value, due, space)
        method = method.replace(
            current=run._replace(verdict=verdict),
            records=method.records._replace(checked_value=jnp.where(due, run.value, checked_value)),
        )
        return super().update(method, draft, told, space)

    def review(
        self, method: RestartState, told: Evaluations, space: Space
    ) -> tuple[Records, Array, Array]:
        records, run, count = method.records, method.current, len(told.values)
        # The first run has the smallest population, and counts towards the small regime.
        spent = jnp.where(records.small | (method.runs == 1), -jnp.int32(count), count)
        records = records._replace(
            budget_difference=records.budget_difference + spent,
            large_stage=jnp.where(records.small, records.large_stage, run.stage),
            large_evals=jnp.where(records.small, records.large_evals, run.evals),
        )
        over = ~has(run.verdict, Status.RUNNING) | (
            records.small & (run.evals > records.large_evals // 2)
        )
        # λ_small = λ₀ (λ_large / 2λ₀)^(u²), as a number of doublings.
        max_doublings = jnp.maximum(records.large_stage - 1, 0).astype(space.dtype)
        small = jnp.round(max_doublings * records.population_draw**2).astype(jnp.int32)
        large = jnp.minimum(records.large_stage + 1, self.doublings)
        return (
            records,
            jnp.where(over, jnp.where(records.budget_difference > 0, small, large), STAY),
            first_of(),
        )

    def launch(
        self, key: Array, method: RestartState, space: Space
    ) -> tuple[Records, Array, Array]:
        start_key, draw_key = sampling.split(key)
        population_draw, shrink = jnp.unstack(sampling.uniform(draw_key, (2,), space.dtype))
        records = method.records._replace(
            small=method.records.budget_difference > 0, population_draw=population_draw
        )
        step = space.step * jnp.where(records.small, 10 ** (-2 * shrink), 1)
        return records, space.draw(start_key, method.origin), step
