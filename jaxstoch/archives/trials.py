"""The record of a sweep, which its `Result` holds."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.archives.columns import columns, entries, parameter_columns
from jaxstoch.archives.to_optuna import study_of
from jaxstoch.core.arrays import in_numpy
from jaxstoch.core.pytree import Node, PyTree, is_traced, static
from jaxstoch.problem.held import Held, any_form
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.senses import Maximize, signed

if TYPE_CHECKING:
    import pandas

T = TypeVar("T")


class Trials(Node):
    """The trials of a sweep, in the order in which they began. A pytree with a leading axis.

    It has a length, and takes any index that an array takes.

    Attributes:
        params: The points. An inactive parameter has its start.
        value: What the objective returned; NaN if it raised. With rounds, its last value. With
            several objectives, a row for each trial.
        on_front: With several objectives, whether a trial is in `Result.front`; else `None`.
        aux: With `has_aux`, what came with each value; NaN, or 0, where the objective raised.
        error: The exception that `catch` caught, in words; else `None`.
        rounds: If trials have rounds, how many each got; else `None`.
        curve: Then also the value after each round, and NaN once it had stopped.
        seconds: For a host objective or a `Study`, how long each trial took; else `None`.
        violation: With an `inequality` or `limits`, the most by which one is missed; else `None`.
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
    curve: Array | Any = None
    seconds: Array | Any = None
    numbers: Array | None = None
    """The numbers of the trials, if they are not just 0, 1, 2…, as some are unfinished."""
    missing: Array | None = None
    """For each leaf, whether a trial lacks it, if the layout's conditions do not say so."""
    maximize: Maximize = static(False)
    on_front: Array | Any = None

    @property
    def params(self) -> PyTree:
        return self.layout.decode(self.x, self.held)

    @property
    def error(self) -> Any:
        return np.array([*self.messages, None], object)[np.asarray(self.failure)]

    @property
    def present(self) -> np.ndarray:
        """For each leaf of the layout, whether a trial had it, and it was active."""
        flags = np.ones((*np.shape(self.done), len(self.layout.leaves)), bool)
        if self.layout.conditions:
            with in_numpy():
                flags = np.asarray(self.layout.conditions.active(np.asarray(self.x)))
        return flags if self.missing is None else flags & ~np.asarray(self.missing)

    @property
    def stopped(self) -> Any:
        """Whether a trial had fewer rounds than the longest. One from `Study.add` has none."""
        if self.rounds is None:
            return np.zeros(np.shape(self.done), bool)
        return stopped_early(self.rounds if is_traced(self.rounds) else np.asarray(self.rounds))

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each trial, and a column for each parameter and metric, the value and error.

        A parameter is missing where it was inactive, or not yet in the space. Several objectives
        are `value[0]`, `value[1]` and so on, and the column `front` marks the best trade-offs.
        """
        try:
            import pandas
        except ImportError as error:
            raise ImportError("Trials.to_pandas needs pandas: pip install pandas") from error
        self._require_one_axis()
        own: dict[str, Any] = {
            **dict(entries("value", np.asarray(self.value), np.inf)),
            "front": self.on_front,
            "rounds": self.rounds,
            "violation": self.violation,
        }
        own = {name: np.asarray(column) for name, column in own.items() if column is not None}
        taken, found = {*own, "value", "error"}, []
        searched = parameter_columns(self.layout, self.x, self.present)
        for root, named in (("params", searched), ("aux", columns(self.aux, "aux"))):
            found.append({f"{root}.{n}" if n in taken else n: own for n, own in named.items()})
            taken |= found[-1].keys()
        index = None if self.numbers is None else np.asarray(self.numbers)
        table = pandas.DataFrame(found[0] | own | found[1] | {"error": self.error}, index)
        # For `known=`, as a metric may be named "rounds" too.
        table.attrs["own_columns"] = [*own, "error"]
        return table[np.asarray(self.done)].rename_axis("trial")

    def to_optuna(self) -> Any:
        """An `optuna.Study` in memory, with the metrics as user attributes.

        A trial that was stopped early is pruned, and an option that is an object has its name.
        """
        self._require_one_axis()
        return study_of(self)

    def _require_one_axis(self) -> None:
        if np.ndim(self.done) != 1:
            raise ValueError(
                f"trials must have one axis to make a table, got shape {np.shape(self.done)}. "
                "Index the result of vmap first, or take a slice in place of one trial."
            )

    def summary(self) -> str:
        """How many trials there are, and how many failed."""
        done, value = np.asarray(self.done), np.asarray(self.value)
        words = f"{done.sum():,} trials"
        if self.rounds is not None:
            words += f" of {np.asarray(self.rounds).sum():,} rounds in all"
        usable = (signed(value, self.maximize) < np.inf).all(
            axis=tuple(range(done.ndim, value.ndim))
        )
        if failed := np.sum(done & ~usable):
            words += f", of which {failed:,} failed"
        return words + (f", first with {self.messages[0]}" if failed and self.messages else "")

    def trimmed(self, held: Held = ()) -> Self:
        """A front without its spare rows, by its first objective. Traced or a batch, as it is."""
        trials = self
        if not is_traced(self) and np.ndim(self.done) == 1:
            rows = np.flatnonzero(self.done)
            rows = rows[np.lexsort(np.asarray(self.value)[rows].T[::-1])]
            # On the host, as each new length would compile.
            bare = jax.device_put(jax.device_get(self.replace(aux=None, held=()))[rows])
            own = take((self.aux, self.held), rows, len(self))
            trials = bare.replace(aux=own[0], held=own[1])
        return (
            trials.replace(held=self.layout.repeated(held, trials.done.shape)) if held else trials
        )

    def template(self, facts: dict[str, Any]) -> Self:
        later: dict[str, Any] = dict.fromkeys(("curve", "seconds", "numbers", "missing"), ...)
        return self.replace(held=any_form(self.held), **later)

    def __len__(self) -> int:
        if not np.ndim(self.done):
            raise TypeError("trials is one trial, which has no length or index.")
        return len(self.value)

    def __getitem__(self, index: Any) -> Self:
        return take(self, index, len(self))

    def __iter__(self) -> Iterator[Self]:
        return map(self.__getitem__, range(len(self)))

    def __bool__(self) -> bool:
        return np.size(self.done) > 0

    def __repr__(self) -> str:
        if not isinstance(self.value, Array | np.ndarray | np.generic) or is_traced(self):
            return f"Trials(value={self.value!r}, ...)"
        if self.done.ndim:
            return f"Trials({self.summary()})"
        return f"Trials(params={self.params!r}, value={self.value}, aux={self.aux!r})"


def stopped_early(rounds: Any) -> Any:
    """Which trials had fewer rounds than the longest. One with 0 or NaN had no rounds at all."""
    trained = rounds > 0
    return trained & (rounds < rounds.max(initial=0, where=trained))


def of_one_objective(trials: Trials, objective: int | None) -> Trials:
    """The trials with only one of their objectives, for a plot or a model of one value."""
    count = np.shape(trials.value)[-1] if trials.on_front is not None else 1
    if count == 1 and not objective:
        return trials
    if not isinstance(objective, int | np.integer) or not 0 <= objective < count:
        raise ValueError(
            f"objective must say which of the trials' {count} to use, from 0; got {objective!r}."
        )
    return trials.replace(
        value=trials.value[..., objective],
        curve=None if trials.curve is None else trials.curve[..., objective],
        maximize=bool(np.broadcast_to(trials.maximize, count)[objective]),
        on_front=None,
    )


def take(tree: T, index: Any, length: int) -> T:
    """Index the leading axis of every leaf. Unlike JAX, refuse an index that is out of range."""

    def on_arrays(fn: Callable[[Any], Any]) -> T:  # A model in `aux` may also hold functions.
        return jax.tree.map(lambda leaf: fn(leaf) if hasattr(leaf, "shape") else leaf, tree)

    if is_traced(index):
        return on_arrays(lambda leaf: jnp.asarray(leaf)[index])
    if not isinstance(index, slice | tuple):
        index = np.arange(length)[np.asarray(index) if hasattr(index, "shape") else index]

    def rows(leaf: Any) -> Any:
        repeated = isinstance(leaf, np.ndarray) and leaf.strides[:1] == (0,) and len(leaf) > 1
        if repeated and np.ndim(index):  # NumPy would copy a held array for each row.
            return np.broadcast_to(leaf[0], np.shape(index) + leaf.shape[1:])
        return leaf[index]

    return on_arrays(lambda leaf: leaf[index] if isinstance(index, tuple) else rows(leaf))
