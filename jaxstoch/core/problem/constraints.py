"""Reading and evaluating the `equality` and `inequality` of a run."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.problem.layout import Layout
from jaxstoch.core.problem.objective import UNTRACEABLE, Objective, arguments, hashable
from jaxstoch.core.pytree import Node, is_traced, static

_NAMES = ("equality", "inequality")


class Constraint(Node):
    """One of the two functions."""

    fn: Callable[..., Any] = static()
    shape: tuple[int, ...] = static()
    takes_args: bool = static()
    host: bool = static()

    def __call__(self, x: Array, args: tuple[Any, ...], layout: Layout) -> Array:
        args = args if self.takes_args else ()
        if not self.host:
            return jnp.ravel(jnp.asarray(self.fn(layout.decode(x), *args), layout.dtype))

        def call(tree: Any, args: tuple[Any, ...]) -> np.ndarray:
            return np.ravel(np.asarray(self.fn(layout.on_host(tree), *args), layout.dtype))

        form = jax.ShapeDtypeStruct((math.prod(self.shape),), layout.dtype)
        return jax.pure_callback(call, form, layout.numeric(x), args, vmap_method="sequential")


class Constraints(Node):
    equality: Constraint | None
    inequality: Constraint | None

    @classmethod
    def of(
        cls, functions: tuple[Any, Any], objective: Objective, x: Array, layout: Layout
    ) -> "Constraints | None":
        """Check the two functions, and find the shapes that they return."""
        if all(fn is None for fn in functions):
            return None
        found = cls(
            *(_read(*pair, objective, x, layout) for pair in zip(_NAMES, functions, strict=True))
        )
        return found if sum(found.sizes) else None

    @property
    def sizes(self) -> tuple[int, int]:
        equal, unequal = (math.prod(c.shape) if c else 0 for c in (self.equality, self.inequality))
        return equal, unequal

    def add_to(self, told: Evaluations, objective: Objective, layout: Layout) -> Evaluations:
        """Evaluate at `told.points`, with as many derivatives as `told` has."""

        def both(x: Array) -> Array:
            given = (c for c in (self.equality, self.inequality) if c)
            return jnp.concatenate([c(x, arguments(objective), layout) for c in given])

        orders = [both]
        if told.grads is not None:
            orders.append(jax.jacrev(both) if sum(self.sizes) < layout.size else jax.jacfwd(both))
        if told.hessians is not None:
            orders.append(jax.hessian(both))
        found = tuple(jax.vmap(order)(told.points) for order in orders)
        equal, unequal = jnp.split(found[0], [self.sizes[0]], axis=1)
        misses = jnp.concatenate([jnp.abs(equal), jnp.maximum(unequal, 0)], axis=1)
        violations = jnp.max(jnp.where(jnp.isnan(misses), np.inf, misses), axis=1)
        return told._replace(constraints=found, violations=violations)

    def by_kind(self, multipliers: Array) -> dict[str, Array]:
        """Flat multipliers, in the shapes that the two functions return."""
        parts = jnp.split(multipliers, [self.sizes[0]])
        return {
            name: part.reshape(c.shape) if c else part
            for name, part, c in zip(_NAMES, parts, (self.equality, self.inequality), strict=True)
        }


def _read(name: str, fn: Any, objective: Objective, x: Array, layout: Layout) -> Constraint | None:
    if fn is None:
        return None
    if not callable(fn):
        raise TypeError(
            f"{name} must be one function of params, got {fn!r}. For several constraints, have it "
            "return a vector."
        )
    fn, takes_args = hashable(fn), _needs_more_than_params(fn)
    args = arguments(objective) if takes_args else ()
    if not layout.opaque:
        try:
            form = jax.eval_shape(lambda x: jnp.asarray(fn(layout.decode(x), *args)), x)
            return Constraint(fn, form.shape, takes_args, host=False)
        except UNTRACEABLE as error:
            if not objective.host:
                raise TypeError(
                    f"{name} cannot be traced by JAX. Write it with jax.numpy, or pass "
                    "Objective(f, host=True), which lets the constraints be plain Python too."
                ) from error
    if is_traced((x, args)):
        raise TypeError(f"{name} must be written with jax.numpy under jit or vmap.")
    return Constraint(fn, np.shape(fn(layout.on_host(layout.numeric(x)), *args)), takes_args, True)


def _needs_more_than_params(fn: Callable[..., Any]) -> bool:
    try:
        inspect.signature(fn).bind(None)
    except TypeError:
        return True
    except ValueError:  # A builtin, with no signature to read.
        pass
    return False
