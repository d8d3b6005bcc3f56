"""The directions that are left to probe, where exact slopes show that constraints hold a point.

Against an active constraint or bound with a clear multiplier, the objective rises at first order,
and no probe can add to that. Only along them does its curvature decide (Nocedal and Wright 2006,
"Numerical Optimization", theorem 12.6). The optimizer's multipliers are checked, not trusted: a
constraint whose slopes do not bear its multiplier out keeps its direction.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core.evaluations import Duals, Evaluations
from jaxstoch.core.linalg import apply, combine
from jaxstoch.descent.merit import is_inequality
from jaxstoch.problem.space import Space
from jaxstoch.wrappers.check.significance import Thresholds


def rounding(told: Evaluations, duals: Duals | None, space: Space) -> Array:
    """The least error of the Lagrangian at the one point of `told`, by the sizes of its terms."""
    assert told.grads is not None
    slopes = jnp.abs(told.grads[0])
    if duals is not None and told.constraints is not None:
        slopes += combine(jnp.abs(duals.multipliers), jnp.abs(told.constraints[1][0]))
    terms = slopes * jnp.abs(told.points[0])
    return space.eps * jnp.sum(terms, where=jnp.isfinite(terms))


def open_directions(
    told: Evaluations,
    grad: Array,
    duals: Duals | None,
    sizes: Array,
    thresholds: Callable[[Array], Thresholds],
    space: Space,
) -> Array:
    """A basis of directions, as rows, with zeros for those that the slopes settle.

    Args:
        told: The evaluation of the point.
        grad: The gradient of the augmented Lagrangian there.
        duals: Its multipliers and penalties.
        sizes: The longest probe of each coordinate.
        thresholds: Gives the `Thresholds` for a direction.
        space: The space.
    """
    x, noise = told.points[0], thresholds(sizes).noise
    # In units of `sizes`. Row j moves coordinate j, and with it those that the constraints need.
    basis, settled = jnp.diag(space.free.astype(x.dtype)), jnp.zeros(space.n, bool)
    grad = jnp.where(space.free, grad * sizes, 0)
    if duals is not None and told.constraints is not None:
        values, unequal = told.constraints[0][0], is_inequality(space)
        normals = told.constraints[1][0] * sizes[None]
        normals = jnp.where((~unequal | (duals.multipliers > 0))[:, None], normals, 0)
        interior = (x - sizes >= space.lower) & (x + sizes <= space.upper)
        basis, owners = _eliminate(basis, normals, interior, space)

        # Along a row that a constraint owns, that one changes and no other that owns a row.
        owned = owners[:, None] == lax.iota(jnp.int32, len(values))[None]
        rates = jnp.sum(basis * _of_owners(owned, normals), axis=1)
        value, multiplier, bounds = (
            jnp.sum(jnp.where(owned, each[None], 0), axis=1)
            for each in (values, duals.multipliers, jnp.asarray(unequal, x.dtype))
        )
        pull = jnp.abs(multiplier * rates)
        firm = (bounds == 0) | (pull > 2 * jnp.abs(apply(basis, grad)) + 128 * noise)
        limits = jax.vmap(thresholds)(basis * sizes[None])
        apart = limits.refuted_by(jnp.abs(multiplier * value), value / rates)
        settled = (owners >= 0) & firm & ~apart

    slopes = jnp.sum(jnp.where(basis != 0, basis * grad[None], 0), axis=1)
    settled |= (x <= space.lower) & (slopes > 64 * noise)
    settled |= (x >= space.upper) & (slopes < -64 * noise)
    return jnp.where(settled[:, None], 0, basis * sizes[None])


def _eliminate(basis: Array, normals: Array, interior: Array, space: Space) -> tuple[Array, Array]:
    """Gauss-Jordan elimination. It gives the basis, and the constraint that owns each row or −1.

    A constraint gets no row if it depends on earlier ones, or only on coordinates at a bound.
    """

    def eliminate(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, owners = carry
        rates = apply(basis, normals[index])
        scores = jnp.where(interior & (owners < 0), jnp.abs(rates), 0)
        clear = jnp.max(scores) > space.eps**0.5 * jnp.max(jnp.abs(normals[index]))
        pivot = (np.arange(space.n, dtype=np.int32) == jnp.argmax(scores).astype(jnp.int32)) & clear
        shares = jnp.where(clear & ~pivot, rates / jnp.sum(jnp.where(pivot, rates, 0)), 0)
        basis -= shares[:, None] * combine(pivot.astype(basis.dtype), basis)[None]
        return basis, jnp.where(pivot, index, owners)

    first = basis, jnp.full(space.n, -1, jnp.int32)
    basis, owners = lax.fori_loop(jnp.int32(0), jnp.int32(len(normals)), eliminate, first)
    return basis / jnp.maximum(jnp.max(jnp.abs(basis), axis=1, keepdims=True), 1), owners


def _of_owners(owned: Array, normals: Array) -> Array:
    return jnp.sum(jnp.where(owned[:, :, None], normals[None], 0), axis=1)
