"""Optimizers with no generations, which a sweep can ask for a point whenever a worker is free."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxstoch.core import sampling
from jaxstoch.core.arrays import xp
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.state import Method
from jaxstoch.core.status import Status, first_of
from jaxstoch.problem.space import Space

MAX_PENDING = 64
"""The most pending points that an optimizer is shown."""


class Pending(NamedTuple):
    """The points that were suggested, and whose values are not yet known."""

    points: Array
    """The first `size` rows hold them. If `size` exceeds the rows, only the latest are kept."""
    size: Array


class AsynchronousOptimizer(Optimizer[Method]):
    """It suggests one point at a time, and observes any points in any order.

    A subclass supplies `suggest` and `observe` in place of `propose` and `update`.
    """

    asynchronous = True
    recalls = False
    """Whether it has `recall` and `memo`, and `start`, `suggest` and `estimate` run in NumPy."""

    def suggest(
        self, key: Array, method: Method, pending: Pending, space: Space
    ) -> tuple[Array, Method]:
        """A flat point to evaluate, and the next state."""
        raise NotImplementedError

    def observe(self, method: Method, told: Evaluations, space: Space) -> Method:
        """The state after one evaluation. `told` has no leading axis."""
        raise NotImplementedError

    # What a subclass may override.

    def recall(self, method: Method, told: Evaluations, memo: Any, space: Space) -> Method:
        """A first state, as if it had observed all of `told` and had since given `memo`, if any.

        A study so takes in the trials of other jobs and spaces, and values that it revises.
        """
        raise NotImplementedError

    def memo(self, method: Method) -> Any:
        """What `recall` cannot find from the evaluations, as plain lists of numbers."""
        raise NotImplementedError

    def is_exhausted(self, method: Method) -> Array:
        """Whether it has no more points to suggest."""
        return xp.bool_(False)

    def verdict(self, method: Method, space: Space) -> Array:
        """The status that `update` returns."""
        return first_of((self.is_exhausted(method), Status.BUDGET))

    def retries(self, space: Space) -> int:
        """How often a sweep asks again after a repeated point, before it picks a new one itself."""
        return 64

    def on_host(self, method: Method, space: Space) -> Method:
        """Called between compiled calls, where a state may change its form."""
        return method

    def unwrapped(self, method: Method) -> Any:
        """The state that a result shows."""
        return method

    def propose(self, key: Array, method: Method, space: Space) -> tuple[Array, Any]:
        return self.propose_with(key, method, jnp.zeros((0, space.n), space.dtype), space)

    def propose_with(
        self, key: Array, method: Method, injected: Array, space: Space
    ) -> tuple[Array, Any]:
        """Injected points count as pending, and no point of a design is skipped for them."""
        count = self.batch(space.n)
        rows = min(count - 1, MAX_PENDING)

        def one(carry: tuple[Method, Pending], key: Array) -> tuple[Any, Array]:
            method, pending = carry
            point, method = self.suggest(key, method, pending, space)
            points = jnp.concatenate([point[None], pending.points])[:rows]
            return (method, Pending(points, pending.size + 1)), point

        held = jnp.concatenate([injected, jnp.zeros((rows, space.n), space.dtype)])[:rows]
        keys = sampling.split(key, count - len(injected))
        (method, _), points = lax.scan(one, (method, Pending(held, jnp.int32(len(injected)))), keys)
        return jnp.concatenate([injected, points]), jax.tree.leaves(method)

    def update(
        self, method: Method, draft: Any, told: Evaluations, space: Space
    ) -> tuple[Method, Array]:
        method = jax.tree.unflatten(jax.tree.structure(method), draft)
        method, _ = lax.scan(lambda m, one: (self.observe(m, one, space), None), method, told)
        return method, self.verdict(method, space)
