"""The few lines as which a state or a result prints."""

import collections
import textwrap

import jax
import numpy as np
from jax import Array

from jaxstoch.core.pytree import PyTree, is_traced
from jaxstoch.core.status import Status
from jaxstoch.problem import frameworks
from jaxstoch.problem.layout import Layout

_ARRAYS = Array, np.ndarray, np.generic
_MOST_CHARACTERS = 600


def is_readable(node: PyTree, status: object) -> bool:
    """Whether a node holds values, and not tracers or the placeholders of JAX."""
    return isinstance(status, _ARRAYS) and not is_traced(node)


def table(title: str, lines: dict[str, str]) -> str:
    rows = (f"  {k + ':':<8}{textwrap.indent(v, ' ' * 10).lstrip()}" for k, v in lines.items())
    return "\n".join([title, *rows])


def tally(statuses: Array) -> str:
    """How many runs have each status."""
    counts = collections.Counter(np.ravel(statuses).tolist()).most_common()
    return ", ".join(f"{count} {Status(status).name}" for status, count in counts)


def tree(values: PyTree) -> str:
    with np.printoptions(precision=6, threshold=20):
        return repr(jax.tree.map(_Text, values))


def params(values: PyTree, layout: Layout) -> str:
    """The values; for a model, or whatever else would fill the screen, only how many there are."""
    has_model = any(map(frameworks.is_model, jax.tree.leaves(values, frameworks.is_model)))
    if not has_model and len(text := tree(values)) <= _MOST_CHARACTERS:
        return text
    return f"{type(values).__name__}, with {layout.size:,} numbers searched"


class _Text:
    """Prints inside a container as its content prints alone."""

    def __init__(self, content: object) -> None:
        key = isinstance(content, Array) and jax.dtypes.issubdtype(
            content.dtype, jax.dtypes.prng_key
        )
        if key:
            self.text = "<key>"
        else:
            self.text = str(np.asarray(content)) if isinstance(content, _ARRAYS) else repr(content)

    def __repr__(self) -> str:
        return self.text
