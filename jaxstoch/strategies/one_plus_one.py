"""The (1+1) evolution strategy."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import checks, sampling, stopping
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import Scalar, static
from jaxstoch.core.status import Status, first_of, has
from jaxstoch.problem.space import Space


class OnePlusOneESState(NamedTuple):
    parent: Array
    """In unbounded coordinates."""
    point: Array
    """The parent as it was evaluated."""
    value: Array
    spread: Array
    reevaluates: Array
    """Whether the next step evaluates the parent: at the start, and to confirm convergence."""
    mirror: Array
    """The z to try next, or zeros for a fresh one."""
    monitor: stopping.Monitor


class OnePlusOneES(Optimizer[OnePlusOneESState]):
    """One parent, one offspring, and the one-fifth success rule of Rechenberg 1973.

    The offspring replaces a parent that is no better, and σ settles where a fifth of them do
    (Hansen, Arnold and Auger 2015, "Evolution strategies"):

        σ ← σ exp((success − 1/5) / √(n + 1))

    Args:
        sigma: The initial step size, in parameter units times `scale`. By default it follows the
            bounds, `scale` or the start.
        mirrored: Whether to try the opposite of a step that failed (Auger, Brockhoff and Hansen
            2010, "Analyzing the impact of mirrored sampling and sequential selection").

    Examples:
        >>> key, f = jax.random.key(0), js.functions.sphere
        >>> result = js.minimize(key, f, jnp.ones(3), js.OnePlusOneES())
        >>> bool(result.value < 1e-6)
        True
    """

    sigma: Scalar | None = None
    mirrored: bool = static(False)

    asks_start = asks_estimate = True

    def check(self) -> None:
        checks.flag("mirrored", self.mirrored)

    def batch(self, n: int) -> int:
        return 1

    def start(self, key: Array, x: Array, space: Space) -> OnePlusOneESState:
        return OnePlusOneESState(
            parent=space.unfold(x),
            point=x,
            value=jnp.full((), np.inf, space.dtype),
            spread=space.step,
            reevaluates=jnp.ones((), bool),
            mirror=jnp.zeros_like(x),
            monitor=stopping.monitor(space),
        )

    def propose(self, key: Array, method: OnePlusOneESState, space: Space) -> tuple[Array, Array]:
        z = sampling.normal(key, (space.n,), space.dtype)
        if self.mirrored:
            z = jnp.where(method.mirror == 0, z, method.mirror)
        z = jnp.where(method.reevaluates, 0, z)
        offspring = space.fold(method.parent + method.spread * z)
        return jnp.where(method.reevaluates, method.point, offspring)[None], z

    def update(
        self, method: OnePlusOneESState, draft: Array, told: Evaluations, space: Space
    ) -> tuple[OnePlusOneESState, Array]:
        z, offspring_value = draft, told.values[0]
        # A tie is a success, so σ grows on a plateau, and until some value is finite.
        success = offspring_value <= method.value
        moves = (success | method.reevaluates) & (offspring_value < np.inf)
        parent = jnp.where(moves, method.parent + method.spread * z, method.parent)
        point = jnp.where(moves, told.points[0], method.point)
        value = jnp.where(moves, offspring_value, method.value)

        change = jnp.where(method.reevaluates, 0, success.astype(space.dtype) - 1 / 5)
        sigma_factor = jnp.exp(change / math.sqrt(space.n + 1))
        spread = space.limit_spread(parent, method.spread * sigma_factor)
        mirror = method.mirror
        if self.mirrored:
            mirror = jnp.where(success | (mirror != 0), 0, -z)

        monitor, verdict = stopping.watch(
            method.monitor,
            jnp.stack([value, offspring_value]),
            parent,
            spread,
            space,
            patience=120 + 30 * space.n,
        )
        # Under noise σ also collapses, around a value that was low by chance. Evaluating the parent
        # again tells that from convergence.
        confirms = method.reevaluates & (method.value < np.inf)
        same = jnp.abs(offspring_value - method.value) <= space.eps ** (2 / 3) * jnp.abs(
            method.value
        )
        reevaluates = has(verdict, Status.CONVERGED) & ~method.reevaluates
        status = first_of(
            (confirms & same, Status.CONVERGED),
            (confirms | has(verdict, Status.STALLED), Status.STALLED),
        )
        return OnePlusOneESState(parent, point, value, spread, reevaluates, mirror, monitor), status

    def estimate(self, method: OnePlusOneESState, space: Space) -> Array:
        return method.point

    def spread(self, method: OnePlusOneESState, space: Space) -> Array:
        return method.spread
