"""The map between a user's pytree of parameters and the flat vector that algorithms see."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.arrays import xp
from jaxstoch.core.pytree import PyTree, is_traced
from jaxstoch.problem import conditions, frameworks, nesting
from jaxstoch.problem.conditions import Conditions
from jaxstoch.problem.domains import Choice, Domain, Integer, Real, wrap
from jaxstoch.problem.held import Frame, Held, partition
from jaxstoch.problem.leaves import Leaf, precision
from jaxstoch.problem.splitting import split

_MOST_ENTRIES = 2**31 - 1
"""Coordinates are numbered in int32."""


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure, shapes, dtypes and domains of the searched leaves of `params`."""

    structure: Any
    """With `None` for each held part."""
    leaves: tuple[Leaf, ...]
    dtype: np.dtype
    """The dtype of the flat vector: the widest of the leaves, and at least float32."""
    frame: Frame | None = None
    """The held parts, if there are any."""
    sliced: bool = False
    """Whether programs take each leaf by a plain slice, whose derivative is a whole vector."""
    conditions: Conditions | None = None
    """When the leaves are active, if some are not always."""

    @classmethod
    def of(cls, params: PyTree) -> "Layout":
        return cls.read(params)[0]

    @classmethod
    def read(
        cls,
        params: PyTree,
        *,
        keep_integers: bool = False,
        all_numbers: bool = False,
        plain_arrays: bool = False,
    ) -> tuple["Layout", list[Any], Held]:
        """The layout, the searched leaves and the held arrays.

        Whole numbers mean real ones, unless `keep_integers`. For the rest, see `partition`.
        """
        if nested := any(isinstance(p, Choice) and p.nested for p in jax.tree.leaves(params)):
            params = nesting.expanded(params)
        searched, frame, held = partition(params, all_numbers, plain_arrays)
        pairs, structure = jax.tree.flatten_with_path(searched)
        named = [(f"params{jax.tree_util.keystr(path)}", leaf) for path, leaf in pairs]
        precisions = [own for pair in named if (own := precision(*pair)) is not None]
        dtype = max(precisions, default=np.dtype(jax.dtypes.canonicalize_dtype(float)))
        leaves, start = [], 0
        for pair in named:
            leaves.append(Leaf.of(*pair, start, dtype, keep_integers))
            start += leaves[-1].size
        if start > _MOST_ENTRIES:
            raise ValueError(
                f"params may have at most {_MOST_ENTRIES:,} entries to search, got {start:,}. Hold "
                "some parts still with Fixed."
            )
        if not start:
            lack = "has no numbers to search" if frame else "is empty"
            raise ValueError(f"params {lack}: got {params!r}. Give a starting point.")
        layout, given = cls(structure, tuple(leaves), dtype, frame), [leaf for _, leaf in pairs]
        if nested or any(isinstance(leaf, Domain) and leaf.when for leaf in given):
            outline = frame.around(leaves, held, ()) if frame else layout.outline
            found = conditions.read(given, layout.leaves, layout.paths, outline)
            layout = dataclasses.replace(layout, conditions=found)
        return layout, given, held

    @property
    def size(self) -> int:
        return self.leaves[-1].where[1]

    @property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        return tuple(leaf.shape for leaf in self.leaves)

    @property
    def discrete(self) -> bool:
        """Whether any leaf is an `Integer` or a `Choice`."""
        return any(isinstance(leaf.domain, Integer | Choice) for leaf in self.leaves)

    @property
    def continuous(self) -> bool:
        """Whether any leaf is neither an `Integer` nor a `Choice`."""
        return not self.mask(Integer, Choice).all()

    @functools.cached_property
    def opaque(self) -> bool:
        """Whether some `Choice` has options that no array can hold as they are."""
        return any(leaf.indexed for leaf in self.leaves)

    def for_python(self, host: bool) -> "Layout":
        """The layout with `Leaf.for_python` applied, so that results hold the options `f` got."""
        leaves = tuple(leaf.for_python(host) for leaf in self.leaves)
        return self if leaves == self.leaves else dataclasses.replace(self, leaves=leaves)

    @functools.cached_property
    def paths(self) -> list[tuple[Any, ...]]:
        return [path for path, _ in jax.tree.leaves_with_path(self.outline)]

    @property
    def outline(self) -> PyTree:
        """The searched part of `params`, made of the leaves and with a `Nest` for a nested one."""
        return self.structure.unflatten(self.leaves)

    @functools.cached_property
    def nested(self) -> bool:
        """Whether the options of some `Choice` hold parameters."""
        return self.opaque and any(nesting.outer(path) != path for path in self.paths)

    @functools.cached_property
    def periodic(self) -> bool:
        """Whether any leaf is periodic. Its coordinates have no bounds, and `decode` wraps them."""
        return any(leaf.period for leaf in self.leaves)

    def periods(self) -> np.ndarray:
        """Two rows: where the range of each periodic coordinate begins, and its length. Else 0."""
        ranges = np.zeros((2, self.size), self.dtype)
        for leaf in self.leaves:
            if isinstance(leaf.domain, Real) and leaf.period:
                ranges[:, leaf.part] = [[leaf.domain.low], [leaf.period]]
        return ranges

    def wrapped(self, x: Any, near: Any = None) -> Any:
        """Flat points with periodic coordinates in their ranges, or closest to those `near`."""
        if not self.periodic:
            return x
        low, period = (np.broadcast_to(row, x.shape) for row in self.periods())
        return wrap(x, low if near is None else near - period / 2, period)

    def settled(self, x: Array) -> Array:
        """The flat points with each inactive leaf at its default, as the objective gets them."""
        return self.conditions.settled(x) if self.conditions else x

    def domains(self) -> Iterator[tuple[slice, Domain]]:
        """Each leaf that is a domain, with its place in the flat vector."""
        return ((leaf.part, leaf.domain) for leaf in self.leaves if leaf.domain is not None)

    def mask(self, *kinds: type) -> np.ndarray:
        """Which flat coordinates belong to domains of these kinds."""
        return self._per_coordinate([isinstance(leaf.domain, kinds) for leaf in self.leaves])

    def logarithmic(self) -> np.ndarray:
        """Which flat coordinates are the logarithms of their values."""
        return self._per_coordinate([bool(leaf.domain and leaf.domain.log) for leaf in self.leaves])

    # All discrete leaves at once, so that a program does not grow with their number.

    def integer_ranges(self) -> np.ndarray:
        """Two rows: the lowest and the highest value of each `Integer`. Zero elsewhere."""
        ends = np.zeros((2, self.size), np.int32)
        for part, domain in self.domains():
            if isinstance(domain, Integer):
                ends[:, part] = [[domain.low], [domain.high]]
        return ends

    def whole_numbers(self, x: Array) -> Array:
        """For a flat vector, the value of each `Integer` as an int32. Zero elsewhere."""
        logs = self.logarithmic() & self.mask(Integer)
        x = jnp.where(logs, jnp.exp(jnp.where(logs, x, 0)), x) if logs.any() else x
        return jnp.clip(jnp.round(x).astype(jnp.int32), *self.integer_ranges())

    def over_options(self, reduce: Callable[..., Array], x: Array) -> Array:
        """At the coordinates of each `Choice`, a reduction over them, such as `jnp.argmax`.

        There must be a `Choice`. At other coordinates the result means nothing.
        """
        alike = collections.defaultdict(list)
        for part, domain in self.domains():
            if isinstance(domain, Choice):
                alike[domain.size].append(np.arange(part.start, part.stop, dtype=np.int32))
        owner = np.zeros(self.size, np.int32)
        for number, options in enumerate(row for rows in alike.values() for row in rows):
            owner[options] = number
        found = [reduce(x[..., np.stack(rows)], axis=-1) for rows in alike.values()]
        return xp.concatenate(found, axis=-1)[..., owner]

    # From the flat vector to the pytree. Its leading axes lead every array.

    def numeric(self, x: Array) -> list[Any]:
        """The searched leaves as arrays, with an index for each that is `indexed`."""
        x = self.settled(x)
        if len(self.leaves) == 1:
            parts: Sequence[Array] = [x]
        elif self.sliced or not is_traced(x):
            parts = [x[..., leaf.part] for leaf in self.leaves]
        else:
            parts = split(x, tuple(leaf.size for leaf in self.leaves))
        return [leaf.decode(part) for leaf, part in zip(self.leaves, parts, strict=True)]

    def decode(self, x: Array, held: Held = (), options: dict[int, Any] | None = None) -> PyTree:
        """`params` at `x`, with any `options` in place of the leaves of these numbers."""
        return self.reveal(self.numeric(x), held, x.shape[:-1], options)

    def reveal(
        self,
        values: list[Any],
        held: Held = (),
        batch: tuple[int, ...] = (),
        options: dict[int, Any] | None = None,
    ) -> PyTree:
        """The rest of `decode`, after `numeric`."""
        values, frame = self.revealed(values, options), self.frame
        tree = frame.around(values, held, batch) if frame else self.structure.unflatten(values)
        return nesting.filled(tree) if self.nested else tree

    def revealed(self, values: list[Any], options: dict[int, Any] | None = None) -> list[Any]:
        """The result of `numeric`, with the options in place of their indices."""
        if not options and not self.opaque:
            return values
        return [
            options[i] if options and i in options else self._objects(leaf, value)
            for i, (leaf, value) in enumerate(zip(self.leaves, values, strict=True))
        ]

    def on_host(self, values: list[Any], held: Held, batch: tuple[int, ...]) -> PyTree:
        """`reveal` for plain Python: NumPy arrays, and Python numbers for single-valued domains."""
        pairs = zip(self.leaves, values, strict=True)
        return self.reveal([leaf.on_host(np.asarray(value)) for leaf, value in pairs], held, batch)

    def plain(self, values: list[Any], held: Held, batch: tuple[int, ...] = ()) -> PyTree:
        """`on_host`, with Python's numbers in place of NumPy's."""

        def number(value: Any) -> Any:
            return value.item() if getattr(value, "shape", None) == () else value

        pairs = zip(self.leaves, values, strict=True)
        values = [number(leaf.on_host(np.array(value))) for leaf, value in pairs]
        values = [number(self._objects(*pair)) for pair in zip(self.leaves, values, strict=True)]
        return self.reveal(values, held, batch, dict(enumerate(values)))

    def repeated(self, held: Held, batch: tuple[int, ...]) -> Held:
        """The held arrays, with the leading axes of a batch."""
        return self.frame.repeated(held, batch) if self.frame else ()

    def _objects(self, leaf: Leaf, index: Any) -> Any:
        if not leaf.indexed or not isinstance(leaf.domain, Choice):
            return index
        if not is_traced(index):
            return leaf.domain.objects(index)
        if leaf.domain.fits(leaf.dtype):
            return leaf.domain.numbers(index, leaf.dtype)
        among = "objects, which JAX cannot trace"
        if leaf.domain.table is not None:
            among = "numbers that 32 bits cannot hold. Enable jax_enable_x64, or search an exponent"
        raise TypeError(
            f"{self.name_of(leaf.where[0])} is a Choice among {among}. On the host, use ask and "
            "tell, Objective(f, host=True), or a sweep with Choice(options, static=True)."
        )

    # From a pytree to the flat vector. Whatever it has in place of the held parts is ignored.

    def searched(self, name: str, tree: PyTree) -> list[Any]:
        """What a pytree like `params` has for each searched leaf."""
        if self.nested:
            raise TypeError(
                f"{name} cannot give the points of a Choice whose options hold parameters. Put "
                "those beside the Choice, each with a `when`."
            )
        try:
            if (found := frameworks.by_path(tree)) is not None:
                return [found[frameworks.plain_path(path)] for path in self.paths]
            return self.frame.searched(tree) if self.frame else self.structure.flatten_up_to(tree)
        except (KeyError, ValueError) as error:
            own = {jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree)}
            lacks = [path for path in map(jax.tree_util.keystr, self.paths) if path not in own]
            cause = f"it lacks {name}{lacks[0]}" if lacks else str(error)[:300]
            raise ValueError(f"{name} must have the structure of params, but {cause}.") from error

    def first(self, searched: list[Any]) -> Any:
        """The flat start, from the leaves that `read` returned."""
        return self.join([g.first() if isinstance(g, Domain) else g for g in searched], ())

    def encode(self, tree: PyTree, name: str = "params", batch: tuple[int, ...] = ()) -> Any:
        """The inverse of `decode`, for a pytree whose leaves all lead with `batch`."""
        values = [
            value if leaf.domain is None else leaf.domain.encode(value, batch, name)
            for leaf, value in zip(self.leaves, self._checked(name, tree, batch), strict=True)
        ]
        return self.join(values, batch)

    def gradient(self, tree: PyTree, name: str, batch: tuple[int, ...], turn: Any = None) -> Any:
        """A gradient as JAX gives it, in a row. For a complex leaf, JAX gives ∂/∂x − i ∂/∂y.

        With `turn`, `tree` is the derivative of a complex w, and the result that of Re(turn · w).
        """
        if self.frame and self.frame.has_ties and frameworks.by_path(tree) is None:
            raise ValueError(
                f"{name} must come from nnx.grad, as layers of params share variables."
            )
        values = self._checked(name, tree, batch, real=turn is None)
        for i, leaf in enumerate(self.leaves):
            if turn is not None:
                values[i] = turn * values[i] if leaf.is_complex else (turn * values[i]).real
            if leaf.is_complex:
                values[i] = values[i].conjugate()
        return self.join(values, batch)

    def join(self, values: list[Any], batch: tuple[int, ...]) -> Any:
        """The entries of a value for each searched leaf, in a row and as they are."""
        # NumPy for concrete values, which compiles nothing and keeps them readable under `jit`.
        lib: Any = jnp if is_traced(values) else np
        pairs = zip(self.leaves, values, strict=True)
        parts = [leaf.flat(value, batch, self.dtype, lib) for leaf, value in pairs]
        return parts[0] if len(parts) == 1 else lib.concatenate(parts, axis=-1)

    def _checked(
        self, name: str, tree: PyTree, batch: tuple[int, ...], real: bool = True
    ) -> list[Any]:
        values = list(map(Leaf.boxed, self.leaves, self.searched(name, tree)))
        for path, leaf, value in zip(self.paths, self.leaves, values, strict=True):
            nested = value is None or isinstance(value, list | tuple | dict)
            if nested or np.shape(value) != batch + leaf.shape:
                is_list = isinstance(value, list | tuple)
                cure = " Give an array, as from np.array." if is_list else ""
                raise ValueError(
                    f"{name}{jax.tree_util.keystr(path)} must have the shape {batch + leaf.shape}, "
                    f"got {repr(value) if nested else np.shape(value)}.{cure}"
                )
            if leaf.domain is None and real:
                leaf.check_value(name + jax.tree_util.keystr(path), value)
        return values

    # In words.

    def name_of(self, index: int) -> str:
        """How a user would write one entry of the flat vector."""
        pairs = zip(self.paths, self.leaves, strict=True)
        path, leaf = next(pair for pair in pairs if index < pair[1].where[1])
        return f"params{jax.tree_util.keystr(path)}{leaf.entry(index)}"

    def describe(self) -> str:
        """The form of `params`, in words that do not depend on the version of JAX."""
        searched = (
            f"params{''.join(f'[{jax.tree_util.keystr((key,), simple=True)}]' for key in path)}: "
            + (f"{leaf.dtype}{list(leaf.shape)}" if leaf.domain is None else leaf.domain.describe())
            for path, leaf in zip(self.paths, self.leaves, strict=True)
        )
        return ", ".join([*searched, *(self.frame.describe() if self.frame else ())])

    def objects(self) -> tuple[Any, ...]:
        """What a function of `params` can read, besides arrays."""
        return self.frame.objects() if self.frame else (self.structure,)

    def _per_coordinate(self, flags: list[bool]) -> np.ndarray:
        return np.repeat(flags, [leaf.size for leaf in self.leaves])
