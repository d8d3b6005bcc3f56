"""The sizes beyond which a sweep is refused, and those in which its table grows."""

from jaxstoch.problem.domains import Choice
from jaxstoch.problem.layout import Layout

MAX_OPTIONS = 100_000
MAX_BATCH = 100_000
MAX_ROUNDS = 10**9
MAX_ENTRIES = 10**9
"""Of the rows that must be in memory from the start."""


def check_sizes(layout: Layout, parallel: int, batch: int) -> None:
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
            f"parallel must be at most {most:,} for this space, got {parallel:,}. For so many "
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


def rows_for(taken: int, end: int, width: int) -> int:
    """The size of a table with room for `taken` rows, in a sweep that stops at the row `end`.

    Each size compiles anew, so there are few: a narrow table begins large, and all grow fourfold.
    """
    least, plenty = min(256, 2**22 // width), min(4096, 2**18 // width)
    rows = max(taken, least, min(end, max(2 * taken, plenty)))
    return 1 << (rows - 1).bit_length()
