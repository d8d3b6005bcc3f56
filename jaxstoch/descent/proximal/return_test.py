"""Whether a point at which steps have halted is a minimum.

Short steps prove nothing: they are short in a flat valley, at a saddle and at a kink too. So the
search is displaced from that point, the anchor, in every coordinate. From a strict minimum it finds
its way back, and the time that takes tells the least curvature. If it comes to rest elsewhere with
the same value, the minimum is not unique. Otherwise the anchor was none. One displacement may lie
across a valley by chance, so a second, longer and in another direction, has to agree.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.linalg import maxima, sums
from jaxstoch.core.tolerance import irregular
from jaxstoch.descent.proximal import fista as steps
from jaxstoch.descent.proximal.fista import Fista, Point, Progress
from jaxstoch.problem.proximal import ProximalMap
from jaxstoch.problem.space import Space

MOST_TRIES = 8
_DISPLACEMENT, _NEAR = 16, 0.25
"""In multiples of the allowed error. A flat direction escapes notice with about their ratio."""


class Anchor(NamedTuple):
    point: Point
    allowed: Array
    """The error of each coordinate that counts as none."""
    rested: Array
    """Whether the steps had halted at the limit of precision."""
    slope: Array
    """How far a step of length 1 moves it, as a share of `allowed`; −1 if no test is under way."""
    smooth: Array
    """Whether the gradient is small beside its change nearby, and one of the two is not zero."""
    is_second: Array
    """Whether it has already stood one test."""

    @classmethod
    def at(cls, point: Point, allowed: Array, rested: Array, is_second: Array) -> "Anchor":
        return cls(
            point, allowed, rested, jnp.full_like(point.value, -1), jnp.bool_(False), is_second
        )

    @property
    def is_set(self) -> Array:
        return self.slope >= 0

    def dropped(self) -> "Anchor":
        return self._replace(slope=jnp.full_like(self.slope, -1))

    def error(self, fista: Fista) -> Array:
        """How far its slope would carry it, in a valley as flat as the return shows, as a share of
        `allowed`."""
        return self.slope * fista.flattest


def displacement(
    x: Array, allowed: Array, downhill: Array, tries: Array, second: Array, far: Array, space: Space
) -> Array:
    """The move away from the anchor at `x`.

    It has the signs of `downhill` where that is not zero, else alternates, and avoids the bounds.
    If values have tied, it goes `far`: over a short way, rounding can hide a valley's slope.
    """
    pattern = irregular(space, 1)[0]
    # Whatever its signs, no line lies near both this and the pattern.
    turned = np.resize([-2, 0.5], space.n).astype(space.dtype) * pattern
    length = jnp.where(far, jnp.maximum(jnp.abs(x), space.size), 0)
    length = jnp.maximum(length, jnp.where(second, 4, 1) * _DISPLACEMENT * allowed)
    move = length * jnp.where(second, turned, pattern)
    move = jnp.where(
        downhill != 0, jnp.copysign(move, downhill), jnp.where(tries % 2 > 0, -move, move)
    )
    return jnp.where((x + move < space.lower) | (x + move > space.upper), -move, move)


def begin(
    anchor: Anchor, fista: Fista, new: Point, prox: ProximalMap
) -> tuple[Anchor, Fista, Progress]:
    """At the displaced point. Rounding may have shortened the steps, so they get a new length."""
    (x, _, grad), unit = anchor.point, fista.unit
    moved, changed, sloped = maxima(
        jnp.abs(new.x - x) / unit, jnp.abs(new.grad - grad) * unit, jnp.abs(grad)
    )
    length = jnp.where((moved > 0) & (moved / changed < np.inf), moved / changed, fista.length)
    miss = jnp.abs(steps.forward_backward(x, grad, length, unit, prox) - x)
    miss = jnp.max(jnp.where(miss == 0, 0, jnp.nan_to_num(miss / anchor.allowed, nan=np.inf)))
    smooth = (miss <= 0.25) & ((changed > 0) | (sloped > 0))
    # A step may have been lost in rounding, unless the map has taken back the whole displacement.
    lost = float(np.finfo(x.dtype).eps) * jnp.max(jnp.abs(x) / anchor.allowed)
    miss = jnp.maximum(miss, jnp.where(moved > 0, lost, 0))
    return anchor._replace(slope=miss / length, smooth=smooth), *steps.begin(new, unit, length)


class Outcome(NamedTuple):
    back: Array
    """The search has come back to the anchor."""
    level: Array
    """It rests elsewhere, and the anchor is as good."""
    higher: Array
    """It is at a worse point, which must not take the anchor's place."""


def judge(anchor: Anchor, fista: Fista, rests: Array, slack: Array, space: Space) -> Outcome:
    """At the limit of precision, the anchor's error may be `slack` times what is allowed."""
    (x, value, grad), here = anchor.point, fista.point
    apart, terms, extent = sums(
        ((here.x - x) / anchor.allowed) ** 2, jnp.abs(grad * x), (x / fista.unit) ** 2
    )
    noise = 8 * space.eps * (jnp.abs(value) + jnp.minimum(terms, 16 * jnp.abs(value)))
    exact = (2 * space.eps) ** 2 * extent / fista.length  # All that is left of a perfect fit.
    ties = (jnp.abs(here.value - value) <= noise) | (jnp.abs(here.value) + jnp.abs(value) <= exact)
    tested, returned = anchor.is_set & (value < np.inf), apart <= _NEAR**2
    higher = ~ties & (here.value > value)
    # Values also tie along the floor of a valley in which steps are lost in rounding.
    ties &= anchor.error(fista) <= slack
    level = rests & anchor.rested & anchor.smooth & ((apart <= 1) | ties)
    returned &= anchor.error(fista) <= 1
    return Outcome(tested & returned, tested & level & ~returned, tested & higher)
