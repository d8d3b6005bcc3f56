"""Runs a study's optimizer on the host, so that every job can go on from the events of all."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import sampling
from jaxstoch.core.arrays import in_numpy
from jaxstoch.core.asynchronous import AsynchronousOptimizer, Pending
from jaxstoch.core.state import State
from jaxstoch.core.stepping import steps
from jaxstoch.core.unit_cube import UnitCube
from jaxstoch.core.xla import FAST_COMPILE
from jaxstoch.problem.bounds import Bounds
from jaxstoch.problem.space import Space
from jaxstoch.storage.files import File
from jaxstoch.storage.fingerprint import digest_of
from jaxstoch.study.history import History
from jaxstoch.study.new_points import any_new_point
from jaxstoch.study.parameters import Parameters
from jaxstoch.study.setup import Setup
from jaxstoch.study.store.events import Event


class Proposal(NamedTuple):
    x: np.ndarray | None
    """`None` if no new point is left."""
    method: Any
    """The optimizer's state after it."""


class Proposer:
    """Asks the optimizer until it gives a new point. It changes only as events come in."""

    def __init__(self, setup: Setup, parameters: Parameters, history: History) -> None:
        self.setup, self.parameters, self.history = setup, parameters, history
        count = history.constraints.shape[1]
        self.optimizer, self.sizes = setup.asynchronous(count), (0, count) if count else None
        search = [setup.layout.describe(), np.asarray(setup.x), count, setup.offset]
        self.name = digest_of(search)[:9]
        """Equal for jobs that can take over each other's optimizer state."""
        with in_numpy():
            self.init_key, self.key = sampling.split(sampling.for_numpy(setup.key))
        self.space: Space
        self.x: Any

    def propose(self, row: int) -> Proposal:
        method, history = self._now(), self.history
        for tries in range(self.optimizer.retries(self.space)):
            if self._is_exhausted(method):
                break
            x, method = self._suggest(method, row, tries)
            if self.setup.noisy or (earlier := self.find(x)) is None:
                return Proposal(x, method)
            if history.observable[earlier]:  # The optimizer gets its value for nothing.
                method = self._observe(method, earlier, x)
        if self.optimizer.keeps_integers or self._is_exhausted(method):
            return Proposal(None, method)
        with in_numpy():
            key = sampling.fold_in(sampling.fold_in(self.key, row), -1)
            cube = UnitCube(jax.device_get(self.space), np.asarray(self.x))
            is_taken = lambda x: np.bool_(self.find(x) is not None)  # noqa: E731
            other, none_left = any_new_point(key, cube, is_taken, history.distinct, np.True_)
        return Proposal(None if none_left else np.asarray(other), method)

    def find(self, x: Any) -> int | None:
        """The row that has taken a point as the optimizer gives it, if any has."""
        return self.history.find(self.parameters.flat(self.parameters.named(x)).x)

    def noted(self, proposal: Proposal) -> Event:
        """What the event that begins a proposed trial must say of the optimizer."""
        return {"search": self.name}

    def is_stale(self, proposal: Proposal) -> bool:
        """Whether a proposal must be made again, as other jobs have added events since."""
        return True

    def began(self, row: int, event: Event, own: Proposal | None) -> None:
        """Take in a new trial before the history does; with its proposal, if this job made it."""
        raise NotImplementedError

    def ended(self, row: int) -> None:
        """Take in a finished row, after the history has."""

    def resume(self, file: File) -> None:
        """Take the optimizer's state from a released checkpoint of this very space."""
        raise NotImplementedError

    def state(self) -> State:
        """The optimizer's state, with its estimate as `x`, and no evaluations counted."""
        raise NotImplementedError

    def _now(self) -> Any:
        raise NotImplementedError

    def _suggest(self, method: Any, row: int, tries: int) -> tuple[np.ndarray, Any]:
        raise NotImplementedError

    def _observe(self, method: Any, row: int, x: Any) -> Any:
        return method

    def _is_exhausted(self, method: Any) -> bool:
        return False


class Recalling(Proposer):
    """For an optimizer that `recalls`. It runs in NumPy, and so compiles nothing."""

    def __init__(self, setup: Setup, parameters: Parameters, history: History) -> None:
        super().__init__(setup, parameters, history)
        self.memo: Any = None
        with in_numpy():
            self.x, space = jax.device_get(setup.bounds).around(np.asarray(setup.x), None)
            self.space = space.replace(
                noisy=setup.noisy, constraints=self.sizes, objectives=setup.objectives
            )
            self.first = self.optimizer.start(self.init_key, self.x, self.space)

    def noted(self, proposal: Proposal) -> Event:
        return {"search": self.name, "memo": self.optimizer.memo(proposal.method)}

    def is_stale(self, proposal: Proposal) -> bool:
        row = self.find(proposal.x)
        return row is not None and (not self.setup.noisy or row in self.history.pending)

    def began(self, row: int, event: Event, own: Proposal | None) -> None:
        if "memo" in event and event["search"] == self.name:
            self.memo = event["memo"]

    def resume(self, file: File) -> None:
        self.memo = self.optimizer.memo(file.restore(self.first, "search", "state", "method"))

    def state(self) -> State:
        def in_full(part: Any, form: Any) -> Any:
            part = np.asarray(part, form.dtype)
            return np.concatenate([part, form[len(part) :]]) if part.ndim else part

        with in_numpy():
            method = self._now()
            x = self.space.clip(self.optimizer.estimate(method, self.space))
            method = jax.tree.map(in_full, method, self.first)
            return steps.fresh(self.optimizer, x, method, self.space).replace(archive=None)

    def _now(self) -> Any:
        with in_numpy():
            return self.optimizer.recall(self.first, self.history.told(), self.memo, self.space)

    def _suggest(self, method: Any, row: int, tries: int) -> tuple[np.ndarray, Any]:
        with in_numpy():
            key = sampling.fold_in(sampling.fold_in(self.key, row), tries)
            x, method = self.optimizer.suggest(key, method, self.history.under_way(), self.space)
            return np.asarray(self.space.clip(x), self.space.dtype), method


class Replaying(Proposer):
    """For an optimizer that cannot recall. It replays the trials of other jobs, compiled."""

    def __init__(self, setup: Setup, parameters: Parameters, history: History) -> None:
        super().__init__(setup, parameters, history)
        known = setup.noisy, self.sizes, setup.objectives
        self.first = _begin(self.optimizer, self.init_key, setup.x, setup.bounds, *known)
        self.x, self.method = self.first.x, self.first.method
        self.space = self.first.space.replace(held=setup.bounds.held)
        self._asked: dict[int, Any] = {}
        """The points as the optimizer gave them, by which it knows them again."""
        self._unseen = np.flatnonzero(history.observable).tolist()

    def began(self, row: int, event: Event, own: Proposal | None) -> None:
        if event.get("search") == self.name:
            self._asked[row], self.method = own or self.propose(row)

    def ended(self, row: int) -> None:
        self._unseen.append(row)

    def resume(self, file: File) -> None:
        stored = file.restore(jax.device_get(self.method), "search", "state", "method")
        self.method, self._unseen = jax.device_put(stored), []

    def state(self) -> State:
        method = self._now()
        x = _estimate(self.optimizer, method, self.first.space)
        return self.first.replace(x=x, method=self.optimizer.unwrapped(method))

    def _now(self) -> Any:
        """Observe the finished trials only now, as the guess for a stopped one gets better."""
        for row in self._unseen:
            x = self._asked.pop(row, None)
            if self.history.observable[row]:
                self.method = self._observe(
                    self.method, row, self.history.x[row] if x is None else x
                )
        self._unseen = []
        return self.method

    def _suggest(self, method: Any, row: int, tries: int) -> tuple[np.ndarray, Any]:
        method = self.optimizer.on_host(method, self.space) if not tries else method
        place = np.array([row, tries], np.int32)
        x, method = _suggest(self.optimizer, self.key, place, method, self.space)
        return np.asarray(x), method

    def _observe(self, method: Any, row: int, x: Any) -> Any:
        with np.errstate(over="ignore"):
            told = self.history.told([row])._replace(points=x[None])
            told = jax.tree.map(lambda column: column[0].astype(self.space.dtype), told)
        return _observe(self.optimizer, method, told, self.first.space)

    def _is_exhausted(self, method: Any) -> bool:
        with in_numpy():
            return bool(self.optimizer.is_exhausted(method))


def proposer_for(setup: Setup, parameters: Parameters, history: History) -> Proposer:
    recalls = getattr(setup.optimizer, "recalls", False)
    return (Recalling if recalls else Replaying)(setup, parameters, history)


@functools.partial(jax.jit, static_argnums=(4, 5, 6), **FAST_COMPILE)
def _begin(
    optimizer: AsynchronousOptimizer,
    key: Array,
    x: Array,
    bounds: Bounds,
    noisy: bool,
    sizes: Any,
    objectives: int,
) -> State:
    key = sampling.from_words(key)
    return steps.begin(
        optimizer, key, x, bounds, noisy=noisy, constraints=sizes, objectives=objectives
    ).replace(archive=None)


@functools.partial(jax.jit, **FAST_COMPILE)
def _suggest(
    optimizer: AsynchronousOptimizer, key: Array, place: Array, method: Any, space: Space
) -> tuple[Array, Any]:
    key = sampling.fold_in(sampling.fold_in(sampling.from_words(key), place[0]), place[1])
    none = Pending(jnp.zeros((0, space.n), space.dtype), jnp.int32(0))
    x, method = optimizer.cast(space.dtype).suggest(key, method, none, space)
    return space.clip(x), method


@functools.partial(jax.jit, **FAST_COMPILE)
def _observe(optimizer: AsynchronousOptimizer, method: Any, told: Any, space: Space) -> Any:
    return optimizer.cast(space.dtype).observe(method, told, space)


@functools.partial(jax.jit, **FAST_COMPILE)
def _estimate(optimizer: AsynchronousOptimizer, method: Any, space: Space) -> Array:
    return space.clip(optimizer.cast(space.dtype).estimate(method, space))
