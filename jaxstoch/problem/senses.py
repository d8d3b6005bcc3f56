"""How many objectives there are, and which of them are maximized."""

from typing import Any

import numpy as np

from jaxstoch.core import checks

Maximize = bool | tuple[bool, ...]
"""A tuple only where the objectives differ, so that it is false if all are minimized."""

NO_DERIVATIVE = (
    "A front has no derivative, as its points are not each the solution of a problem. "
    "Differentiate the minimum of a weighted sum of the objectives."
)


def read_maximize(maximize: Any, objectives: Any) -> Maximize:
    """Check the two arguments of these names."""
    checks.size("objectives", 0 if objectives is None else objectives)
    flags = list(maximize) if isinstance(maximize, tuple | list) else [maximize] * objectives
    if len(flags) != objectives:
        raise ValueError(
            f"maximize must be True, False, or one of those for each objective; got {maximize!r} "
            f"with objectives={objectives}."
        )
    for flag in flags:
        checks.flag("maximize", flag)
    return bool(flags[0]) if len(set(flags)) == 1 else tuple(map(bool, flags))


def signed(values: Any, maximize: Maximize) -> Any:
    """Takes the user's values to those that are minimized, and back. Objectives come last."""
    values = np.asarray(values, float) if isinstance(values, list | tuple) else values
    if not isinstance(maximize, tuple):
        return -values if maximize else values
    signs = np.where(maximize, -1, 1).astype(values.dtype)
    return values * signs.reshape(*[1] * (values.ndim - 1), -1)


def of_first(maximize: Maximize) -> bool:
    """Whether the first objective is maximized."""
    return maximize[0] if isinstance(maximize, tuple) else maximize


def value_shape(objectives: int) -> tuple[int, ...]:
    """The shape of the value at one point."""
    return (objectives,) * (objectives > 1)


def refuse_target(target: Any, objectives: int) -> None:
    if objectives > 1 and target is not None:
        raise ValueError(
            f"target is for one objective, and there are {objectives}. Stop by a callback or a "
            "budget."
        )
