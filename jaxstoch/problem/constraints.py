"""Reading and evaluating the `equality` and `inequality` of a run."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxstoch.core import checks, debugging, xla
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.pytree import Node, PyTree, is_traced, static
from jaxstoch.problem import host, tracing
from jaxstoch.problem.held import Held
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.objective import Objective, arguments, for_host, held_by
from jaxstoch.problem.returns import UNTRACEABLE
from jaxstoch.problem.slopes import needs_guard, with_jacobians
from jaxstoch.problem.static_arguments import restore, traceable
from jaxstoch.problem.tracing import TracedFunction

NAMES = ("equality", "inequality")


class TracedConstraint(Node):
    """An `equality` or `inequality` written with `jax.numpy`."""

    traced: TracedFunction
    args: tuple[Any, ...]
    held: Held
    shape: tuple[int, ...] = static()

    def __call__(self, x: Array) -> Array:
        return jnp.ravel(self.traced(x, self.args, self.held))


class HostConstraint(Node):
    """An `equality` or `inequality` in ordinary Python."""

    function: Objective
    """Only carries the constraint's `fn` and `args`."""
    name: str = static()
    shape: tuple[int, ...] = static()

    def evaluate(self, candidates: PyTree, layout: Layout) -> np.ndarray:
        """A row for each of the candidates of `host.request`."""
        rows = host.call_each(self.function, self.name, candidates, layout)
        for row in rows:
            if np.size(row) != math.prod(self.shape):
                raise ValueError(
                    f"{self.name} must always return the shape {self.shape}, got {np.shape(row)}."
                )
        with np.errstate(over="ignore"):
            return np.stack([np.ravel(np.asarray(row, layout.dtype)) for row in rows])

    def call_back(self, points: Array, layout: Layout, due: ArrayLike) -> Array:
        """`evaluate`, from inside a compiled program."""
        form = jax.ShapeDtypeStruct((len(points), math.prod(self.shape)), layout.dtype)
        on_host = functools.partial(HostConstraint.evaluate, layout=layout)
        return host.call_back(on_host, form, due, self, layout.numeric(points))


Constraint = TracedConstraint | HostConstraint


class Constraints(Node):
    equality: Constraint | None
    inequality: Constraint | None

    @classmethod
    def of(
        cls,
        functions: tuple[Any, Any],
        objective: Objective,
        x: Array,
        layout: Layout,
        held: Held = (),
    ) -> "Constraints | None":
        """Check the two functions, and take them as they are now. `objective` is the user's."""
        if all(fn is None for fn in functions):
            return None
        found = cls(
            *(
                _read(*pair, objective, x, layout, held)
                for pair in zip(NAMES, functions, strict=True)
            )
        )
        return found if sum(found.sizes) else None

    @property
    def given(self) -> list[Constraint]:
        return [each for each in (self.equality, self.inequality) if each]

    @property
    def sizes(self) -> tuple[int, int]:
        equal, unequal = (math.prod(c.shape) if c else 0 for c in (self.equality, self.inequality))
        return equal, unequal

    def on_host(self, candidates: PyTree, layout: Layout) -> tuple[Any, ...]:
        """For each of `given`, its values if it is ordinary Python; else `None`."""
        return tuple(
            each.evaluate(candidates, layout) if isinstance(each, HostConstraint) else None
            for each in self.given
        )

    def add_to(self, told: Evaluations, layout: Layout, due: ArrayLike = True) -> Evaluations:
        """Evaluate at `told.points`, with as many derivatives as `told` has.

        `told.constraints` may hold the result of `on_host`. Python is called only if `due`.
        """
        parts = []
        for index, each in enumerate(self.given):
            if isinstance(each, TracedConstraint):
                parts.append(_with_derivatives(each, told))
            elif told.constraints is not None:
                parts.append([told.constraints[index]])
            else:
                parts.append([each.call_back(told.points, layout, due)])
        found = tuple(jnp.concatenate(order, axis=1) for order in zip(*parts, strict=True))
        return with_constraints(told, found, self.sizes[0])

    def by_kind(self, multipliers: Array) -> dict[str, Array]:
        """Flat multipliers, in the shapes that the two functions return."""
        parts = jnp.split(multipliers, [self.sizes[0]])
        return {
            name: part.reshape(c.shape) if c else part
            for name, part, c in zip(NAMES, parts, (self.equality, self.inequality), strict=True)
        }


def with_constraints(told: Evaluations, found: tuple[Array, ...], equalities: int) -> Evaluations:
    """`told`, with these values and derivatives of the constraints, and their violations."""
    equal, unequal = jnp.split(found[0], [equalities], axis=1)
    misses = jnp.concatenate([jnp.abs(equal), jnp.maximum(unequal, 0)], axis=1)
    violations = jnp.max(jnp.where(jnp.isnan(misses), np.inf, misses), axis=1)
    return told._replace(constraints=found, violations=violations)


def count_constraints(
    given: tuple[Any, Any], x: Array, layout: Layout, held: Held = ()
) -> tuple[int, int] | None:
    """How many equalities and inequalities `init` was told of, as counts or as functions."""
    counts = []
    for name, each in zip(NAMES, given, strict=True):
        if callable(each):
            if _needs_more_than_params(each):
                raise TypeError(
                    f"{name} takes args, which init does not have. Give init the number of its "
                    f"values, as in {name}=2."
                )
            each = jnp.size(jnp.asarray(each(layout.decode(x, held))))
        elif isinstance(each, list | tuple | dict):
            raise TypeError(
                f"{name} must be one function of params, or the number of its values; got "
                f"{each!r}. For several constraints, have it return a vector."
            )
        checks.size(name, each, at_least=0)
        counts.append(int(each or 0))
    return (counts[0], counts[1]) if sum(counts) else None


def require_sizes(given: tuple[int, int] | None, expected: tuple[int, int] | None) -> None:
    """Require as many equalities and inequalities as a state was made for."""
    for name, found, count in zip(NAMES, given or (0, 0), expected or (0, 0), strict=True):
        if found != count:
            raise ValueError(
                f"{name} has {found} values, and the state was made for {count}. Give the same "
                f"constraints at every step, and begin with init(..., {name}={max(found, count)})."
            )


def call_on_host(
    functions: tuple[Any, Any], objective: Objective, candidates: PyTree, layout: Layout
) -> tuple[Any, Any]:
    """The rows of both functions at the candidates of `host.request`, as `tell` takes them."""

    def rows(name: str, fn: Any) -> np.ndarray | None:
        if fn is None:
            return None
        args = arguments(objective) if _needs_more_than_params(fn) else ()
        function = for_host(Objective(fn, args, host=True), held_by(objective))
        return np.stack(host.call_each(function, name, candidates, layout))

    return rows(NAMES[0], functions[0]), rows(NAMES[1], functions[1])


def _with_derivatives(fn: TracedConstraint, told: Evaluations) -> list[Array]:
    def first_order(points: Array) -> tuple[Array, Array]:
        return with_jacobians(jax.vmap(fn), points, needs_guard(fn.traced))

    def flat_jacobians(points: Array) -> Array:
        return first_order(points)[1].reshape(len(points), -1)

    with tracing.full_precision(), debugging.users_code():
        if told.grads is None:
            return [jax.vmap(fn)(told.points)]
        values, jacobians = first_order(told.points)
        if told.hessians is None:
            return [values, jacobians]
        hessians = with_jacobians(flat_jacobians, told.points, needs_guard(fn.traced))[1]
        return [values, jacobians, hessians.reshape(*jacobians.shape, told.points.shape[1])]


def _read(
    name: str, fn: Any, objective: Objective, x: Array, layout: Layout, held: Held
) -> Constraint | None:
    if fn is None:
        return None
    if not callable(fn):
        raise TypeError(
            f"{name} must be one function of params, got {fn!r}. For several constraints, have it "
            "return a vector."
        )
    args = objective.args if _needs_more_than_params(fn) else ()
    if not objective.host:
        try:
            return _as_traced(fn, args, layout, held)
        except UNTRACEABLE as error:
            raise TypeError(
                f"{name} cannot be traced by JAX. Write it with jax.numpy, or pass "
                "Objective(f, host=True), which lets the constraints be plain Python too."
            ) from error

    if is_traced((x, args, held)):
        try:
            return _as_traced(fn, args, layout, held)
        except UNTRACEABLE as error:
            raise TypeError(f"{name} must be written with jax.numpy under jit or vmap.") from error
    # A trace is the quicker, but would round `args` to the precision of JAX.
    ways: list[Callable[[], Constraint]] = [
        functools.partial(_as_traced, fn, args, layout, held),
        functools.partial(_as_host, name, fn, args, x, layout, held),
    ]
    first, second = ways[::-1] if args and not xla.under_trace() else ways
    try:
        return first()
    except Exception as error:
        failure = error
    try:
        return second()
    except Exception as error:
        raise (error if first is ways[0] else failure) from None


def _as_traced(
    fn: Callable[..., Any], args: tuple[Any, ...], layout: Layout, held: Held
) -> TracedConstraint:
    args, x = traceable(args), jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    traced = tracing.current(fn, _call, (layout,), (args, held), lambda: (x, args, held)).function
    return TracedConstraint(traced, args, held, traced.shape(x, args, held))


def _call(
    fn: Callable[..., Any], how: tuple[Layout], x: Array, args: tuple[Any, ...], held: Held
) -> Array:
    return jnp.asarray(fn(how[0].decode(x, held), *restore(args)), how[0].dtype)


def _as_host(
    name: str, fn: Callable[..., Any], args: tuple[Any, ...], x: Array, layout: Layout, held: Held
) -> HostConstraint:
    function = for_host(Objective(fn, args, host=True), held)
    with jax.ensure_compile_time_eval():
        (first,) = host.call_each(function, name, layout.numeric(x[None]), layout)
    return HostConstraint(function, name, np.shape(first))


def _needs_more_than_params(fn: Callable[..., Any]) -> bool:
    try:
        inspect.signature(fn).bind(None)
    except TypeError:
        return True
    except ValueError:  # A builtin, with no signature to read.
        pass
    return False
