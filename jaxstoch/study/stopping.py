"""When a trial is stopped early, and what the optimizer then learns from it."""

import numpy as np

from jaxstoch.core.arrays import AnyArray, in_numpy, xp
from jaxstoch.pareto import dominance
from jaxstoch.problem.executors import Bar

FACTOR = 3
"""By default one trial in this many goes on at a rung, to this many times the rounds."""
LEADERS = 3
"""How many trials pass a rung unjudged, and how many of the best at the end set its bar."""
_RIVALS = 1000
"""With several objectives, only so many of the latest trials are compared."""


def rungs_for(rounds: int, factor: int = FACTOR, min_rounds: int | None = None) -> tuple[int, ...]:
    """The rounds after which trials are compared. By default the first is a ninth of them."""
    least, rungs = min_rounds or max(rounds // 9, 1), [rounds]
    while least <= (earlier := round(rounds / factor ** len(rungs))) < rungs[0]:
        rungs.insert(0, earlier)
    return tuple(rungs)


def bar(early: np.ndarray, last: np.ndarray) -> float:
    """The highest value with which a trial goes on at a rung. It waits for no other trial.

    The best third goes on (Li et al. 2020, "A system for massively parallel hyperparameter
    tuning"), or twice as many as it takes to hold the `LEADERS` that ended best. So the bar rises
    where slow learners win. A fixed share would stop them all, and never learn that they do.

    Args:
        early: The values of the other trials that got to the rung.
        last: Their values after all rounds; not finite for those that have none.
    """
    if len(early) < LEADERS:
        return np.inf
    leaders = np.argsort(last, kind="stable")[: min(LEADERS, np.isfinite(last).sum())]
    needed = np.sum(early <= early[leaders].max(initial=-np.inf))
    return float(np.sort(early)[np.clip(2 * needed - 1, len(early) // FACTOR, len(early) - 1)])


def bar_of(early: np.ndarray, last: np.ndarray) -> Bar:
    """`bar`, for values with a column for each objective.

    With several, a trial goes on if few others dominate it at the rung: no more than dominate the
    best third, or than have ever dominated a trial that ended on the front, and one more.
    """
    if early.shape[1] == 1:
        return [[bar(early[:, 0], last[:, 0])]], 0
    if len(early) < LEADERS * early.shape[1]:
        return [], 0
    early, last = early[-_RIVALS:], last[-_RIVALS:]
    with in_numpy():
        depths, winners = dominance.dominators(early, early), dominance.is_optimal(last)
    return early.tolist(), int(
        max(np.sort(depths)[len(depths) // FACTOR], depths[winners].max(initial=0) + 1)
    )


def falls_behind(values: np.ndarray, bar: Bar) -> bool:
    """Whether a trial with these values, one for each objective, is to stop."""
    rivals = np.reshape(bar[0], (-1, len(values)))
    return bool(np.isnan(values).any() or dominance.dominates(rivals, values[None]).sum() > bar[1])


def imputed(curves: AnyArray) -> AnyArray:
    """What an optimizer learns from curves that may have a last axis over several objectives.

    With several, the guesses are not optimistic, as some, such as a size, never improve.
    """
    if curves.ndim == 2:
        return optimistic_guesses(curves)
    return xp.stack([guesses(curves[..., j]) for j in range(curves.shape[2])], axis=1)


def guesses(curves: AnyArray) -> AnyArray:
    """For each trial, a fair guess at its value after all rounds.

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


def optimistic_guesses(curves: AnyArray) -> AnyArray:
    """As `guesses`, for an optimizer: it should give up no region for a slow start.

    A trial that was stopped is taken to improve as much as any whole one did, yet not to end in
    the best third of those. At equal rounds this finds better settings than the mean does.
    """
    found = last = curves[:, -1]
    whole = xp.isfinite(last)
    floor = xp.sort(xp.where(whole, last, np.inf))[xp.sum(whole) // FACTOR]
    for rung in reversed(range(curves.shape[1] - 1)):
        early = curves[:, rung]
        seen, factors = xp.isfinite(last - early), last / early
        least = xp.min(factors, where=seen, initial=np.inf)
        most = xp.max(factors, where=seen, initial=0)
        shift = xp.where(xp.any(seen), xp.min(last - early, where=seen, initial=np.inf), 0)
        scaled = early * xp.where(early > 0, least, most)
        hope = xp.where((least > 0) & (most > 0) & (most < np.inf), scaled, early + shift)
        hope = xp.where(xp.any(whole), xp.maximum(hope, floor), hope)
        found = xp.where(xp.isnan(found), hope, found)
    return found
