"""A tour of the options of each long `Choice`.

A model knows nothing of an option that was not tried, and expects it to be average. So it would
refine the best of the first few for ever, and lose to random search.
"""

import math

import numpy as np

from jaxstoch.core import sampling
from jaxstoch.core.arrays import AnyArray, put, xp
from jaxstoch.core.unit_cube import UnitCube, Variables

MANY = 8
"""Of a `Choice` with at most this many, the model tries the options of its own accord."""


def next_untried(
    key: AnyArray, u: AnyArray, cube: UnitCube, known: AnyArray, used: AnyArray, first: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """`u` with the next option of the tour that is new, and the stop after that one.

    Once the tour is over, `u` stays as it is.

    Args:
        key: Plain words, which decide where in each list the tour begins.
        u: A row of the cube.
        cube: Where to search.
        known: The `values` of some points.
        used: Which of those were evaluated, or are pending.
        first: The stop from which to go on.
    """
    own = cube.variables
    variable, option = _stops(own)
    shifts = sampling.uniform(sampling.from_words(key), (own.size,), u.dtype) * own.levels.astype(
        u.dtype
    )
    # Among one stop more than there are points for each variable, some option is new.
    ahead = min(len(variable), len(known) * len(np.unique(variable)) + 1)
    stops = first + xp.arange(ahead, dtype=xp.int32)
    axes, options = (xp.take(a, stops, mode="clip") for a in (variable, option))
    levels = xp.asarray(own.levels)[axes]
    options = ((options + shifts.astype(xp.int32)[axes]) % levels).astype(u.dtype)
    tried = xp.any((known[:, axes] == options[None]) & used[:, None], axis=0)
    new = ~tried & (stops < len(variable))
    if cube.space.layout.conditions:  # The tour waits at a `Choice` that is not active at `u`.
        waits = xp.any(new & ~cube.active(cube.values(u[None]))[0, axes])
        new &= cube.active(cube.values(u[None]))[0, axes]
    else:
        waits = False
    index = xp.argmax(new)
    moved = put(u, axes[index], (options[index] + 0.5) / levels[index].astype(u.dtype))
    end = xp.where(new[index], stops[index] + 1, len(variable))
    return xp.where(new[index], moved, u), xp.where(waits, first, end)


def _stops(own: Variables) -> tuple[np.ndarray, np.ndarray]:
    """The variable and the option of each stop. The variables take turns.

    Steps by the golden ratio spread over a list evenly, which helps if neighbours are alike.
    """
    long = np.flatnonzero(own.is_choice & (own.levels > MANY))
    turns, options = [], []
    for size in own.levels[long].tolist():
        turns.append(np.arange(size))
        options.append(np.argsort(np.argsort(turns[-1] * (math.sqrt(5) - 1) / 2 % 1)))
    order = np.argsort(np.concatenate(turns), kind="stable")
    variable = np.repeat(long, own.levels[long])
    return variable[order].astype(np.int32), np.concatenate(options)[order].astype(np.int32)
