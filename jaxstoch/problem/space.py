"""Where a search takes place: the bounds, the first step sizes and what precision allows."""

from statistics import NormalDist
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import sampling
from jaxstoch.core.arrays import xp
from jaxstoch.core.pytree import Node, static
from jaxstoch.core.xla import at_least, at_most, no_inline
from jaxstoch.problem.domains import Choice, Integer
from jaxstoch.problem.held import Held, any_form
from jaxstoch.problem.layout import Layout

MAX_COUNT = 2**31 - 1
"""Counts are int32, and saturate at this value instead of overflowing."""


class Space(Node):
    """All that an algorithm knows of a problem, as vectors in the units of the parameters."""

    lower: Array
    """−inf where a side is open."""
    upper: Array
    step: Array
    """The first step in each coordinate, from `sigma`, the box or `size`. Always positive."""
    size: Array
    """Each parameter's typical size: `scale`, else that of the start, else the first step."""
    scale: Array
    """The unit of `sigma`: the `scale` given, else 1. Zero from a file that does not hold it."""
    boxed: Array
    """Where the bounds show the region to search. Elsewhere they are open, or very far."""
    horizon: Array
    """A scalar. A run that gets this far from zero has diverged."""
    budget: Array
    """The evaluations that the run may use; `MAX_COUNT` if unknown, as under `init`."""
    layout: Layout = static()
    bounded: bool = static()
    """Whether the user gave any bounds. If not, their cost can be skipped."""
    noisy: bool = static(False)
    """Whether the objective is known to be stochastic."""
    restarts: bool = static(False)
    """Whether another run will follow when this one stops."""
    constraints: tuple[int, int] | None = static(None)
    """How many equalities and inequalities there are."""
    least_squares: bool = static(False)
    """Whether the objective is known to have residuals, for a stage that needs them."""
    held: Held = ()
    """The held arrays of `params`, for `layout.decode`. Within a run only `start` and `propose` get
    them, so that many runs share one copy."""
    objectives: int = static(1)

    @classmethod
    def outline(
        cls,
        layout: Layout,
        noisy: bool,
        constraints: tuple[int, int] | None,
        least_squares: bool = False,
    ) -> "Space":
        """A space without arrays: only what decides the stages of an optimizer."""
        no: Any = None
        arrays = no, no, no, no, no, no, no, no
        return cls(*arrays, layout, False, noisy, False, constraints, least_squares)

    def facts(self) -> dict[str, Any]:
        several = {"number of objectives": self.objectives} if self.objectives > 1 else {}
        return several | ({"least_squares": True} if self.least_squares else {})

    def template(self, facts: dict[str, Any]) -> Self:
        # `least_squares` decides the stages of a stored run, and `init` cannot know it.
        least_squares = facts.get("least_squares", False)
        return self.replace(least_squares=least_squares, held=any_form(self.held))

    @property
    def n(self) -> int:
        return self.layout.size

    @property
    def dtype(self) -> np.dtype:
        return self.layout.dtype

    @property
    def eps(self) -> float:
        """The spacing of numbers near 1."""
        return float(np.finfo(self.dtype).eps)

    @property
    def free(self) -> Array:
        """False where `lower == upper` fixes a coordinate."""
        return self.lower < self.upper if self.bounded else jnp.ones(self.n, bool)

    def region(self) -> tuple[Array, Array, Array]:
        """Where the region to search is known, and its ends there: the box, or one period."""
        if not self.layout.periodic:
            return self.boxed, self.lower, self.upper
        low, period = self.layout.periods()
        own = period > 0
        ends = xp.where(own, low, self.lower), xp.where(own, low + period, self.upper)
        return self.boxed | own, *ends

    def clip(self, x: Array) -> Array:
        """The nearest allowed points: within the bounds, and finite even if `x` is not."""
        far = 4 * self.horizon
        if not self.bounded:
            return at_most(at_least(x, -far), far)
        lower = xp.broadcast_to(xp.maximum(self.lower, -far), x.shape)
        upper = xp.broadcast_to(xp.minimum(self.upper, far), x.shape)
        return at_most(at_least(x, lower), upper)

    def tolerance(self, x: Array) -> Array:
        """For each coordinate, the step below which a search at `x` is over."""
        return 4 * self.eps * jnp.abs(x) + min(self.eps, 1e-11) * self.step

    def is_same_point(self, x: Array, other: Array) -> Array:
        """Whether two searches that ended at these points found one minimum."""
        layout = self.layout
        x, other = layout.settled(x), layout.settled(other)
        other = layout.wrapped(other, near=x)
        same = (jnp.abs(x - other) <= self.step / 100) | layout.mask(Integer, Choice)
        if layout.mask(Integer).any():
            same &= layout.whole_numbers(x) == layout.whole_numbers(other)
        if (choices := layout.mask(Choice)).any():
            one, two = (layout.over_options(jnp.argmax, v) for v in (x, other))
            same &= (one == two) | ~choices
        return jnp.all(same)

    def limit_spread(self, center: Array, spread: Array) -> Array:
        """Keep the standard deviations of a distribution around `center` usable.

        Wider than a third of the box, samples are uniform and tell nothing. Far below
        `tolerance`, the spread of a run that goes on would underflow. A discrete coordinate keeps
        its `discrete_floor`.
        """
        widest = self.horizon
        if self.bounded:
            _, lower, upper = self.region()
            widest = jnp.minimum((upper - lower) / 3, widest)
        narrowest = self.eps / 64 * jnp.abs(center) + self.eps**2 * self.step
        if self.layout.discrete:
            narrowest = jnp.maximum(narrowest, self.discrete_floor(center))
        return jnp.maximum(jnp.minimum(spread, widest), narrowest)

    def discrete_floor(self, center: Array) -> Array:
        """The spread at which each discrete coordinate still tries another value now and then.

        It does so in about one of 10n samples, so that it cannot freeze while the real coordinates
        converge: the margin of Hamano et al. 2022, "CMA-ES with margin". Zero for real ones.
        """
        deviations = NormalDist().inv_cdf(1 - 1 / (20 * self.n))
        x = self.fold(center)
        gaps = jnp.where(self.layout.mask(Integer), self._half_cell(x), 0)
        if (choices := self.layout.mask(Choice)).any():
            gaps = jnp.where(choices, self.layout.over_options(jnp.max, x) - x, gaps)
        return gaps / deviations

    def with_step(self, x: Array, step: Array) -> "Space":
        """The space for a search from `x` with another first step."""
        # A step lost in the rounding of x would look like convergence.
        step = xp.maximum(step, 64 * self.eps * xp.abs(x))
        if not self.bounded:
            return self.replace(step=step)
        _, lower, upper = self.region()
        width = upper - lower
        return self.replace(step=xp.where(width > 0, xp.minimum(step, width / 3), step))

    def draw(self, key: Array, x: Array) -> Array:
        """A new start: uniform in the `region`, and where that is unknown a step from `x`."""
        uniform_key, normal_key = sampling.split(key)
        near = x + self.step * sampling.normal(normal_key, x.shape, x.dtype)
        if not self.bounded:
            return near
        known, lower, upper = self.region()
        inside = lower + (upper - lower) * sampling.uniform(uniform_key, x.shape, x.dtype)
        return jnp.where(known, inside, self.reflect(near))

    def reflect(self, x: Array) -> Array:
        """`x`, mirrored once at each bound that it has passed."""
        lower, upper = (jnp.broadcast_to(bound, x.shape) for bound in (self.lower, self.upper))
        x = jnp.where(x < lower, 2 * lower - x, x)
        return jnp.where(x > upper, 2 * upper - x, x)

    def fold(self, u: Array) -> Array:
        """Map all of space smoothly onto the box, so that a distribution can ignore the bounds.

        The map is the identity inside, and a parabola near each bound that turns back on it. A
        minimum on a face or in a corner so becomes an ordinary smooth minimum, where clipping
        would leave a plateau and mirroring a kink. The idea is from Hansen's pycma.
        """
        if not self.bounded:
            return u
        margin = self._margin()
        low, high = self.lower - margin, self.upper + margin
        # XLA would share one long kernel among threads, which costs more than two over long rows.
        u = (no_inline(_mirrored) if self.n >= 32 else _mirrored)(u, low, high)
        lower, upper, low, high, span, curve = (
            jnp.broadcast_to(v, u.shape)
            for v in (self.lower, self.upper, low, high, 2 * margin, 0.25 / margin)
        )
        above, below = at_most(u - low, span), at_most(high - u, span)
        return at_most(at_least(u, lower + above * curve * above), upper - below * curve * below)

    def unfold(self, x: Array) -> Array:
        """The point nearest the box that `fold` maps to the vector `x`."""
        if not self.bounded:
            return x
        margin = self._margin()
        above, below = (x - self.lower) / margin, (self.upper - x) / margin
        u = jnp.where(above < 1, self.lower + margin * (2 * jnp.sqrt(above) - 1), x)
        return jnp.where(below < 1, self.upper - margin * (2 * jnp.sqrt(below) - 1), u)

    def _margin(self) -> Array:
        margin, integers = self.step / 5, self.layout.mask(Integer)
        if not integers.any():
            return margin
        # The parabola must stay within the last whole number's cell, or that cell grows wide.
        return jnp.where(integers, jnp.minimum(margin, self._half_cell(self.upper) / 4), margin)

    def _half_cell(self, x: Array) -> Array:
        """How far the coordinate of an `Integer` must move from `x` to mean another value."""
        logs = self.layout.logarithmic()
        return 0.5 * jnp.exp(-jnp.maximum(jnp.where(logs, x, 0), 0))


def _mirrored(u: Array, low: Array, high: Array) -> Array:
    """`u`, reflected at `low` and `high` until it lies between them."""
    closed = jnp.isfinite(high - low)
    period = 2 * (high - low)
    origin, period, frequency = (
        jnp.broadcast_to(jnp.where(closed, v, 0), u.shape) for v in (low, period, 1 / period)
    )
    u = at_least(u, jnp.broadcast_to(2 * low, u.shape) - u)
    u -= period * jnp.floor((u - origin) * frequency)
    return at_most(u, jnp.broadcast_to(2 * high, u.shape) - u)
