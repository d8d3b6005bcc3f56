"""What the host keeps of a sweep."""

import dataclasses

from jaxstoch.core.pytree import PyTree
from jaxstoch.study.evaluators import Batch
from jaxstoch.study.halving import Bracket
from jaxstoch.study.search import Search


@dataclasses.dataclass
class Record:
    """The search, and what has no fixed form and so cannot be in its table."""

    search: Search
    aux: dict[int, PyTree] = dataclasses.field(default_factory=dict)
    """By row."""
    errors: dict[int, str] = dataclasses.field(default_factory=dict)
    carry: PyTree = None
    """That of the leading trial of a `Training`."""
    bracket: tuple[Batch, Bracket] | None = None
    """The trials of a `Training` that are part done."""
