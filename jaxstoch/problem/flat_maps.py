"""A user's function of `params`, such as a move or a projection, on flat points."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxstoch.core.pytree import Node
from jaxstoch.problem import tracing
from jaxstoch.problem.held import Held
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.returns import explaining_trace_errors
from jaxstoch.problem.tracing import TracedFunction


class FlatMap(Node):
    """A user's function of `params` as it is now, for one flat point and any further scalars."""

    traced: TracedFunction
    held: Held

    @classmethod
    def of(
        cls, fn: Any, name: str, layout: Layout, held: Held, call: Any = None, scalars: int = 0
    ) -> "FlatMap":
        """Trace `fn`. `call` applies it, as in `tracing.current`; by default it returns params."""
        point, scalar = (jax.ShapeDtypeStruct(s, layout.dtype) for s in ((layout.size,), ()))
        example = point, held, *[scalar] * scalars
        capture = tracing.current(fn, call or _to_params, (layout, name), held, lambda: example)
        return cls(capture.function, held)

    def __call__(self, x: Array, *scalars: Array) -> Array:
        return self.traced(x, self.held, *scalars)


def _to_params(fn: Any, how: tuple[Layout, str], x: Array, held: Held, *scalars: Array) -> Array:
    layout, name = how
    with explaining_trace_errors(name, layout, "use jnp.where in place of a branch"):
        moved = fn(layout.decode(x, held), *scalars)
    return jnp.asarray(layout.encode(moved, f"the result of {name}"))
