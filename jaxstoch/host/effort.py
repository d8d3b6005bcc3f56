"""How hard XLA's CPU compiler is to work on each program of a call.

Most programs of a small search take far longer to compile than to run. One that holds a costly
objective always gets the full effort, so that the objective runs as it would outside.
"""

import enum
import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxstoch.core import xla
from jaxstoch.problem.tracing import TracedFunction
from jaxstoch.run.runner import Runner

_SMALL = 1000
"""Up to this many coordinates in all make only small kernels."""
_CHEAP = 30_000
"""As much `work_of` as about ten microseconds allow."""


class Effort(enum.IntEnum):
    LEAST = 0
    """Unoptimized, and a few times slower. It also rounds differently, so it takes no step."""
    QUICK = 1
    """As fast as `FULL` on small arrays."""
    FULL = 2


def at_each_effort(fn: Callable[..., Any], **options: Any) -> dict[Effort, Any]:
    """`jax.jit(fn, **options)`, for each effort."""
    compiler: Any = xla.UNOPTIMIZED, xla.FAST_COMPILE, {}
    return {effort: jax.jit(fn, **options, **compiler[effort]) for effort in Effort}


class Efforts:
    """The choices for one call."""

    def __init__(self, runner: Runner, n: int) -> None:
        self.runner, self.n = runner, n
        brief = runner.size * n <= _SMALL and xla.on_cpu()
        self.bookkeeping = Effort.LEAST if brief else Effort.QUICK
        """For a program that evaluates nothing."""

    @functools.cached_property
    def _work(self) -> float:
        """That of the user's functions at one point."""
        config = self.runner.config
        nodes = jax.tree.leaves((config.objective, config.constraints), is_leaf=_is_function)
        return sum(node.program.work for node in nodes if _is_function(node))

    def steps(self, batch: int) -> Effort:
        small = not self.runner.stacked and batch * self.n <= _SMALL
        return Effort.QUICK if small and batch * self._work <= _CHEAP else Effort.FULL

    def verification(self) -> Effort:
        if self.runner.size * self._work > _CHEAP:
            return Effort.FULL
        return self.bookkeeping if self.n <= 32 and self.runner.size <= 64 else self.steps(1)

    def start(self) -> Effort:
        return self._once(self.runner.config.evaluates_start, Effort.QUICK)

    def end(self) -> Effort:
        return self._once(self.runner.config.evaluates_estimate, self.bookkeeping)

    def _once(self, evaluates: bool, otherwise: Effort) -> Effort:
        costly = evaluates and self.runner.size * self._work > 100 * _CHEAP
        return Effort.FULL if costly else otherwise


def _is_function(node: Any) -> bool:
    return isinstance(node, TracedFunction)
