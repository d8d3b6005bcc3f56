"""Leaves of `params` that say what values a parameter can take."""

import dataclasses
import functools
import math
import numbers
import types
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import checks
from jaxstoch.core.arrays import xlax, xp
from jaxstoch.core.pytree import is_traced


@dataclasses.dataclass(frozen=True)
class _Range:
    """An interval, searched in its own units or in their logarithm."""

    low: float
    high: float
    log: bool = False
    start: Any = dataclasses.field(default=None, compare=False)
    shape: tuple[int, ...] = ()
    when: Callable[[Any], Any] | None = dataclasses.field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        _check_when(self.when)
        for name in ("low", "high"):
            value = getattr(self, name)
            if value is None or is_traced(value):
                raise TypeError(
                    f"{name} must be a plain number. For traced bounds use lower=, upper=."
                )
            checks.number(name, value)
            object.__setattr__(self, name, np.asarray(value).item())
        checks.flag("log", self.log)
        if self.low > self.high:
            raise ValueError(
                f"low must not exceed high; swap them. Got {self.low} and {self.high}."
            )
        if self.log and self.low <= 0:
            raise ValueError(f"low must be positive for log=True, got {self.low}.")
        shape = tuple(self.shape) if isinstance(self.shape, Iterable) else (self.shape,)
        for extent in shape:
            checks.size("shape", extent)
        object.__setattr__(self, "shape", shape)
        if self.start is not None and not is_traced(self.start):
            start = np.asarray(self.start)
            if start.shape not in ((), shape) or not np.all(
                (self.low <= start) & (start <= self.high)
            ):
                raise ValueError(
                    f"start must lie from low to high ({self.low} to {self.high}), as a number or "
                    f"with shape {shape}; got {self.start!r}."
                )

    @property
    def size(self) -> int:
        """How many flat coordinates it takes."""
        return math.prod(self.shape)

    def describe(self) -> str:
        return (
            f"{type(self).__name__}({self.low:g}, {self.high:g}, log={self.log}){list(self.shape)}"
        )

    def box(self) -> tuple[float, float]:
        """The bounds of its flat coordinates."""
        half = 0.5 if isinstance(self, Integer) and self.low < self.high else 0
        low, high = self.low - half, self.high + half
        return (math.log(low), math.log(high)) if self.log else (low, high)

    def first(self) -> Any:
        """The coordinates of the start."""
        if self.start is None:
            return np.full(self.size, sum(self.box()) / 2)
        lib: Any = jnp if is_traced(self.start) else np
        return self.encode(lib.broadcast_to(lib.asarray(self.start), self.shape), ())

    def encode(self, value: Any, batch: tuple[int, ...], name: str = "value") -> Any:
        """As `Choice.encode`. Any number has coordinates, so no error needs the `name`."""
        lib: Any = jnp if is_traced(value) else np
        flat = lib.asarray(value, float).reshape(*batch, self.size)
        return lib.log(flat) if self.log else flat


@dataclasses.dataclass(frozen=True, repr=False)
class Real(_Range):
    """A real parameter from `low` to `high`.

    Args:
        low: The least value.
        high: The greatest value.
        log: Search the logarithm, so that every decade counts alike.
        start: The first value; by default the middle, on the scale searched.
        shape: That of an array of such parameters.
        when: `when(params)` says whether the parameter is active. Where it is not, the objective
            gets its start.
        periodic: `low` and `high` are one point, as for an angle. A search passes through it, and
            the objective and the result get values within the range.

    Examples:
        >>> params = {"rate": js.Real(1e-5, 1.0, log=True)}
        >>> f = lambda p: (jnp.log10(p["rate"]) + 3) ** 2
        >>> result = js.minimize(jax.random.key(0), f, params, js.Brent())
        >>> round(float(result.params["rate"]), 5)
        0.001
    """

    periodic: bool = dataclasses.field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.flag("periodic", self.periodic)
        if not self.periodic:
            del vars(self)["periodic"]  # Checkpoints hold digests of the attributes of an object.
        elif self.log:
            raise ValueError(
                "periodic is not for log=True. Search the logarithm, and let f undo it."
            )
        elif self.low == self.high:
            raise ValueError(
                f"periodic needs high to be one period above low, got {self.low} twice."
            )

    def __repr__(self) -> str:
        return super().__repr__()[:-1] + ", periodic=True" * self.periodic + ")"

    def describe(self) -> str:
        return super().describe() + " periodic" * self.periodic

    def decode(self, x: Array, dtype: np.dtype) -> Array:
        x = x.reshape(x.shape[:-1] + self.shape)
        if not (self.log or self.periodic):
            return x
        value = xp.exp(x) if self.log else wrap(x, float(self.low), float(self.high - self.low))
        # Rounding may carry it past an end. The clip mends the value and leaves the slope.
        still = xlax.stop_gradient(value)
        return xp.clip(still, float(self.low), float(self.high)) + (value - still)


class Integer(_Range):
    """A whole number from `low` to `high`, both included. The arguments are those of `Real`,
    but for `periodic`.

    Examples:
        >>> f = lambda n: (n - 6.8) ** 2
        >>> int(js.minimize(jax.random.key(0), f, js.Integer(1, 20), js.CMAES()).params)
        7
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("low", "high"):
            value = getattr(self, name)
            if value != int(value) or abs(value) >= 2**31:
                raise ValueError(f"{name} must be a whole number that fits int32, got {value}.")
            object.__setattr__(self, name, int(value))

    def decode(self, x: Array, dtype: np.dtype) -> Array:
        whole = xp.round(xp.exp(x) if self.log else x).astype(xp.int32)
        return xp.clip(whole, self.low, self.high).reshape(x.shape[:-1] + self.shape)


class Choice:
    """One of several options, which have no order.

    Numbers, or arrays of one shape, work everywhere. Any other objects work with `ask` and `tell`
    on the host and with `Objective(host=True)`, as do numbers that JAX's precision cannot hold. An
    option may be a pytree with parameters of its own, which are searched while it is chosen. Each
    option takes one coordinate of the search, and the largest coordinate wins.

    Args:
        options: A list or a tuple.
        start: The option to begin with; by default all are equally likely.
        static: In a `sweep` called from Python, a traced objective gets the option as it is, so it
            may be a width, a depth or a function. Each combination compiles when first tried.
        when: `when(params)` says whether the parameter is active. Where it is not, the objective
            gets its start, or else its first option.

    Examples:
        >>> f = lambda width: jnp.abs(width - 50.0)
        >>> int(js.minimize(jax.random.key(0), f, js.Choice([16, 64, 256]), js.CMAES()).params)
        64
    """

    log = False

    def __init__(
        self,
        options: Iterable[Any],
        start: Any = None,
        static: bool = False,
        when: Callable[[Any], Any] | None = None,
    ) -> None:
        _check_when(when)
        checks.flag("static", static)
        if isinstance(options, str | set | frozenset) or not isinstance(options, Iterable):
            raise TypeError(f"options must be a list or a tuple, got {options!r}.")
        self.options = tuple(options)
        if not self.options or is_traced(self.options):
            raise ValueError("options must hold at least one value, and none that is traced.")
        self.nested = _holds_domains(self.options)
        numeric = all(
            isinstance(o, numbers.Real | np.bool_ | np.ndarray | Array) for o in self.options
        )
        alike = numeric and len({np.shape(o) for o in self.options}) == 1
        table = np.stack([np.asarray(o) for o in self.options]) if alike else None
        self.table = table if table is not None and table.dtype.kind in "biuf" else None
        self.shape = () if self.table is None else self.table.shape[1:]
        self.size = len(self.options)
        self.start, self.static, self.when = start, bool(static), when
        self._identity = self.static, *map(_identity, self.options)
        if start is not None and not is_traced(start) and self.index(start) is None:
            raise ValueError(
                f"start must be one of the options {list(self.options)}, got {start!r}."
            )

    def __repr__(self) -> str:
        return f"Choice({list(self.options)!r}{', static=True' * self.static})"

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Choice) and other._identity == self._identity

    def describe(self) -> str:
        """The options, in words that are the same in another process."""
        plain = str | numbers.Number | tuple | list | None
        shown = self.options if self.table is None else self.table.tolist()
        words = (
            repr(o) if isinstance(o, plain) else getattr(o, "__name__", type(o).__name__)
            for o in shown
        )
        return f"Choice({', '.join(words)})"

    def fits(self, dtype: np.dtype) -> bool:
        """Whether JAX can hold every option, but for rounding, if its floats are of `dtype`."""
        if self.table is None or self.table.dtype.kind == "b":
            return self.table is not None
        if self.table.dtype.kind in "iu":
            held = self.table.astype(jax.dtypes.canonicalize_dtype(self.table.dtype))
            return np.array_equal(held, self.table)
        sizes, limits = np.abs(self.table.astype(float)), np.finfo(dtype)
        sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
        return bool(np.all((limits.tiny <= sizes) & (sizes <= limits.max)))

    def is_blurred(self, dtype: np.dtype) -> bool:
        """Whether an array of `dtype` would change an option's type, or make two options equal."""
        if self.table is None or self.shape:
            return False
        kinds = {np.asarray(o).dtype.kind.replace("u", "i") for o in self.options}
        if kinds != {"f"}:
            return len(kinds) > 1 or self.table.dtype.kind == "f"
        with np.errstate(over="ignore"):
            return len(np.unique(self.table.astype(dtype))) < len(np.unique(self.table))

    def box(self) -> tuple[float, float]:
        return (0.0, 1.0) if self.size > 1 else (0.5, 0.5)

    def first(self) -> Any:
        if self.start is None:
            return np.full(self.size, 0.5)
        if is_traced(self.start):
            return self.encode(self.start, ())
        return 0.25 + 0.5 * (np.arange(self.size) == self.index(self.start))

    def index(self, value: Any) -> int | None:
        """The place of an option, if `value` is one; a float may have been rounded."""
        given = np.asarray(value) if isinstance(value, Array) else value
        for matches in (_is_identical, _is_equal, _is_close):
            for index, option in enumerate(self.options):
                if matches(given, option):
                    return index
        return None

    def encode(self, value: Any, batch: tuple[int, ...], name: str = "value") -> Any:
        """The coordinates of options that lead with `batch`. `name` is for the error message."""
        if self.table is None:
            hits = np.array([[v is o or v == o for o in self.options] for v in np.ravel(value)])
        elif not self.shape and not is_traced(value) and np.asarray(value).dtype.kind in "Oiu":
            index = functools.lru_cache(None, typed=True)(self.index)
            places = np.array([index(each) for each in np.ravel(value).tolist()], object)
            hits = places[:, None] == np.arange(self.size)[None]
        else:
            lib: Any = jnp if is_traced(value) else np
            rows = lib.reshape(value, (-1, 1, self.table[0].size))
            hits = lib.isclose(rows, self.table.reshape(1, self.size, -1), 1e-6, 0).all(axis=-1)
        if not is_traced(hits) and not hits.any(axis=1).all():
            raise ValueError(f"{name} must hold options of {self!r}, got {value!r}.")
        return (0.25 + 0.5 * hits.astype(float)).reshape(*batch, self.size)

    def decode(self, x: Array, dtype: np.dtype) -> Array:
        return self.numbers(self.chosen(x), dtype)

    def chosen(self, x: Array) -> Array:
        """The index of the option."""
        return jnp.argmax(x, axis=-1).astype(jnp.int32)

    def numbers(self, index: Array, dtype: np.dtype) -> Array:
        """The options at some indices, in an array of JAX."""
        assert self.table is not None
        return jnp.asarray(self.table, dtype if self.table.dtype.kind == "f" else None)[index]

    def objects(self, index: Any) -> Any:
        """The option at an index, or an array of objects for an array of indices."""
        options = np.empty(self.size, object)
        for i, option in enumerate(self.options):
            options[i] = option
        return options[np.asarray(index)]


Domain = Real | Integer | Choice


def wrap(x: Any, low: Any, period: Any) -> Any:
    """`x`, moved by whole periods to the one that begins at `low`. A period of 0 leaves it."""
    lib: Any = np if isinstance(x, np.ndarray | np.generic) else jnp
    return x - period * lib.floor((x - low) / (period + (period == 0)))


def domain_within(value: Any, depth: int = 5) -> Domain | None:
    """A domain that `value` is or holds, in a container or as a setting of an object."""
    if isinstance(value, Domain):
        return value
    if not depth or isinstance(value, str | numbers.Number | type | types.ModuleType):
        return None
    parts: Iterable[Any]
    if isinstance(value, functools.partial):
        parts = *value.args, *value.keywords.values()
    elif isinstance(value, dict | list | tuple):
        parts = value.values() if isinstance(value, dict) else value
    else:
        parts = getattr(value, "__dict__", {}).values()
    return next(filter(None, (domain_within(part, depth - 1) for part in parts)), None)


def _holds_domains(options: tuple[Any, ...]) -> bool:
    try:
        leaves = jax.tree.leaves(options)
    except ValueError:  # A dict whose keys cannot be sorted.
        leaves = list(options)
    for leaf in leaves:
        if not isinstance(leaf, Domain) and (inner := domain_within(leaf)) is not None:
            raise TypeError(
                f"options hold {inner} in a {type(leaf).__name__}, which is no pytree, so it would "
                "not be searched. Make the option a dict, and build the object from that in f."
            )
    return any(isinstance(leaf, Domain) for leaf in leaves)


def _check_when(when: Any) -> None:
    if when is not None and not callable(when):
        raise TypeError(
            f'when must be a function of params, as in lambda p: p["model"] == "svc"; got {when!r}.'
        )


def _is_identical(value: Any, option: Any) -> bool:
    return _identity(value) == _identity(option)


def _is_equal(value: Any, option: Any) -> bool:
    if isinstance(value, np.ndarray | np.generic) or isinstance(option, np.ndarray | Array):
        return np.array_equal(value, option)
    return (value == option) is True


def _is_close(value: Any, option: Any) -> bool:
    numeric: Any = numbers.Real | np.ndarray | Array
    if not isinstance(value, numeric) or not isinstance(option, numeric):
        return False
    comparable = np.shape(value) == np.shape(option) and np.asarray(value).dtype.kind == "f"
    return comparable and np.allclose(value, option, 1e-6, 0)


def _identity(option: Any) -> Any:
    if isinstance(option, np.ndarray | Array):
        return option.shape, str(option.dtype), np.asarray(option).tobytes()
    try:
        hash(option)
    except TypeError:
        return id(option)
    return type(option), option
