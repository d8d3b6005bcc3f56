"""The bounds and the scale that a user gave: read, checked, and made into a `Space`."""

import inspect
import os
import warnings
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxstoch.core.arrays import xp
from jaxstoch.core.pytree import Node, PyTree, is_traced, static
from jaxstoch.problem import sizes
from jaxstoch.problem.domains import Choice, Integer, Real
from jaxstoch.problem.held import Held
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.prefixes import spread_over
from jaxstoch.problem.space import MAX_COUNT, Space

_FAR = 1e4
"""A box this many times as wide as a parameter's size only stands for "no bound"."""


class Bounds(Node):
    """The bounds and the scale that a user gave, as flat vectors."""

    lower: Array
    upper: Array
    scale: Array
    """1 where none was given."""
    scaled: Array
    """True where a scale was given."""
    layout: Layout = static()
    bounded: bool = static()
    typical: Array | None = None
    """The point from which the sizes of the parameters are taken, if not from the start."""
    held: Held = ()
    """The held arrays of `params`, which `around` leaves out of the space."""
    step: Array | None = None
    """The first step of an optimizer that has no `sigma`, if it is not to follow from the rest."""

    @classmethod
    def of(cls, layout: Layout, lower: PyTree, upper: PyTree, scale: PyTree) -> "Bounds":
        """Flatten and check the arguments of these names."""
        low = spread_over(layout, "lower", lower, -np.inf)
        high = spread_over(layout, "upper", upper, np.inf)
        size = spread_over(layout, "scale", scale, 1.0)
        if not is_traced(low):
            _require(layout, low < np.inf, "lower must be a number or -inf", low)
        if not is_traced(high):
            _require(layout, high > -np.inf, "upper must be a number or inf", high)
        if not is_traced((low, high)):
            _require(layout, low <= high, "lower must not exceed upper; swap them", low, high)
        if not is_traced(size):
            _require(
                layout, (size > 0) & (size < np.inf), "scale must be positive and finite", size
            )
        low, high = _with_domains(layout, low, high)
        bounded = lower is not None or upper is not None or any(layout.domains())
        given = jax.tree.map(lambda part: np.ones(np.shape(part)), scale)
        return cls(low, high, size, spread_over(layout, "scale", given, 0.0) > 0, layout, bounded)

    @classmethod
    def within(cls, space: Space, lower: PyTree, upper: PyTree, scale: PyTree) -> "Bounds":
        """The bounds of an earlier search's `space`, with any side that is given replaced."""
        given = cls.of(space.layout, lower, upper, scale)
        return given.replace(
            lower=space.lower if lower is None else given.lower,
            upper=space.upper if upper is None else given.upper,
            bounded=given.bounded or space.bounded,
            held=space.held,
        )

    def check_start(self, x: Any, name: str = "params") -> None:
        """Refuse a start that is not finite, and warn of one outside the bounds."""
        if is_traced(x):
            return
        _require(self.layout, np.isfinite(x), f"{name} must be finite; give a real start", x)
        if self.bounded and not is_traced((self.lower, self.upper)):
            # The logarithms of a bound and of a start on it may differ in the last place.
            low, high = np.asarray(self.lower), np.asarray(self.upper)
            beyond = (np.nextafter(x, low) < low) | (np.nextafter(x, high) > high)
            # The box of a `Choice` is not the user's, and is one point if there is one option.
            if len(outside := np.argwhere(beyond & ~self.layout.mask(Choice))):
                warn(
                    f"{name} is outside lower and upper, first at "
                    f"{self.layout.name_of(outside[0][-1])}, and was clipped to them."
                )

    def sized_by(self, x: Array) -> "Bounds":
        """With the sizes of the parameters taken from `x`, in place of a run's own start."""
        return self.replace(typical=x)

    def check_integers(self) -> None:
        """Refuse integers that a run could not tell apart, and so could not vouch for."""
        dtype = self.layout.dtype
        for part, domain in self.layout.domains():
            if not (isinstance(domain, Integer) and domain.log):
                continue
            if domain.high * np.spacing(np.log(domain.high, dtype=dtype)) > 1:
                raise ValueError(
                    f"{self.layout.name_of(part.start)} is {domain}, whose largest values have "
                    f"equal logarithms in {dtype}. Use float64; or, if the exact integer does "
                    "not matter, a Real with log=True that f rounds."
                )

    def around(self, x: Array, sigma: ArrayLike | None) -> tuple[Array, Space]:
        """The start within the bounds, and the space for a search from there."""
        x, info = self._clip(x), np.finfo(self.layout.dtype)
        lower, upper = self._within_range()
        typical = x if self.typical is None else self._clip(self.typical)
        size, step = sizes.from_start(typical, self.layout)
        step = xp.where(self.scaled | (step == 0), self.scale, step)
        step = step if sigma is None else self.scale * sigma
        size = xp.where(self.scaled, self.scale, xp.where(size > 0, size, step))

        boxed, extents = xp.zeros(x.shape, bool), [x]
        if self.bounded:
            domains, width = self.layout.mask(Real, Integer, Choice), upper - lower
            boxed = (width > 0) & (domains | (width <= _FAR * xp.maximum(size, step)))
            if sigma is None:
                # A third, folded at the ends, covers a domain almost evenly.
                share = np.where(domains, 1 / 3, 1 / 4).astype(x.dtype)
                step = xp.where(boxed, width * share, step)
            size = xp.where(boxed & (domains | (size > width)), width, size)
            extents += [lower, upper]
        if self.layout.periodic:
            # About a third of the period, but no simple share, at which a symmetry repeats values.
            arc = self.layout.periods()[1] / np.array(np.pi, x.dtype)
            step = step if sigma is not None else xp.where(arc > 0, arc, step)
            size = xp.where(arc > 0, arc, size)
        if self.step is not None and sigma is None:
            step = self.step
        reach = xp.abs(xp.stack([step, *extents]))
        reach = xp.max(reach, where=reach < np.inf, initial=1)
        # Far enough that no real problem gets there; near enough that squares stay finite.
        horizon = xp.minimum(
            reach * (1e15 if info.bits == 32 else 1e30), _farthest(self.layout) / 4
        )
        space = Space(
            lower,
            upper,
            step,
            size,
            self.scale,
            boxed,
            horizon,
            xp.int32(MAX_COUNT),
            self.layout,
            self.bounded,
        )
        return x, space.with_step(x, step)

    def _within_range(self) -> tuple[Array, Array]:
        """The bounds, open where they are so far out that sums of them would overflow."""
        if not self.bounded:
            return self.lower, self.upper
        far = _farthest(self.layout)
        return (
            xp.where(self.lower < -far, -np.inf, self.lower),
            xp.where(self.upper > far, np.inf, self.upper),
        )

    def _clip(self, x: Array) -> Array:
        return xp.clip(x, self.lower, self.upper) if self.bounded else xp.asarray(x)

    def is_valid(self, x: Array, sigma: ArrayLike | None) -> Array:
        """What `of` and `check_start` require, for values that were traced and so unchecked."""
        step = self.scale if sigma is None else sigma * self.scale
        return jnp.all(jnp.isfinite(x) & (self.lower <= self.upper) & (step > 0))


def _farthest(layout: Layout) -> float:
    """No point is proposed beyond this."""
    return float(np.finfo(layout.dtype).max) / 16


def _with_domains(layout: Layout, low: Any, high: Any) -> tuple[Any, Any]:
    """The bounds, with those of each `Real`, `Integer` and `Choice` in its place."""
    own = layout.mask(Real, Integer, Choice)
    if not own.any():
        return low, high
    box = np.zeros((2, layout.size), layout.dtype)
    for part, domain in layout.domains():
        if max(map(abs, domain.box())) > _farthest(layout):
            raise ValueError(
                f"{layout.name_of(part.start)} is {domain}, which is too wide to be searched in "
                f"{layout.dtype}. Narrow it, or give a start in its place, with lower or upper."
            )
        box[:, part] = np.array(domain.box())[:, None]
        if isinstance(domain, Real | Integer) and not is_traced((low, high)):
            ends = np.array([domain.low, domain.high], layout.dtype)
            if np.any(low[part] > ends[0]) or np.any(high[part] < ends[1]):
                raise ValueError(
                    f"lower and upper cut into {layout.name_of(part.start)}, which is {domain}. "
                    "Narrow that instead, and give None for it in lower and upper."
                )
    box[:, layout.periods()[1] > 0] = [[-np.inf], [np.inf]]
    lib: Any = jnp if is_traced((low, high)) else np
    return lib.where(own, box[0], low), lib.where(own, box[1], high)


def _require(layout: Layout, holds: Any, rule: str, *vectors: Any) -> None:
    if not holds.all():
        place = tuple(np.argwhere(~holds)[0])
        found = " and ".join(f"{v[place]:g}" for v in vectors)
        raise ValueError(f"{rule}. Got {found} for {layout.name_of(place[-1])}.")


def warn(message: str) -> None:
    """Warn at the user's line, however deep in the package the caller is."""
    package, frame, level = str(Path(__file__).parents[1]) + os.sep, inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
