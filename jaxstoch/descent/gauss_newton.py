"""The linear model of the residuals at a point, and the test that it describes a minimum there.

The Hessian of ½‖r‖² is JᵀJ + S, where S holds the second derivatives of the residuals. With J = QR
of full rank, a stationary point is a strict minimum if all eigenvalues of M = R⁻ᵀSR⁻¹ lie within
±1. The gradient at a nearby point, the probe, gives a product with M. So a few probes make a power
iteration, which shrinks a vector no faster than its share along any one eigenvector allows.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core.linalg import apply, combine, norm, sums
from jaxstoch.core.pytree import branch
from jaxstoch.descent import triangular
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
        return cls(
            x, jnp.full((), np.inf, x.dtype), jnp.zeros_like(x, shape=2 * x.shape), zeros, zeros
        )

    @classmethod
    def of(cls, x: Array, value: Array, residuals: Array, jacobian: Array, space: Space) -> "Model":
        """A blank one, if anything is not finite."""
        largest, triangle, projection = triangular.factorize_scaled(jacobian, residuals, space.free)
        # Near overflow the reciprocal of a column's size is lost, and the column with it.
        in_range = jnp.all(largest < float(np.finfo(x.dtype).max) / 1e4)

        def found() -> Model:
            lengths = norm(triangle)
            columns = triangle / jnp.where(lengths > 0, lengths, 1)[None]
            return cls(x, value, columns, projection, lengths * largest)

        return branch(jnp.isfinite(value) & in_range, found, lambda: cls.blank(x))

    @property
    def usable(self) -> Array:
        return self.value < np.inf

    @property
    def misfit(self) -> Array:
        """‖r‖; 0 for a blank model."""
        return jnp.sqrt(jnp.where(self.usable & (self.value > 0), self.value, 0))

    @property
    def divisors(self) -> Array:
        """`norms`, with 1 in place of 0."""
        return jnp.where(self.norms > 0, self.norms, 1)

    @property
    def slopes(self) -> Array:
        """Jᵀr / c."""
        return combine(self.projection, self.triangle)

    @property
    def gradient(self) -> Array:
        return 2 * self.norms * self.slopes

    def rounding(self, m: int, space: Space) -> Array:
        """How far rounding may move the value.

        The m residuals are differences of larger terms. Their errors mostly cancel in the sum.
        """
        error = 2 * norm(space.eps * self.norms * self.x)
        return self.misfit * (4 * space.eps * self.misfit + error / m**0.5) + error**2


class Secant(NamedTuple):
    """What the step from a model's point to another shows, in units in which c is 1."""

    step: Array
    change: Array
    """The change of `Model.slopes`."""
    length: Array
    """‖Ds‖, for the trust region."""
    predicted: Array
    """The fall in value by the model."""
    linear: Array
    """The part of that which is of first order."""
    curvature: Array
    """The step times the change of the gradient."""
    curved: Array
    """Whether the value curves upward by more than rounding can account for. If not, the steps
    were lost in a valley too narrow for the precision, which may go on falling."""
    redundant: Array
    """Whether the parameters make up for each other along the step."""
    levels: Array
    """Whether the step has taken more than half of the slope along it."""

    @classmethod
    def between(cls, old: Model, new: Model, scaling: Array, space: Space) -> "Secant":
        move = new.x - old.x
        step, change = old.norms * move, new.norms / old.divisors * new.slopes - old.slopes
        image = apply(old.triangle, step)
        linear, quadratic, square, bend, length, curvature = sums(
            -2 * old.projection * image,
            image**2,
            step**2,
            change * step,
            (scaling * move) ** 2,
            (new.gradient - old.gradient) * move,
        )
        curved, redundant = bend > 1000 * space.eps * square, quadratic < 1e-10 * square
        predicted, length = linear - quadratic, jnp.sqrt(length)
        levels = jnp.abs(curvature - linear) < linear / 2
        return cls(step, change, length, predicted, linear, curvature, curved, redundant, levels)


def _first_direction(free: Array, space: Space) -> Array:
    """Where the power iteration begins: of no pattern, so that no symmetry can hide from it."""
    entries = np.sqrt(np.arange(2, space.n + 2)) * 1e3 % 1 / 2 + 0.5
    return jnp.where(free, entries.astype(space.dtype), 0)


def power_step(
    model: Model, secant: Secant, probed: Array, triangle: Array, free: Array, space: Space
) -> tuple[Array, Array]:
    """The step to the next probe; and ‖Mv‖ / ‖v‖, if `secant` is that of a probe at R⁻¹v.

    At a probe's distance, rounding and third derivatives matter alike.
    """
    length = space.eps**0.5 * (norm(model.norms * model.x) + model.misfit)
    v = apply(triangle, secant.step) / length
    change = jnp.where(free, secant.change, 0) / length
    product = triangular.solve(triangle, change, transposed=True) - v
    step = triangular.solve(triangle, jnp.where(probed, product, _first_direction(free, space)))
    before, after, square = sums(v**2, product**2, step**2)
    factor = jnp.sqrt(jnp.where(after > 0, after / before, 0))
    return step * (length * lax.rsqrt(square)) / model.divisors, factor


def is_determined(model: Model, triangle: Array, space: Space) -> Array:
    """Whether each parameter is independent of the others, with an effect well above rounding."""
    effects = model.norms * jnp.maximum(jnp.abs(model.x), space.size)
    visible = effects > 256 * space.eps**0.5 * model.misfit
    return (visible & (jnp.diagonal(triangle) > 8 * space.eps**0.5)) | ~space.free


def shortened(model: Model, step: Array, space: Space) -> Array:
    """The multiple of `step` over which a difference of gradients gives the curvature."""
    sizes = jnp.maximum(jnp.abs(model.x), space.eps**0.25 * space.step)
    reach = jnp.max(jnp.abs(step) / sizes)
    return step * (4 * space.eps**0.5 / jnp.where(reach > 0, reach, 1))
