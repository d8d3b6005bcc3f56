"""The linear model of the residuals at a point, and the test that it describes a minimum there.

The Hessian of ½‖r‖² is JᵀJ + S, where S holds the second derivatives of the residuals. With J = QR
of full rank, a stationary point is a strict minimum if all eigenvalues of M = R⁻ᵀSR⁻¹ lie within
±1. The gradient at a nearby point, the probe, gives a product with M. So a few probes make a power
iteration, which shrinks a vector no faster than its share along any one eigenvector allows.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.pytree import select
from jaxstoch.descent import triangular
from jaxstoch.descent.triangular import norm, times, total
from jaxstoch.problem.space import Space


class Model(NamedTuple):
    """‖r + Js‖² = `value` − ‖z‖² + ‖R(cs) + z‖². Its size does not depend on that of r."""

    x: Array
    value: Array
    triangle: Array
    """R, with columns of length 1, or 0."""
    projection: Array  # z = Qᵀr
    norms: Array
    """c, the lengths of the columns of J."""

    @classmethod
    def blank(cls, x: Array) -> "Model":
        zeros = jnp.zeros_like(x)
        return cls(x, jnp.full((), np.inf, x.dtype), jnp.diag(zeros), zeros, zeros)

    @classmethod
    def of(cls, x: Array, value: Array, residuals: Array, jacobian: Array, space: Space) -> "Model":
        """A blank one, if anything is not finite."""
        residuals = jnp.where(jnp.isfinite(value), residuals, 0)
        largest, triangle, projection = triangular.factorize_scaled(jacobian, residuals, space.free)
        # Near overflow the reciprocal of a column's size is lost, and the column with it.
        in_range = jnp.all(largest < float(np.finfo(x.dtype).max) / 1e4)
        usable, lengths = jnp.isfinite(value) & in_range, norm(triangle)
        triangle /= jnp.where(lengths > 0, lengths, 1)[None]
        found = cls(x, value, triangle, projection, lengths * jnp.where(usable, largest, 0))
        return select(usable, found, cls.blank(x))

    @property
    def usable(self) -> Array:
        return self.value < np.inf

    @property
    def misfit(self) -> Array:
        """‖r‖; 0 for a blank model."""
        positive = self.usable & (self.value > 0)
        return jnp.where(positive, jnp.sqrt(jnp.where(positive, self.value, 1)), 0)

    @property
    def divisors(self) -> Array:
        """`norms`, with 1 in place of 0."""
        return jnp.where(self.norms > 0, self.norms, 1)

    @property
    def slopes(self) -> Array:
        """Jᵀr / c."""
        return times(self.triangle.T, self.projection)

    @property
    def gradient(self) -> Array:
        return 2 * self.norms * self.slopes

    def predict(self, step: Array) -> tuple[Array, Array]:
        """The fall in value that it predicts of a step, and the part that is of first order."""
        change = times(self.triangle, self.norms * step)
        linear = -2 * total(self.projection * change)
        return linear - total(change * change), linear

    def rounding(self, m: int, space: Space) -> Array:
        """How far rounding may move the value.

        The m residuals are differences of larger terms. Their errors mostly cancel in the sum.
        """
        error = 2 * norm(space.eps * self.norms * self.x)
        return self.misfit * (4 * space.eps * self.misfit + error / m**0.5) + error**2


def first_direction(free: Array, space: Space) -> Array:
    """Where the power iteration begins: of no pattern, so that no symmetry can hide from it."""
    entries = np.sqrt(np.arange(2, space.n + 2)) * 1e3 % 1 / 2 + 0.5
    return jnp.where(free, entries.astype(space.dtype), 0)


def probe(model: Model, triangle: Array, direction: Array, space: Space) -> Array:
    """The step along R⁻¹`direction` at which rounding and third derivatives matter alike."""
    step = triangular.solve(triangle, direction)
    length = space.eps**0.5 * (norm(model.norms * model.x) + model.misfit)
    return step * (length / norm(step)) / model.divisors


def product(model: Model, probed: Model, triangle: Array, free: Array) -> Array:
    """Mv / ‖v‖, where v is R times the step to the probe."""
    step = times(triangle, model.norms * (probed.x - model.x))
    change = jnp.where(free, probed.norms / model.divisors * probed.slopes - model.slopes, 0)
    return (triangular.solve(triangle, change, transposed=True) - step) / norm(step)


def is_determined(model: Model, triangle: Array, space: Space) -> Array:
    """Whether R has full rank, and each parameter has an effect well above rounding."""
    effects = model.norms * jnp.maximum(jnp.abs(model.x), space.size)
    visible = effects > 256 * space.eps**0.5 * model.misfit
    return jnp.all((visible & (jnp.diagonal(triangle) > 8 * space.eps**0.5)) | ~space.free)


def shortened(model: Model, step: Array, space: Space) -> Array:
    """The multiple of `step` over which a difference of gradients gives the curvature."""
    sizes = jnp.maximum(jnp.abs(model.x), space.eps**0.25 * space.step)
    reach = jnp.max(jnp.abs(step) / sizes)
    return step * (4 * space.eps**0.5 / jnp.where(reach > 0, reach, 1))


def is_curved(model: Model, probed: Model, exact: Array, space: Space) -> Array:
    """Whether the value curves upward towards the probe, by more than rounding can account for.

    If not, the steps were lost in a valley too narrow for the precision, which may go on falling.
    """
    step = model.norms * (probed.x - model.x)
    change = probed.norms / model.divisors * probed.slopes - model.slopes
    curved = total(change * step) > 1000 * space.eps * total(step * step)
    # Where parameters make up for each other, the errors of differences look like such a valley.
    redundant = ~exact & (norm(times(model.triangle, step)) < 1e-5 * norm(step))
    return probed.usable & (curved | redundant)
