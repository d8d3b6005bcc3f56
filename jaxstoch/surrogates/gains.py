"""What the models of the objectives and the constraints together expect of a point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxstoch.core.arrays import AnyArray, xlax, xp
from jaxstoch.pareto import dominance
from jaxstoch.surrogates import acquisition
from jaxstoch.surrogates.archive import Archive
from jaxstoch.surrogates.features import Features
from jaxstoch.surrogates.gaussian_process import Data, Posterior
from jaxstoch.surrogates.hypervolume_improvement import Nodes, nodes_beyond


class Gain(NamedTuple):
    """Functions of the predicted means and deviations, which have a row for each objective."""

    logarithm: Callable[[AnyArray, AnyArray], AnyArray]
    slopes: Callable[[AnyArray, AnyArray], tuple[AnyArray, AnyArray]]
    counts: AnyArray
    """False until a point is feasible. The search then seeks only that."""


def in_value(models: Posterior, data: Data, held: Archive, margin: Any) -> Gain:
    """The expected improvement on the best feasible point."""
    best = xp.min(models.fitted[0], where=_feasible(models, data, held), initial=np.inf) - margin
    incumbent = xp.minimum(best, 1e3)
    return Gain(
        lambda means, deviations: acquisition.log_expected_improvement(
            means[0], deviations[0], incumbent
        ),
        lambda means, deviations: tuple(
            each[None]
            for each in acquisition.improvement_slopes(means[0], deviations[0], incumbent)
        ),
        best < np.inf,
    )


def in_hypervolume(
    key: AnyArray, models: Posterior, data: Data, held: Archive, warps: list[Any]
) -> Gain:
    """The expected improvement of the front. A pending point is believed to have its means."""
    feasible, dtype = _feasible(models, data, held), models.fitted.dtype
    nodes = nodes_beyond(key, held.objectives, held.feasible & (held.values == 0), dtype)
    values = warped(warps, nodes.values).astype(dtype)
    believed = xp.where(feasible[:, None], models.fitted[: len(warps)].T, np.nan)
    taken = xp.any(dominance.no_worse(believed, values), axis=0)
    nodes = Nodes(values, xp.where(taken, 0, nodes.weights))
    return Gain(nodes.log_improvement, nodes.slopes, xp.any(feasible))


def warped(warps: list[Any], values: AnyArray) -> AnyArray:
    """Values with a column for each objective, as the models see them."""
    return xp.stack([warp(values[:, j]) for j, warp in enumerate(warps)], axis=1)


def _feasible(models: Posterior, data: Data, held: Archive) -> AnyArray:
    """Which rows of the data are feasible; for a pending one, by the means of the models."""
    believed = data.pending & xp.all(models.fitted[held.columns.shape[1] :] <= 0, axis=0)
    return xp.pad(held.feasible, (0, len(believed) - len(held.used))) | believed


def if_feasible(
    gain: Gain, models: Posterior, objectives: int, features_of: Features
) -> tuple[acquisition.Score, acquisition.Score]:
    """The logarithm of the gain times the chance that every constraint is met, and its gradient."""
    own = [jax.tree.map(lambda a, j=j: a[j], models) for j in range(objectives)]
    constraints = jax.tree.map(lambda a: a[objectives:], models)
    constrained = len(models.mean) > objectives

    def predictions(features: AnyArray) -> list[AnyArray]:
        return [*map(xp.stack, zip(*(model.predict(features) for model in own), strict=True))]

    def score(rows: AnyArray) -> AnyArray:
        features = features_of(rows)
        worth = gain.logarithm(*predictions(features))
        if not constrained:
            return worth
        chances = xlax.map(
            lambda each: acquisition.log_probability_below_zero(*each.predict(features)),
            constraints,
        )
        return xp.sum(chances, axis=0) + xp.where(gain.counts, worth, 0)

    def gradient(rows: AnyArray) -> AnyArray:
        features = features_of(rows)

        def chained(
            model: Posterior, deviation: AnyArray, by_mean: AnyArray, by_deviation: AnyArray
        ) -> AnyArray:
            of_mean, of_variance = model.gradients(features)
            return (
                by_mean[:, None] * of_mean + (by_deviation / deviation / 2)[:, None] * of_variance
            )

        def of_constraint(model: Posterior) -> AnyArray:
            mean, deviation = model.predict(features)
            return chained(model, deviation, *acquisition.probability_slopes(mean, deviation))

        means, deviations = predictions(features)
        total = sum(map(chained, own, deviations, *gain.slopes(means, deviations)))
        if constrained:
            total = xp.sum(xlax.map(of_constraint, constraints), axis=0) + xp.where(
                gain.counts, total, 0
            )
        return features_of.in_rows(total, rows)

    return score, gradient
