"""The record of a sweep, which its `Result` holds."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.pytree import Node, PyTree, is_traced, static
from jaxstoch.problem.held import Held, any_form
from jaxstoch.problem.layout import Layout

if TYPE_CHECKING:
    import pandas

T = TypeVar("T")


class Trials(Node):
    """The trials of a sweep, in the order in which they began. A pytree with a leading axis.

    It has a length, and takes any index that an array takes.

    Attributes:
        params: The points.
        value: What the objective returned; NaN if it raised. For a `Training`, its last value.
        aux: With `has_aux`, what came with each value; NaN, or 0, where the objective raised.
        error: The exception that `catch` caught, in words; else `None`.
        rounds: For a `Training`, how many rounds each trial got; else `None`.
        violation: With an `inequality`, its largest positive entry; else `None`.
        done: False for a row that holds no trial. Only a sweep that stops early under `jit` or
            `vmap` has any, as it cannot shorten its arrays.

    Examples:
        >>> space, grid = {"n": js.Integer(1, 3)}, js.GridSearch()
        >>> trials = js.sweep(jax.random.key(0), lambda p: 6 / p["n"], space, grid).trials
        >>> len(trials), int(trials[trials.value.argmin()].params["n"])
        (3, 3)
    """

    x: Array
    value: Array
    aux: PyTree
    rounds: Array | None
    violation: Array | None
    done: Array
    failure: Array
    """An index into `messages`, or −1."""
    layout: Layout = static()
    messages: tuple[str, ...] = static(())
    held: Held = ()

    @property
    def params(self) -> PyTree:
        return self.layout.decode(self.x, self.held)

    @property
    def error(self) -> Any:
        return np.array([*self.messages, None], object)[np.asarray(self.failure)]

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each trial, and a column for each parameter and metric, the value and error."""
        try:
            import pandas
        except ImportError as error:
            raise ImportError("Trials.to_pandas needs pandas: pip install pandas") from error
        if np.ndim(self.value) != 1:
            raise ValueError(
                f"trials must have one axis to make a table, got shape {np.shape(self.value)}. "
                "Index the result of vmap first, or take a slice in place of one trial."
            )
        own: dict[str, Any] = {
            "value": self.value,
            "rounds": self.rounds,
            "violation": self.violation,
        }
        own = {name: np.asarray(column) for name, column in own.items() if column is not None}
        taken, found = {*own, "error"}, []
        searched = dataclasses.replace(self.layout, frame=None).decode(self.x)
        for root, tree in (("params", searched), ("aux", self.aux)):
            named = columns(tree, root).items()
            found.append({f"{root}.{n}" if n in taken else n: column for n, column in named})
            taken |= found[-1].keys()
        table = pandas.DataFrame(found[0] | own | found[1] | {"error": self.error})
        return table[np.asarray(self.done)].rename_axis("trial")

    def summary(self) -> str:
        """How many trials there are, and how many failed."""
        done, value = np.asarray(self.done), np.asarray(self.value)
        words = f"{done.sum():,} trials"
        if self.rounds is not None:
            words += f" of {np.asarray(self.rounds).sum():,} rounds in all"
        if failed := np.sum(done & ~(value < np.inf)):
            words += f", of which {failed:,} failed"
        return words + (f", first with {self.messages[0]}" if failed and self.messages else "")

    def template(self, facts: dict[str, Any]) -> Self:
        return self.replace(held=any_form(self.held))

    def __len__(self) -> int:
        if not np.ndim(self.value):
            raise TypeError("trials is one trial, which has no length or index.")
        return len(self.value)

    def __getitem__(self, index: Any) -> Self:
        return take(self, index, len(self))

    def __iter__(self) -> Iterator[Self]:
        return map(self.__getitem__, range(len(self)))

    def __bool__(self) -> bool:
        return np.size(self.value) > 0

    def __repr__(self) -> str:
        if not isinstance(self.value, Array | np.ndarray | np.generic) or is_traced(self):
            return f"Trials(value={self.value!r}, ...)"
        if self.value.ndim:
            return f"Trials({self.summary()})"
        return f"Trials(params={self.params!r}, value={self.value}, aux={self.aux!r})"


def take(tree: T, index: Any, length: int) -> T:
    """Index the leading axis of every leaf. Unlike JAX, refuse an index that is out of range."""

    def on_arrays(fn: Callable[[Any], Any]) -> T:  # A model in `aux` may also hold functions.
        return jax.tree.map(lambda leaf: fn(leaf) if hasattr(leaf, "shape") else leaf, tree)

    if is_traced(index):
        return on_arrays(lambda leaf: jnp.asarray(leaf)[index])
    if not isinstance(index, slice | tuple):
        index = np.arange(length)[np.asarray(index)]

    def rows(leaf: Any) -> Any:
        repeated = isinstance(leaf, np.ndarray) and leaf.strides[:1] == (0,) and len(leaf) > 1
        if repeated and np.ndim(index):  # NumPy would copy a held array for each row.
            return np.broadcast_to(leaf[0], np.shape(index) + leaf.shape[1:])
        return leaf[index]

    return on_arrays(lambda leaf: leaf[index] if isinstance(index, tuple) else rows(leaf))


def columns(tree: PyTree, root: str) -> dict[str, np.ndarray]:
    """A vector for each entry of a pytree with a leading axis, named as in `layers.0.width`."""
    found = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        if not hasattr(leaf, "shape") or jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            continue
        name, rows = name_of(path, root), _for_pandas(leaf)
        if name in found:  # As "a.b" and {"a": {"b": ...}} would be.
            name = root + jax.tree_util.keystr(path)
        if rows[0:1].size > _MOST_COLUMNS:
            found[name] = np.fromiter(rows, object, len(rows))
            continue
        for place in np.ndindex(rows.shape[1:]):
            found[f"{name}{list(place) or ''}"] = rows[(slice(None), *place)]
    return found


def _for_pandas(column: Any) -> np.ndarray:
    """In a type that pandas can sort and group by, as it cannot bfloat16 and its like."""
    column = np.asarray(column)
    if jnp.issubdtype(column.dtype, jnp.floating) and column.itemsize < 4:
        return column.astype(np.float32)
    small = jnp.issubdtype(column.dtype, jnp.integer) and column.dtype.kind not in "ium"
    return column.astype(np.int8) if small else column


def name_of(path: tuple[Any, ...], root: str) -> str:
    """The keys of a leaf, led by `root` unless they begin with a name."""
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    return name if name[:1].isalpha() or name[:1] == "_" else f"{root}.{name}".rstrip(".")


_MOST_COLUMNS = 100
"""A larger array, such as a model's weights, stays whole in one column."""
