"""Descent with noise, which leaves saddle points."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxstoch.core import sampling
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.optimizer import Optimizer, check_optimizer
from jaxstoch.core.pytree import PyTree, Scalar, select, static
from jaxstoch.core.status import first_of
from jaxstoch.core.warm_starts import Move
from jaxstoch.core.wrapper import Wrapper, refuse_projection
from jaxstoch.descent import lines
from jaxstoch.descent.bfgs import BFGS
from jaxstoch.descent.conjugate import ConjugateGradient
from jaxstoch.descent.gradient import GradientDescent
from jaxstoch.descent.lbfgs import LBFGS
from jaxstoch.descent.newton import Newton
from jaxstoch.descent.sgd import SGD
from jaxstoch.problem.space import MAX_COUNT, Space

_METHODS = (GradientDescent, ConjugateGradient, BFGS, LBFGS, Newton, SGD)
_NOISY_STEPS = 1000


class NoisyDescentState(NamedTuple):
    inner: PyTree
    steps: Array
    """The number of steps of `inner`, where a whole line search counts as one."""


class NoisyDescent(Wrapper[NoisyDescentState]):
    """Adds Gaussian noise, of a size that decays, after each step of a descent method.

    This is algorithm 8.1 of Kochenderfer and Wheeler 2019, "Algorithms for Optimization". A whole
    line search counts as one step. The run can converge only once the noise has died away.

    Args:
        inner: `GradientDescent`, `ConjugateGradient`, `BFGS`, `LBFGS`, `Newton` or `SGD`.
        sigma: The initial standard deviation of the noise, in parameter units times `scale`. It
            takes the place of the `sigma` of `inner`. By default that, else it follows the bounds,
            `scale` or the start.
        schedule: The factor on `sigma` after step k = 0, 1, …, such as an optax schedule. It is
            static, and each new one compiles anew. By default 1 / (k + 1) for 1,000 steps, and
            then zero, as Hinton and Roweis 2003 also end their noise.

    Examples:
        >>> f = lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2  # The start is a saddle point.
        >>> result = js.minimize(jax.random.key(0), f, jnp.zeros(2), js.NoisyDescent())
        >>> bool(result.value < 1e-4)
        True
    """

    inner: Optimizer = GradientDescent()
    sigma: Scalar | None = None
    schedule: Callable[[Array], ArrayLike] | None = static(None)

    asks_start = True

    def check(self) -> None:
        check_optimizer("inner", self.inner)
        refuse_projection(self.inner)
        if not isinstance(self.inner, _METHODS):
            raise ValueError(
                f"inner must be one of {', '.join(method.__name__ for method in _METHODS)}, got "
                f"{self.inner.name}. Without gradients, write FiniteDifference(NoisyDescent())."
            )
        if not (self.schedule is None or callable(self.schedule)):
            raise TypeError(
                f"schedule must be a function of the step's number, got {self.schedule!r}. For "
                "constant noise, write optax.constant_schedule(1.0)."
            )

    def start(self, key: Array, x: Array, space: Space) -> NoisyDescentState:
        return NoisyDescentState(self.inner.start(key, x, space), jnp.zeros((), jnp.int32))

    def propose(self, key: Array, method: NoisyDescentState, space: Space) -> tuple[Array, Array]:
        points, _ = self.inner.propose(key, method.inner, space)
        return points, sampling.normal(key, (space.n,), space.dtype)

    def update(
        self, method: NoisyDescentState, draft: Array, told: Evaluations, space: Space
    ) -> tuple[NoisyDescentState, Array]:
        inner, status = self.inner.update(method.inner, None, told, space)
        size = self._size(method.steps, space)
        noisy = jnp.any(size > space.tolerance(self.inner.estimate(inner, space)))
        noise = jnp.where(noisy, size * draft, 0)
        if isinstance(self.inner, SGD):
            inner, added = inner._replace(x=space.clip(inner.x + noise)), jnp.ones((), bool)
        else:
            added = noisy & lines.has_ended(method.inner.line, inner.line)
            inner = inner._replace(line=select(added, lines.jump(inner.line, noise), inner.line))
        # A schedule that has reached zero goes on too: it may rise again.
        count = jnp.minimum(method.steps, MAX_COUNT - 1) + (added | ~noisy).astype(jnp.int32)
        return NoisyDescentState(inner, count), first_of((~noisy, status))

    def reopen(
        self, key: Array, method: NoisyDescentState, move: Move, space: Space
    ) -> NoisyDescentState:
        inner = self.inner.reopen(key, method.inner, move, space)
        return NoisyDescentState(inner, jnp.zeros_like(method.steps))

    def estimate(self, method: NoisyDescentState, space: Space) -> Array:
        return self.inner.estimate(method.inner, space)

    def spread(self, method: NoisyDescentState, space: Space) -> Array:
        return jnp.maximum(self.inner.spread(method.inner, space), self._size(method.steps, space))

    @property
    def first_step(self) -> ArrayLike | None:
        return self.inner.first_step if self.sigma is None else self.sigma

    @property
    def asks_estimate(self) -> bool:
        return self.inner.asks_estimate

    def _size(self, count: Array, space: Space) -> Array:
        """The standard deviation of the noise, for each coordinate."""
        if self.schedule is None:
            return jnp.where(count < _NOISY_STEPS, space.step / (count.astype(space.dtype) + 1), 0)
        return jnp.asarray(self.schedule(count), space.dtype) * space.step
