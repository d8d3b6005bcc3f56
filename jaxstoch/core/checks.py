"""Checks of arguments. Traced values cannot be read, and pass."""

import math
import numbers
import os
from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from jaxstoch.core.xla import is_tracer

MAX_SIZE = 10**8
"""The largest population, and the most starts of a multistart."""


def number(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
    finite: bool = True,
) -> None:
    """Require `None` or one real number in the given range."""
    if value is None:
        return
    if isinstance(value, bool) or not isinstance(value, numbers.Real | np.ndarray | jax.Array):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    if shape := getattr(value, "shape", ()):
        cure = "For a size per parameter use scale=; to" if name == "sigma" else "To"
        raise ValueError(
            f"{name} must be one number, got shape {shape}. {cure} try several values use jax.vmap."
        )
    if is_tracer(value):
        return
    x = float(value)
    rules = [
        ("finite", math.isfinite(x)) if finite else ("a number", not math.isnan(x)),
        (f"greater than {above}", above is None or x > above),
        (f"at least {at_least}", at_least is None or x >= at_least),
        (f"less than {below}", below is None or x < below),
        (f"at most {at_most}", at_most is None or x <= at_most),
    ]
    for rule, holds in rules:
        if not holds:
            raise ValueError(f"{name} must be {rule}, got {x:g}.")


def size(name: str, value: Any, *, at_least: int = 1, at_most: int | None = None) -> None:
    """Require `None` or a Python integer, which can serve as a shape."""
    if value is None:
        return
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(
            f"{name} must be a Python integer, got {value!r}. It sets a shape, so it cannot be "
            "traced: loop over its values instead."
        )
    if int(value) < at_least:
        raise ValueError(f"{name} must be at least {at_least}, got {value}.")
    if at_most is not None and int(value) > at_most:
        raise ValueError(f"{name} must be at most {at_most:,}, got {value:,}.")


def one_of(name: str, value: Any, options: Collection[Any]) -> None:
    """Require one of `options`."""
    if value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}.")


def flag(name: str, value: Any) -> None:
    """Require `True` or `False`."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}.")


def key(value: Any) -> None:
    """Require a single JAX key of either kind."""
    dtype = getattr(value, "dtype", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        single = value.ndim == 0
    elif dtype == np.uint32 and value.shape[-1:] in ((2,), (4,)):
        single = value.ndim == 1
    else:
        raise TypeError(
            f"key must be a JAX key, got {value!r}. Make one with jax.random.key(seed)."
        )
    if not single:
        raise ValueError(
            f"key must be a single key, got shape {value.shape}. For several runs use "
            "jax.vmap or multistart."
        )


def fits_in_memory(name: str, n: int, dtype: Any, *, instead: str, matrices: int = 4) -> None:
    """Refuse a method whose n × n matrices cannot fit, before any is allocated."""
    needed = matrices * n * n * np.dtype(dtype).itemsize
    cure = f"Use {instead}, whose memory is linear."
    room_for(f"params has {n:,} entries, for which {name}", needed, cure)


def room_for(what: str, needed: int, cure: str) -> None:
    """Raise if `needed` bytes exceed the device's memory, before any is allocated."""
    if needed > 2**30 and needed > (available := device_memory()):
        raise ValueError(
            f"{what} needs {needed / 1e9:,.0f} GB; the device has {available / 1e9:,.0f} GB. {cure}"
        )


def device_memory() -> float:
    """The bytes that one device can hold."""
    stats = jax.local_devices()[0].memory_stats()
    if stats and "bytes_limit" in stats:
        return stats["bytes_limit"]
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return 2.0**35  # Windows offers no sysconf; assume a workstation.
