"""The sizes beyond which a sweep is refused."""

from jaxstoch.problem.domains import Choice
from jaxstoch.problem.layout import Layout

MAX_OPTIONS = 100_000
MAX_BATCH = 100_000
MAX_ROUNDS = 10**9
MAX_CURVE = 100_000
"""Trials of more rounds keep no curve."""
MAX_ENTRIES = 10**9
"""Of the rows that must be in memory from the start."""


def check_sizes(layout: Layout, parallel: int, batch: int, name: str = "parallel") -> None:
    """`batch` is the number of trials that are under way together."""
    options = int(layout.mask(Choice).sum())
    if options > MAX_OPTIONS:
        raise ValueError(
            f"space may have at most {MAX_OPTIONS:,} options in all, got {options:,}. Search an "
            "Integer, and use it as an index."
        )
    most = max(min(MAX_BATCH, MAX_ENTRIES // layout.size), 1)
    if min(parallel, batch) > most:
        raise ValueError(
            f"{name} must be at most {most:,} for this space, got {parallel:,}. For so many "
            "points at once, use minimize with a population."
        )
    if batch > most:
        raise ValueError(
            f"A bracket of this Training has {batch:,} trials, and may have at most {most:,}. "
            "Raise min_rounds."
        )


def check_traced(layout: Layout, trials: int) -> None:
    """Under a trace the table cannot grow, so it has a row for every trial that is allowed."""
    if trials > (most := min(MAX_ENTRIES // layout.size, 10**6)):
        raise ValueError(
            f"trials must be at most {most:,} for this space under jit, vmap or scan, got "
            f"{trials:,}. Call sweep from plain Python, where memory follows the trials done."
        )
