"""The function to minimize, and its form within a compiled program."""

import dataclasses
import types
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import checks, sampling, xla
from jaxstoch.core.pytree import Node, PyTree, Scalar, static
from jaxstoch.problem import models, senses, tracing
from jaxstoch.problem.equivalence import Identity, by_value
from jaxstoch.problem.held import Held
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.losses import Loss, check_loss
from jaxstoch.problem.penalties import Pair, Penalty, read_pair
from jaxstoch.problem.residuals import as_residuals, sum_of_squares
from jaxstoch.problem.returns import as_values, explaining_trace_errors, split_aux
from jaxstoch.problem.static_arguments import Constant, restore, traceable, untouched
from jaxstoch.problem.tracing import TracedFunction

Choices = tuple[tuple[int, int], ...]
"""For each static `Choice`, the number of its leaf and the index of an option."""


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
        executor: A `concurrent.futures.Executor` or Dask `Client` for a host `fn`'s calls.
        has_aux: `fn` returns `(value, aux)`, where `aux` is any pytree, such as a dict of metrics.
            `Result.aux` is that of the returned point.
        residuals: `fn` returns a pytree of residuals, real or complex, in place of the value,
            which is their sum of squares.
        catch: Exception types that count as NaN when a host `fn` raises them.
        maximize: Seek the highest value. Values, targets, tables and plots keep the sign of `fn`.
            With several objectives, it may be a tuple with a flag for each.
        rounds: A host `fn` is a generator, which yields its value after each of so many rounds. A
            sweep closes it if the trial falls behind.
        objectives: `fn` returns a tuple or a vector of so many values, and `Result.front` holds the
            best trade-offs between them.
        loss: For residuals with outliers: "huber", "soft_l1", "cauchy" or "arctan", as in SciPy, or
            a function ρ of a vector. A residual r then adds C²ρ(r²/C²) to the value.
        loss_scale: C, the size from which a residual counts as an outlier. `None` means 1.
        l1: Adds Σ weight·|x| to the value, or with `maximize` subtracts it. The weights are a
            number, a pytree like `params` or a prefix of it.
        penalty: `(g, prox)`, which likewise adds a convex `g(params)`. `prox(params, step)` returns
            the p that minimizes step·g(p) + ‖p − params‖² / 2.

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
    has_aux: bool = static(False)
    residuals: bool = static(False)
    _: dataclasses.KW_ONLY
    catch: tuple[type[Exception], ...] = static(())
    maximize: bool | tuple[bool, ...] = static(False)
    rounds: int | None = static(None)
    objectives: int = static(1)
    loss: str | Callable[[Any], Any] | None = static(None)
    loss_scale: Scalar | None = None
    l1: PyTree = None
    penalty: Pair | None = static(None)

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"f must be a function of params, got {self.fn!r}.")
        if not isinstance(self.args, tuple | list):
            raise TypeError(
                f"args must be a tuple, got {type(self.args).__name__}. Write args=(value,)."
            )
        object.__setattr__(self, "args", tuple(self.args))
        for name in ("stochastic", "shared_key", "batched", "host", "has_aux", "residuals"):
            checks.flag(name, getattr(self, name))
        object.__setattr__(self, "maximize", senses.read_maximize(self.maximize, self.objectives))
        checks.size("chunk_size", self.chunk_size)
        checks.size("rounds", self.rounds)
        check_loss(self.loss, self.loss_scale, self.residuals)
        object.__setattr__(self, "penalty", read_pair(self.penalty))
        if self.is_penalized and (self.objectives > 1 or self.rounds):
            raise ValueError(
                "l1 and penalty are for one final value, not for several objectives or rounds. Add "
                "the term in f, to the value that it belongs to."
            )
        if self.maximize and self.residuals:
            raise ValueError("maximize is not for residuals, whose sum of squares is to be small.")
        if self.objectives > 1 and self.residuals:
            raise ValueError(
                "objectives is not for residuals. Return each sum of squares yourself."
            )
        if self.rounds and (not self.host or self.batched or self.residuals):
            raise ValueError(
                "rounds needs host=True, and a generator of one value for one point. For a JAX "
                "function, use Training."
            )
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
        catch = tuple(self.catch) if isinstance(self.catch, tuple | list) else (self.catch,)
        if not all(isinstance(each, type) and issubclass(each, Exception) for each in catch):
            raise TypeError(
                f"catch must hold types of Exception, as in (MemoryError,); got {self.catch!r}."
            )
        if catch and not self.host:
            raise ValueError("catch needs host=True. A JAX function fails by returning NaN.")
        object.__setattr__(self, "catch", catch)

    def signed(self, values: Any) -> Any:
        """The values of `fn` as they are minimized, or those as `fn` gives them."""
        return senses.signed(values, self.maximize)

    @property
    def robust(self) -> Loss | None:
        """The loss, unless the squares count as they are."""
        return Loss.of(self.loss, self.loss_scale)

    @property
    def is_penalized(self) -> bool:
        return self.l1 is not None or self.penalty is not None

    @property
    def is_least_squares(self) -> bool:
        """Whether the squares of the residuals are the whole value."""
        return self.residuals and not self.is_penalized


class PreparedObjective(Objective):
    """What `prepare` returns."""

    held: Held = ()
    """The held arrays of `params`."""
    added: Penalty | None = None
    """In place of `l1`, and of a `penalty` that JAX traces."""

    @property
    def is_penalized(self) -> bool:
        return self.added is not None or self.penalty is not None


class TracedObjective(PreparedObjective):
    """An objective that JAX traces, as it was at one call. It has no `fn`."""

    traced: TracedFunction = None  # type: ignore[assignment]
    """Of flat points, their keys, `args`, `options`, `held` and `robust`. It returns the values,
    `aux`, and the flat residuals or `None`."""
    options: Any = None
    """What `as_constants` gave for the static choices."""


class _HostOnly:
    """Carries through `jit` what no compiled program uses, so that a new one compiles nothing."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _HostOnly)


def as_objective(f: Any, args: tuple[Any, ...] = ()) -> Objective:
    """`f` as an `Objective`, with the `args` of a call."""
    if not isinstance(f, Objective):
        return Objective(f, args)
    if isinstance(args, tuple) and not args:
        return f
    if f.args:
        raise ValueError("args was given twice. Give it to Objective or to this call alone.")
    return f.replace(args=args)


def prepare(
    objective: Objective,
    layout: Layout,
    batch: int,
    given: Any = None,
    choices: Choices = (),
    held: Held = (),
) -> Objective:
    """`objective` as it is now, in a form that can be an argument of a compiled function.

    Args:
        objective: What `as_objective` returned.
        layout: That of `params`.
        batch: How many points a step evaluates.
        given: What the user passed, by which `prepared` is to find the result.
        choices: The static choices, for which alone the result will be valid.
        held: The held arrays of `params`.
    """
    if objective.host:
        return for_host(objective, held, Penalty.of(objective.l1, None, layout, held))
    args, options = traceable(objective.args), as_constants(layout, choices)
    rest = args, options, held, objective.robust
    shape = (min(batch, objective.chunk_size or batch),) if objective.batched else ()
    key_shape = (() if objective.shared_key else shape) if objective.stochastic else None

    def example() -> tuple[Any, ...]:
        dtype = jax.eval_shape(lambda: sampling.from_words(jnp.zeros(2, np.uint32))).dtype
        key = None if key_shape is None else jax.ShapeDtypeStruct(key_shape, dtype)
        return jax.ShapeDtypeStruct((*shape, layout.size), layout.dtype), key, *rest

    how: Any = layout, shape, key_shape, objective.has_aux, objective.residuals, choices
    how += (objective.objectives,)
    capture = tracing.current(objective.fn, _call, how, rest, example)
    inputs: dict[str, Any] = {"args": args, "options": options, "held": held, "penalty": None}
    inputs["added"] = Penalty.of(objective.l1, objective.penalty, layout, held)
    ready = _copy(objective, TracedObjective, fn=None, traced=capture.function, **inputs)
    plain = not (args or held or objective.loss or objective.is_penalized)
    if given is not None and plain and capture.snapshot.complete:
        _latest[:] = [(given, layout, xla.trace_context(), capture, ready)]
    return ready


_latest: list[tuple[Any, Layout, Any, tracing.Capture, Objective]] = []


def prepared(f: Any, layout: Layout) -> Objective | None:
    """What `prepare` last returned, if that was for `f` and still holds.

    In a Python loop, this saves a fifth of the time of a small `step`.
    """
    for given, its_layout, context, capture, ready in _latest:
        same = given is f or (type(given) is types.MethodType and given == f)
        if same and its_layout is layout and context == xla.trace_context():
            return ready if capture.is_current() else None
    return None


def _call(
    fn: Callable[..., Any],
    how: Any,
    x: Array | list[Array],
    key: Array | None,
    args: Any,
    options: Any,
    held: Held,
    loss: Loss | None,
) -> tuple[Array, PyTree, Array | None]:
    layout, _, _, has_aux, has_residuals, _, objectives = how
    # A list holds the leaves of one point.
    leaves, batch = (x, ()) if isinstance(x, list) else (layout.numeric(x), x.shape[:-1])
    params = layout.reveal(leaves, held, batch, restore(options))
    with explaining_trace_errors("f", layout, "pass Objective(f, host=True)"):
        returned = fn(params, *(() if key is None else (key,)), *restore(args))
    value, aux = split_aux(returned, has_aux)
    aux = models.pack(aux)
    if not has_residuals:
        return as_values(value, batch, layout.dtype, objectives), aux, None
    rows = as_residuals("f(params)", value, batch, layout.dtype)
    rows = loss(rows) if loss else rows
    return sum_of_squares(rows), aux, rows


def as_constants(layout: Layout, choices: Choices) -> dict[int, Any]:
    """The chosen options by the number of their leaf, in a form that `jit` takes as static."""
    options = {i: layout.leaves[i].domain.options[index] for i, index in choices}  # type: ignore[union-attr]
    return {i: Constant(by_value(o)) for i, o in options.items()}


def for_host(objective: Objective, held: Held, added: Penalty | None = None) -> Objective:
    """`prepare` for a host objective, which will get its `args` as they are."""
    if not xla.under_trace():
        box: Any = _HostOnly
        args: tuple[Any, ...] = (Constant(_HostOnly(objective.args)),)
    else:
        # The compiled program holds a callback, and with it these very objects.
        box, args = Identity, untouched(objective.args)
    fn, executor = box(objective.fn), box(objective.executor)
    parts = {"args": args, "held": held, "added": added}
    parts["penalty"] = objective.penalty and box(objective.penalty[0])
    return _copy(objective, PreparedObjective, fn=fn, executor=executor, **parts)


def _copy(objective: Objective, cls: type[Objective], **changes: Any) -> Objective:
    """`replace`, without the checks of what a user may give."""
    copy = object.__new__(cls)
    vars(copy).update(vars(objective), loss=by_value(objective.loss), l1=None, **changes)
    return copy


def arguments(objective: Objective) -> tuple[Any, ...]:
    """The `args` that the user gave, from the result of `prepare`."""
    if isinstance(objective.fn, _HostOnly):
        return objective.args[0].value.value
    return restore(objective.args)


def held_by(objective: Objective) -> Held:
    """The held arrays of `params`, from the result of `prepare`."""
    assert isinstance(objective, PreparedObjective)
    return objective.held


def penalty_of(objective: Objective) -> Penalty | None:
    """What is added to the value besides any `host_penalty`, from the result of `prepare`."""
    assert isinstance(objective, PreparedObjective)
    return objective.added


def without_penalty(objective: Objective) -> Objective:
    """The smooth part of a traced objective, from the result of `prepare`."""
    smooth = object.__new__(type(objective))
    vars(smooth).update(vars(objective), added=None)
    return smooth


def host_penalty(objective: Objective) -> Callable[..., Any] | None:
    """The `g` of a host objective's penalty, from the result of `prepare`."""
    return getattr(objective.penalty, "value", None)


def host_parts(objective: Objective) -> tuple[Callable[..., Any], Any]:
    """The `fn` and the `executor` that the user gave, from the result of `prepare`."""
    return objective.fn.value, objective.executor.value  # type: ignore[attr-defined]


def noise_keys(objective: Objective, key: Array, count: int) -> Array | None:
    """A key for each of `count` candidates, distinct from those that an algorithm derives."""
    if not objective.stochastic:
        return None
    key = sampling.fold_in(key, np.uint32(2**32 - 1))
    return jnp.broadcast_to(key, (count,)) if objective.shared_key else sampling.split(key, count)
