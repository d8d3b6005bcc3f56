"""A derivative-free trust-region method on quadratic interpolation models."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core import checks, reopening
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.linalg import invert, matmul, sums
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import Scalar, branch, select
from jaxstoch.core.status import Status, first_of
from jaxstoch.core.warm_starts import Move
from jaxstoch.direct.quadratic import BoxConstraints, Interpolation, truncated_cg
from jaxstoch.problem.space import Space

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
    """The length of the step, in radii."""
    predicted: Array
    """The change of value that the model expects."""
    is_trust_region_step: Array
    """Whether it is a trust-region step. If not, it is a geometry step, which improves the
    model."""


class ModelAccuracy(NamedTuple):
    """How well the model has predicted, which tells a minimum from a kink or from noise."""

    errors: Array
    """The last three absolute errors of the model's predictions."""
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
    """The inverse of `shape`."""
    hessian: Array
    """The Hessian of the model, with respect to s."""
    trial: Trial
    accuracy: ModelAccuracy
    age: Array
    unchanged_steps: Array
    """Steps since the center or the radius changed."""


class TrustRegion(Optimizer[TrustRegionState]):
    """Minimizes a quadratic model of the values seen, within a region where it can be trusted.

    It follows Powell 2006, "The NEWUOA software for unconstrained optimization without
    derivatives", and 2009, "The BOBYQA algorithm for bound constrained optimization without
    derivatives": each value changes the model's Hessian as little as possible. Unlike there, the
    region is an ellipsoid that slowly takes the shape of the model's contours, and the change is
    measured in its metric, so that ill-conditioning costs evaluations only once.

    A step evaluates one point, and takes O(n³) operations.

    Args:
        sigma: The first radius, in parameter units times `scale`. By default it follows the bounds,
            `scale` or the start.

    Examples:
        >>> key, f = jax.random.key(0), js.functions.rosenbrock
        >>> result = js.minimize(key, f, jnp.zeros(2), js.TrustRegion(), max_evals=300)
        >>> np.allclose(result.params, 1, atol=1e-2)
        True
    """

    sigma: Scalar | None = None

    smooth = asks_start = asks_estimate = True

    def batch(self, n: int) -> int:
        return 1

    def default_budget(self, n: int) -> int:
        return 2000 * n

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
            accuracy=ModelAccuracy(
                jnp.zeros(3, space.dtype), zero, jnp.stack([inf, zero, zero + 1])
            ),
            age=count,
            unchanged_steps=count,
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
        initializing = method.age < 2 * free

        # The new point takes its slot, or the center's place if it is better.
        better, here = value < method.value, index == last.slot
        new, old = (point, value), (method.center, method.value)
        (center, lowest), (other, higher) = select(better, (new, old), (old, new))
        points = jnp.where(here[:, None], other[None], method.points)
        values = jnp.where(here, higher, method.values)
        used = (values > -np.inf) & jnp.any(points != center[None], axis=1)
        # Where the objective is not finite, the model sees the worst value that is.
        differences = jnp.where(used & jnp.isfinite(values - lowest), values - lowest, 0)
        differences = jnp.where(used & (values == np.inf), jnp.max(differences), differences)

        reshaping = _reshaping_map(method, space)
        shape = matmul(method.shape, reshaping)
        inverse = invert(shape)
        steps = matmul((points - center[None]) / space.step[None], inverse.T)
        steps = jnp.where(used[:, None], steps / method.radius, 0)
        distances = jnp.sqrt(jnp.sum(steps * steps, axis=1))
        near = count(used & (distances <= _NEAR)) >= jnp.minimum(2 * free, count(used))
        # Rounding may leave no nearer points to be had.
        near |= method.unchanged_steps > 2 * len(values)

        # The radius follows the ratio of the actual to the predicted decrease. A failed step
        # shrinks it only if the points were near enough for the model to be good.
        change = value - method.value
        failed = last.is_trust_region_step & ~(change < 0.1 * last.predicted)
        grown = jnp.maximum(jnp.where(change < 0.7 * last.predicted, 2, 1) * last.length, 0.5)
        cut = jnp.where(near & ~better, jnp.clip(last.length, 0.1, 0.5), 1)
        factor = jnp.where(last.is_trust_region_step, jnp.where(failed, cut, grown), 1)
        radius = _clip_radius(method.radius * factor, center, shape, space)
        factor = radius / method.radius

        interpolation = Interpolation.of(steps / factor)
        model = interpolation.nearest(
            differences, factor**2 * matmul(reshaping, matmul(method.hessian, reshaping))
        )
        below, above = ((side - center) / space.step for side in (space.lower, space.upper))
        box = (
            BoxConstraints(radius * shape, inverse / radius, below, above)
            if space.bounded
            else None
        )
        step = truncated_cg(model, box)
        square, slope, bend = sums(
            step**2, step * model.gradient, step * matmul(model.hessian, step)
        )
        length, predicted = jnp.sqrt(square), slope + bend / 2
        prediction_error = jnp.abs(change - last.predicted)
        prediction_error = jnp.where(
            jnp.isfinite(prediction_error), prediction_error, jnp.max(differences)
        )
        errors = jnp.append(method.accuracy.errors[1:], prediction_error)
        error = jnp.max(errors)

        # A short step suggests a minimum nearby, but the radius shrinks only if the model is good.
        short = ~((length > _SHORT) & (predicted < 0)) & ~initializing
        curvature = bend / jnp.where(square > 0, square, 1)
        closer = short & (near | (error <= 0.1 * curvature))
        radius_factor = jnp.where(closer, jnp.clip(2 * length, 0.1, 0.5), 1)
        radius_factor = _clip_radius(radius_factor * radius, center, shape, space) / radius
        worthwhile = (length > _SHORT * radius_factor) & (predicted < 0)
        is_trust_region_step = worthwhile & ~initializing & (short | near | ~failed)

        # The point to replace: an empty slot first, then a distant point that is nearly redundant.
        removal_score = interpolation.redundancy() * jnp.maximum(interpolation.lengths, 1) ** 6
        # The point that has just failed stays, or the same trial could come again.
        removal_score = jnp.where(here & ~better, -np.inf, removal_score)
        empty = ~used & (index < free * (free + 3) // 2)
        removal_score = jnp.where(used, removal_score, jnp.where(empty, np.inf, -np.inf))
        slot = jnp.argmax(
            jnp.where(is_trust_region_step | initializing, removal_score, distances)
        ).astype(jnp.int32)

        def by_the_model() -> tuple[Array, Array]:
            chosen = branch(
                is_trust_region_step,
                lambda: step,
                lambda: interpolation.geometry_step(slot, radius_factor, inverse.T, box),
            )
            return radius * matmul(shape, chosen), model.at(chosen)

        def along_an_axis() -> tuple[Array, Array]:
            move = _initial_move(method.age, point - method.center, better, below, above, space)
            return move, jnp.zeros_like(value)

        move, expected = branch(initializing, along_an_axis, by_the_model)
        trial = Trial(
            center + space.step * move, slot, length / radius_factor, expected, is_trust_region_step
        )

        radius = radius * radius_factor
        shortest = radius / jnp.sqrt(jnp.sum(inverse**2))
        accuracy, smooth = _assess_smoothness(
            method.accuracy._replace(errors=errors), lowest, shortest, initializing, space
        )
        small = jnp.all(_extent(radius, shape, space) < space.tolerance(center))
        noise = 8 * space.eps * jnp.abs(lowest)
        flat = (jnp.max(differences) <= noise) | (near & (error - predicted <= noise))
        over = ~initializing & (small | flat)
        status = first_of(
            (over & smooth & jnp.all(~used | (values < np.inf)), Status.CONVERGED),
            (over, Status.STALLED),
        )
        hessian = jnp.where(initializing, 0, radius_factor**2 * model.hessian)
        age = jnp.minimum(method.age, 2 * space.n) + 1
        unchanged_steps = jnp.where(
            better | (radius != method.radius), 0, method.unchanged_steps + 1
        )
        return TrustRegionState(
            center,
            lowest,
            points,
            values,
            radius,
            shape,
            inverse,
            hessian,
            trial,
            accuracy,
            age,
            unchanged_steps,
        ), status

    def reopen(
        self, key: Array, method: TrustRegionState, move: Move, space: Space
    ) -> TrustRegionState:
        shape = reopening.shape(method.shape.T * space.step[None], space.eps**0.25, space).T
        shape = jnp.where(jnp.all(space.free), shape, jnp.eye(space.n, dtype=space.dtype))
        return self.start(key, move(method.center), space)._replace(
            shape=shape, inverse=invert(shape)
        )

    def estimate(self, method: TrustRegionState, space: Space) -> Array:
        return method.center

    def spread(self, method: TrustRegionState, space: Space) -> Array:
        return _extent(method.radius, method.shape, space)


def _extent(radius: Array, shape: Array, space: Space) -> Array:
    """How far the region reaches in each coordinate."""
    return jnp.where(space.free, radius * space.step * jnp.sqrt(jnp.sum(shape**2, axis=1)), 0)


def _clip_radius(radius: Array, center: Array, shape: Array, space: Space) -> Array:
    """Keep the radius of a run that goes on from overflow and from underflow."""
    extent = space.step * jnp.sqrt(jnp.sum(shape**2, axis=1))
    least = jnp.min(space.tolerance(center) / extent) / 4
    return jnp.clip(radius, least, jnp.min(space.horizon / extent))


def _initial_move(
    age: Array, moved: Array, better: Array, below: Array, above: Array, space: Space
) -> Array:
    """The initial points, two per axis: towards the farther bound, then onward or back."""
    axis = space.free & (jnp.cumsum(space.free, dtype=jnp.int32) == age // 2 + 1)
    first = jnp.where(above >= -below, 1, -jnp.ones_like(moved))
    second = jnp.where(better, 1, -1) * jnp.sign(moved)
    second = jnp.where(jnp.where(second > 0, above, -below) < 0.25, -2 * second, second)
    return jnp.where(axis, jnp.where(age % 2 == 0, first, second), 0)


def _reshaping_map(method: TrustRegionState, space: Space) -> Array:
    """A map near the identity that keeps the volume and shortens the most curved axes.

    It uses the square of the Hessian: the small eigenvalues are mostly error.
    """
    shape, hessian = method.shape, method.hessian
    hessian = hessian / jnp.maximum(jnp.max(jnp.abs(hessian)), float(np.finfo(space.dtype).tiny))
    curved, long = matmul(hessian, hessian), matmul(shape.T, shape)
    curved_size, long_size, size, inverse_size = sums(
        *(matrix.ravel() ** 2 for matrix in (curved, long, shape, method.inverse))
    )
    # Near the condition number that the precision allows, it shortens the longest axes instead.
    conditioning = size * inverse_size * space.eps / space.n**2
    exponent = curved * lax.rsqrt(jnp.where(curved_size > 0, curved_size, 1))
    exponent += long * (conditioning * lax.rsqrt(long_size))
    free = space.free.astype(space.dtype)
    exponent = exponent * free[None] * free[:, None] / (1 + conditioning)
    exponent = _RESHAPING * (
        jnp.diag(free) * jnp.trace(exponent) / jnp.maximum(jnp.sum(free), 1) - exponent
    )
    return jnp.eye(space.n, dtype=space.dtype) + exponent + matmul(exponent, exponent) / 2


def _assess_smoothness(
    accuracy: ModelAccuracy, lowest: Array, length: Array, initializing: Array, space: Space
) -> tuple[ModelAccuracy, Array]:
    """Whether the objective has proved smooth here: its error fell faster than the region shrank.

    At the very end rounding dominates, so the best moment counts, less the progress made since.
    """
    earlier, earlier_value, span = accuracy.smoothest
    record = (earlier + jnp.abs(earlier_value - lowest)) / span
    error = jnp.max(accuracy.errors)
    roughness = error / length
    renew = ~initializing & jnp.isfinite(lowest) & (roughness < record)
    smoothest = jnp.where(renew, jnp.stack([error, lowest, length]), accuracy.smoothest)
    roughest = jnp.maximum(accuracy.roughest, roughness)
    smooth = jnp.minimum(record, roughness) < space.eps**0.25 * roughest
    return ModelAccuracy(accuracy.errors, roughest, smoothest), smooth
