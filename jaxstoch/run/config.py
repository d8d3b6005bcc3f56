"""What a run is to do: the checked arguments of `minimize` and `multistart`."""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxstoch.core import checks, xla
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import Node, is_traced, static
from jaxstoch.problem.constraints import Constraints
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.objective import Objective
from jaxstoch.problem.space import MAX_COUNT, Space
from jaxstoch.problem.tracing import Program, TracedFunction
from jaxstoch.restarts.schedule import RestartSchedule

_STRIDE = 8
"""Steps between two tests of a loop on an accelerator, where each test makes the host wait."""
_CHEAP = 200_000
"""The `Program.work` that takes some tens of microseconds."""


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
    check: bool = static()
    """Whether a claim of convergence is checked."""
    history: bool = static()
    records_axes: bool = static()
    """Whether the history holds the principal axes, which cost too much for many runs."""
    batch: int = static()
    """The evaluations of the first step."""
    mesh: Mesh | None = static(None)
    """The devices over which each population is spread. A multistart spreads its runs instead."""
    stages: tuple[int, ...] | None = static(None)
    """The restart stages that the limits allow a run to reach, if that is known."""
    on_one_cpu: bool = static(False)
    """Whether all the runs under a `vmap` are known to be on one CPU device."""
    stride: int = static(1)
    """The steps that a batch of runs takes between two tests of its loop."""
    tolerance: Array | None = None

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
        check: bool,
        history: bool,
        records_axes: bool,
        tolerance: Any,
    ) -> "RunConfig":
        checks.flag("check", check)
        checks.flag("history", history)
        checks.number("max_evals", max_evals, at_least=1, finite=False)
        checks.number("max_steps", max_steps, at_least=1, finite=False)
        checks.number("target", target, finite=False)
        sizes = constraints.sizes if constraints else None
        optimizer = optimizer.constrained(sizes, objective.objectives)
        limited = max_evals is not None or max_steps is not None
        if not limited:
            max_evals = optimizer.default_budget(layout.size)
        xp: Any = jnp if is_traced(target) else np
        with np.errstate(over="ignore"):
            target = xp.asarray(np.nan if target is None else target, layout.dtype)
        limits = _count(max_evals), _count(max_steps), np.bool_(limited), target
        noisy = objective.stochastic or optimizer.noisy
        outline = Space.outline(layout, noisy, sizes, objective.is_least_squares)
        batch = optimizer.stages(outline)[optimizer.first_stage(outline)].batch(layout.size)
        # With the user's own `transition`, only that knows which points are neighbours.
        check = check and not optimizer.keeps_integers and objective.objectives == 1
        # `ProximalGradient` then has its own test of a minimum, in `return_test.py`.
        has_set = objective.is_penalized or optimizer.projection is not None
        check = check and not (optimizer.proximal and has_set)
        options = check, history, records_axes, batch
        config = cls(optimizer, objective, constraints, *limits, *options)  # type: ignore[arg-type]
        config = config.replace(tolerance=_read_tolerance(tolerance, objective, layout))
        least = batch + config.evaluates_start + config.evaluates_estimate
        if max_evals is not None and not is_traced(max_evals) and max_evals < least:
            raise ValueError(
                f"max_evals={max_evals} is less than the {least} evaluations that a run of one "
                f"step of {optimizer.name} takes. Raise max_evals, or lower the population."
            )
        return config

    def with_reachable_stages(self, layout: Layout) -> "RunConfig":
        """For a traced call, which compiles all the stages that it may need."""
        if not self.schedule or is_traced((self.max_evals, self.max_steps)):
            return self
        sizes = self.constraints.sizes if self.constraints else None
        outline = Space.outline(layout, self.noisy, sizes, self.objective.is_least_squares)
        outline = outline.replace(
            budget=int(_budget(np, self.max_evals, self.max_steps, self.batch))
        )
        return self.replace(stages=self.schedule.reachable_stages(outline, int(self.max_evals)))

    def for_devices(self, mesh: Mesh | None, stacked: bool, is_watched: bool) -> "RunConfig":
        """With the mesh of one run, and the way in which a batch of runs is to go."""
        on_one_cpu = xla.on_cpu() if stacked else mesh is None and xla.on_one_cpu()
        strides = stacked and not (xla.on_cpu() or is_watched or self.objective.host)
        stride = _STRIDE if strides else 1
        return self.replace(mesh=None if stacked else mesh, on_one_cpu=on_one_cpu, stride=stride)

    def is_cheap(self, points: int) -> bool:
        """Whether the user's functions at this many points cost little beside the optimizer.

        Only then is a program compiled in any special way, which might slow those functions.
        """
        work = sum(program.work for program in self._programs())
        return not self.objective.host and points * work <= _CHEAP

    @property
    def is_inner_loop(self) -> bool:
        """Whether the call is of a kind that is made thousands of times, on small matrices."""
        return self.tolerance is not None or self.optimizer.proximal

    @property
    def is_pure(self) -> bool:
        """Whether the user's functions can stand inside a custom batching rule."""
        return all(program.is_pure for program in self._programs())

    def _programs(self) -> list[Program]:
        functions = self.objective, self.constraints, self.optimizer.projection
        parts = jax.tree.leaves(functions, is_leaf=_is_function)
        return [part.program for part in parts if _is_function(part)]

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
        """Whether the run must evaluate the final estimate itself. A front has none."""
        if self.objective.objectives > 1:
            return False
        return self.noisy or self.constraints is not None or not self.optimizer.asks_estimate

    @property
    def final_evals(self) -> Array | int:
        """The evaluations to keep back for the final estimate."""
        if not (self.noisy and self.evaluates_estimate):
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


def _read_tolerance(tolerance: Any, objective: Objective, layout: Layout) -> Any:
    if tolerance is None:
        return None
    checks.number("tolerance", tolerance, above=0, below=1)
    if objective.objectives > 1:
        raise ValueError(
            "tolerance is a distance from one minimum, and several objectives have a front. Limit "
            "the run by max_evals."
        )
    if is_traced(tolerance):
        return tolerance.astype(layout.dtype)
    if tolerance < (eps := np.finfo(layout.dtype).eps):
        raise ValueError(
            f"tolerance must be at least {eps:.2g}, the precision of {layout.dtype}; got "
            f"{float(tolerance):g}. Leave it out to work to that precision, or use float64."
        )
    return np.asarray(tolerance, layout.dtype)


def _is_function(node: Any) -> bool:
    return isinstance(node, TracedFunction)


def _budget(xp: Any, max_evals: Any, max_steps: Any, batch: int) -> Any:
    return xp.minimum(max_evals, xp.minimum(max_steps, MAX_COUNT // batch) * batch)


def _count(limit: Any) -> Any:
    if limit is None:
        return np.int32(MAX_COUNT)
    if is_traced(limit):
        return jnp.where(limit < MAX_COUNT, limit.astype(jnp.int32), MAX_COUNT)
    return np.int32(min(float(limit), MAX_COUNT))
