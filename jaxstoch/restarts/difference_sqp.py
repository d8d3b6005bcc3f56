"""`SQP` on values alone, for `Auto`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxstoch.core.evaluations import Duals, Evaluations
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import when
from jaxstoch.core.status import Status, first_of, has
from jaxstoch.core.warm_starts import Move
from jaxstoch.descent import merit, sqp
from jaxstoch.descent.sqp import SQP, SQPState
from jaxstoch.problem.space import Space
from jaxstoch.wrappers.finite_difference import difference_sizes, inward_offsets

_SQP = SQP()
_TRIAL = -1


class DifferenceSQPState(NamedTuple):
    inner: SQPState
    central: Array
    number: Array
    """Which of the `_offsets` is next; or `_TRIAL`, for the point that `inner` asks for."""
    values: Array
    """The objective and the constraints at that point."""
    slopes: Array
    """A row for each of them, as far as it is measured."""


class DifferenceSQP(Optimizer[DifferenceSQPState]):
    """`SQP` with differences, one point at a time.

    Unlike in `FiniteDifference(SQP())`, a trial costs one evaluation, and only one that is accepted
    has its n differences taken. They are forward differences until `SQP` stops, and then central.
    """

    handles_constraints = smooth = True

    def batch(self, n: int) -> int:
        return 1

    def start(self, key: Array, x: Array, space: Space) -> DifferenceSQPState:
        return _around(_SQP.start(key, x, space))

    def reopen(
        self, key: Array, method: DifferenceSQPState, move: Move, space: Space
    ) -> DifferenceSQPState:
        return _around(_SQP.reopen(key, method.inner, move, space))

    def propose(self, key: Array, method: DifferenceSQPState, space: Space) -> tuple[Array, Array]:
        x = space.clip(_SQP.propose(key, method.inner, space)[0][0])
        offsets = _offsets(x, method.central, space)
        return (x + jnp.sum(jnp.where(_is_next(method, space), offsets, 0), axis=0))[None], x

    def update(
        self, method: DifferenceSQPState, draft: Array, told: Evaluations, space: Space
    ) -> tuple[DifferenceSQPState, Array]:
        value, constraints = merit.values_of(told)
        found, is_trial = jnp.concatenate([value[None], constraints]), method.number == _TRIAL
        values, measured = jnp.where(is_trial, found, method.values), _is_next(method, space)

        # The slope of a parabola through three points is a weighted sum of the two rises. So,
        # unlike in `FiniteDifference`, each can be added as it comes and need not be kept.
        offsets = space.clip(draft[None] + _offsets(draft, method.central, space)) - draft[None]
        others = offsets[::-1]
        apart = (offsets != 0) & (offsets != others)
        shares = jnp.where(method.central, others / jnp.where(apart, others - offsets, 1), 1)
        weights = jnp.sum(jnp.where(measured & apart, shares / jnp.where(apart, offsets, 1), 0), 0)
        # A neighbour that is not finite counts as level.
        rises = jnp.where(jnp.isfinite(found - values), found - values, 0)
        slopes = jnp.where(is_trial, 0, method.slopes + rises[:, None] * weights[None])

        numbers = _numbers(space)
        due = (numbers > method.number) & space.free[None] & (method.central | (numbers < space.n))
        rejected = is_trial & ~sqp.needs_slopes(method.inner, told, space)
        following = jnp.min(jnp.where(due, numbers, 2 * space.n))
        method = method._replace(number=following, values=values, slopes=slopes)
        return lax.cond(
            rejected | ~jnp.any(due),
            lambda: _step(method, draft, space),
            lambda: (method, first_of()),
        )

    def estimate(self, method: DifferenceSQPState, space: Space) -> Array:
        return method.inner.estimate

    def spread(self, method: DifferenceSQPState, space: Space) -> Array:
        return _SQP.spread(method.inner, space)

    def duals(self, method: DifferenceSQPState) -> Duals | None:
        return _SQP.duals(method.inner)


def _around(inner: SQPState) -> DifferenceSQPState:
    count, n = inner.point.jacobian.shape
    slopes = jnp.zeros((1 + count, n), inner.axes.dtype)
    return DifferenceSQPState(inner, jnp.bool_(False), jnp.int32(_TRIAL), slopes[:, 0], slopes)


def _step(method: DifferenceSQPState, x: Array, space: Space) -> tuple[DifferenceSQPState, Array]:
    """Tell `inner` what has been measured at `x`."""
    values, slopes = method.values, method.slopes
    constraints = values[None, 1:], slopes[None, 1:]
    told = Evaluations(x[None], values[:1], slopes[:1], constraints=constraints, differenced=True)
    inner, status = _SQP.update(method.inner, None, told, space)
    # Forward differences lead to a point beside the minimum.
    short = jnp.all(_SQP.spread(inner, space) <= difference_sizes(x, space)[0])
    switches = ~method.central & (short | ~has(status, Status.RUNNING))
    following = _around(when(switches, SQPState.reevaluated, inner))
    return following._replace(central=method.central | switches), first_of((~switches, status))


def _offsets(x: Array, central: Array, space: Space) -> Array:
    """A row for the first neighbour in each coordinate, and one for the second."""
    forward, wide = difference_sizes(x, space)
    return jnp.stack(inward_offsets(x, jnp.where(central, wide, forward), space))


def _numbers(space: Space) -> Array:
    return lax.iota(jnp.int32, 2 * space.n).reshape(2, space.n)


def _is_next(method: DifferenceSQPState, space: Space) -> Array:
    return _numbers(space) == method.number
