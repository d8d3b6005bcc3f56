"""Whether a point at which descent has halted is stationary.

A threshold on the gradient would depend on the scale of the objective. So one nearby point, the
probe, is evaluated, and the gradient is compared with its own change on the way there.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.linalg import maxima
from jaxstoch.problem.space import Space


def inactive_mask(x: Array, grad: Array, space: Space) -> Array:
    """False for the active set: coordinates that are fixed, or that descent presses on a bound."""
    if not space.bounded:
        return jnp.ones(x.shape, bool)
    return space.free & ~((x <= space.lower) & (grad > 0)) & ~((x >= space.upper) & (grad < 0))


def read_gradient(x: Array, value: Array, grad: Array, space: Space) -> tuple[Array, Array]:
    """A finite gradient, and whether the evaluation can be used. If not, the gradient is zero."""
    finite = jnp.isfinite(grad)
    if space.bounded:
        # Of a slope against a bound, such as that of √x at 0, only the sign matters.
        sign = jnp.where(grad > 0, 1, -1).astype(grad.dtype) * float(np.finfo(grad.dtype).tiny)
        grad, finite = jnp.where(finite, grad, sign), finite | ~inactive_mask(x, grad, space)
    usable = jnp.isfinite(value) & jnp.all(finite)
    return jnp.where(usable, grad, 0), usable


def noise(value: Array, space: Space) -> Array:
    """Differences from `value` that rounding inside the objective may account for."""
    return jnp.where(value < np.inf, space.eps ** (2 / 3) * jnp.abs(value), 0)


def resolution(x: Array, space: Space) -> Array:
    """The step that rounding would lose in each coordinate: relative, unless `x` is near zero."""
    return jnp.where(_is_zero(x, space), space.tolerance(x), 4 * space.eps * jnp.abs(x))


def probe(x: Array, grad: Array, space: Space) -> Array:
    """The step to the probe: downhill in every movable coordinate, and well above rounding."""
    reach = space.eps**0.25
    size = reach * jnp.minimum(jnp.abs(x) + reach * space.step, space.step)
    size = size + 1024 * space.eps * jnp.abs(x)
    # Unequal, so that the terms of a symmetric objective do not cancel.
    size = size * (1 - np.arange(space.n) * 0.618034 % 1 / 2).astype(space.dtype)
    if not space.bounded:
        return jnp.where(grad > 0, -size, size)
    backward = (grad > 0) | (x >= space.upper)
    return jnp.where(inactive_mask(x, grad, space), jnp.where(backward, -size, size), 0)


def is_stationary(
    x: Array,
    value: Array,
    grad: Array,
    step: Array,
    change: Array,
    products: tuple[Array, Array],
    space: Space,
) -> tuple[Array, Array]:
    """Whether `x` is stationary in every coordinate, and whether it is so along the probe's step.

    The first holds only at the limit of precision. The second allows for a noisy gradient, but
    fails at a kink, on a plateau and on a slope.

    Args:
        x: The point.
        value: The objective there.
        grad: Its gradient there.
        step: From `x` to the probe.
        change: The gradient at the probe, less `grad`.
        products: The inner products of `step` with `grad` and with `change`.
        space: The space.
    """
    free = inactive_mask(x, grad, space)
    distance = jnp.abs(grad / change * step)  # To where this entry of the gradient vanishes.
    resolved = distance <= 8 * resolution(x, space)
    resolved |= distance * jnp.abs(grad) <= space.eps * jnp.abs(value)
    # A coordinate may be far smaller than its scale says. A probe that dwarfs it also swamps the
    # other entries of `change`, which then all seem resolved.
    dwarfed = (jnp.abs(step) > jnp.abs(x) / 4) & ~_is_zero(x, space)
    unresolved, sloped, movable, bound = maxima(
        ~(resolved | (grad == 0) | ~free) | dwarfed,
        free & ((grad != 0) | (change != 0)),
        free,
        ~free & space.free,
    )

    decrease, curvature = jnp.abs(products[0]), products[1]
    near = (decrease <= curvature / 16) | (decrease * (decrease / curvature) <= noise(value, space))
    # Coordinates with no effect are no plateau if a bound holds another against a real slope.
    along = ((curvature > 0) & near) | ~movable | (bound & ~sloped)
    return along & ~unresolved, along


def _is_zero(x: Array, space: Space) -> Array:
    return jnp.abs(x) < 1000 * space.tolerance(x)
