"""Probes one line through the point examined, for a lower value, a plateau or a kink.

On each side the probe lengthens until the value clearly rises, so that it finds the parameter's own
size. The parabola through the two rises then tells where a lower value would be. One more probe
there, or at an eighth of the length, also shows whether the objective is that parabola.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.pytree import branch
from jaxstoch.core.status import first_of
from jaxstoch.wrappers.check.significance import Thresholds

# What the next probe is for: to find a rise, the edge of a level stretch or the parabola's vertex,
# or to follow a way down.
LENGTHEN, BISECT, INTERPOLATE, FOLLOW, DONE = range(5)

_CLEAR = 64
"""A rise of this many times the noise is clear."""
_MOST_BISECTIONS = 30
_MOST_SHORTENINGS = 3


class Extent(NamedTuple):
    """Lengths that belong to a line."""

    first: Array
    """That of the first probe."""
    whole: Array
    """That at which some parameter has moved by its own size."""
    room: Array
    """How far probes may go forward and backward."""
    is_axis: Array
    """If not, a level line only shows that some parameters make up for each other."""


class LineProbe(NamedTuple):
    """Pairs are for the forward and the backward side. Next to a bound, both probes go forward."""

    stage: Array
    length: Array
    """Of the next probe, with its sign."""
    backward: Array
    ends: Array
    """The signed lengths at which each side ended."""
    rises: Array
    """The values there, less that of the point examined."""
    level: Array
    """How far the value stays level on each side."""
    risen: Array
    """While bisecting, the shortest length that has risen."""
    bisections: Array
    shortenings: Array
    kinked: Array
    """Whether the objective was no parabola, even over the shortest probes."""

    @property
    def one_sided(self) -> Array:
        return self.ends[1] > 0

    def parabola(self) -> tuple[Array, Array]:
        """The coefficients b and c of bt + ct² through both ends."""
        chords = self.rises / self.ends
        c = (chords[0] - chords[1]) / (self.ends[0] - self.ends[1])
        return chords[0] - c * self.ends[0], c

    def has_risen(self, noise: Array) -> Array:
        return self.rises > _CLEAR * noise

    def is_sloped(self, extent: Extent, noise: Array) -> Array:
        """Whether the value rises within a small share of the parameters' sizes."""
        return jnp.any(self.has_risen(noise) & (self.level < extent.whole / 16))

    def is_plateau(self, extent: Extent, noise: Array) -> Array:
        """Whether the value is level for a whole size, yet rises far sooner on the other side."""
        reach = jnp.where(self.has_risen(noise), jnp.abs(self.ends), np.inf)
        lopsided = (jnp.max(reach) > 8 * jnp.min(reach)) & ~self.one_sided
        return lopsided & extent.is_axis & (jnp.max(self.level) >= extent.whole)


class ProbedLine(NamedTuple):
    """A finished line, from which each scheme of directions chooses the next in its `turn`."""

    direction: Array
    probe: LineProbe
    curved: Array
    """Whether the objective curves upward along it."""
    change: Array | None
    """The change of the gradient over a move by `direction`; `None` without gradients."""


def begin(extent: Extent) -> LineProbe:
    pair, zero, no = jnp.zeros_like(extent.room), jnp.int32(0), jnp.bool_(False)
    length = jnp.minimum(extent.first, extent.room[0])
    return LineProbe(jnp.int32(LENGTHEN), length, no, pair, pair, pair, pair[0], zero, zero, no)


def advance(probe: LineProbe, rise: Array, extent: Extent, thresholds: Thresholds) -> LineProbe:
    """Take in the value at `probe.length`. After a way down, `rises[0]` is the lowest found."""
    following = probe.stage == FOLLOW
    descends = jnp.where(
        following, rise < probe.rises[0], thresholds.refuted_by(-rise, probe.length)
    )

    def followed() -> LineProbe:
        stage = jnp.where(descends, np.int32(FOLLOW), np.int32(DONE))
        rises = jnp.full_like(probe.rises, rise)
        return probe._replace(stage=stage, length=3 * probe.length, rises=rises)

    def probed() -> LineProbe:
        return branch(
            probe.stage == INTERPOLATE,
            lambda: _interpolated(probe, rise, thresholds),
            lambda: _sought(probe, rise, extent, thresholds),
        )

    return branch(descends | following, followed, probed)


def _sought(probe: LineProbe, rise: Array, extent: Extent, thresholds: Thresholds) -> LineProbe:
    """After a probe that looked for a rise, or for the edge of a level stretch."""
    side, length = np.array([False, True]) == probe.backward, jnp.abs(probe.length)
    lengthening, inward = probe.stage == LENGTHEN, probe.backward & (probe.length > 0)
    is_level, has_risen = rise <= thresholds.noise, rise > _CLEAR * thresholds.noise
    probe = probe._replace(
        ends=jnp.where(side & lengthening, probe.length, probe.ends),
        rises=jnp.where(side & lengthening, rise, probe.rises),
        level=jnp.where(side & is_level & ~inward, length, probe.level),
        risen=jnp.where(has_risen, length, probe.risen),
        bisections=jnp.where(lengthening, 0, probe.bisections + 1),
    )
    room, level = (jnp.where(probe.backward, a[1], a[0]) for a in (extent.room, probe.level))

    # Long leaps where nothing changes, but short ones near a parameter's whole size. One lands on
    # that exactly, and so sets the parameter to zero.
    leap = jnp.where(is_level, jnp.minimum(1024 * length, extent.whole / 64), 0)
    longer = jnp.minimum(jnp.maximum(jnp.where(is_level, 16, 4) * length, leap), extent.whole)
    longer = jnp.where(length < extent.whole, longer, length * (4 * length / extent.whole))
    lengthens = lengthening & ~has_risen & ~inward & (length < room)

    # A dip may hide between the end of a long level stretch and the rise beyond it.
    far = probe.risen > 4 * level
    middle = jnp.where(far, jnp.sqrt(level) * jnp.sqrt(probe.risen), (level + probe.risen) / 2)
    undecided = (has_risen | (is_level & ~lengthening)) & extent.is_axis
    bisects = undecided & (level >= extent.whole / 16) & (probe.bisections < _MOST_BISECTIONS)

    # The backward side begins where the forward one ended, unless that would skip nearby points.
    back = jnp.where(probe.ends[0] < extent.whole / 16, probe.ends[0], begin(extent).length)
    back = jnp.where(extent.room[1] > back / 4, -jnp.minimum(back, extent.room[1]), back / 8)
    inner, promising = _inner_length(probe, extent, thresholds)
    matters = promising | (jnp.any(probe.has_risen(thresholds.noise)) & ~inward)

    sign, stays = jnp.sign(probe.length), lengthens | bisects
    return probe._replace(
        stage=first_of(
            (lengthens, LENGTHEN),
            (bisects, BISECT),
            (~probe.backward, LENGTHEN),
            (matters, INTERPOLATE),
            (True, DONE),
        ),
        length=jnp.where(
            stays,
            sign * jnp.where(lengthens, jnp.minimum(longer, room), middle),
            jnp.where(probe.backward, inner, back),
        ),
        backward=probe.backward | ~stays,
    )


def _inner_length(probe: LineProbe, extent: Extent, thresholds: Thresholds) -> tuple[Array, Array]:
    """The parabola's vertex, if that promises a gain; else an eighth of the higher side."""
    b, c = probe.parabola()
    vertex = jnp.where(c > 0, -b / (2 * c), -jnp.sign(b) * probe.ends[0])
    vertex = jnp.clip(
        vertex, -jnp.minimum(extent.room[1], jnp.max(jnp.abs(probe.ends))), probe.ends[0]
    )
    promising = thresholds.refuted_by(-(b + c * vertex) * vertex, vertex) & jnp.isfinite(c)
    # A kink beside the point would lie on the lower side, and blur the test there.
    rises = jnp.where(probe.rises < np.inf, probe.rises, -np.inf)
    eighth = jnp.where(rises[0] > rises[1], probe.ends[0], probe.ends[1]) / 8
    return jnp.where(promising, vertex, eighth), promising


def _interpolated(probe: LineProbe, rise: Array, thresholds: Thresholds) -> LineProbe:
    """After a probe between the ends, which found nothing lower."""
    (b, c), t, span = probe.parabola(), probe.length, jnp.min(jnp.abs(probe.ends))
    # At a kink the value rises in proportion to |t|, well above the parabola.
    allowed = 0.3 * jnp.abs(c * span * t) + 2 * thresholds.noise
    misfits = ~(rise - (b + c * t) * t <= allowed) | ~jnp.isfinite(c)
    # So it does if the probes were too long for a smooth objective. Shorter ones tell which.
    resolved = (span > 512 * thresholds.shortest) & jnp.any(probe.has_risen(16 * thresholds.noise))
    shortens = misfits & resolved & (probe.shortenings < _MOST_SHORTENINGS)
    # A parabola also fits a kink that is level on one side.
    lopsided = jnp.max(probe.level) > jnp.maximum(8 * span, thresholds.short)
    return probe._replace(
        stage=jnp.where(shortens, np.int32(LENGTHEN), np.int32(DONE)),
        length=span / 16,
        backward=jnp.bool_(False),
        shortenings=probe.shortenings + 1,
        kinked=(misfits | lopsided) & ~probe.one_sided,
    )
