"""The function to minimize, its arguments, and what it may return."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import checks, sampling, xla
from jaxstoch.core.pytree import Node, static

UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class Objective(Node):
    """A function to minimize, with how to call it. Accepted wherever a plain function is.

    Args:
        fn: `fn(params, *args)`, which returns a scalar.
        args: Further arguments. New values of their arrays and numbers do not recompile.
        stochastic: Call `fn(params, key, *args)`. A run then returns its estimate of the minimum
            with a fresh average of the value there, not its luckiest draw.
        shared_key: Give one key to a whole population: common random numbers.
        batched: `fn` takes the whole population, with a leading axis on every leaf and on the
            keys (a shared key stays single), and returns a vector.
        chunk_size: Evaluate this many candidates at a time, to bound memory.
        host: `fn` is ordinary Python. It gets NumPy arrays, and as a key two uint32 words, which
            serve for `jax.random` and as a seed for `numpy.random.default_rng`.
        executor: A `concurrent.futures.Executor` on which to call a host `fn` side by side.

    Examples:
        >>> def simulate(x, goal):  # Plain Python, which JAX need not trace.
        ...     return float(np.sum((x - goal) ** 2))
        >>> f = js.Objective(simulate, args=(2.0,), host=True)
        >>> result = js.minimize(jax.random.key(0), f, jnp.zeros(2), js.NelderMead())
        >>> np.allclose(result.params, 2, atol=1e-3)
        True
    """

    fn: Callable[..., Any] = static()
    args: tuple[Any, ...] = ()
    stochastic: bool = static(False)
    shared_key: bool = static(False)
    batched: bool = static(False)
    chunk_size: int | None = static(None)
    host: bool = static(False)
    executor: Any = static(None)

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"f must be a function of params, got {self.fn!r}.")
        if not isinstance(self.args, tuple | list):
            raise TypeError(
                f"args must be a tuple, got {type(self.args).__name__}. Write args=(value,)."
            )
        object.__setattr__(self, "args", tuple(self.args))
        for name in ("stochastic", "shared_key", "batched", "host"):
            checks.flag(name, getattr(self, name))
        checks.size("chunk_size", self.chunk_size)
        if self.shared_key and not self.stochastic:
            raise ValueError("shared_key=True needs stochastic=True, which passes fn a key.")
        if self.executor is not None and not self.host:
            raise ValueError("executor needs host=True. To spread a JAX function, use mesh=.")
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, got {self.executor!r}."
            )
        if isinstance(self.executor, type):
            raise TypeError(f"executor must be an instance. Write {self.executor.__name__}().")


class _Constant(Node):
    """Carries through `jit` an argument that is not an array."""

    value: Any = static()


class _ByIdentity:
    """Makes any object a valid static argument."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value

    def __call__(self, *args: Any) -> Any:
        return self.value(*args)


def hashable(value: Any) -> Any:
    """`value`, or if it has no hash a stand-in that calls it."""
    try:
        hash(value)
    except TypeError:
        return _ByIdentity(value)
    return value


def as_objective(f: Any, args: tuple[Any, ...] = ()) -> Objective:
    """`f` as an `Objective` that can be an argument of a compiled function."""
    if not isinstance(f, Objective):
        f = Objective(f, args)
    elif not isinstance(args, tuple) or args:
        if f.args:
            raise ValueError("args was given twice. Give it to Objective or to this call alone.")
        f = f.replace(args=args)
    fn = hashable(f.fn)
    if fn is f.fn and not f.args:
        return f
    numeric = (Array, np.ndarray, np.generic, int, float, complex)
    args = jax.tree.map(
        lambda a: (
            a if isinstance(a, numeric) and not isinstance(a, str) else _Constant(hashable(a))
        ),
        f.args,
    )
    return f.replace(fn=fn, args=args)


def arguments(objective: Objective) -> tuple[Any, ...]:
    """The `args` that the user gave, from the result of `as_objective`."""

    def restore(leaf: Any) -> Any:
        leaf = leaf.value if isinstance(leaf, _Constant) else leaf
        return leaf.value if isinstance(leaf, _ByIdentity) else leaf

    return jax.tree.map(restore, objective.args, is_leaf=lambda a: isinstance(a, _Constant))


def noise_keys(objective: Objective, key: Array, count: int) -> Array | None:
    """A key for each of `count` candidates, apart from those that an algorithm derives."""
    if not objective.stochastic:
        return None
    key = sampling.fold_in(key, np.uint32(2**32 - 1))
    return jnp.broadcast_to(key, (count,)) if objective.shared_key else sampling.split(key, count)


def as_values(returned: Any, batch: tuple[int, ...], dtype: np.dtype) -> Any:
    """What an objective returned, as one real number for each point of `batch`."""
    xp: Any = jnp if xla.is_tracer(returned) else np
    if not isinstance(returned, Array | np.ndarray | np.number | int | float):
        raise TypeError(f"f must return a real scalar, got {returned!r}. Return the value alone.")
    if np.iscomplexobj(returned):
        raise TypeError(
            "f must return a real scalar, got a complex one. Take its abs or real part."
        )
    if np.shape(returned) not in (batch, (*batch, 1)):
        raise ValueError(
            f"f must return one value for each of {batch[0]} candidates, as batched=True says; "
            f"got shape {np.shape(returned)}."
            if batch
            else f"f must return a scalar, got shape {np.shape(returned)}. Reduce it, say with "
            "jnp.sum; if f takes a whole population, pass Objective(f, batched=True)."
        )
    with np.errstate(over="ignore"):
        return xp.asarray(returned).astype(dtype).reshape(batch)


def function_of(objective: Objective) -> Callable[..., Any]:
    """The `fn` that the user gave, from the result of `as_objective`."""
    return objective.fn.value if isinstance(objective.fn, _ByIdentity) else objective.fn
