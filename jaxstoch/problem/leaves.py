"""One searched leaf of `params`, and its entries in the flat vector."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxstoch.core.pytree import is_traced
from jaxstoch.problem.domains import Choice, Domain, Integer, Real


@dataclasses.dataclass(frozen=True)
class Leaf:
    """One leaf of `params`. A complex entry takes two coordinates: its real and imaginary part."""

    shape: tuple[int, ...]
    dtype: np.dtype
    domain: Domain | None
    where: tuple[int, int]
    """Its first coordinate in the flat vector, and one past its last."""
    indexed: bool = False
    """Whether it is a `Choice` that programs know by an index, and Python by the option itself."""

    @classmethod
    def of(cls, name: str, given: Any, start: int, dtype: np.dtype, keep_integers: bool) -> "Leaf":
        """A leaf whose coordinates begin at `start`, in a flat vector of `dtype`."""
        if isinstance(given, Domain):
            domain = given
            if not isinstance(given, Choice):
                domain = dataclasses.replace(given, start=None, when=None)
            _check_resolved(name, domain, dtype)
            indexed = isinstance(domain, Choice) and not domain.fits(dtype)
            return cls(given.shape, dtype, domain, (start, start + given.size), indexed)
        kind = kind_of(name, given)
        own, size = precision(name, given), kind.size
        own = dtype if own is None else own
        if jnp.issubdtype(kind.dtype, jnp.complexfloating):
            own, size = np.result_type(own, np.complex64), 2 * size
        elif keep_integers and (type(given) is int or not jnp.issubdtype(kind.dtype, jnp.floating)):
            _check_exact(name, given, dtype)
            own = np.dtype(kind.dtype)
        return cls(kind.shape, own, None, (start, start + size))

    @property
    def part(self) -> slice:
        return slice(*self.where)

    @property
    def size(self) -> int:
        return self.where[1] - self.where[0]

    @property
    def period(self) -> float:
        """Zero unless it is periodic."""
        domain = self.domain
        return domain.high - domain.low if isinstance(domain, Real) and domain.periodic else 0

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    @property
    def real_shape(self) -> tuple[int, ...]:
        """The shape of its coordinates as an array."""
        if isinstance(self.domain, Choice):
            return (self.size,)
        return (*self.shape, 2) if self.is_complex else self.shape

    def decode(self, part: Any) -> Any:
        """The value for its coordinates; an index, if it is `indexed`."""
        if self.indexed:
            return self.domain.chosen(part)  # type: ignore[union-attr]
        if self.domain is not None:
            return self.domain.decode(part, self.dtype)
        part = part.reshape(part.shape[:-1] + self.real_shape)
        if not self.is_complex:
            return part.astype(self.dtype)
        part = part.astype(np.finfo(self.dtype).dtype)
        if isinstance(part, np.ndarray):
            return np.ascontiguousarray(part).view(self.dtype)[..., 0]
        return lax.complex(part[..., 0], part[..., 1])

    def flat(self, value: Any, batch: tuple[int, ...], dtype: np.dtype, xp: Any) -> Any:
        """The entries of `value` in a row."""
        # Rounding to the leaf's precision first keeps decoded points within decoded bounds.
        with np.errstate(over="ignore"):
            part = xp.asarray(value, self.dtype if self.dtype.kind in "fc" else dtype)
        if self.is_complex:
            part = xp.stack([part.real, part.imag], axis=-1)
        return part.astype(dtype).reshape(*batch, self.size)

    def on_host(self, value: np.ndarray) -> Any:
        """For a single value of a domain, the user's own option, or a number within their ends."""
        domain = self.domain
        if domain is None or value.ndim or self.indexed:
            return value[()]
        if isinstance(domain, Real):
            return float(min(max(value.item(), domain.low), domain.high))
        if isinstance(domain, Choice) and domain.table is not None:
            table = domain.table.astype(value.dtype)
            return domain.options[np.argmax(np.isnan(table) if np.isnan(value) else table == value)]
        return value.item()

    def boxed(self, value: Any) -> Any:
        """`value`; but an option that is `None` or a container, as an object array of shape ()."""
        is_tree = value is None or isinstance(value, list | tuple | dict)
        if not is_tree or not isinstance(self.domain, Choice) or self.domain.table is not None:
            return value
        if (index := self.domain.index(value)) is None:
            return value
        return self.domain.objects([index]).reshape(())

    def for_python(self, host: bool) -> "Leaf":
        """`indexed`, if `f` gets the option itself, and an array would say something else."""
        domain = self.domain
        if isinstance(domain, Choice) and (host or domain.static) and domain.is_blurred(self.dtype):
            return dataclasses.replace(self, indexed=True)
        return self

    def check_value(self, name: str, value: Any) -> None:
        """Require numbers, and real ones unless this leaf is complex."""
        if jnp.issubdtype(kind_of(name, value).dtype, jnp.complexfloating) and not self.is_complex:
            raise TypeError(f"{name} must hold only real numbers, as params does; got {value!r}.")

    def entry(self, index: int) -> str:
        """How a user would write a coordinate of the flat vector, after the name of this leaf."""
        if isinstance(self.domain, Choice):
            return ""
        place = [int(i) for i in np.unravel_index(index - self.where[0], self.real_shape)]
        part = (".real", ".imag")[place.pop()] if self.is_complex else ""
        return f"{place or ''}{part}"


def type_of(value: Any) -> Any:
    """The shape and dtype that JAX gives `value`; `None` if it is no array or number."""
    try:
        return jax.typeof(float(value) if type(value) is int and abs(value) >= 2**31 else value)
    except TypeError:
        return None


def is_numeric(kind: Any) -> bool:
    """Whether a result of `type_of` is that of numbers or booleans."""
    return kind is not None and (jnp.issubdtype(kind.dtype, jnp.number) or kind.dtype == np.bool_)


def kind_of(name: str, value: Any) -> Any:
    """`type_of`, for what must be numbers."""
    if not is_numeric(kind := type_of(value)):
        raise TypeError(f"{name} must be a number or a NumPy or JAX array of them, got {value!r}.")
    return kind


def precision(name: str, given: Any) -> np.dtype | None:
    """The float dtype that a leaf needs; `None` for domains, Python numbers and integers."""
    if isinstance(given, Domain):
        return None
    kind = kind_of(name, given)
    if kind.weak_type or not jnp.issubdtype(kind.dtype, jnp.inexact):
        return None
    return np.dtype(np.float64 if kind.dtype in (np.float64, np.complex128) else np.float32)


def _check_resolved(name: str, domain: Domain, dtype: np.dtype) -> None:
    if isinstance(domain, Integer) and not domain.log:
        limit = 2 ** np.finfo(dtype).nmant
        if max(abs(domain.low), abs(domain.high)) >= limit:
            raise ValueError(
                f"{name} is {domain}, which goes past {limit:,}, where {dtype} cannot tell whole "
                "numbers apart. Use float64, or a Real that f rounds."
            )


def _check_exact(name: str, whole: Any, dtype: np.dtype) -> None:
    """Integers travel in the flat vector, which must hold them exactly."""
    limit = min(2 ** (np.finfo(dtype).nmant + 1), 2**31)
    if not is_traced(whole) and np.any(np.abs(np.asarray(whole, float)) >= limit):
        raise ValueError(
            f"{name} must hold integers below {limit:,} in {dtype}. Use indices, or Fixed(value) "
            "to hold it still."
        )
