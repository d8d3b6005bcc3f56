"""What a run is to do: the checked arguments of `minimize` and `multistart`."""

from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxstoch.core import checks
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import Node, is_traced, static
from jaxstoch.problem.constraints import Constraints
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.objective import Objective
from jaxstoch.problem.space import MAX_COUNT, Space
from jaxstoch.restarts.schedule import RestartSchedule


class RunConfig(Node):
    """Shared by all runs of a multistart. The limits are traced, so new ones do not recompile."""

    optimizer: Optimizer
    objective: Objective
    constraints: Constraints | None
    max_evals: Array
    max_steps: Array
    limited: Array
    """Whether the limits are the user's."""
    target: Array
    """NaN, which no value reaches, if there is none."""
    history: bool = static()
    records_axes: bool = static()
    """Whether the history holds the principal axes, which cost too much for many runs."""
    batch: int = static()
    """The evaluations of the first step."""
    mesh: Mesh | None = static(None)
    """The devices over which each population is spread. A multistart spreads its runs instead."""

    @classmethod
    def of(
        cls,
        optimizer: Optimizer,
        objective: Objective,
        constraints: Constraints | None,
        layout: Layout,
        *,
        max_evals: Any,
        max_steps: Any,
        target: Any,
        history: bool,
        records_axes: bool,
    ) -> "RunConfig":
        checks.flag("history", history)
        checks.number("max_evals", max_evals, at_least=1, finite=False)
        checks.number("max_steps", max_steps, at_least=1, finite=False)
        checks.number("target", target, finite=False)
        sizes = constraints.sizes if constraints else None
        optimizer = optimizer.constrained(sizes)
        limited = max_evals is not None or max_steps is not None
        if not limited:
            max_evals = optimizer.default_budget(layout.size)
        xp: Any = jnp if is_traced(target) else np
        with np.errstate(over="ignore"):
            target = xp.asarray(np.nan if target is None else target, layout.dtype)
        limits = _count(max_evals), _count(max_steps), np.bool_(limited), target
        noisy = objective.stochastic or optimizer.noisy
        outline = Space.outline(layout, noisy, sizes, objective.residuals)
        batch = optimizer.stages(outline)[optimizer.first_stage(outline)].batch(layout.size)
        config = cls(optimizer, objective, constraints, *limits, history, records_axes, batch)  # type: ignore[arg-type]
        least = batch + config.evaluates_start + config.evaluates_estimate
        if max_evals is not None and not is_traced(max_evals) and max_evals < least:
            raise ValueError(
                f"max_evals={max_evals} is less than the {least} evaluations that a run of one "
                f"step of {optimizer.name} takes. Raise max_evals, or lower the population."
            )
        return config

    def reachable_stages(self, layout: Layout) -> tuple[int, ...] | None:
        """The restart stages that the limits allow; `None` if those are traced."""
        if not self.schedule or is_traced((self.max_evals, self.max_steps)):
            return None
        sizes = self.constraints.sizes if self.constraints else None
        outline = Space.outline(layout, self.noisy, sizes, self.objective.residuals)
        budget = int(_budget(np, self.max_evals, self.max_steps, self.batch))
        return self.schedule.reachable_stages(outline.replace(budget=budget), int(self.max_evals))

    @property
    def schedule(self) -> RestartSchedule | None:
        """The optimizer, if it declares that it restarts."""
        return cast(RestartSchedule, self.optimizer) if self.optimizer.restarts else None

    @property
    def noisy(self) -> bool:
        return self.objective.stochastic or self.optimizer.noisy

    @property
    def evaluates_start(self) -> bool:
        """Whether the run must evaluate the start itself."""
        return not self.optimizer.asks_start

    @property
    def evaluates_estimate(self) -> bool:
        """Whether the run must evaluate the final estimate itself."""
        return self.noisy or self.constraints is not None or not self.optimizer.asks_estimate

    @property
    def final_evals(self) -> Array | int:
        """The evaluations to keep back for the final estimate."""
        if not self.noisy:
            return int(self.evaluates_estimate)
        spare = self.max_evals - self.batch - int(self.evaluates_start)
        return jnp.clip(jnp.minimum(self.max_evals // 20, spare), 1, 64)

    @property
    def hard_cap(self) -> Array:
        """The evaluations that nothing may exceed. A default budget limits only the steps."""
        return jnp.where(self.limited, self.max_evals, MAX_COUNT)

    @property
    def budget(self) -> Array:
        """About how many evaluations both limits allow."""
        return _budget(jnp, self.max_evals, self.max_steps, self.batch)


def _budget(xp: Any, max_evals: Any, max_steps: Any, batch: int) -> Any:
    return xp.minimum(max_evals, xp.minimum(max_steps, MAX_COUNT // batch) * batch)


def _count(limit: Any) -> Any:
    if limit is None:
        return np.int32(MAX_COUNT)
    if is_traced(limit):
        return jnp.where(limit < MAX_COUNT, limit.astype(jnp.int32), MAX_COUNT)
    return np.int32(min(float(limit), MAX_COUNT))
