"""How near `SQP` is to a Karush-Kuhn-Tucker point, and what it does when it gets no nearer.

Nothing here is compared with a fixed number. Slopes are taken over `space.step`, and are compared
with others of the same function, so that no unit matters.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.evaluations import feasibility_tolerance
from jaxstoch.core.problem.space import Space
from jaxstoch.core.pytree import select
from jaxstoch.core.status import Status, first_of
from jaxstoch.descent import merit
from jaxstoch.descent.active_set import combine
from jaxstoch.descent.merit import K, Point
from jaxstoch.descent.subproblem import Plan

_MOST_STAGNANT_STEPS = 8
_MOST_NUDGES = 3
_MOST_STARTS = 10
"""Points to try around a start that has no finite value or slope."""


class Scales(NamedTuple):
    """How much the functions change over a move of every parameter by its size."""

    objective: Array
    constraints: Array
    curvature: Array
    """That of the Lagrangian, as recent steps have shown it."""
    price: Array
    """How many times the objective's scale a constraint's may cost, before it is left violated."""

    @classmethod
    def unknown(cls, point: Point) -> "Scales":
        zero = jnp.zeros_like(point.value)
        return cls(zero, point.constraints, zero, zero + K["price"])

    def after(
        self,
        before: Point,
        trial: Point,
        multipliers: Array,
        change: Array,
        usable: Array,
        moves: Array,
        space: Space,
    ) -> "Scales":
        """With what a trial shows. `change` is that of the Lagrangian's gradient."""
        sizes, step = _sizes(trial.x, space), trial.x - before.x
        slope = jnp.sum((before.grad + combine(multipliers, before.jacobian)) * step)
        rise = trial.value - before.value
        rise += jnp.sum(multipliers * (trial.constraints - before.constraints))
        # Over ever shorter steps a kink would pass for an ever larger curvature.
        length, shortest = jnp.max(jnp.abs(step) / sizes), space.eps**0.25
        span = jnp.maximum(length, shortest)
        by_slopes = jnp.where(moves, jnp.max(jnp.abs(change) * sizes) / span, 0)
        seen = jnp.maximum(by_slopes, 2 * jnp.abs(rise - slope) / span**2)
        kept = jnp.where(moves & (length > shortest), self.curvature / 4, self.curvature)
        counts = usable & (before.value < np.inf) & (seen < np.inf)
        # A slope that vanishes by chance must not take its scale with it.
        moved = self._replace(
            objective=jnp.maximum(jnp.max(jnp.abs(trial.grad) * sizes), self.objective / 2),
            constraints=jnp.maximum(
                jnp.max(jnp.abs(trial.jacobian) * sizes[None], axis=1), self.constraints / 2
            ),
        )
        curvature = jnp.where(counts, jnp.maximum(seen, kept), self.curvature)
        return select(moves, moved, self)._replace(curvature=curvature)

    def caps(self, space: Space) -> Array:
        """The largest multipliers."""
        return self.price * _positive(self.objective) / _positive(self.constraints)

    def stiffened(self, elastic: Array, space: Space) -> "Scales":
        """After a step that leaves a violation, the next may pay more to remove it."""
        higher = jnp.minimum(K["p_mul"] * self.price, 1 / space.eps)
        return self._replace(price=jnp.where(elastic, higher, self.price))

    @property
    def penalties(self) -> Array:
        """Those at which a minimum is also one of the augmented Lagrangian."""
        units = _positive(self.constraints)
        return K["rho"] * _positive(self.objective + self.curvature) / units / units


class Progress(NamedTuple):
    """The best that has been reached, and how long ago."""

    value: Array
    constraints: Array
    """The objective and the constraints where the merit was last at its lowest."""
    shortest: Array
    """The shortest step planned since."""
    stagnant_steps: Array
    halts: Array
    """How often descent has come to a halt since."""
    nudges: Array

    @classmethod
    def begin(cls, point: Point) -> "Progress":
        zero = jnp.int32(0)
        return cls(point.value, point.constraints, point.value, zero, zero, zero)

    @property
    def is_stagnant(self) -> Array:
        return self.stagnant_steps >= _MOST_STAGNANT_STEPS

    def units(self, x: Array, halts: Array, space: Space) -> Array:
        """For a new Hessian. The first steps may have been far from the parameters' sizes."""
        own = jnp.where(jnp.abs(x) > space.tolerance(x), jnp.abs(x), space.step)
        first = jnp.where(K["unit"] == 0, space.step, jnp.where(K["unit"] == 1, space.size, jnp.sqrt(space.step * space.size)))
        return jnp.where(halts, own, first)

    def after(
        self, point: Point, plan: Plan, weights: Array, moves: Array, halts: Array, space: Space
    ) -> "Progress":
        here = point.value, point.constraints
        fall = merit.rise(weights, here, (self.value, self.constraints), space)
        noise = merit.rounding(point, weights, space)
        # Where constraints conflict, the merit creeps on for ever.
        noise += jnp.where(plan.elastic, 1e-3 * jnp.sum(weights * merit.misses(here[1], space)), 0)
        lower = moves & (fall > 16 * noise)
        length = jnp.max(jnp.abs(plan.goal - point.x) / _sizes(point.x, space))
        gains = lower | (length < self.shortest / 2)
        return Progress(
            *select(lower, here, (self.value, self.constraints)),
            shortest=jnp.where(gains & ~halts, length, jnp.where(halts, np.inf, self.shortest)),
            stagnant_steps=jnp.where(gains | halts, 0, self.stagnant_steps + 1),
            halts=jnp.minimum(jnp.where(lower, 0, self.halts) + halts.astype(jnp.int32), 2),
            nudges=self.nudges,
        )


def judge(
    point: Point,
    plan: Plan,
    scales: Scales,
    progress: Progress,
    halts: Array,
    learned: Array,
    space: Space,
) -> tuple[Array, Array, Array]:
    """The status; whether the goal is the better estimate; and whether to try a `nearby` point."""
    step, tolerance = plan.goal - point.x, feasibility_tolerance(space.dtype)
    accuracy = jnp.maximum(K["acc"], 200 * space.eps)
    feasible = jnp.all(merit.misses(point.constraints, space) <= tolerance)
    noise = merit.rounding(point, jnp.abs(plan.multipliers), space)

    # A step is also short where the model is far too stiff, as it becomes at a kink.
    residual = jnp.max(jnp.abs(plan.residual) * _sizes(point.x, space))
    stiffness = scales.curvature + scales.objective * bool(space.constraints)
    allowed = jnp.maximum(K["res"] * accuracy * stiffness, jnp.sqrt(noise) * jnp.sqrt(scales.curvature))
    short = jnp.all(jnp.abs(step) <= accuracy * (jnp.abs(point.x) + K["zero"] * space.step))
    worthless = jnp.sum(plan.u**2) <= K["gain"] * space.eps * jnp.abs(point.value)
    # What the linearization leaves of a violation is of second order, unless rounding is more.
    reach = jnp.max(jnp.abs(step) / _sizes(point.x, space))
    lands = jnp.all((reach**2 + space.eps) * scales.constraints * (plan.multipliers != 0) <= tolerance / 4)
    arrives = (short | worthless) & lands & ~plan.elastic & (residual <= allowed)

    flat = (scales.objective == 0) & (scales.curvature == 0)
    blind = point.value == np.inf
    stuck = progress.halts >= 2
    rests = ~plan.elastic & feasible & (
        ((short | worthless) & (residual <= allowed)) | (stuck & (residual <= 16 * allowed))
    )
    unexplored = flat & jnp.any(space.free) & (progress.nudges == 0)
    trapped = ~feasible & (stuck | is_lost(step, point.x, space)) & ~arrives
    converged = (arrives & ~_is_ignored(point, space) | rests) & ~blind
    converged &= ~flat | bool(space.constraints) | ~jnp.any(space.free)
    nudges = jnp.where(
        blind,
        progress.nudges < _MOST_STARTS,
        ~converged & ((unexplored & feasible) | (trapped & (progress.nudges < _MOST_NUDGES))),
    )
    status = first_of((converged, Status.CONVERGED), (stuck & ~nudges, Status.STALLED))
    return status, arrives & converged, nudges


def _is_ignored(point: Point, space: Space) -> Array:
    """Whether a violated constraint has no slope, so that the subproblem cannot see it."""
    violated = merit.misses(point.constraints, space) > feasibility_tolerance(space.dtype)
    return jnp.any(violated & ~jnp.any((point.jacobian != 0) & space.free[None], axis=1))


def nearby(x: Array, number: Array, space: Space) -> Array:
    """A point off any symmetry that `x` lies on. Each number gives another, further away."""
    count = (number + 1).astype(x.dtype)
    shares = (np.arange(1, space.n + 1) ** 1.5 * 0.618034 % 1).astype(x.dtype) * count % 1 - 0.5
    step = space.step * shares * count**2 / 16
    return jnp.where((x + step < space.lower) | (x + step > space.upper), x - step, x + step)


def is_lost(step: Array, x: Array, space: Space) -> Array:
    """Whether rounding swallows a step from `x`."""
    return jnp.all(jnp.abs(step) <= space.tolerance(x))


def _sizes(x: Array, space: Space) -> Array:
    return jnp.where(space.free, jnp.maximum(jnp.abs(x), space.step), np.finfo(x.dtype).tiny)


def _positive(scale: Array) -> Array:
    return jnp.where(scale > 0, scale, 1)
