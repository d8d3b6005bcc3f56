"""Optimizers that hold another."""

from jax.typing import ArrayLike

from jaxstoch.core.optimizer import Optimizer, check_optimizer
from jaxstoch.core.state import Method


class Wrapper(Optimizer[Method]):
    """An optimizer made of another, whose needs it passes on."""

    inner: Optimizer

    def batch(self, n: int) -> int:
        return self.inner.batch(n)

    @property
    def name(self) -> str:
        return f"{type(self).__name__}({self.inner.name})"

    @property
    def first_step(self) -> ArrayLike | None:
        return self.inner.first_step

    @property
    def derivatives(self) -> int:
        return self.inner.derivatives

    @property
    def needs_residuals(self) -> bool:
        return self.inner.needs_residuals

    @property
    def smooth(self) -> bool:
        return self.inner.smooth

    @property
    def noisy(self) -> bool:
        return self.inner.noisy

    @property
    def learns_covariance(self) -> bool:
        return self.inner.learns_covariance

    @property
    def searches_all_numbers(self) -> bool:
        return self.inner.searches_all_numbers

    @property
    def keeps_integers(self) -> bool:
        return self.inner.keeps_integers


def refuse_projection(inner: Optimizer) -> None:
    if inner.projection is not None:
        raise ValueError(
            f"inner cannot be {inner.name} with project, as points outside its set would be "
            "evaluated. Use it alone, or describe the set by bounds and constraints."
        )


def check_inner(inner: Optimizer, example: str) -> None:
    """Require an optimizer that a wrapper can hold: one whose state keeps one form."""
    check_optimizer("inner", inner)
    refuse_projection(inner)
    if inner.restarts:
        raise ValueError(
            f"inner cannot be {inner.name}, which restarts. Restarts go outermost, and once, as in "
            f"{example}."
        )
