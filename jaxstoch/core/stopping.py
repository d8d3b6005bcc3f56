"""The termination criteria of the stochastic methods.

They adapt those of Hansen 2016, "The CMA Evolution Strategy: A Tutorial" (arXiv:1604.00772),
appendix B.3, so that none needs a tolerance in the units of the objective:

- TolX and NoEffectCoord are one test: in every coordinate, the standard deviation is below
  `space.tolerance`, which allows for both the initial step size and the rounding of x.
- TolFun and EqualFunValues are one test: all recent values are equal up to rounding.
- Stagnation: a whole window of steps brings no improvement on the earlier windows.
- ConditionCov is tested by `CMAES`, `ExactCMAES` and `XNES`, and passed in as `stuck`.
- TolXUp is not used, since the initial step size may be far too small. `space.limit_spread` caps
  the step size, and the core reports `DIVERGED` when the estimate passes `space.horizon`.
- NoEffectAxis needs an eigendecomposition, so `CMAES` passes in an estimate, `thinness`. Once the
  shortest axis may be lost in the rounding of x, steps that set no record count as equal values.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxstoch.core.ranking import median
from jaxstoch.core.status import Status, first_of
from jaxstoch.problem.domains import Choice, Integer
from jaxstoch.problem.space import Space

_ROUNDING = 8
"""Values within this many units in the last place count as equal."""


class Monitor(NamedTuple):
    """What `watch` remembers, packed in two arrays: each leaf of a state costs a kernel a step."""

    counts: Array
    """The number of steps so far, the step at which the values became equal, and the step at which
    the current stagnation window ends."""
    statistics: Array
    """The value that recent steps share; the peak so far of the smallest standard deviation,
    relative to the initial one; the minimum and the negated maximum, over this window, of each
    step's best value; and the best of each of those two in earlier windows."""

    @property
    def age(self) -> Array:
        return self.counts[..., 0]


def monitor(space: Space) -> Monitor:
    """A monitor that has seen nothing."""
    inf = np.inf
    return Monitor(jnp.zeros(3, jnp.int32), jnp.array([inf, 0, inf, inf, inf, -inf], space.dtype))


def watch(
    previous: Monitor,
    values: Array,
    center: Array,
    spread: Array,
    space: Space,
    *,
    patience: int | None = None,
    stuck: ArrayLike = False,
    thinness: Array | None = None,
    clipped: bool = False,
) -> tuple[Monitor, Array]:
    """Apply the termination criteria to one step, and return the new monitor and a status.

    TolX means `CONVERGED`. The other criteria mean `CONVERGED` only if the distribution has
    contracted around a point, and `STALLED` otherwise.

    Args:
        previous: The monitor so far.
        values: This step's values.
        center: The mean of the search distribution.
        spread: The standard deviation of its next points, for each coordinate.
        space: The space.
        patience: The minimum length of the stagnation window, in steps. TolFun looks back over a
            tenth of that. The default is that of Hansen 2016 (arXiv:1604.00772), appendix B.3.
        stuck: A criterion of the method's own, such as ConditionCov. It is treated like Stagnation.
        thinness: A guess at the shortest axis of a covariance, as a share of `spread`.
        clipped: Whether points are clipped to the bounds, where a mean beyond a bound makes its
            spread irrelevant.
    """
    if patience is None:
        patience = 120 + 30 * space.n // len(values)
    age, flat_since, window_end = jnp.unstack(previous.counts)
    flat_value, peak_spread, low, high, record_low, record_high = jnp.unstack(previous.statistics)
    age += 1
    best, worst = jnp.min(values), jnp.max(values)
    discrete = space.layout.mask(Integer, Choice)
    if discrete.any():
        # A few samples always try other discrete values, so the worst value never settles.
        worst = median(values)

    # TolFun and EqualFunValues, with the rounding of the values as the tolerance.
    span = jnp.maximum(worst, flat_value) - jnp.minimum(best, flat_value)
    equal = span <= _ROUNDING * space.eps * jnp.abs(best)
    equal = jnp.where(jnp.isfinite(best), equal, best == flat_value)
    if thinness is not None and not (space.noisy or discrete.any()):
        # Rounding then ranks the samples. The spread never reaches TolX, and the shape decays.
        blur = jnp.minimum(8 / thinness, max(space.eps**-0.25, 256))
        equal |= (best >= flat_value) & jnp.all(spread < blur * space.tolerance(center))
    flat_since = jnp.where(equal, flat_since, age)
    tol_fun = age - flat_since >= (patience if discrete.any() else patience // 10)

    # Stagnation: neither the best nor the worst step of this window improves on earlier windows.
    # Testing the worst too keeps one early outlier from ending a run that is still converging.
    typical = median(values) if space.noisy else best
    low, high = jnp.minimum(low, typical), jnp.minimum(high, -typical)
    window_ends = age >= jnp.maximum(window_end, patience)
    stagnant = window_ends & (low >= record_low) & (high <= record_high)

    # TolX and NoEffectCoord, over the continuous coordinates that are not fixed.
    tolerance = space.tolerance(center)
    all_spreads = spread
    if space.bounded:
        spread = jnp.where(space.free & ~discrete, spread, 0)
    spread_to_tolerance = jnp.max(spread / tolerance)
    narrowest = jnp.min(jnp.where(spread > 0, spread / space.step, np.inf))
    peak_spread = jnp.maximum(peak_spread, jnp.where(narrowest < np.inf, narrowest, 0))
    contracted, tol_x = narrowest < peak_spread / 10, spread_to_tolerance < 1
    if discrete.any():
        any_real = jnp.any(space.free & ~discrete)
        at_floor = (all_spreads <= 4 * space.discrete_floor(center)) | ~space.layout.mask(Integer)
        contracted, tol_x = contracted | (~any_real & jnp.all(at_floor)), tol_x & any_real
    if clipped and space.bounded:
        spread_to_tolerance = jnp.max(
            jnp.where(center == space.clip(center), spread, 0) / tolerance
        )
    # Rounding inside the objective leaves noise far above the last place of its value, in which
    # a run stagnates at the minimum.
    near_rounding = (worst - best <= space.eps ** (2 / 3) * jnp.abs(best)) | (
        spread_to_tolerance < space.eps**-0.25
    )
    halted = stagnant | stuck

    status = first_of(
        (tol_x | (contracted & (tol_fun | (halted & near_rounding))), Status.CONVERGED),
        (tol_fun | halted, Status.STALLED),
    )
    window_end = jnp.where(window_ends, age + jnp.maximum(patience, age // 5), window_end)
    statistics = [
        jnp.where(equal, flat_value, best),
        peak_spread,
        jnp.where(window_ends, np.inf, low),
        jnp.where(window_ends, np.inf, high),
        jnp.where(window_ends, jnp.minimum(low, record_low), record_low),
        jnp.where(window_ends, jnp.maximum(high, record_high), record_high),
    ]
    return Monitor(jnp.stack([age, flat_since, window_end]), jnp.stack(statistics)), status


def floor(values: Array, space: Space) -> Array:
    """A lower bound on the local minimum at which a step with these values has converged."""
    best = jnp.min(values)
    typical = median(values[:7])  # Ranking them all once more would show in a large population.
    return best - 10 * (typical - best) - 2 * _ROUNDING * space.eps * jnp.abs(best)


def has_strayed(x: Array, floor: Array, best_x: Array, best_value: Array, space: Space) -> Array:
    """Whether a search that converged at `x` had passed a lower point, in another basin.

    That point is the answer, and nothing has shown it to be a minimum.
    """
    return (best_value < floor) & ~space.is_same_point(best_x, x)
