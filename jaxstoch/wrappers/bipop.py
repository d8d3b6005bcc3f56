"""Restarts that share the budget between large populations and small, local ones."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import sampling
from jaxstoch.core.objective import Evaluations
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import static
from jaxstoch.core.space import Space
from jaxstoch.core.stages import STAY, Staged, Staging
from jaxstoch.core.status import Status, first_of, has
from jaxstoch.core.wrapper import Wrapper
from jaxstoch.wrappers.restarts import check_restartable, doubled, early_verdict


class Ledger(NamedTuple):
    small: Array
    """Whether the present run is a small one."""
    lead: Array
    """How many more evaluations the large runs have had than the small."""
    large_stage: Array
    large_evals: Array
    """Those of the latest large run."""
    lot: Array
    """A uniform number, which will pick the next small population."""
    mark: Array
    """The present run's best value when it was last checked for progress."""


class BIPOP(Staged, Wrapper):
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

    def open_ledger(self, key: Array, x: Array, space: Space) -> Ledger:
        zero = jnp.int32(0)
        return Ledger(jnp.bool_(False), zero, zero, zero, jnp.zeros((), space.dtype), x[0] + np.inf)

    def update(
        self, method: Staging, draft: Any, told: Evaluations, space: Space
    ) -> tuple[Staging, Array]:
        if space.noisy or space.constraints is not None or len(told.values) == 1:
            return super().update(method, draft, told, space)
        run, mark = method.present, method.ledger.mark
        due = run.evals // len(told.values) % (20 + 3 * space.n) == 0
        verdict = early_verdict(method, told, self.spread(method, space), mark, due, space)
        method = method.replace(
            present=run._replace(verdict=verdict),
            ledger=method.ledger._replace(mark=jnp.where(due, run.value, mark)),
        )
        return super().update(method, draft, told, space)

    def review(
        self, method: Staging, told: Evaluations, space: Space
    ) -> tuple[Ledger, Array, Array]:
        ledger, run, count = method.ledger, method.present, len(told.values)
        # The first run has the smallest population, and counts for that side.
        spent = jnp.where(ledger.small | (method.runs == 1), -jnp.int32(count), count)
        ledger = ledger._replace(
            lead=ledger.lead + spent,
            large_stage=jnp.where(ledger.small, ledger.large_stage, run.stage),
            large_evals=jnp.where(ledger.small, ledger.large_evals, run.evals),
        )
        over = ~has(run.verdict, Status.RUNNING) | (
            ledger.small & (run.evals > ledger.large_evals // 2)
        )
        # λ_small = λ₀ (λ_large / 2λ₀)^(u²), as a number of doublings.
        room = jnp.maximum(ledger.large_stage - 1, 0).astype(space.dtype)
        small = jnp.round(room * ledger.lot**2).astype(jnp.int32)
        large = jnp.minimum(ledger.large_stage + 1, self.doublings)
        return ledger, jnp.where(over, jnp.where(ledger.lead > 0, small, large), STAY), first_of()

    def launch(self, key: Array, method: Staging, space: Space) -> tuple[Ledger, Array, Array]:
        start_key, lot_key = sampling.split(key)
        lot, shrink = jnp.unstack(sampling.uniform(lot_key, (2,), space.dtype))
        ledger = method.ledger._replace(small=method.ledger.lead > 0, lot=lot)
        step = space.step * jnp.where(ledger.small, 10 ** (-2 * shrink), 1)
        return ledger, space.draw(start_key, method.origin), step
