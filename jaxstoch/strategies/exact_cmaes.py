"""CMA-ES as published, with an eigendecomposition at every step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstoch.core import checks, stopping
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.linalg import matmul
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.problem.space import Space
from jaxstoch.core.pytree import static
from jaxstoch.core.ranking import ranks
from jaxstoch.strategies import paths
from jaxstoch.strategies.constants import Constants, constants, default_population, penalties


class ExactCMAESState(NamedTuple):
    """Samples are `mean + unit * (z @ root)`.

    `unit` is σ in the units of each coordinate. It also takes over the overall size of C, which
    changes no sample and keeps C near 1 however long the run.
    """

    mean: Array
    unit: Array
    covariance: Array  # C
    root: Array  # C^½ = BDBᵀ
    control: paths.Control
    shape_path: Array  # p_c
    monitor: stopping.Monitor


class ExactCMAES(Optimizer):
    """The covariance matrix adaptation evolution strategy, in O(n³) a step.

    This is the form of Hansen 2016, "The CMA Evolution Strategy: A Tutorial" (arXiv:1604.00772),
    whose equations the comments cite:

        C ← (1 + c₁ δ(h_σ) − c₁ − c_μ Σw) C + c₁ p_c p_cᵀ + c_μ Σ w°ᵢ yᵢ yᵢᵀ

    Use it to study the method or to match published runs; `CMAES` is faster. A rate left out
    takes its value from the tutorial's table 1.

    Args:
        sigma: The first step size, in parameter units times `scale`. By default a quarter of the
            box, else `scale`, else 1.
        population: Candidates a step; 4 + ⌊3 ln n⌋ by default.
        active: Whether the worse half of the samples shrinks C, through negative weights.
        mirrored: Whether to sample in pairs, on opposite sides of the mean.
        step_size_rule: "cumulative" or "two_point".
        learning_rate: c_m, for the mean.
        step_path_rate: c_σ, of the cumulative rule.
        damping: d_σ, of the cumulative rule.
        shape_path_rate: c_c. At 1, nothing accumulates.
        rank_one_rate: c₁.
        rank_mu_rate: c_μ.
    """

    sigma: float | None = None
    population: int | None = static(None)
    active: bool = static(True)
    mirrored: bool = static(False)
    step_size_rule: str = static("cumulative")
    learning_rate: float = 1.0
    step_path_rate: float | None = None
    damping: float | None = None
    shape_path_rate: float | None = None
    rank_one_rate: float | None = None
    rank_mu_rate: float | None = None

    def check(self) -> None:
        paths.check_options(self.population, self.mirrored, self.step_size_rule)
        checks.flag("active", self.active)
        checks.number("learning_rate", self.learning_rate, above=0)
        checks.number("step_path_rate", self.step_path_rate, above=0, at_most=1)
        checks.number("damping", self.damping, above=0)
        checks.number("shape_path_rate", self.shape_path_rate, above=0, at_most=1)
        checks.number("rank_one_rate", self.rank_one_rate, at_least=0, at_most=1)
        checks.number("rank_mu_rate", self.rank_mu_rate, at_least=0, at_most=1)
        if self.rank_one_rate is not None and self.rank_mu_rate is not None:
            total = self.rank_one_rate + self.rank_mu_rate
            checks.number("rank_one_rate + rank_mu_rate", total, at_most=1)
        for name in ("step_path_rate", "damping"):
            if self.step_size_rule == "two_point" and getattr(self, name) is not None:
                raise ValueError(
                    f"{name} belongs to step_size_rule='cumulative', got 'two_point'. Leave it out."
                )

    def batch(self, n: int) -> int:
        return self.population or default_population(n)

    def start(self, key: Array, x: Array, space: Space) -> ExactCMAESState:
        checks.fits_in_memory(self.name, space.n, space.dtype, instead="SepCMAES", matrices=8)
        identity = jnp.eye(space.n, dtype=space.dtype)
        return ExactCMAESState(
            mean=space.unfold(x),
            unit=space.step,
            covariance=identity,
            root=identity,
            control=paths.control(space),
            shape_path=jnp.zeros_like(x),
            monitor=stopping.monitor(space),
        )

    def propose(
        self, key: Array, method: ExactCMAESState, space: Space
    ) -> tuple[Array, tuple[Array, Array]]:
        z = paths.draw(key, self.batch(space.n), method.control, self.mirrored, self.step_size_rule)
        y = matmul(z, method.root)  # eq. 38-40. The root is symmetric, so z is C^-½ y.
        return space.fold(method.mean[None] + method.unit[None] * y), (z, y)

    def update(
        self, method: ExactCMAESState, draft: tuple[Array, Array], told: Evaluations, space: Space
    ) -> tuple[ExactCMAESState, Array]:
        n, (z, y) = space.n, draft
        c = self._constants(n, len(z))
        places = ranks(told.values)
        chosen = paths.select(places, self.mirrored)

        # Recombination, eq. 41-42, and the step size, eq. 43-44.
        weights = jnp.asarray(c.weights.clip(0), space.dtype)[chosen]
        z_mean, y_mean = matmul(weights, z), matmul(weights, y)
        mean = method.mean + self.learning_rate * method.unit * y_mean
        control, growth, steady = paths.adapt(
            method.control, z_mean, places, c, self.step_size_rule
        )

        # The covariance, eq. 45-47.
        path = paths.fade(method.shape_path, steady * y_mean, c.shape_path_rate, c.mass)
        missed = (1 - steady) * c.shape_path_rate * (2 - c.shape_path_rate)
        kept = 1 - c.rank_one_rate * (1 - missed) - c.rank_mu_rate
        pull = c.rank_mu_rate * weights
        if self.active:
            bad, bad_mass = penalties(len(z))
            push = _negative_rate(c, n, bad_mass, space)
            kept += push
            pull += push * jnp.asarray(bad, space.dtype)[chosen] * n / jnp.sum(z * z, axis=1)
        covariance = (
            kept * method.covariance
            + c.rank_one_rate * path[:, None] * path[None]
            + matmul(y.T * pull[None], y)
        )

        deviations = jnp.sqrt(jnp.maximum(jnp.diagonal(covariance), space.eps**2))
        spread = space.limit_spread(mean, method.unit * growth * deviations)
        # Variances far apart would use up the digits of the decomposition, so `unit` takes them.
        longest = jnp.max(deviations)
        size = jnp.where(jnp.min(deviations) < space.eps**0.25 * longest, deviations, longest)
        covariance, root, singular = _decompose(covariance / (size[:, None] * size[None]), space)

        monitor, status = stopping.watch(
            method.monitor, told.values, mean, spread, space, stuck=singular
        )
        unit = spread / deviations * size
        return ExactCMAESState(mean, unit, covariance, root, control, path / size, monitor), status

    def estimate(self, method: ExactCMAESState, space: Space) -> Array:
        return space.fold(method.mean)

    def spread(self, method: ExactCMAESState, space: Space) -> Array:
        return method.unit * jnp.sqrt(jnp.diagonal(method.covariance))

    def widen(self, method: ExactCMAESState, factor: Array, space: Space) -> ExactCMAESState:
        spread = self.spread(method, space)
        wider = space.limit_spread(method.mean, factor * spread)
        return method._replace(unit=method.unit * (wider / spread))

    def covariance_factor(self, method: ExactCMAESState, space: Space) -> Array:
        return method.unit[:, None] * method.root

    def _constants(self, n: int, population: int) -> Constants:
        """Table 1, with the user's rates and the defaults that depend on them."""
        c = constants(n, population)
        rates: dict[str, Any] = {}
        if self.step_path_rate is not None:
            rates["damping"] = c.damping - c.step_path_rate + self.step_path_rate
        if self.rank_one_rate is not None:
            rates["rank_mu_rate"] = jnp.minimum(c.rank_mu_rate, 1 - self.rank_one_rate)
        if self.rank_mu_rate is not None:
            rates["rank_one_rate"] = jnp.minimum(c.rank_one_rate, 1 - self.rank_mu_rate)
        given = {name: getattr(self, name, None) for name in c._fields}
        return c._replace(**rates | {name: v for name, v in given.items() if v is not None})


def _negative_rate(c: Constants, n: int, bad_mass: float, space: Space) -> Array:
    """c_μ times the size of the negative weights, eq. 50-52, in a form that allows c_μ = 0."""
    limits = [
        c.rank_mu_rate + c.rank_one_rate,
        c.rank_mu_rate * (1 + 2 * bad_mass / (c.mass + 2)),
        (1 - c.rank_one_rate - c.rank_mu_rate) / n,
    ]
    return jnp.min(jnp.array(limits, space.dtype))


def _decompose(covariance: Array, space: Space) -> tuple[Array, Array, Array]:
    """C, symmetric and lifted until rounding cannot make it indefinite; C^½; whether it was."""
    covariance = (covariance + covariance.T) / 2
    variances, axes = jnp.linalg.eigh(covariance, symmetrize_input=False)
    lift = jnp.maximum(space.eps / 4 * jnp.maximum(variances[-1], 1) - variances[0], 0)
    lengths = jnp.sqrt(jnp.maximum(variances + lift, 0))
    covariance += lift * jnp.eye(space.n, dtype=space.dtype)
    return covariance, matmul(axes * lengths[None], axes.T), lift > 0
