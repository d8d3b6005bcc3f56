"""One source for code that runs compiled, and in NumPy on the host.

A sweep from Python chooses each trial with a few milliseconds of arithmetic on small arrays, which
would first compile for seconds. So that code says `xp` for `jax.numpy` and `xlax` for `jax.lax`.
They are just those, except within `in_numpy`.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

AnyArray = Any
"""An array of JAX, or within `in_numpy` of NumPy."""

_in_numpy = contextvars.ContextVar("in_numpy", default=False)
is_numpy = _in_numpy.get


@contextlib.contextmanager
def in_numpy(numpy: bool = True) -> Iterator[None]:
    """Within this, `xp` and `xlax` compute at once, and are as silent about NaN as JAX is."""
    token = _in_numpy.set(numpy)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _in_numpy.reset(token)


def compiled() -> contextlib.AbstractContextManager[None]:
    """Suspends `in_numpy`, around a call that may trace such code."""
    return in_numpy(False)


def put(array: Any, index: Any, value: Any) -> Any:
    """`array.at[index].set(value)`."""
    if not is_numpy():
        return jnp.asarray(array).at[index].set(value)
    array = np.array(array)
    array[index] = value
    return array


class _NumPyLax:
    """NumPy versions of the functions that are called through `xlax`."""

    add, bitwise_or, bitwise_xor = np.add, np.bitwise_or, np.bitwise_xor
    shift_left, shift_right_logical = np.left_shift, np.right_shift

    def stop_gradient(self, tree: Any) -> Any:
        return tree

    def iota(self, dtype: Any, size: int) -> np.ndarray:
        return np.arange(size, dtype=dtype)

    def split(self, vector: np.ndarray, sizes: list[int]) -> list[np.ndarray]:
        return np.split(vector, np.cumsum(sizes)[:-1])

    def top_k(self, vector: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(-vector, kind="stable")[:k]
        return vector[order], order

    def cond(self, condition: Any, chosen: Any, otherwise: Any, *operands: Any) -> Any:
        return (chosen if condition else otherwise)(*operands)

    def while_loop(self, condition: Any, body: Any, carry: Any) -> Any:
        while condition(carry):
            carry = body(carry)
        return carry

    def scan(self, body: Callable[..., Any], carry: Any, rows: Any) -> tuple[Any, Any]:
        structure: Any
        columns, structure = jax.tree.flatten(rows)
        found = []
        for row in zip(*columns, strict=True):
            carry, output = body(carry, structure.unflatten(row))
            found.append(output)
        return carry, jax.tree.map(lambda *parts: np.stack(parts), *found)

    def map(self, fn: Callable[..., Any], rows: Any) -> Any:
        return self.scan(lambda _, row: (None, fn(row)), None, rows)[1]


class _Either:
    """Forwards each attribute to JAX's module, or within `in_numpy` to its NumPy counterpart."""

    def __init__(self, compiled: Any, host: Any) -> None:
        self._modules = compiled, host

    def __getattr__(self, name: str) -> Any:
        return getattr(self._modules[is_numpy()], name)


xp: Any = _Either(jnp, np)
xlax: Any = _Either(lax, _NumPyLax())
