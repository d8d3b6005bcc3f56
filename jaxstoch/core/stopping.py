"""When a stochastic search is over, by tests that no scale or offset of the objective affects."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxstoch.core.problem.domains import Choice, Integer
from jaxstoch.core.problem.space import Space
from jaxstoch.core.ranking import median
from jaxstoch.core.status import Status, first_of

_ROUNDING = 8
"""Values within this many units in the last place count as equal."""


class Monitor(NamedTuple):
    """What `watch` remembers, packed in two arrays: each leaf of a state costs a kernel a step."""

    counts: Array
    """The steps seen, that at which the present flat stretch began, and the window's last."""
    marks: Array
    """The value of the flat stretch; the largest that the narrowest spread has been, in first
    steps; the lowest and the negated highest best value of the window; and their records."""

    @property
    def age(self) -> Array:
        return self.counts[..., 0]


def monitor(space: Space) -> Monitor:
    """A monitor that has seen nothing."""
    inf = np.inf
    return Monitor(jnp.zeros(3, jnp.int32), jnp.array([inf, 0, inf, inf, inf, -inf], space.dtype))


def watch(
    seen: Monitor,
    values: Array,
    center: Array,
    spread: Array,
    space: Space,
    *,
    patience: int | None = None,
    stuck: ArrayLike = False,
) -> tuple[Monitor, Array]:
    """Take in one step, and say whether to stop: on small steps, flat values or stagnation.

    Each counts as `CONVERGED` only if the search has closed in on a point, else as `STALLED`.

    Args:
        seen: The monitor so far.
        values: This step's values.
        center: Where the search is.
        spread: The standard deviation of its next points, for each coordinate.
        space: The space.
        patience: The least steps over which progress is judged. Values must be flat for a tenth
            of that. The default is that of Hansen 2016 (arXiv:1604.00772), appendix B.3.
        stuck: A reason of the method's own to stop, judged like stagnation.
    """
    if patience is None:
        patience = 120 + 30 * space.n // len(values)
    age, flat_since, window_end = jnp.unstack(seen.counts)
    flat_value, widest, low, high, record_low, record_high = jnp.unstack(seen.marks)
    age += 1
    best, worst = jnp.min(values), jnp.max(values)
    discrete = space.layout.mask(Integer, Choice)
    if discrete.any():
        # A few samples always try other discrete values. They need time, and are not the level.
        worst = median(values)

    span = jnp.maximum(worst, flat_value) - jnp.minimum(best, flat_value)
    level = span <= _ROUNDING * space.eps * jnp.abs(best)
    level = jnp.where(jnp.isfinite(best), level, best == flat_value)
    flat_since = jnp.where(level, flat_since, age)
    flat = age - flat_since >= (patience if discrete.any() else patience // 10)

    # Stagnation: neither the best nor the worst step of a window beat those of any before.
    # The worst keeps one lucky early value from ending a run that is still closing in.
    typical = median(values) if space.noisy else best
    low, high = jnp.minimum(low, typical), jnp.minimum(high, -typical)
    closes = age >= jnp.maximum(window_end, patience)
    stagnant = closes & (low >= record_low) & (high <= record_high)

    tolerance = space.tolerance(center)
    whole = spread
    if space.bounded:
        spread = jnp.where(space.free & ~discrete, spread, 0)
    coarsest = jnp.max(spread / tolerance)
    narrowest = jnp.min(jnp.where(spread > 0, spread / space.step, np.inf))
    widest = jnp.maximum(widest, jnp.where(narrowest < np.inf, narrowest, 0))
    closed_in, small = narrowest < widest / 10, coarsest < 1
    if discrete.any():
        any_real = jnp.any(space.free & ~discrete)
        at_floor = (whole <= 4 * space.discrete_floor(center)) | ~space.layout.mask(Integer)
        closed_in, small = closed_in | (~any_real & jnp.all(at_floor)), small & any_real
    # Rounding inside the objective leaves noise far above the last place of its value, in which
    # a run stagnates at the minimum.
    settled = (worst - best <= space.eps ** (2 / 3) * jnp.abs(best)) | (coarsest < space.eps**-0.25)
    halted = stagnant | stuck

    status = first_of(
        (small | (closed_in & (flat | (halted & settled))), Status.CONVERGED),
        (flat | halted, Status.STALLED),
    )
    window_end = jnp.where(closes, age + jnp.maximum(patience, age // 5), window_end)
    marks = [
        jnp.where(level, flat_value, best),
        widest,
        jnp.where(closes, np.inf, low),
        jnp.where(closes, np.inf, high),
        jnp.where(closes, jnp.minimum(low, record_low), record_low),
        jnp.where(closes, jnp.maximum(high, record_high), record_high),
    ]
    return Monitor(jnp.stack([age, flat_since, window_end]), jnp.stack(marks)), status


def floor(values: Array, space: Space) -> Array:
    """A value below any in the minimum on which a step with these values has converged."""
    best = jnp.min(values)
    typical = median(values[:7])  # Ranking them all once more would show in a large population.
    return best - 10 * (typical - best) - 2 * _ROUNDING * space.eps * jnp.abs(best)


def has_strayed(x: Array, floor: Array, best_x: Array, best_value: Array, space: Space) -> Array:
    """Whether a search that converged at `x` had passed a lower point, in another basin.

    That point is the answer, and nothing has shown it to be a minimum.
    """
    return (best_value < floor) & ~space.is_same_point(best_x, x)
