"""The hooks that all line-search methods have in common."""

from typing import Any, Protocol, Self, TypeVar

from jax import Array

from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.tolerance import Curvature
from jaxstoch.descent import lines
from jaxstoch.problem.space import Space


class _HasLine(Protocol):
    @property
    def line(self) -> lines.DescentState: ...

    def _replace(self, *, line: Any) -> Self: ...


Method = TypeVar("Method", bound=_HasLine)


class LineSearchMethod(Optimizer[Method]):
    """A gradient method whose state has a `line`. A subclass supplies `start` and `update`."""

    derivatives = 1
    keeps_curvature = asks_start = asks_estimate = True

    def batch(self, n: int) -> int:
        return 1

    def propose(self, key: Array, method: Method, space: Space) -> tuple[Array, None]:
        return lines.propose(method.line)

    def estimate(self, method: Method, space: Space) -> Array:
        return method.line.x

    def iterate(self, method: Method) -> tuple[Array, Array]:
        return method.line.x, method.line.value

    def spread(self, method: Method, space: Space) -> Array:
        return lines.spread(method.line)

    def kept_curvature(self, method: Method) -> Curvature:
        return lines.curvature_in(method.line)

    def with_curvature(self, method: Method, curvature: Curvature) -> Method:
        return method._replace(line=lines.with_curvature(method.line, curvature))
