"""The vectors between which a model measures distances."""

import numpy as np

from jaxstoch.core.arrays import AnyArray, put, xp
from jaxstoch.core.unit_cube import UnitCube


class Features:
    """Maps rows of the cube to vectors, in which any two options of a `Choice` are 1 apart.

    An option has a feature of its own, unless there are more options than `data` has rows. Then
    only those in `data` have, and the others share one, so that the cost does not grow with them.
    An inactive number lies in the middle of its range, and an inactive `Choice` has no option.

    Args:
        cube: Where the rows lie.
        data: The rows that the model is fitted to.
        center: The row that is mapped to zero, where float32 resolves the smallest distances.
    """

    def __init__(self, cube: UnitCube, data: AnyArray, center: AnyArray) -> None:
        own, most = cube.variables, len(data) + 1
        widths = np.where(own.is_choice, np.minimum(own.levels, most), 1)
        self.variables = own._replace(
            coordinate=(np.cumsum(widths) - widths).astype(np.int32),
            variable=np.repeat(np.arange(own.size, dtype=np.int32), widths),
        )
        """With the features in place of the flat coordinates."""
        self._cube, self._long = cube, np.flatnonzero(own.is_choice & (own.levels > most))
        self._known = cube.values(data)[:, self._long] if len(self._long) else data
        self._center = self._uncentered(center[None])

    def __call__(self, rows: AnyArray) -> AnyArray:
        return self._uncentered(rows) - self._center

    def in_rows(self, gradients: AnyArray, rows: AnyArray) -> AnyArray:
        """Gradients in the features, as gradients in the real variables of these rows."""
        gradients = gradients[:, self.variables.coordinate]
        if self._cube.space.layout.conditions is None:
            return gradients
        return xp.where(self._cube.active(self._cube.values(rows)), gradients, 0)

    def _uncentered(self, rows: AnyArray) -> AnyArray:
        own = self.variables
        conditional = self._cube.space.layout.conditions is not None
        if not own.is_choice.any() and not conditional:
            return rows
        values = self._cube.values(rows)
        if conditional:
            active = self._cube.active(values)
            rows, values = xp.where(active, rows, 0.5), xp.where(active, values, -1)
        if len(self._long):
            same = values[:, None, self._long] == self._known[None]
            first = xp.where(same.any(axis=1), xp.argmax(same, axis=1), len(self._known))
            first = xp.where(values[:, self._long] < 0, -1, first).astype(values.dtype)
            values = put(values, (slice(None), self._long), first)
        option = (np.arange(len(own.variable)) - own.coordinate[own.variable]).astype(values.dtype)
        chosen = 0.5**0.5 * (values[:, own.variable] == option[None]).astype(values.dtype)
        return xp.where(own.is_choice[own.variable][None], chosen, rows[:, own.variable])
