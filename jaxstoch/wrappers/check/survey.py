"""The first probes of a point: how noisy its value is, and what its extreme coordinates mean.

A coordinate far below its size may stand for zero, or be a parameter in small units. One far above
may be a parameter in large units, or be on its way to an infimum at infinity.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.status import first_of
from jaxstoch.problem.space import Space
from jaxstoch.wrappers.check.center import Center
from jaxstoch.wrappers.check.directions import is_real
from jaxstoch.wrappers.check.significance import noise_level

# The next probe: a few ulps to either side, the tiny coordinates set to zero, the huge ones
# doubled, and those set to zero.
_ABOVE, _BELOW, _TINY_TO_ZERO, _HUGE_DOUBLED, _HUGE_TO_ZERO, _DONE = range(6)


class Survey(NamedTuple):
    stage: Array
    jitter: Array
    """The most that the value changes over moves of a few ulps."""
    roughness: Array
    """The lesser of the changes to either side. A jump lies to one side, and noise to both."""
    asymptote: Array
    """A huge coordinate, if those matter and yet doubling them costs nothing; else −1."""

    @classmethod
    def begin(cls, space: Space) -> "Survey":
        zero = jnp.zeros((), space.dtype)
        return cls(jnp.int32(_ABOVE), zero, zero, jnp.int32(-1))

    @classmethod
    def of_extremes(cls, jitter: Array, center: Center, space: Space) -> "Survey":
        """A survey with the jitter known. It is over at once if no coordinate is extreme."""
        stage = first_of(
            (jnp.any(center.negligible > 0), _TINY_TO_ZERO),
            (jnp.any(_huge(center, space)), _HUGE_DOUBLED),
            (True, _DONE),
        )
        return cls(stage, jitter, jnp.full_like(jitter, np.inf), jnp.int32(-1))

    @property
    def is_over(self) -> Array:
        return self.stage == _DONE

    @property
    def has_measured_noise(self) -> Array:
        return self.is_over & (self.roughness < np.inf)

    def is_noise(self, highest: Array, center: Center, space: Space) -> Array:
        """Whether moves of a few ulps change the value about as much as the longest probes did."""
        return (self.roughness > 64 * center.noise) & (300 * self.roughness > space.n * highest)

    def point(self, center: Center, space: Space) -> Array:
        # Unequal shares, so that the terms of a symmetric objective do not cancel.
        unequal = (64 * space.eps * (np.arange(space.n) * 0.618034 % 1 - 0.4)).astype(space.dtype)
        ulps = jnp.where(is_real(space), unequal, 0)
        tiny, huge = (m.astype(space.dtype) for m in (center.negligible > 0, _huge(center, space)))
        shares = jnp.stack([ulps, -ulps, -tiny, huge, -huge, ulps])
        return center.x + shares[self.stage] * center.x

    def advance(self, rise: Array, center: Center, space: Space) -> tuple["Survey", Center]:
        """Take in the value at `point`, less that of the center."""
        stage, huge = self.stage, _huge(center, space)
        change = jnp.where(jnp.isfinite(rise) & (stage <= _BELOW), jnp.abs(rise), 0)
        jitter = jnp.maximum(self.jitter, change)
        roughness = jnp.where(stage == _BELOW, jnp.minimum(self.jitter, change), self.roughness)
        noise = noise_level(center.value, jitter, space)
        # If zero is worse, all the digits of a tiny coordinate count.
        negligible = jnp.where((stage == _TINY_TO_ZERO) & (rise > 2 * jitter), 0, center.negligible)
        has_risen = rise > 64 * noise
        following = first_of(
            (stage == _ABOVE, _BELOW),
            ((stage == _BELOW) & jnp.any(negligible > 0), _TINY_TO_ZERO),
            ((stage <= _TINY_TO_ZERO) & jnp.any(huge), _HUGE_DOUBLED),
            ((stage == _HUGE_DOUBLED) & ~has_risen, _HUGE_TO_ZERO),
            (True, _DONE),
        )
        escapes = (stage == _HUGE_TO_ZERO) & has_risen
        asymptote = jnp.where(escapes, jnp.argmax(huge).astype(jnp.int32), -1)
        center = center._replace(noise=noise, negligible=negligible)
        return Survey(following, jitter, roughness, asymptote), center


def _huge(center: Center, space: Space) -> Array:
    """The coordinates far above their size, unless a bound would keep them from doubling."""
    far = jnp.abs(center.x) > 1000 * space.size
    return far & is_real(space) & (space.lower <= 2 * center.x) & (2 * center.x <= space.upper)
