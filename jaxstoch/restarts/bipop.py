"""Restarts that share the budget between large populations and small, local ones."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import sampling
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.problem.space import Space
from jaxstoch.core.pytree import static
from jaxstoch.core.status import Status, first_of, has
from jaxstoch.core.wrapper import Wrapper
from jaxstoch.restarts.populations import check_restartable, doubled, early_verdict
from jaxstoch.restarts.schedule import STAY, RestartSchedule, RestartState


class Records(NamedTuple):
    small: Array
    """Whether the current run is a small one."""
    lead: Array
    """How many more evaluations the large runs have had than the small."""
    large_stage: Array
    large_evals: Array
    """Those of the latest large run."""
    lot: Array
    """A uniform number, which will pick the next small population."""
    mark: Array
    """The current run's best value when it was last checked for progress."""


class BIPOP(RestartSchedule, Wrapper[RestartState]):
    """`IPOP`, with half the budget given to runs of a small population and a small first step.

    Hansen 2009, "Benchmarking a BI-population CMA-ES on the BBOB-2009 function testbed". The small
    populations are rounded to those of the large runs, so that few shapes compile.

    Args:
        inner: An optimizer with a `population`.
        doublings: As in `IPOP`.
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
        run, mark = method.current, method.records.mark
        due = run.evals // len(told.values) % (20 + 3 * space.n) == 0
        verdict = early_verdict(method, told, self.spread(method, space), mark, due, space)
        method = method.replace(
            current=run._replace(verdict=verdict),
            records=method.records._replace(mark=jnp.where(due, run.value, mark)),
        )
        return super().update(method, draft, told, space)

    def review(
        self, method: RestartState, told: Evaluations, space: Space
    ) -> tuple[Records, Array, Array]:
        records, run, count = method.records, method.current, len(told.values)
        # The first run has the smallest population, and counts for that side.
        spent = jnp.where(records.small | (method.runs == 1), -jnp.int32(count), count)
        records = records._replace(
            lead=records.lead + spent,
            large_stage=jnp.where(records.small, records.large_stage, run.stage),
            large_evals=jnp.where(records.small, records.large_evals, run.evals),
        )
        over = ~has(run.verdict, Status.RUNNING) | (
            records.small & (run.evals > records.large_evals // 2)
        )
        # λ_small = λ₀ (λ_large / 2λ₀)^(u²), as a number of doublings.
        room = jnp.maximum(records.large_stage - 1, 0).astype(space.dtype)
        small = jnp.round(room * records.lot**2).astype(jnp.int32)
        large = jnp.minimum(records.large_stage + 1, self.doublings)
        return records, jnp.where(over, jnp.where(records.lead > 0, small, large), STAY), first_of()

    def launch(
        self, key: Array, method: RestartState, space: Space
    ) -> tuple[Records, Array, Array]:
        start_key, lot_key = sampling.split(key)
        lot, shrink = jnp.unstack(sampling.uniform(lot_key, (2,), space.dtype))
        records = method.records._replace(small=method.records.lead > 0, lot=lot)
        step = space.step * jnp.where(records.small, 10 ** (-2 * shrink), 1)
        return records, space.draw(start_key, method.origin), step
