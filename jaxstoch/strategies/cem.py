"""The cross-entropy method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxstoch.core import checks, reopening, sampling, stopping
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.linalg import matmul
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import PyTree, Scalar, is_traced, select, static
from jaxstoch.core.ranking import order
from jaxstoch.core.status import Status, first_of, has
from jaxstoch.core.warm_starts import Move
from jaxstoch.problem.space import Space
from jaxstoch.strategies import family as families
from jaxstoch.strategies import gaussians, injection
from jaxstoch.strategies.family import Family

_THINNEST = 0.1
"""The least ratio of axes after a warm start. A fit to elites widens a thin axis only slowly."""


class CEMState(NamedTuple):
    fitted: PyTree
    """`Gaussians` in unbounded coordinates, or the parameters of a `Family`."""
    center: Array
    """The mean of the Gaussian of the largest weight; for a `Family`, the best of the last
    samples."""
    spread: Array
    collapsed_at: Array
    """The best value, if the distribution collapsed in the last step and is to be probed; else
    inf."""
    monitor: stopping.Monitor


class CEM(Optimizer[CEMState]):
    """The cross-entropy method: sample, keep the best few, and fit the distribution to them.

    From Rubinstein and Kroese 2004, "The Cross-Entropy Method". For a Gaussian, elites of mean m*
    and covariance C*, and smoothing s, the moments of old and new are pooled (Ollivier et al.
    2017, "Information-geometric optimization algorithms"):

        m ← s m + (1 − s) m*        C ← s C + (1 − s) C* + s (1 − s) (m* − m)(m* − m)ᵀ

    The distribution can collapse short of a minimum. So when it has, one step probes around it,
    and the run ends `STALLED` if that finds anything lower. A `Family` is not probed, since it may
    exclude the points nearby, and so never reports `CONVERGED`.

    Args:
        sigma: The initial standard deviation, in parameter units times `scale`. By default it
            follows the bounds, `scale` or the start.
        population: Number of candidates per step. By default 20n for each component, from 100
            up to 1000.
        elites: Number of best samples to which the distribution is fitted. By default a tenth of
            the population, and at least 2.
        family: "full" or "diagonal" Gaussians, or a `Family`.
        components: How many Gaussians are mixed. Their means start scattered around the start.
        covariance: In place of `sigma`, the first covariance in parameter units: an n × n matrix,
            or n variances.
        smoothing: s, the share of the old distribution in the new. 0 is the plain method.

    Examples:
        >>> opt = js.CEM(population=100, elites=10, family="diagonal")
        >>> result = js.minimize(jax.random.key(0), js.functions.sphere, jnp.ones(3), opt)
        >>> bool(result.value < 1e-6)
        True
    """

    sigma: Scalar | None = None
    population: int | None = static(None)
    elites: int | None = static(None)
    family: str | Family = static("full")
    components: int = static(1)
    covariance: ArrayLike | None = None
    smoothing: Scalar = 0.6

    def check(self) -> None:
        checks.size("population", self.population, at_least=3)
        checks.size("elites", self.elites, at_least=2)
        checks.size("components", self.components)
        checks.number("smoothing", self.smoothing, at_least=0, below=1)
        if self.population and self.elites and self.elites >= self.population:
            raise ValueError(
                f"elites must be less than population ({self.population}), got {self.elites}."
            )
        if isinstance(self.family, Family):
            families.require(self.family, "fit", self.name)
            if self.components != 1 or self.covariance is not None:
                raise ValueError(
                    "components and covariance describe Gaussians, got a Family. Leave them out."
                )
        elif self.family not in ("full", "diagonal"):
            raise ValueError(f"family must be 'full', 'diagonal' or a Family, got {self.family!r}.")
        if self.covariance is not None:
            if self.sigma is not None:
                raise ValueError("sigma and covariance both set the first spread. Give only one.")
            object.__setattr__(self, "covariance", _read_covariance(self.covariance, self.family))

    def batch(self, n: int) -> int:
        if self.population:
            return self.population
        return max(min(max(20 * n, 100), 1000) * self.components, 2 * (self.elites or 0))

    def start(self, key: Array, x: Array, space: Space) -> CEMState:
        inf, monitor = jnp.full((), np.inf, space.dtype), stopping.monitor(space)
        if isinstance(self.family, Family):
            fitted = families.cast(self.family.start(x, space.step), space)
            return CEMState(fitted, x, space.step, inf, monitor)

        n, count = space.n, self.components
        center, spread, factor = space.unfold(x), space.step, None
        if self.family == "full":
            cure = 'SepCMAES or family="diagonal"'
            checks.fits_in_memory(self.name, n, space.dtype, instead=cure, matrices=4 * count)
            factor = jnp.eye(n, dtype=space.dtype)
        if self.covariance is not None:
            given = jnp.asarray(self.covariance)
            if len(given) != n:
                raise ValueError(
                    f"covariance must have a row for each of the {n} entries of params, got "
                    f"shape {given.shape}."
                )
            spread = jnp.sqrt(given if given.ndim == 1 else jnp.diagonal(given))
            if given.ndim == 2:
                factor = jnp.linalg.cholesky(given) / spread[:, None]
            spread = space.limit_spread(center, spread)
        one = gaussians.Gaussians(jnp.full((), 1 / count, space.dtype), center, spread, factor)
        fitted = jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), one)
        if count > 1:
            # Equal components would stay equal.
            z = sampling.normal(key, (count, n), space.dtype)
            scatter = spread[None] * (z - jnp.mean(z, axis=0, keepdims=True)) / 2
            fitted = fitted._replace(mean=fitted.mean + scatter)
        return CEMState(fitted, center, spread, inf, monitor)

    def propose(self, key: Array, method: CEMState, space: Space) -> tuple[Array, Array | None]:
        shape = (self.batch(space.n), space.n)
        if isinstance(self.family, Family):
            return families.sample(self.family, key, method.fitted, shape[0], space), None

        z = sampling.normal(key, shape, space.dtype)
        samples = gaussians.sample(key, method.fitted, z)
        # Probes at all distances, from just beyond rounding to a hundredth of the first step.
        near = 30 * space.tolerance(method.center)
        log_range = jnp.log(jnp.maximum(space.step / 100 / near, 1))
        fractions = np.linspace(0, 1, shape[0], dtype=space.dtype)[:, None]
        probes = method.center[None] + near[None] * jnp.exp(fractions * log_range[None]) * z
        return space.fold(jnp.where(method.collapsed_at < np.inf, probes, samples)), samples

    def update(
        self, method: CEMState, draft: Array | None, told: Evaluations, space: Space
    ) -> tuple[CEMState, Array]:
        best = order(told.values)[: self._elites(len(told.values))]
        if isinstance(self.family, Family):
            return self._update_family(self.family, method, told.points[best], told.values, space)

        assert draft is not None
        probed, lowest = method.collapsed_at < np.inf, jnp.min(told.values)
        fitted = gaussians.fit(method.fitted, draft[best], self.smoothing, space)
        fitted = select(probed, method.fitted, fitted)
        heaviest = jnp.argmax(fitted.weight)
        center, spread = fitted.mean[heaviest], fitted.spread[heaviest]

        monitor, verdict = stopping.watch(method.monitor, told.values, center, spread, space)
        margin = space.eps ** (2 / 3) * jnp.abs(method.collapsed_at)
        status = first_of(
            (probed & (lowest >= method.collapsed_at - margin), Status.CONVERGED),
            (probed | has(verdict, Status.STALLED), Status.STALLED),
            (lowest == np.inf, verdict),
        )
        collapsed_at = jnp.where(has(verdict, Status.CONVERGED) & ~probed, lowest, np.inf)
        monitor = select(probed, method.monitor, monitor)
        return CEMState(fitted, center, spread, collapsed_at, monitor), status

    def _update_family(
        self, family: Family, method: CEMState, elites: Array, values: Array, space: Space
    ) -> tuple[CEMState, Array]:
        assert family.fit is not None
        new = families.cast(family.fit(elites), space)
        if (got := jax.tree.map(jnp.shape, new)) != (due := jax.tree.map(jnp.shape, method.fitted)):
            raise ValueError(
                f"family.fit must return the shapes of family.start, {due}, got {got}."
            )
        fitted = _blend(method.fitted, new, self.smoothing)
        monitor, status = families.watch(method.monitor, values, elites[0], space)
        spread = families.spread_of(elites, space)
        return CEMState(fitted, elites[0], spread, method.collapsed_at, monitor), status

    def reopen(self, key: Array, method: CEMState, move: Move, space: Space) -> CEMState:
        x, old = move(self.estimate(method, space)), method.fitted
        if isinstance(self.family, Family):
            fresh = self.start(key, x, space)
            kept = self._moved_family(self.family, key, old, move, space)
            return fresh._replace(fitted=_blend(fresh.fitted, kept, 0.5))

        def opened(one: gaussians.Gaussians) -> gaussians.Gaussians:
            if one.factor is None:
                mean, spread = reopening.diagonal(one.mean, one.spread, move, _THINNEST, space)
                return one._replace(mean=mean, spread=spread)
            factor = one.factor.T * one.spread[None]
            mean, spread, factor = reopening.gaussian(one.mean, factor, move, space, _THINNEST)
            return one._replace(mean=mean, spread=spread, factor=reopening.triangle(factor))

        fresh, fitted = self.start(key, x, space), jax.vmap(opened)(old)
        heaviest = jnp.argmax(old.weight)
        # A component that had died out gets a new chance.
        fitted = fitted._replace(weight=(old.weight + fresh.fitted.weight) / 2)
        if self.covariance is not None:  # It takes the place of the first step.
            fitted = fitted._replace(spread=fresh.fitted.spread)
        return fresh._replace(
            fitted=fitted, center=fitted.mean[heaviest], spread=fitted.spread[heaviest]
        )

    def _moved_family(
        self, family: Family, key: Array, fitted: PyTree, move: Move, space: Space
    ) -> PyTree:
        """Nothing is known of what the parameters mean, so they are fitted to moved samples."""
        assert family.fit is not None
        count = self.batch(space.n)
        samples = families.sample(family, key, fitted, count, space)
        groups = jax.vmap(move)(space.clip(samples))[: count - count % self._elites(count)]
        fits = jax.vmap(family.fit)(groups.reshape(-1, self._elites(count), space.n))
        return jax.tree.map(lambda a: jnp.mean(a, axis=0), families.cast(fits, space))

    def _elites(self, population: int) -> int:
        return self.elites or max(population // 10, 2)

    def inject(self, method: CEMState, draft: Any, points: Array, count: int, space: Space) -> Any:
        if isinstance(self.family, Family):
            return None
        one = jax.tree.map(lambda a: a[jnp.argmax(method.fitted.weight)], method.fitted)
        factor = None if one.factor is None else one.factor.T
        z = injection.as_normal(points[:count], one.mean, one.spread, factor, space)
        y = z if factor is None else matmul(z, factor)
        return jnp.concatenate([one.mean[None] + one.spread[None] * y, draft[count:]])

    def estimate(self, method: CEMState, space: Space) -> Array:
        return method.center if isinstance(self.family, Family) else space.fold(method.center)

    def spread(self, method: CEMState, space: Space) -> Array:
        return method.spread

    def widen(self, method: CEMState, factor: Array, space: Space) -> CEMState:
        if isinstance(self.family, Family):
            return method
        old = method.fitted
        fitted = old._replace(spread=jax.vmap(space.limit_spread)(old.mean, factor * old.spread))
        return method._replace(fitted=fitted, spread=fitted.spread[jnp.argmax(fitted.weight)])

    def covariance_factor(self, method: CEMState, space: Space) -> Array | None:
        if self.family != "full":
            return None
        return method.spread[:, None] * method.fitted.factor[jnp.argmax(method.fitted.weight)]

    @property
    def searches_all_numbers(self) -> bool:
        return isinstance(self.family, Family)


def _blend(old: PyTree, new: PyTree, share: Scalar) -> PyTree:
    """`new` with a share of `old`, which also stands in for whatever is not finite."""
    return jax.tree.map(lambda a, b: jnp.where(jnp.isfinite(b), b + share * (a - b), a), old, new)


def _read_covariance(given: Any, family: str | Family) -> Any:
    """`given` as one array, checked as far as it can be read."""
    given = jnp.asarray(given) if is_traced(given) else np.array(given, float)
    square = family == "full" and given.ndim == 2 and given.shape[0] == given.shape[1]
    if given.ndim != 1 and not square:
        raise ValueError(
            "covariance must be n variances or, with family='full', an n × n matrix, got shape "
            f"{given.shape}."
        )
    if not is_traced(given):
        valid = np.isfinite(given).all() and np.allclose(given, given.T, 0, 1e-5 * given.max())
        if not (valid and (np.linalg.eigvalsh(given) if square else given).min() > 0):
            raise ValueError(f"covariance must be symmetric and positive definite, got {given}.")
    return given
