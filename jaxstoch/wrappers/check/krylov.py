"""The directions along which a point of many parameters is probed: those of conjugate gradients.

The last one is the sum of their steps, which nears Newton's step. It leads along a valley even if
none of its parts gains enough to count. The narrower a valley, the more steps that takes, and the
longer the run took. So they may cost a share of the run's evaluations.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.problem.space import Space
from jaxstoch.wrappers.check.line import ProbedLine

_SHARE = 8
"""The run has this many evaluations for each that the steps may cost."""
_MOST_FOR_EACH = 4
"""The most steps for each parameter. Without rounding, one would do."""


def affordable_steps(evals: Array, cost: int, least: int, space: Space) -> Array:
    """For a run that has made `evals` evaluations, if a step takes `cost` more."""
    return jnp.clip(evals // (_SHARE * cost), least, _MOST_FOR_EACH * space.n)


class Krylov(NamedTuple):
    """Conjugate gradients, preconditioned by the parameters' sizes."""

    direction: Array
    remaining: Array
    """The steps to go, with that along `direction`; 0 if that is their sum."""
    residual: Array
    """In units of the sizes, and zero where a bound holds against the gradient."""
    total: Array
    """The sum of the steps so far, in those units."""

    @classmethod
    def begin(cls, sizes: Array, grad: Array, steps: Array) -> "Krylov":
        return cls(-sizes * _normalized(sizes * grad), steps, sizes * grad, jnp.zeros_like(grad))

    def is_over(self, space: Space) -> Array:
        return ~jnp.any(self.direction != 0)

    def turn(self, last: ProbedLine, sizes: Array, space: Space) -> "Krylov":
        """Go on to the direction that follows `last`."""
        probed, _, curved, change = last
        assert change is not None
        return self.after(probed, curved, jnp.where(probed != 0, change, 0), sizes)

    def after(self, probed: Array, curved: Array | bool, change: Array, sizes: Array) -> "Krylov":
        """The next step, given how the gradient changes over a move by `probed`."""
        heading, change = probed / sizes, sizes * change
        slope, bend = jnp.sum(heading * self.residual), jnp.sum(heading * change)
        residual = self.residual - slope * (change / bend)
        downhill = -_normalized(residual)
        direction = downhill - jnp.sum(downhill * (change / bend)) * heading
        sound = curved & jnp.all(jnp.isfinite(direction))
        total = jnp.where(sound, self.total - slope / bend * heading, self.total)
        goes_on = sound & (self.remaining > 1) & jnp.any(direction != 0)
        direction = jnp.where(goes_on, direction, jnp.where(self.remaining > 0, total, 0))
        remaining = jnp.where(goes_on, self.remaining - 1, 0)
        return Krylov(sizes * _normalized(direction), remaining, residual, total)


def _normalized(vector: Array) -> Array:
    return vector / jnp.maximum(jnp.max(jnp.abs(vector)), np.finfo(vector.dtype).tiny)
