"""Units in which the optimality conditions have entries of about 1, whatever the user's are."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_SWEEPS, _PROBES = 5, 8


def estimate_diagonal(product: Callable[[Array], Array], size: Array) -> Array:
    """Stands in for the diagonal of a Hessian that is known only by its products.

    Bradley and Murray 2011, "Matrix-free approximate equilibration": random vectors measure the
    rows, which are scaled towards length 1. `size` is the first guess at the units.
    """

    def sweep(unit: Array, key: Array) -> tuple[Array, Array]:
        def measure(key: Array) -> Array:
            return jnp.abs(unit * product(unit * jax.random.normal(key, unit.shape, unit.dtype)))

        rows = jnp.mean(lax.map(measure, jax.random.split(key, _PROBES)), axis=0)
        seen = (rows > 0) & (rows < np.inf)
        return jnp.where(seen, unit * lax.rsqrt(rows), unit), seen

    unit, seen = lax.scan(sweep, size, jax.random.split(jax.random.key(0), _SWEEPS))
    return jnp.where(seen[-1], 1 / unit / unit, 0)


def units(diagonal: Array, gradient: Array, jacobian: Array, size: Array) -> Array:
    """For each coordinate, the length over which the Lagrangian changes by about 1.

    That follows from the curvature. A coordinate that has none, as in a linear program, takes it
    from its slope over its typical `size`, or from the coordinates that a constraint ties it to.
    """
    change = jnp.fmax(_finite(jnp.abs(diagonal) * size * size), _finite(jnp.abs(gradient) * size))
    if len(jacobian):
        shares = normalized(jacobian * size[None])[0] ** 2
        of_constraints = jnp.sum(shares * change[None], axis=1)
        change = jnp.maximum(change, jnp.max(shares * of_constraints[:, None], axis=0))
    largest = jnp.max(change)
    return size * lax.rsqrt(jnp.where(change > 0, change, jnp.where(largest > 0, largest, 1)))


def normalized(rows: Array) -> tuple[Array, Array]:
    """`rows` with a largest entry of 1 in each, and the factors that did that."""
    rows = _finite(rows)
    largest = jnp.max(jnp.abs(rows), axis=1)
    factors = 1 / jnp.where(largest > 0, largest, 1)
    return rows * factors[:, None], factors


def _finite(a: Array) -> Array:
    return jnp.where(jnp.isfinite(a), a, 0)
