"""Uncertainty handling for methods that rank a population."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import checks, sampling
from jaxstoch.core.averages import smoothed_median
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.pytree import PyTree, select, static
from jaxstoch.core.ranking import median, ranks
from jaxstoch.core.status import Status, first_of, has
from jaxstoch.core.warm_starts import Move, reopen_at
from jaxstoch.core.wrapper import Wrapper, check_inner
from jaxstoch.problem.space import Space

_RANK_TOLERANCE = 0.5  # θ
_CUMULATION_RATE = 0.3  # c_s


class Window(NamedTuple):
    """Sums over the generations since the number of repeats was last reviewed."""

    generations: Array
    disturbed: Array
    """How many had their ranks disturbed."""
    not_improved: Array
    """How many had a median no lower than `smoothed_value`."""
    smoothed_value: Array
    """The running average of the medians when the window began."""


class UncertaintyState(NamedTuple):
    inner: PyTree
    key: Array
    """The key of the current generation. The same key proposes the same points again."""
    sums: Array
    """The sum of each candidate's values so far in this generation. For their median, the values
    themselves, in a row for each draw."""
    draws: Array
    """The number of values in each of those sums."""
    repeats: Array
    """The number of evaluations that each candidate gets."""
    uncertainty: Array  # s
    smoothed_value: Array
    """The running average of the generations' median values."""
    window: Window
    estimate: Array


class UncertaintyHandling(Wrapper[UncertaintyState]):
    """Measure how much noise disturbs the ranks of a population, and counter it.

    A few candidates of each generation are evaluated twice. While their ranks change too much the
    step size grows, if `inner` has one, which raises the signal-to-noise ratio. Where that brings
    no progress, each candidate is evaluated more often, over several steps, and its values are
    averaged. Hansen, Niederberger, Guzzella and Koumoutsakos 2009, "A method for handling
    uncertainty in evolutionary optimization with an application to feedback control of combustion".

    Args:
        inner: An optimizer that ranks at least two points a step.
        max_repeats: The most evaluations of one candidate; 1 only ever enlarges the steps.
        average: "mean" or "median", of a candidate's values. The median withstands outliers, as
            of noise with heavy tails, where the mean may not settle at all.
        min_repeats: The fewest evaluations of one candidate.

    Examples:
        >>> noisy = lambda x, key: jnp.sum(x**2) + 0.1 * jax.random.normal(key)
        >>> f, opt = js.Objective(noisy, stochastic=True), js.UncertaintyHandling(js.CMAES())
        >>> result = js.minimize(jax.random.key(0), f, jnp.ones(3), opt, max_evals=5000)
        >>> bool(jnp.sum(result.params**2) < 0.1)
        True
    """

    max_repeats: int = static(256)
    average: str = static("mean")
    min_repeats: int = static(1)

    noisy = True

    def check(self) -> None:
        check_inner(self.inner, "IPOP(UncertaintyHandling(CMAES()))")
        checks.size("min_repeats", self.min_repeats)
        checks.size("max_repeats", self.max_repeats, at_least=self.min_repeats)
        checks.one_of("average", self.average, ("mean", "median"))
        if self.inner.smooth or self.inner.batch(2) < 2:
            raise ValueError(
                f"inner must rank a population, and {self.inner.name} does not. Use "
                "UncertaintyHandling(CMAES())."
            )

    def batch(self, n: int) -> int:
        population = self.inner.batch(n)
        return population + max(2, population // 10)

    def start(self, key: Array, x: Array, space: Space) -> UncertaintyState:
        zero, inf = jnp.int32(0), jnp.full((), np.inf, space.dtype)
        rows = (self.max_repeats,) if self.average == "median" else ()
        return UncertaintyState(
            inner=self.inner.start(key, x, space),
            key=jnp.zeros(2, jnp.uint32),
            sums=jnp.zeros((*rows, self.batch(space.n)), space.dtype),
            draws=zero,
            repeats=zero + self.min_repeats,
            uncertainty=jnp.zeros_like(inf),
            smoothed_value=inf,
            window=Window(zero, zero, zero, inf),
            estimate=x,
        )

    def propose(self, key: Array, method: UncertaintyState, space: Space) -> tuple[Array, Any]:
        words = _generation_key(key, method)
        points, draft = self.inner.propose(sampling.from_words(words), method.inner, space)
        return self._with_repeats(points, space), (words, draft)

    def propose_with(
        self, key: Array, method: UncertaintyState, injected: Array, space: Space
    ) -> tuple[Array, Any]:
        if len(injected) > (count := self.inner.batch(space.n)):
            raise ValueError(
                f"inject holds {len(injected)} points, and {self.inner.name} ranks only "
                f"{count}. Inject fewer, or raise the population."
            )
        words = _generation_key(key, method)
        points, draft = self.inner.propose_with(
            sampling.from_words(words), method.inner, injected, space
        )
        is_injected = self._with_repeats(jnp.arange(count, dtype=jnp.int32) < len(injected), space)
        return self._with_repeats(points, space), (words, draft, is_injected)

    def _with_repeats(self, rows: Array, space: Space) -> Array:
        return jnp.concatenate([rows, rows[: self.batch(space.n) - len(rows)]])

    def update(
        self, method: UncertaintyState, draft: Any, told: Evaluations, space: Space
    ) -> tuple[UncertaintyState, Array]:
        key, draft, *injected = draft
        # An injected point is in its row for this step alone, so it ends the generation.
        add = _add_to_median if self.average == "median" else _add_to_mean
        sums, averages = add(method, told.values, injected[0] if injected else False)
        method = method._replace(key=key, sums=sums, draws=method.draws + 1)
        ended, verdict = self._end_generation(method, draft, told.points, averages, space)
        complete = (method.draws >= method.repeats) | bool(injected)
        return select(complete, ended, method), first_of((complete, verdict))

    def _end_generation(
        self, method: UncertaintyState, draft: Any, points: Array, averages: Array, space: Space
    ) -> tuple[UncertaintyState, Array]:
        count = self.inner.batch(space.n)
        first, again = jnp.split(averages, [count])
        second = jnp.concatenate([again, first[len(again) :]])
        values = first / 2 + second / 2
        values = jnp.where(jnp.isnan(values), np.inf, values)
        inner, verdict = self.inner.update(
            method.inner, draft, Evaluations(points[:count], values), space
        )

        measured = _rank_change(first, second, len(again))
        uncertainty = method.uncertainty + _CUMULATION_RATE * (measured - method.uncertainty)
        disturbed = uncertainty > 0
        growth = jnp.where(disturbed, 1 + 2 / (space.n + 10), 1).astype(space.dtype)
        inner = self.inner.widen(inner, growth, space)

        median_value, smoothed_value = (
            median(values),
            smoothed_median(method.smoothed_value, values, 0.1),
        )
        window = Window(
            method.window.generations + 1,
            method.window.disturbed + disturbed.astype(jnp.int32),
            method.window.not_improved
            + (median_value >= method.window.smoothed_value).astype(jnp.int32),
            method.window.smoothed_value,
        )
        # Repeats multiply the cost, so it takes a long stretch without progress to double them.
        window_ends = window.generations >= 20 + 8 * space.n
        stuck = 3 * window.not_improved > window.generations
        more = jnp.where(4 * window.disturbed > window.generations, 2, 1) * method.repeats
        repeats = jnp.clip(
            jnp.where(stuck, more, method.repeats // 2), self.min_repeats, self.max_repeats
        )
        zero, raised = jnp.int32(0), method.repeats > self.min_repeats
        # Steps also shrink, and values also level off, when selection is random.
        false_convergence = has(verdict, Status.CONVERGED) & (disturbed | raised)
        # More repeats may still bring progress, so go on, unless a restart is available instead.
        can_resample = (method.repeats < self.max_repeats) & (disturbed | raised)
        can_resample &= has(verdict, Status.CONVERGED, Status.STALLED) & (not space.restarts)
        # Once noise dominates, the inner estimate jitters about the minimum. Its average is nearer.
        latest = self.inner.estimate(inner, space)
        averaged = method.estimate + (latest - method.estimate) / (10 + 2 * space.n)
        return method._replace(
            inner=inner,
            draws=zero,
            repeats=jnp.where(window_ends, repeats, method.repeats),
            uncertainty=uncertainty,
            smoothed_value=smoothed_value,
            estimate=jnp.where(raised, averaged, latest),
            window=select(window_ends, Window(zero, zero, zero, smoothed_value), window),
        ), first_of(
            (can_resample, Status.RUNNING), (false_convergence, Status.STALLED), (True, verdict)
        )

    def reopen(
        self, key: Array, method: UncertaintyState, move: Move, space: Space
    ) -> UncertaintyState:
        # Wide steps have a strong signal again, so the repeats begin at their least.
        inner = reopen_at(self.inner, key, method.inner, method.estimate, move, space)
        return self.start(key, move(method.estimate), space)._replace(inner=inner)

    def estimate(self, method: UncertaintyState, space: Space) -> Array:
        return method.estimate

    def spread(self, method: UncertaintyState, space: Space) -> Array:
        return self.inner.spread(method.inner, space)

    def covariance_factor(self, method: UncertaintyState, space: Space) -> Array | None:
        return self.inner.covariance_factor(method.inner, space)


def _add_to_mean(method: UncertaintyState, values: Array, injected: Any) -> tuple[Array, Array]:
    """The next `sums`, and each candidate's average so far."""
    draws = (method.draws + 1).astype(values.dtype)
    sums = jnp.where(method.draws == 0, 0, method.sums) + values
    sums = jnp.where(injected, values * draws, sums)
    sums = jnp.where(jnp.isnan(sums), np.inf, sums)
    return sums, sums / draws


def _add_to_median(method: UncertaintyState, values: Array, injected: Any) -> tuple[Array, Array]:
    """The next `sums`, and each candidate's median. Insertion keeps each column in order."""
    drawn = jnp.arange(len(method.sums), dtype=jnp.int32)[:, None] < method.draws
    rows = jnp.where(drawn, method.sums, np.inf)
    lower = jnp.concatenate([jnp.full_like(rows[:1], -np.inf), rows[:-1]])
    rows = jnp.minimum(rows, jnp.maximum(lower, values[None]))
    middle = rows[method.draws // 2] / 2 + rows[(method.draws + 1) // 2] / 2
    return rows, jnp.where(injected, values, jnp.where(jnp.isnan(middle), np.inf, middle))


def _generation_key(key: Array, method: UncertaintyState) -> Array:
    return jnp.where(method.draws == 0, jax.random.key_data(sampling.fold_in(key, 0)), method.key)


def _rank_change(first: Array, second: Array, reevaluated: int) -> Array:
    """How far the ranks of the first `reevaluated` candidates moved, beyond what is accepted."""
    count = len(first)
    joint_ranks = ranks(jnp.concatenate([first, second])).astype(first.dtype)
    old, new = joint_ranks[:reevaluated], joint_ranks[count : count + reevaluated]
    # Each rank as if the candidate's other value were not there.
    old, new = old - (old > new).astype(old.dtype), new - (new > old).astype(old.dtype)

    def rank_change_limit(rank: Array) -> Array:
        """The θ/2 quantile of the distances from `rank` to all 2λ − 1 ranks."""
        within = _RANK_TOLERANCE / 2 * (2 * count - 2)
        return jnp.maximum(within / 2, within - jnp.minimum(rank, 2 * count - 2 - rank))

    moved = jnp.where(first[:reevaluated] == second[:reevaluated], 0, jnp.abs(new - old))
    return jnp.mean(2 * moved - rank_change_limit(old) - rank_change_limit(new))
