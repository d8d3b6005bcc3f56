"""Whether a run has ended at a kink, such as that of |x|.

The derivatives of `f` on one side of it say nothing of the solution's.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.run.derivatives.active_set import Linearization
from jaxstoch.run.derivatives.conditions import Conditions
from jaxstoch.run.derivatives.systems import System


def at_kink(
    conditions: Conditions,
    z: Array,
    system: System,
    gradient: Array,
    at: Linearization,
    converged: Array,
) -> Array:
    """Whether the point of `z` is at a kink.

    `gradient` is that of the Lagrangian in the free coordinates, in the units of `system`.
    At a kink it is far from zero. If the run converged, a Newton step does not bring it nearer.
    A run that a limit ended may be far from any minimum, so there the kink itself must be found.
    """
    n = len(at.x)
    unit = system.unit[:n]
    noise = system.eps**0.5 * (jnp.max(jnp.abs(at.x) / unit) + jnp.sqrt(jnp.abs(at.value)))
    small = system.eps ** (1 / 3) * at.size / unit + noise
    after = unit * system.refined.gradient[:n]
    was, stays = (jnp.max(jnp.abs(each) / small) for each in (gradient, after))
    blocked = _slope_jumps(conditions, z, unit, gradient, (was > 1) & ~converged)
    return blocked | (converged & (was > 1) & ~(stays <= jnp.maximum(was / 2, 1)))


def _slope_jumps(
    conditions: Conditions, z: Array, unit: Array, gradient: Array, due: Array
) -> Array:
    """Whether, on a step downhill, the slope loses half of its first value at a single point.

    Bisection keeps the half in which the slope rises more. Where `f` is smooth that soon is little.
    """
    problem, x = conditions.problem, z[: len(unit)]
    step = -2 * unit * gradient
    if problem.bounded:
        step = jnp.clip(x + step, problem.lower, problem.upper) - x
    first, multipliers = jnp.sum(gradient * step / unit), conditions.multipliers(z)
    shortest = float(np.finfo(x.dtype).eps) ** 0.75

    Bracket = tuple[Array, Array, Array, Array]
    """Its start and its length, as shares of `step`, and the slopes at its ends."""

    def rises(bracket: Bracket) -> Array:
        return due & (first < 0) & (bracket[3] - bracket[2] > -first / 2)

    def halve(bracket: Bracket) -> Bracket:
        start, length, left, right = bracket
        slopes = jax.grad(problem.lagrangian)(x + (start + length / 2) * step, multipliers)
        middle = jnp.sum(jnp.where(step != 0, slopes * step, 0))
        near = ~(middle < 0) | (middle - left > right - middle) | (right == np.inf)
        start = jnp.where(near, start, start + length / 2)
        return start, length / 2, jnp.where(near, left, middle), jnp.where(near, middle, right)

    # The first halving finds the slope at the end of the step.
    zero = jnp.zeros_like(first)
    whole = zero, zero + 2, first, zero + np.inf
    return rises(lax.while_loop(lambda b: rises(b) & (b[1] > shortest), halve, whole))
