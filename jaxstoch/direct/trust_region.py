"""A derivative-free trust-region method on quadratic interpolation models."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core import checks
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.linalg import matmul
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.problem.space import Space
from jaxstoch.core.pytree import select
from jaxstoch.core.status import Status, first_of
from jaxstoch.direct.quadratic import Interpolation, Walls, descend, unit

_NEAR = 1.5
"""The model counts as good when 2n points lie within this many radii."""
_SHORT = 0.25
"""A step of fewer radii is not worth an evaluation."""
_RESHAPING = 0.07
"""How fast the region takes the model's shape. Any faster, it follows the model's errors."""


class Trial(NamedTuple):
    """The next point to evaluate."""

    point: Array
    slot: Array
    """The interpolation point that it will replace."""
    length: Array
    """Of the step, in radii."""
    predicted: Array
    """The change of value that the model expects."""
    descends: Array
    """Whether it minimizes the model. If not, it is there to improve the model."""


class Fit(NamedTuple):
    """How well the model has predicted, which tells a minimum from a kink or from noise."""

    errors: Array
    """The last three."""
    roughest: Array
    """The largest error so far, per length of the region's shortest axis."""
    smoothest: Array
    """When that ratio was least: the error, the lowest value and the length."""


class TrustRegionState(NamedTuple):
    """The region is `center + space.step * (radius * shape @ s)` for ‖s‖ ≤ 1."""

    center: Array
    value: Array
    points: Array
    """The other interpolation points. A slot with a value of −inf is empty."""
    values: Array
    radius: Array
    shape: Array
    inverse: Array
    """Of `shape`."""
    hessian: Array
    """The model's, with respect to s."""
    trial: Trial
    fit: Fit
    age: Array
    idle: Array
    """Steps since the center or the radius changed."""


class TrustRegion(Optimizer):
    """Minimizes a quadratic model of the values seen, within a region where it can be trusted.

    It follows Powell 2006, "The NEWUOA software for unconstrained optimization without
    derivatives", and 2009, "The BOBYQA algorithm for bound constrained optimization without
    derivatives": each value changes the model's Hessian as little as possible. Unlike there, the
    region is an ellipsoid that slowly takes the shape of the model's contours, and the change is
    measured in its metric, so that ill-conditioning costs evaluations only once.

    A step evaluates one point, and takes O(n³) operations.

    Args:
        sigma: The first radius, in parameter units times `scale`. By default a quarter of the
            box, else `scale`, else 1.
    """

    sigma: float | None = None

    def batch(self, n: int) -> int:
        return 1

    def default_budget(self, n: int) -> int:
        return 2000 * n

    @property
    def smooth(self) -> bool:
        return True

    @property
    def asks_start(self) -> bool:
        return True

    @property
    def asks_estimate(self) -> bool:
        return True

    def start(self, key: Array, x: Array, space: Space) -> TrustRegionState:
        n = space.n
        checks.fits_in_memory(self.name, n, space.dtype, instead="SepCMAES", matrices=48)
        # A full quadratic while that is cheap, then fewer points, down to Powell's 2n + 1.
        slots = min(n * (n + 3) // 2, max(2 * n, min(6 * n, 100)))
        zero, inf = jnp.zeros((), space.dtype), jnp.full((), np.inf, space.dtype)
        count = jnp.zeros((), jnp.int32)
        return TrustRegionState(
            center=x,
            value=inf,
            points=jnp.tile(x, (slots, 1)),
            values=jnp.full(slots, -inf),
            radius=zero + 1,
            shape=jnp.eye(n, dtype=space.dtype),
            inverse=jnp.eye(n, dtype=space.dtype),
            hessian=jnp.zeros((n, n), space.dtype),
            trial=Trial(x, count, zero, zero, jnp.zeros((), bool)),
            fit=Fit(jnp.zeros(3, space.dtype), zero, jnp.stack([inf, zero, zero + 1])),
            age=count,
            idle=count,
        )

    def propose(self, key: Array, method: TrustRegionState, space: Space) -> tuple[Array, None]:
        return method.trial.point[None], None

    def update(
        self, method: TrustRegionState, draft: None, told: Evaluations, space: Space
    ) -> tuple[TrustRegionState, Array]:
        last, point, value = method.trial, told.points[0], told.values[0]
        index = lax.iota(jnp.int32, len(method.values))
        count = functools.partial(jnp.sum, dtype=jnp.int32)
        free = count(space.free)
        opening = method.age < 2 * free

        # The new point takes its slot, or the center's place if it is better.
        better, here = value < method.value, index == last.slot
        new, old = (point, value), (method.center, method.value)
        (center, lowest), (other, higher) = select(better, (new, old), (old, new))
        points = jnp.where(here[:, None], other[None], method.points)
        values = jnp.where(here, higher, method.values)
        used = (values > -np.inf) & jnp.any(points != center[None], axis=1)
        # Where the objective is not finite, the model sees the worst value that is.
        rises = jnp.where(used & jnp.isfinite(values - lowest), values - lowest, 0)
        rises = jnp.where(used & (values == np.inf), jnp.max(rises), rises)

        turn = _rounder(method, space)
        shape = matmul(method.shape, turn)
        inverse = jnp.linalg.inv(shape)
        steps = matmul((points - center[None]) / space.step[None], inverse.T)
        steps = jnp.where(used[:, None], steps / method.radius, 0)
        distances = jnp.sqrt(jnp.sum(steps * steps, axis=1))
        near = count(used & (distances <= _NEAR)) >= jnp.minimum(2 * free, count(used))
        near |= method.idle > 2 * len(values)  # Rounding may leave no nearer points to be had.

        # The radius follows the ratio of the actual to the predicted decrease. A failure is held
        # against it only if the points were near enough for the model to be good.
        change = value - method.value
        failed = last.descends & ~(change < 0.1 * last.predicted)
        grown = jnp.maximum(jnp.where(change < 0.7 * last.predicted, 2, 1) * last.length, 0.5)
        cut = jnp.where(near & ~better, jnp.clip(last.length, 0.1, 0.5), 1)
        factor = jnp.where(last.descends, jnp.where(failed, cut, grown), 1)
        radius = _limit(method.radius * factor, center, shape, space)
        factor = radius / method.radius

        interpolation = Interpolation.of(steps / factor)
        model = interpolation.nearest(rises, factor**2 * matmul(turn, matmul(method.hessian, turn)))
        below, above = ((side - center) / space.step for side in (space.lower, space.upper))
        walls = Walls(radius * shape, inverse / radius, below, above) if space.bounded else None
        step = descend(model, walls)
        length, predicted = jnp.sqrt(jnp.sum(step * step)), model.at(step)
        missed = jnp.abs(change - last.predicted)
        missed = jnp.where(jnp.isfinite(missed), missed, jnp.max(rises))
        errors = jnp.append(method.fit.errors[1:], missed)
        error = jnp.max(errors)

        # A short step says that the minimum is near, which is believed of a good model only.
        short = ~((length > _SHORT) & (predicted < 0)) & ~opening
        bend = jnp.sum(unit(step) * matmul(model.hessian, unit(step)))
        closer = short & (near | (error <= 0.1 * bend))
        zoom = jnp.where(closer, jnp.clip(2 * length, 0.1, 0.5), 1)
        zoom = _limit(zoom * radius, center, shape, space) / radius
        worthwhile = (length > _SHORT * zoom) & (predicted < 0)
        descends = worthwhile & ~opening & (short | near | ~failed)

        # The point to give up: an empty slot first, then a far one that the others can spare.
        spare = interpolation.redundancy() * jnp.maximum(interpolation.lengths, 1) ** 6
        spare = jnp.where(here & ~better, -np.inf, spare)  # Or the same trial could come again.
        empty = ~used & (index < free * (free + 3) // 2)
        spare = jnp.where(used, spare, jnp.where(empty, np.inf, -np.inf))
        slot = jnp.argmax(jnp.where(descends | opening, spare, distances)).astype(jnp.int32)
        step = jnp.where(descends, step, interpolation.replacement(slot, zoom, inverse.T, walls))
        probe = _probe(method.age, point - method.center, better, below, above, space)
        move = jnp.where(opening, probe, radius * matmul(shape, step))
        expected = jnp.where(opening, 0, model.at(step))
        trial = Trial(center + space.step * move, slot, length / zoom, expected, descends)

        radius = radius * zoom
        shortest = radius / jnp.sqrt(jnp.sum(inverse**2))
        fit, smooth = _assess(method.fit._replace(errors=errors), lowest, shortest, opening, space)
        small = jnp.all(_extent(radius, shape, space) < space.tolerance(center))
        noise = 8 * space.eps * jnp.abs(lowest)
        flat = (jnp.max(rises) <= noise) | (near & (error - predicted <= noise))
        over = ~opening & (small | flat)
        status = first_of(
            (over & smooth & jnp.all(~used | (values < np.inf)), Status.CONVERGED),
            (over, Status.STALLED),
        )
        hessian = jnp.where(opening, 0, zoom**2 * model.hessian)
        age = jnp.minimum(method.age, 2 * space.n) + 1
        idle = jnp.where(better | (radius != method.radius), 0, method.idle + 1)
        return TrustRegionState(
            center, lowest, points, values, radius, shape, inverse, hessian, trial, fit, age, idle
        ), status

    def estimate(self, method: TrustRegionState, space: Space) -> Array:
        return method.center

    def spread(self, method: TrustRegionState, space: Space) -> Array:
        return _extent(method.radius, method.shape, space)


def _extent(radius: Array, shape: Array, space: Space) -> Array:
    """How far the region reaches in each coordinate."""
    return jnp.where(space.free, radius * space.step * jnp.sqrt(jnp.sum(shape**2, axis=1)), 0)


def _limit(radius: Array, center: Array, shape: Array, space: Space) -> Array:
    """Keep the radius of a run that goes on from overflow and from underflow."""
    extent = space.step * jnp.sqrt(jnp.sum(shape**2, axis=1))
    least = jnp.min(space.tolerance(center) / extent) / 4
    return jnp.clip(radius, least, jnp.min(space.horizon / extent))


def _probe(
    age: Array, moved: Array, better: Array, below: Array, above: Array, space: Space
) -> Array:
    """The first moves, two along each axis: towards the farther bound, then onward or back."""
    axis = space.free & (jnp.cumsum(space.free, dtype=jnp.int32) == age // 2 + 1)
    first = jnp.where(above >= -below, 1, -jnp.ones_like(moved))
    second = jnp.where(better, 1, -1) * jnp.sign(moved)
    second = jnp.where(jnp.where(second > 0, above, -below) < 0.25, -2 * second, second)
    return jnp.where(axis, jnp.where(age % 2 == 0, first, second), 0)


def _rounder(method: TrustRegionState, space: Space) -> Array:
    """A map near the identity that keeps the volume and shortens the most curved axes.

    It uses the square of the Hessian: the small eigenvalues are mostly error.
    """
    shape, hessian = method.shape, method.hessian
    hessian = hessian / jnp.maximum(jnp.max(jnp.abs(hessian)), float(np.finfo(space.dtype).tiny))
    curved = unit(matmul(hessian, hessian), None)
    # Near the condition number that the precision allows, it shortens the longest axes instead.
    strain = jnp.sum(shape**2) * jnp.sum(method.inverse**2) * space.eps / space.n**2
    pull = curved + strain * unit(matmul(shape.T, shape), None)
    free = space.free.astype(space.dtype)
    pull = pull * free[None] * free[:, None] / (1 + strain)
    pull = _RESHAPING * (jnp.diag(free) * jnp.trace(pull) / jnp.maximum(jnp.sum(free), 1) - pull)
    return jnp.eye(space.n, dtype=space.dtype) + pull + matmul(pull, pull) / 2


def _assess(
    fit: Fit, lowest: Array, length: Array, opening: Array, space: Space
) -> tuple[Fit, Array]:
    """Whether the objective has proved smooth here: its error fell faster than the region shrank.

    At the very end rounding dominates, so the best moment counts, less the progress made since.
    """
    earlier, level, span = fit.smoothest
    record = (earlier + jnp.abs(level - lowest)) / span
    error = jnp.max(fit.errors)
    roughness = error / length
    renew = ~opening & jnp.isfinite(lowest) & (roughness < record)
    smoothest = jnp.where(renew, jnp.stack([error, lowest, length]), fit.smoothest)
    roughest = jnp.maximum(fit.roughest, roughness)
    smooth = jnp.minimum(record, roughness) < space.eps**0.25 * roughest
    return Fit(fit.errors, roughest, smoothest), smooth
