"""What a run is to do: the checked arguments of `minimize` and `multistart`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxstoch.core import checks
from jaxstoch.core.lagrangian import constrained
from jaxstoch.core.layout import Layout
from jaxstoch.core.objective import Objective
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import Node, is_traced, static
from jaxstoch.core.space import MAX_COUNT, Space
from jaxstoch.core.stages import Staged
from jaxstoch.run.constraints import Constraints


class Plan(Node):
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
    single: bool = static()
    """Whether this is `minimize`."""
    mesh: Mesh | None = static()
    batch: int = static()
    """The evaluations of the first step."""
    discrete: bool = static()
    """Whether any leaf is an `Integer` or a `Choice`."""
    tile: int = static(1)
    """How many runs step together."""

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
        single: bool,
        mesh: Mesh | None,
    ) -> "Plan":
        checks.flag("history", history)
        checks.number("max_evals", max_evals, at_least=1, finite=False)
        checks.number("max_steps", max_steps, at_least=1, finite=False)
        checks.number("target", target, finite=False)
        if mesh is not None and objective.host:
            raise ValueError("mesh cannot spread a host objective. Give Objective an executor.")
        if constraints and not isinstance(optimizer, Staged):
            optimizer = constrained(optimizer, constraints.sizes)
        limited = max_evals is not None or max_steps is not None
        if not limited:
            max_evals = optimizer.default_budget(layout.size)
        xp: Any = jnp if is_traced(target) else np
        with np.errstate(over="ignore"):
            target = xp.asarray(np.nan if target is None else target, layout.dtype)
        limits = _count(max_evals), _count(max_steps), np.bool_(limited), target
        batch = _first_batch(optimizer, objective, constraints, layout)
        statics = history, single, mesh, batch, layout.discrete
        plan = cls(optimizer, objective, constraints, *limits, *statics)  # type: ignore[arg-type]
        least = batch + plan.opens + plan.closes
        if max_evals is not None and not is_traced(max_evals) and max_evals < least:
            raise ValueError(
                f"max_evals={max_evals} is less than the {least} evaluations that a run of one "
                f"step of {optimizer.name} takes. Raise max_evals, or lower the population."
            )
        return plan

    @property
    def noisy(self) -> bool:
        return self.objective.stochastic or self.optimizer.noisy

    @property
    def opens(self) -> bool:
        """Whether the run must evaluate the start itself."""
        return self.constraints is not None or not self.optimizer.asks_start

    @property
    def closes(self) -> bool:
        """Whether the run must evaluate the final estimate itself."""
        return self.noisy or self.constraints is not None or not self.optimizer.asks_estimate

    @property
    def polls(self) -> bool:
        """Whether the run tries the neighbours of its best point before it claims a minimum.

        Restarts have other runs to confirm one, and a user's own moves may forbid the neighbours.
        """
        own = isinstance(self.optimizer, Staged) or self.optimizer.keeps_integers
        return self.discrete and not (own or self.noisy)

    @property
    def may_stray(self) -> bool:
        """Whether the answer is the best point, and the optimizer may converge on another."""
        own = (self.optimizer.asks_estimate and not self.polls) or isinstance(
            self.optimizer, Staged
        )
        return not (own or self.noisy or self.constraints is not None)

    @property
    def closing_evals(self) -> Array | int:
        """The evaluations to keep back for the final estimate."""
        if not self.noisy:
            return int(self.closes)
        spare = self.max_evals - self.batch - int(self.opens)
        return jnp.clip(jnp.minimum(self.max_evals // 20, spare), 1, 64)

    @property
    def budget(self) -> Array:
        """About how many evaluations both limits allow."""
        steps = jnp.minimum(self.max_steps, MAX_COUNT // self.batch)
        return jnp.minimum(self.max_evals, steps * self.batch)


def _first_batch(
    optimizer: Optimizer, objective: Objective, constraints: Constraints | None, layout: Layout
) -> int:
    if isinstance(optimizer, Staged):
        noisy = objective.stochastic or optimizer.noisy
        sizes = constraints.sizes if constraints else None
        optimizer = optimizer.stages(Space.outline(layout, noisy, sizes))[0]
    return optimizer.batch(layout.size)


def _count(limit: Any) -> Any:
    if limit is None:
        return np.int32(MAX_COUNT)
    if is_traced(limit):
        return jnp.where(limit < MAX_COUNT, limit.astype(jnp.int32), MAX_COUNT)
    return np.int32(min(float(limit), MAX_COUNT))
