"""Optimizers that run a sequence of others, whose states and batches differ in shape.

A compiled step cannot change shapes, so it only says which stage it wants next. `ask` and `step`
enter that stage on the host; `minimize` and `multistart` enter it between two compiled loops.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import sampling, stopping
from jaxstoch.core.lagrangian import constrained
from jaxstoch.core.objective import Evaluations, Objective
from jaxstoch.core.optimizer import Optimizer, check_optimizer
from jaxstoch.core.pytree import Node, PyTree, is_traced, select, static
from jaxstoch.core.ranking import median
from jaxstoch.core.space import Space
from jaxstoch.core.state import State, beats, best_of
from jaxstoch.core.status import Status, first_of, has

STAY = -1
"""In place of a stage: carry on with the present run."""


class Standing(NamedTuple):
    """How one run is doing."""

    x: Array
    """Its estimate; its best point, if it has converged on a worse one."""
    best_x: Array
    value: Array
    """Its best value; with noise, a running average of its steps' medians."""
    violation: Array | None
    multipliers: Array | None
    verdict: Array
    """The first reason that it gave to stop."""
    evals: Array
    stage: Array


class Staging(Node):
    """The state of a `Staged` optimizer."""

    key: Array
    origin: Array
    """The user's start."""
    runs: Array
    """How many runs have begun."""
    step: Array
    """The present run's `space.step`."""
    present: Standing
    champion: Standing
    """The best run so far, which may be the present one."""
    former: Standing
    """The best of the runs before the present one."""
    wanted: Array
    ledger: Any
    """The subclass's own records."""
    inner: Any
    """The present run's state; `None` once parked."""
    stage: int | None = static()

    def facts(self) -> dict[str, Any]:
        return {"stage": self.stage}

    def template(self, facts: dict[str, Any]) -> Self:
        stage = facts.get("stage")
        return self if stage == self.stage else self.replace(inner=..., stage=stage)


class Staged(Optimizer):
    """A subclass supplies `stages`, `batch` (that of stage 0), `review` and `launch`.

    The first run is stage 0, from the user's start. The stages may depend on what is static in the
    space: `n`, `dtype`, `noisy`, `constraints` and `layout.discrete`. All need the same
    derivatives. With constraints, each is wrapped in an augmented Lagrangian.
    """

    def stages(self, space: Space) -> Sequence[Optimizer]:
        """The optimizers that runs can use. Each compiles once; under a trace, all do."""
        raise NotImplementedError

    def open_ledger(self, key: Array, x: Array, space: Space) -> Any:
        """Records of the subclass's own, in one form for all stages."""
        return ()

    def review(self, method: Staging, told: Evaluations, space: Space) -> tuple[Any, Array, Array]:
        """After each step: the ledger, the stage of a new run or `STAY`, and the overall status."""
        raise NotImplementedError

    def launch(self, key: Array, method: Staging, space: Space) -> tuple[Any, Array, Array]:
        """Before each run but the first: the ledger, the run's start and its `space.step`."""
        raise NotImplementedError

    def describe(self, stage: int, space: Space) -> str:
        """The words for a stage in `Result.message`."""
        optimizer = self.stages(space)[stage]
        return f"{optimizer.name} with {optimizer.batch(space.n)} points a step"

    # The protocol, by way of the present stage.

    def ask(self, key: Array, state: State) -> tuple[PyTree, State]:
        return super().ask(key, self._move_on(state))

    def step(self, key: Array, state: State, f: Callable[..., Any] | Objective) -> State:
        return super().step(key, self._move_on(state), f)

    def start(self, key: Array, x: Array, space: Space) -> Staging:
        ledger_key, runs_key = sampling.split(key)
        inner, standing = self._begin(_run_keys(runs_key, 0)[1], x, space, 0)
        return Staging(
            key=jax.random.key_data(runs_key),
            origin=x,
            runs=jnp.int32(1),
            step=space.step,
            present=standing,
            champion=standing,
            former=standing,
            wanted=jnp.int32(STAY),
            ledger=self.open_ledger(ledger_key, x, space),
            inner=inner,
            stage=0,
        )

    def propose(self, key: Array, method: Staging, space: Space) -> tuple[Array, Any]:
        optimizer, own = self._present(method, space)
        return optimizer.propose(key, method.inner, own)

    def update(
        self, method: Staging, draft: Any, told: Evaluations, space: Space
    ) -> tuple[Staging, Array]:
        optimizer, own = self._present(method, space)
        inner, verdict = optimizer.update(method.inner, draft, told, own)
        before, x = method.present, space.clip(optimizer.estimate(inner, own))
        best_x, value, violation = best_of(told)
        if space.noisy:
            value = median(told.values)
            share = min(1.0, len(told.values) / 50)
            blended = before.value + share * (value - before.value)
            value = jnp.where(jnp.isfinite(blended), blended, value)
        else:
            improved = beats(value, violation, before.value, before.violation)
            held = before.best_x, before.value, before.violation
            best_x, value, violation = select(improved, (best_x, value, violation), held)
            if violation is None:
                strayed = has(verdict, Status.CONVERGED) & stopping.has_strayed(
                    x, stopping.floor(told.values, space), best_x, value, own
                )
                x = jnp.where(strayed, best_x, x)
                verdict = first_of((strayed, Status.STALLED), (True, verdict))
        present = before._replace(
            x=x,
            best_x=best_x,
            value=value,
            violation=violation,
            multipliers=optimizer.multipliers(inner),
            verdict=jnp.where(has(before.verdict, Status.RUNNING), verdict, before.verdict),
            evals=before.evals + len(told.values),
        )
        former = method.former
        leads = beats(value, violation, former.value, former.violation) | (method.runs == 1)
        # A run that only ties the best is news if it converged there and the other did not.
        leads |= has(present.verdict, Status.CONVERGED) & ~beats(
            former.value, former.violation, value, violation
        )
        method = method.replace(
            inner=inner, present=present, champion=select(leads, present, former)
        )
        ledger, wanted, status = self.review(method, told, space)

        # Only a step under a trace finds a new run already wanted. It cannot begin one, and says so
        # by ending as the present run does.
        overdue = method.wanted != STAY
        ledger, wanted = select(
            overdue, (method.ledger, method.wanted), (ledger, jnp.int32(wanted))
        )
        status = first_of((overdue & has(status, Status.RUNNING), present.verdict), (True, status))
        return method.replace(ledger=ledger, wanted=wanted), status

    def estimate(self, method: Staging, space: Space) -> Array:
        return method.champion.x

    def spread(self, method: Staging, space: Space) -> Array:
        optimizer, own = self._present(method, space)
        return optimizer.spread(method.inner, own)

    def covariance_factor(self, method: Staging, space: Space) -> Array:
        optimizer, own = self._present(method, space)
        factor = optimizer.covariance_factor(method.inner, own)
        # All stages must give a history one form.
        spread = jnp.broadcast_to(self.spread(method, space), (space.n,))
        return jnp.diag(spread) if factor is None else factor

    def multipliers(self, method: Staging) -> Array | None:
        return method.champion.multipliers

    def enter(self, method: Staging, space: Space, stage: int) -> Staging:
        """Begin a run of `stage`, if that is the one wanted. If not, only the form changes."""
        launch_key, run_key = _run_keys(sampling.from_words(method.key), method.runs)
        ledger, x, step = select(
            method.runs == 0,
            (method.ledger, method.origin, space.step),
            self.cast(space.dtype).launch(launch_key, method, space),
        )
        x = space.clip(x)
        own = space.with_step(x, step)
        inner, standing = self._begin(run_key, x, own, stage)
        method = method.replace(inner=inner, stage=stage)
        begun = method.replace(
            runs=method.runs + 1,
            step=own.step,
            present=standing,
            former=method.champion,
            wanted=jnp.int32(STAY),
            ledger=ledger,
        )
        return select(method.wanted == stage, begun, method)

    def _stage(self, stage: int, space: Space) -> Optimizer:
        return constrained(self.stages(space)[stage], space.constraints).cast(space.dtype)

    def _present(self, method: Staging, space: Space) -> tuple[Optimizer, Space]:
        if method.stage is None:
            raise ValueError(
                f"state is from a finished run of {self.name}, which cannot go on under jit or "
                "vmap. Step it on the host, or start anew from state.best_params."
            )
        return self._stage(method.stage, space), space.replace(step=method.step, restarts=True)

    def _begin(self, key: Array, x: Array, space: Space, stage: int) -> tuple[Any, Standing]:
        optimizer = self._stage(stage, space)
        inner, inf = optimizer.start(key, x, space), jnp.full((), np.inf, space.dtype)
        violation = None if space.constraints is None else inf
        zero = jnp.int32(0)
        return inner, Standing(
            x, x, inf, violation, optimizer.multipliers(inner), zero, zero, jnp.int32(stage)
        )

    def _move_on(self, state: State) -> State:
        method = getattr(state, "method", None)
        if not isinstance(method, Staging) or is_traced(method.wanted) or method.wanted.ndim:
            return state
        wanted = int(method.wanted)
        if wanted == STAY and method.stage is None:
            wanted = int(method.present.stage)
            method = method.replace(wanted=method.present.stage)
        if wanted == STAY:
            return state
        return state.replace(method=_enter(self, parked(method), state.space, wanted))


def check_inner(inner: Any, example: str) -> None:
    """Require an optimizer that a wrapper can hold: one whose state keeps one form."""
    check_optimizer("inner", inner)
    if isinstance(inner, Staged):
        raise ValueError(
            f"inner cannot be {inner.name}, which restarts. Restarts go outermost, and once, as in "
            f"{example}."
        )


def parked(method: Staging) -> Staging:
    """Without the present run's state, and so in one form for all stages."""
    return method.replace(inner=None, stage=None)


def rewound(method: Staging) -> Staging:
    """A state that has taken no step, parked and waiting to enter its first run anew."""
    zero = jnp.zeros_like(method.runs)
    return parked(method).replace(runs=zero, wanted=zero)


def _run_keys(key: Array, number: Array | int) -> Array:
    return sampling.split(sampling.fold_in(key, number))


@functools.partial(jax.jit, static_argnums=3)
def _enter(optimizer: Staged, method: Staging, space: Space, stage: int) -> Staging:
    return optimizer.enter(method, space, stage)
