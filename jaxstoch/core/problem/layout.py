"""The map between a user's pytree of parameters and the flat vector that algorithms see."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.problem.domains import Choice, Domain, Integer, Real
from jaxstoch.core.pytree import PyTree, is_traced


@dataclasses.dataclass(frozen=True)
class Leaf:
    """One leaf of `params`."""

    shape: tuple[int, ...]
    dtype: np.dtype
    domain: Domain | None
    where: tuple[int, int]
    """Its first coordinate in the flat vector, and one past its last."""

    @property
    def part(self) -> slice:
        return slice(*self.where)

    @property
    def size(self) -> int:
        return self.where[1] - self.where[0]


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure, shapes, dtypes and domains of `params`."""

    structure: Any
    leaves: tuple[Leaf, ...]
    dtype: np.dtype
    """That of the flat vector: the widest of the leaves, and at least float32."""

    @classmethod
    def of(cls, params: PyTree, *, keep_integers: bool = False) -> "Layout":
        """Read the layout. Whole numbers mean real ones, unless `keep_integers`."""
        given, structure = jax.tree.flatten(params)
        kinds = [None if isinstance(g, Domain) else _kind("params", g) for g in given]
        precisions = [_precision(kind) for kind in kinds]
        default = np.dtype(jax.dtypes.canonicalize_dtype(float))
        dtype = max((p for p in precisions if p is not None), default=default)
        leaves, start = [], 0
        for leaf, kind, precision in zip(given, kinds, precisions, strict=True):
            own, domain = dtype if precision is None else precision, None
            if kind is None:
                domain = leaf if isinstance(leaf, Choice) else dataclasses.replace(leaf, start=None)
                _check_resolved(domain, dtype)
            elif keep_integers and (
                type(leaf) is int or not jnp.issubdtype(kind.dtype, jnp.floating)
            ):
                _check_exact(leaf, dtype)
                own = np.dtype(kind.dtype)
            form = leaf if kind is None else kind
            leaves.append(Leaf(form.shape, own, domain, (start, start + form.size)))
            start += form.size
        if not start:
            raise ValueError(f"params is empty: got {params!r}. Give a starting point.")
        return cls(structure, tuple(leaves), dtype)

    @property
    def size(self) -> int:
        return self.leaves[-1].where[1]

    @property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        return tuple(leaf.shape for leaf in self.leaves)

    @property
    def dtypes(self) -> tuple[np.dtype, ...]:
        return tuple(leaf.dtype for leaf in self.leaves)

    @property
    def discrete(self) -> bool:
        """Whether any leaf is an `Integer` or a `Choice`."""
        return any(isinstance(leaf.domain, Integer | Choice) for leaf in self.leaves)

    @property
    def continuous(self) -> bool:
        """Whether any leaf is neither."""
        return not self.mask(Integer, Choice).all()

    @functools.cached_property
    def opaque(self) -> bool:
        """Whether some `Choice` is among objects, which no array can hold."""
        return any(isinstance(d, Choice) and d.table is None for _, d in self.domains())

    def domains(self) -> Iterator[tuple[slice, Domain]]:
        """Each leaf that is a domain, with its place in the flat vector."""
        return ((leaf.part, leaf.domain) for leaf in self.leaves if leaf.domain is not None)

    def mask(self, *kinds: type) -> np.ndarray:
        """Which flat coordinates belong to domains of these kinds."""
        return self._per_coordinate([isinstance(leaf.domain, kinds) for leaf in self.leaves])

    def numeric(self, x: Array) -> PyTree:
        """`decode`, but with indices for a `Choice` among objects."""
        values = []
        for leaf in self.leaves:
            part = x if len(self.leaves) == 1 else x[..., leaf.part]
            if leaf.domain is None:
                values.append(part.reshape(x.shape[:-1] + leaf.shape).astype(leaf.dtype))
            else:
                values.append(leaf.domain.decode(part, leaf.dtype))
        return self.structure.unflatten(values)

    def decode(self, x: Array) -> PyTree:
        """The pytree for a flat vector. Leading axes of `x` lead every leaf."""
        return self.reveal(self.numeric(x))

    def decode_with(self, x: Array, options: dict[int, Any]) -> PyTree:
        """`decode`, with these values in place of the leaves of these numbers."""
        values = jax.tree.leaves(self.numeric(x))
        for i, leaf in enumerate(self.leaves):
            if i in options:
                values[i] = options[i]
            elif isinstance(leaf.domain, Choice) and leaf.domain.table is None:
                values[i] = self._objects(leaf, leaf.domain, values[i])
        return self.structure.unflatten(values)

    def reveal(self, tree: PyTree) -> PyTree:
        """Put objects in place of the indices that `numeric` gave for them."""
        if not self.opaque:
            return tree
        values = jax.tree.leaves(tree)
        for i, leaf in enumerate(self.leaves):
            if isinstance(leaf.domain, Choice) and leaf.domain.table is None:
                values[i] = self._objects(leaf, leaf.domain, values[i])
        return self.structure.unflatten(values)

    def _objects(self, leaf: Leaf, choice: Choice, index: Any) -> Any:
        if is_traced(index):
            raise TypeError(
                f"{self.name_of(leaf.where[0])} is a Choice among objects, which JAX cannot trace. "
                "On the host, use ask and tell, Objective(f, host=True), or a sweep with "
                "Choice(options, static=True)."
            )
        return choice.objects(index)

    def on_host(self, tree: PyTree) -> PyTree:
        """`reveal` for plain Python: NumPy arrays, and Python numbers for single-valued domains."""
        values = [np.asarray(value) for value in jax.tree.leaves(tree)]
        plain = [
            _as_python(leaf.domain, value) if leaf.domain and not value.ndim else value[()]
            for leaf, value in zip(self.leaves, values, strict=True)
        ]
        return self.reveal(self.structure.unflatten(plain))

    def first(self, params: PyTree) -> Any:
        """The flat start, from the `params` that this layout was read from."""
        given = jax.tree.leaves(params)
        return self._join([g.first() if isinstance(g, Domain) else g for g in given], ())

    def encode(self, tree: PyTree, name: str = "params", batch: tuple[int, ...] = ()) -> Any:
        """The inverse of `decode`, for a pytree whose leaves all lead with `batch`."""
        values = [
            value if leaf.domain is None else leaf.domain.encode(value, batch)
            for leaf, value in zip(self.leaves, self._read(name, tree, batch), strict=True)
        ]
        return self._join(values, batch)

    def flatten(self, tree: PyTree, name: str, batch: tuple[int, ...]) -> Any:
        """The entries of a pytree such as a gradient, in a row and as they are."""
        return self._join(self._read(name, tree, batch), batch)

    def logarithmic(self) -> np.ndarray:
        """Which flat coordinates are the logarithms of their values."""
        return self._per_coordinate([bool(leaf.domain and leaf.domain.log) for leaf in self.leaves])

    def spread_over(self, name: str, prefix: PyTree, default: float) -> Any:
        """A flat vector from a number, a pytree like `params` or a prefix of one."""
        if prefix is None:
            return np.full(self.size, default, self.dtype)
        values: list[Any] = []
        forms = [
            jax.ShapeDtypeStruct(
                (leaf.size,) if isinstance(leaf.domain, Choice) else leaf.shape, self.dtype
            )
            for leaf in self.leaves
        ]
        try:
            _broadcast(name, prefix, self.structure.unflatten(forms), default, values)
        except ValueError as error:
            raise ValueError(
                f"{name} must be a number or match params, which has the shapes "
                f"{self.structure.unflatten(self.shapes)}; got {prefix!r}."
            ) from error
        return self._join(values, ())

    def name_of(self, index: int) -> str:
        """How a user would write one entry of the flat vector."""
        paths = jax.tree.leaves_with_path(self.structure.unflatten(self.leaves))
        path, leaf = next(pair for pair in paths if index < pair[1].where[1])
        shape = () if isinstance(leaf.domain, Choice) else leaf.shape
        place = [int(i) for i in np.unravel_index(index - leaf.where[0], shape)] if shape else ""
        return f"params{jax.tree_util.keystr(path)}{place}"

    def describe(self) -> str:
        """The form of `params`, in words that do not depend on the version of JAX."""
        return ", ".join(
            f"params{''.join(f'[{jax.tree_util.keystr((key,), simple=True)}]' for key in path)}: "
            + (f"{leaf.dtype}{list(leaf.shape)}" if leaf.domain is None else leaf.domain.describe())
            for path, leaf in jax.tree.leaves_with_path(self.structure.unflatten(self.leaves))
        )

    def _per_coordinate(self, flags: list[bool]) -> np.ndarray:
        return np.repeat(flags, [leaf.size for leaf in self.leaves])

    def _read(self, name: str, tree: PyTree, batch: tuple[int, ...]) -> list[Any]:
        values, structure = jax.tree.flatten(tree)
        shapes = [batch + shape for shape in self.shapes]
        if structure != self.structure or [np.shape(value) for value in values] != shapes:
            raise ValueError(
                f"{name} must have the structure and shapes {self.structure.unflatten(shapes)}, "
                f"got {jax.tree.map(np.shape, tree)}."
            )
        for leaf, value in zip(self.leaves, values, strict=True):
            if leaf.domain is None:
                _kind(name, value)
        return values

    def _join(self, values: list[Any], batch: tuple[int, ...]) -> Any:
        # NumPy for concrete values, which compiles nothing and keeps them readable under `jit`.
        xp: Any = jnp if is_traced(values) else np
        parts = []
        for leaf, value in zip(self.leaves, values, strict=True):
            # Rounding to the leaf's precision first keeps decoded points within decoded bounds.
            with np.errstate(over="ignore"):
                part = xp.asarray(value, leaf.dtype if leaf.dtype.kind == "f" else self.dtype)
            parts.append(part.astype(self.dtype).reshape(*batch, leaf.size))
        return parts[0] if len(parts) == 1 else xp.concatenate(parts, axis=-1)


def _precision(kind: Any) -> np.dtype | None:
    """The precision that a leaf asks for; Python numbers and whole numbers ask for none."""
    if kind is None or kind.weak_type or not jnp.issubdtype(kind.dtype, jnp.floating):
        return None
    return np.dtype(np.float64 if kind.dtype == np.float64 else np.float32)


def _check_resolved(domain: Domain, dtype: np.dtype) -> None:
    if isinstance(domain, Integer) and not domain.log:
        limit = 2 ** np.finfo(dtype).nmant
        if max(abs(domain.low), abs(domain.high)) >= limit:
            raise ValueError(
                f"{domain} goes past {limit:,}, where {dtype} cannot tell whole numbers apart. "
                "Use float64, or a Real that f rounds."
            )


def _check_exact(whole: Any, dtype: np.dtype) -> None:
    """Integers travel in the flat vector, which must hold them exactly."""
    limit = min(2 ** (np.finfo(dtype).nmant + 1), 2**31)
    if not is_traced(whole) and np.any(np.abs(np.asarray(whole, float)) >= limit):
        raise ValueError(f"params must hold integers below {limit:,} in {dtype}. Use indices.")


def _as_python(domain: Domain, value: np.ndarray) -> Any:
    """The user's own option, or a number within the user's own ends, in place of its rounding."""
    if isinstance(domain, Real):
        return float(min(max(value.item(), domain.low), domain.high))
    if isinstance(domain, Choice) and domain.table is not None:
        return domain.options[np.argmax(domain.table.astype(value.dtype) == value)]
    return value.item()


def _kind(name: str, leaf: Any) -> Any:
    try:
        kind = jax.typeof(float(leaf) if type(leaf) is int and abs(leaf) >= 2**31 else leaf)
    except TypeError:
        kind = None
    if kind is None or not any(
        jnp.issubdtype(kind.dtype, real) for real in (jnp.floating, jnp.integer, jnp.bool_)
    ):
        raise TypeError(f"{name} must hold only real numbers and arrays of them, got {leaf!r}.")
    return kind


def _broadcast(name: str, prefix: PyTree, like: PyTree, default: float, out: list[Any]) -> None:
    """Append to `out` the part of `prefix` that applies to each leaf of `like`."""
    xp: Any = jnp if is_traced(prefix) else np
    if isinstance(like, jax.ShapeDtypeStruct) and isinstance(prefix, list | tuple):
        prefix = xp.asarray([default if p is None else p for p in prefix])
    elif isinstance(like, list | tuple) and isinstance(prefix, list | tuple | np.ndarray | Array):
        # For a list of numbers, any sequence with one entry each will do.
        numbers = all(getattr(part, "shape", None) == () for part in like)
        if isinstance(prefix, list | tuple) or (numbers and prefix.ndim == 1):
            like, prefix = list(like), list(prefix)
    structure: Any
    children, structure = jax.tree.flatten(prefix, is_leaf=lambda p: p is None or p is not prefix)
    if jax.tree_util.treedef_is_leaf(structure) and children:
        value = default if prefix is None else prefix
        _kind(name, value)
        out.extend(xp.broadcast_to(value, leaf.shape) for leaf in jax.tree.leaves(like))
    else:
        for child, part in zip(children, structure.flatten_up_to(like), strict=True):
            _broadcast(name, child, part, default, out)
