"""Descent along the plain search gradient of a Gaussian."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxstoch.core import checks, reopening, sampling, stopping
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.linalg import matmul
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import Scalar, static
from jaxstoch.core.warm_starts import Move
from jaxstoch.problem.space import Space
from jaxstoch.strategies import family as families
from jaxstoch.strategies import injection
from jaxstoch.strategies.family import Family
from jaxstoch.strategies.gradients import Descent, centered_ranks, check_descent
from jaxstoch.strategies.search_gradient import FamilyState, SearchGradient

_THINNEST = 0.01
"""The least ratio of axes after a warm start. The plain gradient is steepest along a thin axis."""


class NESState(NamedTuple):
    """Samples are `mean + spread * (factor @ z)`, for a lower triangle with rows of length 1."""

    mean: Array
    spread: Array
    factor: Array
    opt_state: optax.OptState
    """The state of the transform, whose parameters are the pair (m, A)."""
    monitor: stopping.Monitor


State = NESState | FamilyState


class NES(Optimizer[State]):
    """Gradient descent on the expected value of f under N(m, AAᵀ), by the log-likelihood trick.

    This is the search gradient of Wierstra et al. 2014, "Natural evolution strategies", as in
    Kochenderfer and Wheeler 2019, "Algorithms for Optimization", section 8.5. For x = m + Az:

        ∇_m = mean of f(x) A⁻ᵀz        ∇_A = mean of f(x) A⁻ᵀ(zzᵀ − I)

    A is kept triangular, which loses no covariance. `XNES` follows the natural gradient instead,
    and needs fewer evaluations.

    Args:
        sigma: The initial step size, in parameter units times `scale`. By default it follows the
            bounds, `scale` or the start.
        population: Number of candidates per step (λ); 50 by default.
        learning_rate: The rate of the default transform, Adam, in units of each coordinate's
            current standard deviation; 0.3 by default. A moves 2n times slower than m.
        transform: An optax transform to use instead. It sees (m, A) in units of the first step
            size, so A starts as I, and m in the structure of `params`. Each new transform compiles
            anew.
        ranked: Whether ranks, scaled to [−½, ½], stand in for f(x). Otherwise the values do, less
            their mean, and one that is not finite counts as the worst that is.
        family: A `Family` with a `log_density`, in place of the Gaussian. The gradient is then the
            mean of f(x) ∇ log p(x). The transform sees the family's own parameters, and
            `learning_rate`, 0.1 by default, is in their units.

    Examples:
        >>> opt = js.NES(population=30)
        >>> result = js.minimize(jax.random.key(0), js.functions.sphere, jnp.ones(2), opt)
        >>> bool(result.value < 1e-4)
        True
    """

    sigma: Scalar | None = None
    population: int | None = static(None)
    learning_rate: Scalar | None = None
    transform: optax.GradientTransformation | None = static(None)
    ranked: bool = static(True)
    family: Family | None = static(None)

    def check(self) -> None:
        checks.size("population", self.population, at_least=2)
        check_descent(self.learning_rate, self.transform)
        checks.flag("ranked", self.ranked)
        if isinstance(self.family, Family):
            families.require(self.family, "log_density", self.name)
        elif self.family is not None:
            raise TypeError(f"family must be a Family or None, got {self.family!r}.")
        if not self.ranked and self.transform is None:
            raise ValueError(
                "ranked=False needs a transform, got none: the rate must suit the size of the "
                "values. Give one, such as optax.sgd(0.01)."
            )

    def batch(self, n: int) -> int:
        return self.population or 50

    def start(self, key: Array, x: Array, space: Space) -> State:
        if self.family:
            return self._of_family().start(x, space)
        checks.fits_in_memory(
            self.name, space.n, space.dtype, instead="SepCMAES or SNES", matrices=8
        )
        mean, factor = space.unfold(x), jnp.eye(space.n, dtype=space.dtype)
        opt_state = self._descent(space).init((mean / space.step, factor))
        return NESState(mean, space.step, factor, opt_state, stopping.monitor(space))

    def propose(self, key: Array, method: State, space: Space) -> tuple[Array, Array]:
        if isinstance(method, FamilyState):
            family, count = self._of_family().family, self.batch(space.n)
            samples = families.sample(family, key, method.parameters, count, space)
            return samples, samples
        z = sampling.normal(key, (self.batch(space.n), space.n), space.dtype)
        return space.fold(method.mean[None] + method.spread[None] * matmul(z, method.factor.T)), z

    def update(
        self, method: State, draft: Any, told: Evaluations, space: Space
    ) -> tuple[State, Array]:
        n, (z, injected) = space.n, injection.read(draft)
        values = told.values
        if injected is not None and not self.ranked:
            # The value of a far point says nothing of the size of the slope here.
            least = jnp.min(values, where=~injected, initial=np.inf)
            most = jnp.max(values, where=~injected, initial=-np.inf)
            values = jnp.where(least <= most, jnp.clip(values, least, most), values)
        weights = (centered_ranks if self.ranked else _centered_values)(values) / len(z)
        if isinstance(method, FamilyState):
            if injected is not None:  # Injected points are no samples, and get no weight.
                weights = jnp.where(injected, 0, weights - jnp.mean(weights, where=~injected))
            return self._of_family().update(method, z, weights, told, space)
        if injected is not None:
            weights = -injection.balanced(-weights, injected)
        unit = method.spread if self.transform is None else space.step
        factor = (method.spread / unit)[:, None] * method.factor

        # The weights sum to 0, which cancels the −I. The limit keeps a transform's squares finite.
        scores = solve_triangular(factor, z.T * weights[None], trans="T", lower=True)
        scores = jnp.nan_to_num(scores).clip(-1e12, 1e12)
        grads = jnp.sum(scores, axis=1), jnp.tril(matmul(scores, z))
        (mean_update, factor_update), opt_state = self._descent(space).update(
            grads, method.opt_state, (method.mean / unit, factor)
        )
        if self.transform is None:
            rate = 0.3 if self.learning_rate is None else self.learning_rate
            mean_update, factor_update = rate * mean_update, rate / (2 * n) * factor_update
        mean = method.mean + unit * mean_update
        factor = (factor + jnp.tril(factor_update)).clip(-1e15, 1e15)

        # A zero on the diagonal would have no inverse.
        lengths = jnp.sqrt(jnp.sum(factor * factor, axis=1)) + space.eps**2
        factor = factor / lengths[:, None]
        flat = jnp.eye(n, dtype=bool) & (jnp.abs(factor) < space.eps)
        factor = jnp.where(flat, space.eps, factor)
        spread = space.limit_spread(mean, unit * lengths)

        monitor, status = stopping.watch(method.monitor, told.values, mean, spread, space)
        return NESState(mean, spread, factor, opt_state, monitor), status

    def reopen(self, key: Array, method: State, move: Move, space: Space) -> State:
        if isinstance(method, FamilyState):
            return self._of_family().reopen(method, move, space)
        shape = method.factor.T * method.spread[None]
        _, spread, factor = reopening.gaussian(method.mean, shape, move, space, _THINNEST)
        mean, factor = space.unfold(move(self.estimate(method, space))), reopening.triangle(factor)
        descent, shape = self._descent(space), (spread / space.step)[:, None] * factor
        params = mean / space.step, shape
        opt_state = reopening.transform_state(
            method.opt_state,
            params,
            descent.init,
            lambda grads, state: descent.update(grads, state, params)[0][0],
        )
        return NESState(mean, spread, factor, opt_state, stopping.monitor(space))

    def inject(self, method: State, draft: Array, points: Array, count: int, space: Space) -> Any:
        if isinstance(method, FamilyState):
            return injection.into(draft, draft[:count])
        rows = injection.as_normal(
            points[:count], method.mean, method.spread, method.factor.T, space
        )
        return injection.into(draft, rows)

    def estimate(self, method: State, space: Space) -> Array:
        if isinstance(method, FamilyState):
            return method.center
        average = self._descent(space).estimate(
            method.opt_state, (method.mean / space.step, method.factor)
        )
        return space.fold(method.mean if average is None else average[0] * space.step)

    def spread(self, method: State, space: Space) -> Array:
        return method.spread

    def widen(self, method: State, factor: Array, space: Space) -> State:
        if isinstance(method, FamilyState):
            return method
        return method._replace(spread=space.limit_spread(method.mean, factor * method.spread))

    def covariance_factor(self, method: State, space: Space) -> Array | None:
        return None if isinstance(method, FamilyState) else method.spread[:, None] * method.factor

    @property
    def searches_all_numbers(self) -> bool:
        return self.family is not None

    def _of_family(self) -> SearchGradient:
        assert self.family is not None
        return SearchGradient(self.family, self.transform, self.learning_rate)

    def _descent(self, space: Space) -> Descent:
        return Descent(self.name, self.transform, space.layout)


def _centered_values(values: Array) -> Array:
    finite = jnp.isfinite(values)
    worst = jnp.max(values, where=finite, initial=-np.inf)
    values = jnp.where(finite, values, worst)
    return jnp.where(jnp.any(finite), values - jnp.mean(values), 0)
