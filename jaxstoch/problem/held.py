"""The parts of `params` that are not searched, and pass through to the objective and the result.

Their arrays are data. They travel as a flat tuple, `held`, beside the flat vector: in the prepared
objective during a run, and in the state that the user gets. All else about them is structure.
"""

import collections
import dataclasses
import numbers
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import xla
from jaxstoch.core.pytree import Node, PyTree
from jaxstoch.problem import frameworks
from jaxstoch.problem.domains import Domain, domain_within
from jaxstoch.problem.equivalence import Identity, by_value
from jaxstoch.problem.leaves import is_numeric, type_of

Held = tuple[Any, ...]
"""The held arrays, with a key as its words."""

_MOST_COPIED = 1 << 20
"""The bytes up to which an array is repeated along a new axis by copying."""


class Fixed(Node):
    """A part of `params` that is not searched. The objective and the result get `value` itself.

    New values of its arrays and floats do not recompile, and derivatives flow through them as
    through `args`. Python integers and all other objects stay as they are, so they may set a shape.

    Args:
        value: Any leaf or pytree, such as a layer of a model.

    Examples:
        >>> params = {"slope": 0.0, "offset": js.Fixed(1.0)}
        >>> f = lambda p: (p["slope"] + p["offset"] - 3) ** 2
        >>> found = js.minimize(jax.random.key(0), f, params, js.BFGS()).params
        >>> round(float(found["slope"]), 3), float(found["offset"])
        (2.0, 1.0)
    """

    value: Any


class _Array(NamedTuple):
    """The form of one entry of `held`."""

    shape: tuple[int, ...]
    dtype: np.dtype
    key_impl: Any


class _Constant(NamedTuple):
    kind: type
    """Tells `True` from `1`."""
    boxed: Any

    @property
    def value(self) -> Any:
        return self.boxed.value if isinstance(self.boxed, Identity) else self.boxed


class _Part(NamedTuple):
    """A held leaf or subtree."""

    name: str
    structure: Any
    leaves: tuple[_Array | _Constant, ...]
    is_fixed: bool
    """Whether the user marked it `Fixed`."""


@dataclasses.dataclass(frozen=True)
class _Tie:
    """A repeated use of an NNX variable. `number` is the index of its first use among all uses."""

    number: int


@dataclasses.dataclass(frozen=True)
class Frame:
    """All of `params` around its searched leaves."""

    structure: Any
    """With each held part as one leaf."""
    parts: tuple[_Part | _Tie | None, ...]
    """`None` for a searched leaf."""

    @property
    def has_ties(self) -> bool:
        return any(isinstance(part, _Tie) for part in self.parts)

    def searched(self, tree: PyTree) -> list[Any]:
        """The searched leaves of a pytree like `params`, which may hold anything elsewhere."""
        leaves = self.structure.flatten_up_to(tree)
        return [leaf for leaf, part in zip(leaves, self.parts, strict=True) if part is None]

    def around(
        self, searched: list[Any], held: Held, batch: tuple[int, ...], marked: bool = False
    ) -> PyTree:
        """`params`, in which every array leads with `batch`. If `marked`, `Fixed` parts stay so."""
        values, arrays = iter(searched), iter(self.repeated(held, batch))

        def leaf(form: _Array | _Constant) -> Any:
            if isinstance(form, _Constant):
                return form.value
            if form.key_impl is None:
                return next(arrays)
            return jax.random.wrap_key_data(next(arrays), impl=form.key_impl)

        def whole(part: _Part | _Tie | None) -> PyTree:
            if isinstance(part, _Part):
                value = part.structure.unflatten([leaf(form) for form in part.leaves])
                return Fixed(value) if marked and part.is_fixed else value
            return part or next(values)

        tree = self.structure.unflatten([whole(part) for part in self.parts])
        if not self.has_ties:
            return tree
        structure: Any
        nodes, structure = jax.tree.flatten(tree, is_leaf=frameworks.is_variable)
        variables = [n for n in nodes if frameworks.is_variable(n) or isinstance(n, _Tie)]
        return structure.unflatten(variables[n.number] if isinstance(n, _Tie) else n for n in nodes)

    def repeated(self, held: Held, batch: tuple[int, ...]) -> Held:
        """`held`, leading with `batch`. It may have the first axes of that already."""
        return tuple(_repeat(*pair, batch) for pair in zip(held, self._arrays(), strict=True))

    def zeros(self) -> Held:
        """Arrays in the form of `held`."""
        return tuple(np.zeros(form.shape, form.dtype) for form in self._arrays())

    def shared_with(self, other: "Frame | None", held: Held) -> Held:
        """Those of the arrays in `held` that another frame of the same `params` holds too."""
        kept = {name for name, _ in other._leaves()} if other else set()
        names = [name for name, form in self._leaves() if isinstance(form, _Array)]
        return tuple(array for name, array in zip(names, held, strict=False) if name in kept)

    def describe(self) -> Iterator[str]:
        """The held leaves, in words that last from one process to the next."""
        for name, form in self._leaves():
            if isinstance(form, _Array):
                yield f"{name}: held {form.dtype}{list(form.shape)}"
            elif isinstance(form.value, str | int | float):
                yield f"{name}: held {form.value!r}"
            else:
                yield f"{name}: held {getattr(form.value, '__name__', form.kind.__name__)}"

    def values(self, held: Held) -> dict[str, list[Any]]:
        """The leaves of each held part."""
        found, arrays = collections.defaultdict(list), iter(held)
        for name, form in self._leaves():
            found[name].append(form.value if isinstance(form, _Constant) else next(arrays))
        return found

    def constants(self) -> dict[str, list[Any]]:
        """For each held part that has any, its leaves that are no arrays."""
        found = collections.defaultdict(list)
        for name, form in self._leaves():
            if isinstance(form, _Constant):
                found[name].append(form.value)
        return found

    def objects(self) -> tuple[Any, ...]:
        """What a function of `params` can read, besides arrays."""
        structures = [part.structure for part in self.parts if isinstance(part, _Part)]
        constants = [form.value for _, form in self._leaves() if isinstance(form, _Constant)]
        return self.structure, *structures, *constants

    def _arrays(self) -> list[_Array]:
        return [form for _, form in self._leaves() if isinstance(form, _Array)]

    def _leaves(self) -> Iterator[tuple[str, _Array | _Constant]]:
        parts = (part for part in self.parts if isinstance(part, _Part))
        return ((part.name, form) for part in parts for form in part.leaves)


def partition(
    params: PyTree, all_numbers: bool, plain_arrays: bool = False
) -> tuple[PyTree, Frame | None, Held]:
    """`params` with `None` for each held part; the frame, if there is such a part; their arrays.

    Args:
        params: What the user gave.
        all_numbers: Search every numeric leaf that is not `Fixed`.
        plain_arrays: Search the arrays of an NNX module that are in no variable, too.
    """
    nodes = jax.tree.leaves(params, _is_container)
    for node in nodes:
        frameworks.require_readable(node)
    # Where a model says which of its parts are parameters, the others are not.
    selective = not all_numbers and any(map(frameworks.is_parameter, nodes))
    pairs, structure, ties = _split_into_parts(params, nodes, selective, all_numbers)
    given = [part for _, part in pairs]
    kinds: list[Any] = [None if _is_container(part) else type_of(part) for part in given]
    settings = [type(part) in (bool, int, float) and not all_numbers for part in given]
    if any(settings):
        layers = frameworks.within_layers(structure)
        settings = [all(pair) for pair in zip(settings, layers, strict=True)]
    if selective and not plain_arrays:
        plain = zip(given, settings, frameworks.within_nnx(structure), strict=True)
        settings = [
            setting or (own and not isinstance(part, Domain)) for part, setting, own in plain
        ]
    beside_floats = not all_numbers and any(
        isinstance(part, Domain) or (is_numeric(kind) and jnp.issubdtype(kind.dtype, jnp.inexact))
        for part, kind in zip(given, kinds, strict=True)
    )
    parts: list[_Part | _Tie | None] = []
    held: list[Any] = []
    for (path, part), kind, setting in zip(pairs, kinds, settings, strict=True):
        if frameworks.is_variable(part) and (tie := ties.pop(0)):
            parts.append(tie)
        elif setting or _is_container(part) or _passes_through(part, kind, beside_floats):
            parts.append(_read_part(f"params.{frameworks.plain_path(path)}", part, held))
        else:
            parts.append(None)
    if not any(parts):
        return params, None, ()
    searched = [None if part else leaf for leaf, part in zip(given, parts, strict=True)]
    return structure.unflatten(searched), Frame(structure, tuple(parts)), tuple(held)


def any_form(held: Held) -> Held:
    """A `Node.template` that accepts any held arrays, as `jit` may have narrowed their dtypes.

    Their forms are checked through `Frame.describe`.
    """
    return (...,) * len(held)


def _is_container(node: Any) -> bool:
    """Whether it is a subtree of a kind that may be held whole."""
    return (
        isinstance(node, Fixed) or frameworks.is_variable(node) or frameworks.is_layer_state(node)
    )


def _split_into_parts(
    params: PyTree, nodes: list[Any], selective: bool, all_numbers: bool
) -> tuple[Any, Any, list[_Tie | None]]:
    """Flatten down to what is held whole. Also, for each variable among that, any tie."""
    first_use, count = dict[int, int](), 0
    for node in filter(_is_container, nodes):
        first_use.setdefault(id(node), count)
        count += sum(map(frameworks.is_variable, jax.tree.leaves(node, frameworks.is_variable)))
    seen, ties = set[int](), list[_Tie | None]()

    def is_whole(node: Any) -> bool:
        if not frameworks.is_variable(node):
            return isinstance(node, Fixed) or (not all_numbers and frameworks.is_layer_state(node))
        # JAX's flattening would make two parameters of one that two layers share.
        again = id(node) in seen
        seen.add(id(node))
        if whole := again or (selective and not frameworks.is_parameter(node)):
            ties.append(_Tie(first_use[id(node)]) if again else None)
        return whole

    return *jax.tree.flatten_with_path(params, is_whole), ties


def _passes_through(part: Any, kind: Any, beside_floats: bool) -> bool:
    """Whether a leaf is held: it is no number, or a boolean or unsigned one beside floats."""
    if is_numeric(kind):
        return beside_floats and np.dtype(kind.dtype).kind in "bu"
    if kind is not None or (
        isinstance(part, np.ndarray | np.generic) and part.dtype.kind in "USMm"
    ):
        return True
    # Numbers that JAX cannot hold, such as a pandas column, were surely meant to be searched.
    return not (isinstance(part, Domain | numbers.Number) or hasattr(type(part), "__array__"))


def _read_part(name: str, part: PyTree, held: list[Any]) -> _Part:
    """The form of a held part, whose arrays are appended to `held`."""
    leaves, structure = jax.tree.flatten(_unwrapped(part))
    forms: list[_Array | _Constant] = []
    for leaf in leaves:
        if isinstance(leaf, Domain):
            raise TypeError(f"{name} is Fixed, and holds {leaf}, which is a range. Give its value.")
        if not isinstance(leaf, Array | np.ndarray) and (inner := domain_within(leaf, 2)):
            raise TypeError(
                f"{name} holds {inner} in a {type(leaf).__name__}, which is no pytree, so it would "
                "not be searched. Use a dict, or register the class with JAX."
            )
        number = type(leaf) in (float, complex)
        # A lone float is a layer's setting; those within `Fixed` are data.
        array = isinstance(leaf, Array | np.ndarray | np.generic) or (number and leaf is not part)
        if not array or (kind := type_of(leaf)) is None:
            forms.append(_Constant(type(leaf), by_value(leaf)))
            continue
        impl = None
        if jax.dtypes.issubdtype(kind.dtype, jax.dtypes.prng_key):
            impl, leaf = jax.random.key_impl(leaf), jax.random.key_data(leaf)
            kind = type_of(leaf)
        forms.append(_Array(kind.shape, np.dtype(kind.dtype), impl))
        held.append(leaf)
    return _Part(name, structure, tuple(forms), isinstance(part, Fixed))


def _unwrapped(tree: PyTree) -> PyTree:
    def is_fixed(node: Any) -> bool:
        return isinstance(node, Fixed)

    return jax.tree.map(lambda n: _unwrapped(n.value) if is_fixed(n) else n, tree, is_leaf=is_fixed)


def _repeat(array: Any, form: _Array, batch: tuple[int, ...]) -> Any:
    shape, leading = np.shape(array), np.ndim(array) - len(form.shape)
    if shape == batch + form.shape:
        return array
    if leading < 0 or shape != batch[:leading] + form.shape:
        raise ValueError(
            f"A held array of params has the shape {shape}, not {batch + form.shape}. Index a "
            "result or its trials as a whole, as in result.runs[0]."
        )
    padded, whole = batch[:leading] + (1,) * (len(batch) - leading) + form.shape, batch + form.shape
    if xla.is_tracer(array) or xla.under_trace():
        xp: Any = jnp
    elif isinstance(array, Array):
        # NumPy repeats an array without copying it.
        large = np.prod(whole) * form.dtype.itemsize > _MOST_COPIED
        xp = np if large and array.is_fully_addressable else jnp
    else:
        xp = np
    return xp.broadcast_to(xp.asarray(array).reshape(padded), whole)
