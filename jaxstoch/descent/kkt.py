"""How near `SQP` is to a Karush-Kuhn-Tucker point, and what it does when it gets no nearer.

Slopes are taken over the sizes of the parameters, and are compared with others of the same
function, so that no unit matters. Only feasibility must also hold in the constraints' own units.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core.evaluations import tolerances
from jaxstoch.core.linalg import combine, maxima
from jaxstoch.core.pytree import select
from jaxstoch.core.status import Status, first_of
from jaxstoch.core.xla import at_least, at_most
from jaxstoch.descent import merit
from jaxstoch.descent.merit import Point, Values, sizes_at
from jaxstoch.descent.subproblem import Plan
from jaxstoch.problem.space import Space

_FIRST_PRICE = 100
_MOST_STAGNANT_STEPS = 8
_MOST_NUDGES = 3
_MOST_STARTS = 10
"""Points to try around a start that has no finite value or slope."""


class Scales(NamedTuple):
    """How much the functions change when a parameter moves by its size."""

    objective: Array
    constraints: Array
    curvature: Array
    """The curvature of the Lagrangian, as recent steps have shown it."""
    price: Array
    """How many of the objective's scales it is worth to remove one of a constraint's."""

    @classmethod
    def unknown(cls, point: Point) -> "Scales":
        zero = jnp.zeros_like(point.value)
        return cls(zero, point.constraints, zero, zero + _FIRST_PRICE)

    def at(self, point: Point, space: Space) -> "Scales":
        """At a new iterate. A slope that vanishes by chance must not take its scale with it."""
        sizes = sizes_at(point.x, space)
        slopes = jnp.max(jnp.abs(point.jacobian) * sizes[None], axis=1)
        return self._replace(
            objective=jnp.maximum(jnp.max(jnp.abs(point.grad) * sizes), self.objective / 2),
            constraints=jnp.maximum(slopes, self.constraints / 2),
        )

    def with_curvature(
        self, before: Point, trial: Point, multipliers: Array, change: Array, space: Space
    ) -> "Scales":
        """After a trial. `change` is that of the Lagrangian's gradient, or zero if unknown."""
        sizes, step = sizes_at(trial.x, space), trial.x - before.x
        slope = jnp.sum((before.grad + combine(multipliers, before.jacobian)) * step)
        rise = trial.value - before.value
        rise += jnp.sum(multipliers * (trial.constraints - before.constraints))
        # Over ever shorter steps a kink would pass for an ever larger curvature.
        length, by_slopes = maxima(jnp.abs(step) / sizes, jnp.abs(change) * sizes)
        shortest = space.eps**0.25
        span = jnp.maximum(length, shortest)
        bend = jnp.abs(rise - slope) - 4 * merit.rounding(trial, jnp.abs(multipliers), space)
        seen = jnp.maximum(by_slopes, 2 * bend / span) / span
        kept = jnp.where(length > shortest, self.curvature / 4, self.curvature)
        curvature = jnp.where(seen < np.inf, jnp.maximum(seen, kept), self.curvature)
        return self._replace(curvature=lax.stop_gradient(curvature))

    def is_outdated(self, weights: Array, multipliers: Array) -> Array:
        """Whether the multipliers have collapsed, as after a conflict of the constraints.

        All that was learned of the Lagrangian is then on the wrong scale.
        """
        now = self.objective + jnp.sum(jnp.abs(multipliers) * self.constraints)
        return (jnp.sum(weights * self.constraints) > 1000 * now) & (self.objective > 0)

    def after(self, plan: Plan, space: Space) -> "Scales":
        """If a step leaves a violation, the next may pay more to remove it."""
        higher = jnp.minimum(10 * self.price, 1 / space.eps)
        return self._replace(price=jnp.where(plan.elastic, higher, self.price))

    @property
    def caps(self) -> Array:
        """The largest multipliers."""
        return self.price * _positive(self.objective) / _positive(self.constraints)

    @property
    def penalties(self) -> Array:
        """The penalties at which a minimum is also one of the augmented Lagrangian."""
        units = _positive(self.constraints)
        penalties = 100 * _positive(self.objective + self.curvature) / units / units
        return jnp.minimum(penalties, float(np.finfo(units.dtype).max) ** 0.75)


class Lengths(NamedTuple):
    """The largest entries of a plan, relative to the parameters' sizes."""

    step: Array
    last_step: Array
    error: Array
    """The step again, but with small parameters judged more strictly."""
    residual: Array
    excess: Array
    """The residual, less the rounding error of its terms."""
    resolved: Array
    """Whether the step survives rounding."""

    @classmethod
    def of(cls, plan: Plan, point: Point, last_step: Array, space: Space) -> "Lengths":
        x, forces = point.x, combine(jnp.abs(plan.multipliers), jnp.abs(point.jacobian))
        step, sizes = jnp.abs(plan.goal - x), sizes_at(x, space)
        return cls(
            *maxima(
                step / sizes,
                jnp.abs(last_step) / sizes,
                step / (jnp.abs(x) + space.step / 10),
                jnp.abs(plan.residual) * sizes,
                (jnp.abs(plan.residual) - max(4 * space.eps, 1e-10) * forces) * sizes,
                step > space.tolerance(x),
            )
        )


class Progress(NamedTuple):
    """The best that has been reached, and how long ago."""

    lowest: Values
    """Where the merit was last at its lowest."""
    shortest: Array
    """The shortest step planned since, relative to the parameters' sizes."""
    stagnant_steps: Array
    halts: Array
    """How often descent has come to a halt since."""
    nudges: Array

    @classmethod
    def begin(cls, point: Point) -> "Progress":
        zero = jnp.int32(0)
        return cls(point.values, point.value, zero, zero, zero)

    @property
    def is_stagnant(self) -> Array:
        return self.stagnant_steps >= _MOST_STAGNANT_STEPS

    def after(
        self, point: Point, plan: Plan, length: Array, weights: Array, halts: Array, space: Space
    ) -> "Progress":
        fall = merit.rise(weights, point.values, self.lowest, space)
        # Where constraints conflict, the merit creeps on for ever.
        unmet = jnp.sum(weights * merit.misses(point.constraints, space))
        noise = 16 * merit.rounding(point, weights, space) + jnp.where(plan.elastic, unmet / 64, 0)
        lower = fall > noise
        gains = lower | (length < self.shortest / 2)
        return Progress(
            lowest=select(lower, point.values, self.lowest),
            shortest=jnp.where(halts, np.inf, jnp.where(gains, length, self.shortest)),
            stagnant_steps=jnp.where(gains | halts, 0, self.stagnant_steps + 1),
            halts=jnp.minimum(jnp.where(lower, 0, self.halts) + halts.astype(jnp.int32), 2),
            nudges=self.nudges,
        )


class Verdict(NamedTuple):
    status: Array
    arrives: Array
    """Whether it is the goal that has converged, though that has not been evaluated."""
    nudges: Array
    """Whether to go on from a point `nearby`."""


def judge(
    point: Point,
    plan: Plan,
    lengths: Lengths,
    scales: Scales,
    progress: Progress,
    exact: bool,
    space: Space,
) -> Verdict:
    """Judge `point` by the `plan` from it. `exact` says that slopes are not differences."""
    tolerance = tolerances(_positive(scales.constraints))
    violated = merit.misses(point.constraints, space) > tolerance
    feasible, stuck = ~jnp.any(violated), progress.halts >= 2
    accuracy = max(5e-7, 200 * space.eps)
    error, residual = lengths.error / accuracy, lengths.residual
    level = jnp.abs(point.value)
    if exact:  # Slopes show a gain that an offset hides from the values.
        level = jnp.minimum(level, scales.curvature + scales.objective)
    worth, worthless = jnp.sum(plan.u**2), 4 * space.eps * level

    # A step is also short where the model is far too stiff, as it becomes at a kink. So the
    # gradient of the Lagrangian must be small beside its own recent changes.
    noise = merit.rounding(point, jnp.abs(plan.multipliers), space)
    stiffness = scales.curvature + (scales.objective if space.constraints else 0)
    allowed = jnp.maximum(4 * accuracy * stiffness, jnp.sqrt(noise) * jnp.sqrt(scales.curvature))
    rests = ((error <= 1) | (worth <= worthless)) & (residual <= allowed)
    rests = feasible & (rests | (stuck & (residual <= 16 * allowed)))

    # The goal is nearer still, by about the factor by which the steps are shrinking. What it
    # leaves of a violation is of second order, unless rounding is more.
    gain = at_most(at_least(lengths.last_step / lengths.step / 10, 1), 10)
    left = jnp.where(plan.multipliers != 0, (lengths.step**2 + space.eps) * scales.constraints, 0)
    unseen = violated & (plan.multipliers == 0)
    arrives = ((error <= gain) | (worth <= gain**2 * worthless)) & (residual <= gain * allowed)
    arrives &= jnp.all((left <= tolerance / 4) & ~unseen)

    # Without constraints, a function that has shown no slope at all may be a plateau.
    flat = (scales.objective == 0) & jnp.any(space.free)
    blind = point.value == np.inf
    converged = (arrives | rests) & ~plan.elastic & ~blind & ~(flat & (not space.constraints))
    if exact:
        converged &= _is_balanced(lengths, scales, stuck, accuracy, space)
    # A violated constraint may have no slope, as x² = 1 has none at zero.
    trapped = ~feasible & (stuck | ~lengths.resolved) & (progress.nudges < _MOST_NUDGES)
    unexplored = flat & feasible & (progress.nudges == 0)
    nudges = jnp.where(blind, progress.nudges < _MOST_STARTS, ~converged & (trapped | unexplored))
    status = first_of((converged, Status.CONVERGED), (stuck & ~nudges, Status.STALLED))
    return Verdict(status, arrives & converged, nudges)


def _is_balanced(
    lengths: Lengths, scales: Scales, stuck: Array, accuracy: float, space: Space
) -> Array:
    """Whether the residual is small beside the curvature itself.

    A large value, or a large force against a constraint, would excuse any in the other directions.
    """
    share = jnp.where(stuck, 1e-2, max(2 * space.eps**0.5, 40 * accuracy)).astype(space.dtype)
    floor = 1e-9 * scales.objective
    # A linear program has no curvature, even after a step that would have shown it.
    linear = (scales.curvature <= floor) & (stuck | (lengths.last_step > space.eps**0.25))
    return linear | (lengths.excess <= share * scales.curvature + floor)


def nearby(x: Array, number: Array, space: Space) -> Array:
    """A point off any symmetry that `x` lies on. Each number gives another, further away."""
    count = (number + 1).astype(x.dtype)
    shares = (np.arange(1, space.n + 1) ** 1.5 * 0.618034 % 1).astype(x.dtype) * count
    step = space.step * (shares - jnp.floor(shares) - 0.5) * count**2 / 16
    outside = (x + step < space.lower) | (x + step > space.upper)
    return space.clip(jnp.where(outside, x - step, x + step))


def is_lost(step: Array, x: Array, space: Space) -> Array:
    """Whether rounding swallows a step from `x`."""
    return jnp.all(jnp.abs(step) <= space.tolerance(x))


def _positive(scale: Array) -> Array:
    return jnp.where(scale > 0, scale, 1)
