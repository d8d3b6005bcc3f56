"""When a trial is stopped early, and what the optimizer then learns from it."""

import numpy as np

from jaxstoch.core.arrays import AnyArray, xp

FACTOR = 3
"""By default one trial in this many goes on at a rung, to this many times the rounds."""


def rungs_for(rounds: int, factor: int = FACTOR, min_rounds: int | None = None) -> tuple[int, ...]:
    """The rounds after which trials are compared. By default the first is a ninth of them."""
    least, rungs = min_rounds or max(rounds // 9, 1), [rounds]
    while least <= (earlier := round(rounds / factor ** len(rungs))) < rungs[0]:
        rungs.insert(0, earlier)
    return tuple(rungs)


def bar(others: np.ndarray) -> float:
    """The highest value with which a trial goes on, given those of the others at its rung.

    It must be in the best third so far, and so waits for no other trial (Li et al. 2020, "A system
    for massively parallel hyperparameter tuning").
    """
    place = len(others) // FACTOR
    return float(np.partition(others, place)[place]) if len(others) else np.inf


def guesses(curves: AnyArray) -> AnyArray:
    """For each trial, a guess at its value after all rounds.

    A trial that was stopped is taken to improve as those that went on did: by their mean factor,
    or by their mean difference if a value changed its sign.

    Args:
        curves: A column for each rung, with NaN where a trial did not get there. A failure is inf.
    """
    found = curves[:, -1]
    for rung in reversed(range(curves.shape[1] - 1)):
        early = curves[:, rung]
        went_on = xp.isfinite(found - early)
        count = xp.maximum(xp.sum(went_on, dtype=curves.dtype), 1)
        factor = xp.exp(xp.sum(xp.log(found / early), where=went_on) / count)
        shift = xp.sum(found - early, where=went_on) / count
        guess = xp.where((factor > 0) & (factor < np.inf), early * factor, early + shift)
        found = xp.where(xp.isnan(found), guess, found)
    return found
