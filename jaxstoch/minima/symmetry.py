"""Which points are one by the user's `identify`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxstoch.core import debugging
from jaxstoch.problem.domains import Choice, Integer
from jaxstoch.problem.held import Held
from jaxstoch.problem.layout import Layout

_NUDGES = 8
_CHUNK = 32 * (_NUDGES + 1)


def check_identify(identify: Any) -> None:
    if identify is not None and not callable(identify):
        raise TypeError(
            "identify must be a function of params that a symmetry leaves unchanged, such as "
            f"lambda x: jnp.sort(x); got {identify!r}."
        )


class Symmetry:
    """Numbers the kinds of points, in the order in which it meets them.

    What `identify` returns has units of its own, and a minimum is only known so well. So two
    results agree if they differ by no more than a nudge of the point changes them.
    """

    def __init__(
        self, identify: Callable[[Any], Any], layout: Layout, held: Held, nudge: np.ndarray
    ) -> None:
        self.identify, self.layout, self.held = identify, layout, held
        moves = np.random.default_rng(0).normal(size=(_NUDGES, layout.size)) * nudge
        self.moves = np.vstack([np.zeros(layout.size), moves * ~layout.mask(Integer, Choice)])
        self.traced: Any = jax.jit(jax.vmap(lambda x: identify(layout.decode(x, held))))
        self.codes: dict[Any, int] = {}
        self.known = np.zeros((2, 0, 0))
        """For each kind, the numbers that `identify` gave, and how far each may differ."""

    def kinds(self, x: np.ndarray) -> np.ndarray:
        """The number of the kind of each flat point."""
        found = np.zeros(len(x), int)
        if not len(x):
            return found
        nudged = (x[:, None] + self.moves).astype(x.dtype).reshape(-1, x.shape[1])
        numbers, exact = self._numbers(nudged)
        numbers = numbers.reshape(len(x), len(self.moves), -1)
        own = numbers[:, 0]
        with np.errstate(invalid="ignore"):
            changes = np.nan_to_num(np.abs(numbers[:, 1:] - own[:, None]), posinf=0)
        # The median, since a nudge may cross a jump.
        rounding = 16 * np.finfo(x.dtype).eps * np.nan_to_num(np.abs(own), posinf=0)
        slack = np.where(exact, 0, np.median(changes, axis=1) + rounding)
        self.known = self.known.reshape(2, -1, own.shape[1])
        for i, row in enumerate(np.stack([own, slack], axis=1)):
            with np.errstate(invalid="ignore"):
                near = np.abs(self.known[0] - row[0]) <= self.known[1] + row[1]
            agree = np.flatnonzero(np.all(near | (self.known[0] == row[0]), axis=1))
            found[i] = agree[0] if len(agree) else self.known.shape[1]
            if not len(agree):
                self.known = np.concatenate([self.known, row[:, None]], axis=1)
        return found

    def _numbers(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A row of numbers for each point, and which columns must be equal, as they are labels."""
        with debugging.users_code():
            leaves = self._compiled(x) if self.traced else None
            leaves = self._in_python(x) if leaves is None else leaves
        columns, exact = [], []
        for leaf in (each.reshape(len(x), -1) for each in leaves):
            columns.append(np.hstack([leaf.real, leaf.imag]) if np.iscomplexobj(leaf) else leaf)
            exact += [leaf.dtype.kind in "biu"] * columns[-1].shape[1]
        if not exact:
            raise ValueError("identify must return something to compare, such as an array.")
        return np.hstack(columns, dtype=float), np.array(exact)

    def _compiled(self, x: np.ndarray) -> list[np.ndarray] | None:
        """The leaves of `identify` for flat points; `None` if JAX cannot trace it."""
        padded = np.resize(x, (-(-len(x) // _CHUNK), _CHUNK, x.shape[1]))
        try:
            parts = [jax.tree.leaves(self.traced(chunk)) for chunk in padded]
        except Exception:  # If it is the function's own error, Python will meet it again.
            self.traced = None
            return None
        return [np.concatenate(leaf)[: len(x)] for leaf in zip(*parts, strict=True)]

    def _in_python(self, x: np.ndarray) -> list[np.ndarray]:
        layout, rows = self.layout, []
        for values in zip(*map(np.array, layout.numeric(x)), strict=True):  # type: ignore[arg-type]
            returned = self.identify(layout.on_host(list(values), self.held, ()))
            rows.append([self._array(leaf) for leaf in jax.tree.leaves(returned)])
        if len({tuple(leaf.shape for leaf in row) for row in rows}) > 1:
            raise ValueError(
                "identify must return arrays of the same shapes for all params. For a label of "
                "varying length, return a string or a frozenset."
            )
        return [np.stack(leaf) for leaf in zip(*rows, strict=True)]

    def _array(self, leaf: Any) -> np.ndarray:
        """A leaf as numbers. An object such as a string gets an integer code."""
        if (array := np.asarray(leaf)).dtype.kind in "biufc":
            return array
        label = tuple(array.flat) if isinstance(leaf, np.ndarray) else leaf
        label = frozenset(label) if isinstance(label, set) else label
        return np.asarray(self.codes.setdefault(label, len(self.codes)))
