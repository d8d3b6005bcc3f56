"""Bayesian optimization with a Gaussian process."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxstoch.core import checks, sampling
from jaxstoch.core.arrays import AnyArray, xlax, xp
from jaxstoch.core.asynchronous import MAX_PENDING, AsynchronousOptimizer, Pending
from jaxstoch.core.evaluations import Evaluations, index_of_best
from jaxstoch.core.pytree import static
from jaxstoch.core.status import Status, first_of
from jaxstoch.core.unit_cube import UnitCube, variables
from jaxstoch.core.warm_starts import Move
from jaxstoch.pareto import dominance
from jaxstoch.problem.domains import Choice
from jaxstoch.problem.space import Space
from jaxstoch.surrogates import acquisition, archive, gains, gaussian_process, options, warping
from jaxstoch.surrogates.archive import Archive
from jaxstoch.surrogates.features import Features
from jaxstoch.surrogates.gaussian_process import Data

MAX_VARIABLES = 1000
_ELITES = 4
_NEAR = 0.1
"""A point this close to a better one, as a share of the diagonal, belongs to its cluster."""
_FREE_TURN = 8
"""While a long `Choice` has untried options, the model is free to choose one point in so many."""
_BOLD_TURN, _MARGIN = 4, 1.0
"""With conditions, once in so many points only an improvement by this many deviations counts.

Else one branch is polished for good, while another has been judged by a single poor point."""


class BayesianState(NamedTuple):
    key: AnyArray
    """Scrambles the initial design."""
    origin: AnyArray
    designed: AnyArray
    """How many points of the initial design were suggested, or passed on the tour of options."""
    archive: Archive
    hyperparameters: AnyArray
    """A row for the model of each objective, and then of each constraint."""
    fitted: AnyArray
    """How many points had been observed at the last fit."""


class BayesianOptimization(AsynchronousOptimizer[BayesianState]):
    """Evaluates where a Gaussian-process model of the values expects the most improvement.

    From Jones et al. 1998, "Efficient global optimization of expensive black-box functions". It
    spends milliseconds on each point, and so suits an objective that costs more. A pending point
    is believed to have its predicted value (Ginsbourger et al. 2010), and a failed one counts as
    the worst. Each inequality has a model of its own, whose chance of being met weights the
    improvement (Gardner et al. 2014). While a `Choice` of more than 8 has untried options, seven
    points in eight take one of those. With several objectives each has a model, and the
    improvement is that of the hypervolume.

    Args:
        initial: How many points, the start and then quasi-random ones, come before the model.
        memory: The most points that the model holds, which bounds the cost of a step. Beyond it,
            the worst of the older points is forgotten.
        population: Candidates per step of `minimize`; 1 by default.

    Examples:
        >>> space = {"x": js.Real(-5, 10), "n": js.Integer(1, 9)}
        >>> def loss(p):
        ...     return (p["x"] - 1) ** 2 + (p["n"] - 7) ** 2
        >>> result = js.sweep(jax.random.key(0), loss, space, js.BayesianOptimization(), trials=30)
        >>> int(result.params["n"]), bool(result.value < 0.01)
        (7, True)
    """

    initial: int = static(5)
    memory: int = static(128)
    population: int | None = static(None)

    asks_start = asks_estimate = handles_constraints = handles_objectives = recalls = True

    def check(self) -> None:
        checks.size("initial", self.initial)
        checks.size("memory", self.memory, at_least=8)
        checks.size("population", self.population)

    def batch(self, n: int) -> int:
        return self.population or 1

    def default_budget(self, n: int) -> int:
        return max(1000, 10 * self.batch(n))

    def retries(self, space: Space) -> int:
        return 4

    def start(self, key: AnyArray, x: AnyArray, space: Space) -> BayesianState:
        own, (equalities, inequalities) = variables(space.layout), space.constraints or (0, 0)
        if own.size > MAX_VARIABLES:
            raise ValueError(
                f"params has {own.size:,} entries, and {self.name} models at most "
                f"{MAX_VARIABLES:,}. Use SepCMAES."
            )
        if equalities:
            raise ValueError(
                f"equality is not for {self.name}, whose points would never meet it. Write it as "
                "an inequality with a tolerance, or use CMAES."
            )
        design_key, tie_key = sampling.split(key)
        # Of options that start level, none is preferred for its place in the list.
        ties = 0.1 * sampling.uniform(tie_key, x.shape, x.dtype)
        x = space.clip(xp.where(space.layout.mask(Choice), x + ties, x))
        means = xp.asarray(gaussian_process.prior(own, space.dtype)[0])
        return BayesianState(
            key=sampling.to_words(design_key),
            origin=x,
            designed=xp.int32(0),
            archive=archive.empty(self.memory, x, inequalities, space.objectives),
            hyperparameters=xp.tile(means[None], (space.objectives + inequalities, 1)),
            fitted=xp.int32(0),
        )

    def _by_design(
        self, key: AnyArray, method: BayesianState, pending: Pending, space: Space
    ) -> tuple[AnyArray, BayesianState]:
        # Latin hypercubes, one after another (McKay et al. 1979).
        cube = UnitCube(space, method.origin)
        index = method.designed
        size = max(self.initial - 1, 2)
        block, row = xp.divmod(xp.maximum(index - 1, 0), size)
        key = sampling.fold_in(sampling.from_words(method.key), block)
        order, offsets = sampling.uniform(key, (2, size, cube.variables.size), space.dtype)
        u = (xp.sum(order < order[row][None], 0, space.dtype) + offsets[row]) / size
        point = xp.where(index == 0, method.origin, cube.to_flat(u[None])[0])
        return point, method._replace(designed=index + 1)

    def suggest(
        self, key: AnyArray, method: BayesianState, pending: Pending, space: Space
    ) -> tuple[AnyArray, BayesianState]:
        held = method.archive
        ready = (held.added + pending.size >= self.initial) & (xp.sum(held.values < np.inf) >= 2)
        return xlax.cond(ready, self._by_model, self._by_design, key, method, pending, space)

    def observe(self, method: BayesianState, told: Evaluations, space: Space) -> BayesianState:
        return method._replace(archive=archive.add(method.archive, told))

    def recall(
        self, method: BayesianState, told: Evaluations, memo: Any, space: Space
    ) -> BayesianState:
        held = archive.of(told, self.memory, method.origin)
        prior = np.repeat(
            method.hyperparameters[:1], space.objectives + held.constraints.shape[1], axis=0
        )
        designed, fitted, hyperparameters = memo or (0, 0, prior)
        if np.shape(hyperparameters) != prior.shape:  # The space has changed.
            fitted, hyperparameters = 0, prior
        counts: Any = np.int32(designed), np.int32(min(fitted, held.added))
        hyperparameters = np.asarray(hyperparameters, space.dtype)
        return BayesianState(method.key, method.origin, counts[0], held, hyperparameters, counts[1])

    def memo(self, method: BayesianState) -> Any:
        return [int(method.designed), int(method.fitted), method.hyperparameters.tolist()]

    def verdict(self, method: BayesianState, space: Space) -> AnyArray:
        patience = max(100, 10 * space.n, 3 * self.batch(space.n))
        stalled = method.archive.added - method.archive.improved > patience
        return first_of((stalled & (not space.noisy and space.objectives == 1), Status.STALLED))

    def reopen(
        self, key: AnyArray, method: BayesianState, move: Move, space: Space
    ) -> BayesianState:
        fresh = self.start(key, move(self.estimate(method, space)), space)
        return fresh._replace(hyperparameters=method.hyperparameters)

    def estimate(self, method: BayesianState, space: Space) -> AnyArray:
        """The best point; with noise, the evaluated point that the model expects to be best."""
        held = method.archive
        if held.objectives is not None:
            return held.points[
                dominance.balanced(
                    held.objectives, dominance.is_optimal(held.objectives, held.violations)
                )
            ]
        if not space.noisy:
            return held.best
        cube = UnitCube(space, held.best)
        data, features, _ = _data(held, cube, cube.from_flat(held.points), held.added)
        objective = data._replace(targets=data.targets[0])
        steps = xp.int32(0)
        last, objective = xlax.stop_gradient((method.hyperparameters[0], objective))
        _, model = gaussian_process.fit(last, objective, features.variables, steps)
        return held.points[index_of_best(_where_finite(held, model.fitted), held.violations)]

    def spread(self, method: BayesianState, space: Space) -> AnyArray:
        held = method.archive
        return xp.mean(xp.abs(held.points - held.best[None]), axis=0)

    def _by_model(
        self, key: AnyArray, method: BayesianState, pending: Pending, space: Space
    ) -> tuple[AnyArray, BayesianState]:
        # The model only chooses a place in the cube, and its loops have no reverse derivative.
        outer = UnitCube(space, method.archive.best)
        held, pending, space = xlax.stop_gradient((method.archive, pending, space))
        cube = UnitCube(space, held.best)
        rows = cube.from_flat(xp.concatenate([held.points, pending.points]))
        data, features, warps = _data(held, cube, rows, pending.size)
        own, news = features.variables, held.added - method.fitted
        # Each fit goes on from the last, so a few steps for each new point keep up.
        steps = 4 * xp.minimum(news, 8)
        hyperparameters, models = xlax.map(
            lambda each: gaussian_process.fit(each[0], data._replace(targets=each[1]), own, steps),
            (xlax.stop_gradient(method.hyperparameters), data.targets),
        )

        taken = xp.where(data.observed | data.pending, _hashes(cube, rows), np.uint32(0))
        turn, margin = held.added + pending.size, 0
        if space.layout.conditions:
            margin = _MARGIN * (turn % _BOLD_TURN == 0).astype(rows.dtype)
        if held.objectives is None:
            gain = gains.in_value(models, data, held, margin)
            merits = archive.standing(held._replace(values=_where_finite(held, models.fitted[0])))
        else:
            gain = gains.in_hypervolume(sampling.fold_in(key, 1), models, data, held, warps)
            luck = sampling.uniform(sampling.fold_in(key, 2), held.values.shape, rows.dtype)
            merits = archive.standing(held._replace(values=held.values + luck))
        worth, gradient = gains.if_feasible(gain, models, space.objectives, features)

        def score(rows: AnyArray) -> AnyArray:
            scores, hashes = worth(rows), _hashes(cube, xlax.stop_gradient(rows))
            if len(pending.points) == MAX_PENDING:
                # The model is not shown all pending points. Chance keeps the others apart.
                luck = sampling.uniform(sampling.fold_in(key, 0), scores.shape, scores.dtype)
                scores -= xp.where(pending.size > MAX_PENDING, xp.log(-xp.log(luck)), 0)
            known = xp.any(hashes[:, None] == taken[None], axis=1) & (not space.noisy)
            return xp.where(known | xp.isnan(scores), -np.inf, scores)

        elites = cube.snap(rows[xlax.top_k(-merits, _ELITES)[1]])
        lengths = xp.exp(xp.min(hyperparameters[: space.objectives, :-1], axis=0))
        u = acquisition.maximize(key, score, gradient, cube, elites, lengths)
        method = method._replace(hyperparameters=hyperparameters, fitted=held.added)
        if np.any(own.is_choice & (own.levels > options.MANY)):
            due = turn % _FREE_TURN > 0
            seen = cube.values(rows), data.observed | data.pending
            first = xp.maximum(method.designed - self.initial, 0)
            toured, end = options.next_untried(method.key, u, cube, *seen, first)
            u = xp.where(due, toured, u)
            method = method._replace(designed=xp.where(due, self.initial + end, method.designed))
        return outer.to_flat(u[None])[0], method


def _data(
    held: Archive, cube: UnitCube, rows: AnyArray, count: AnyArray
) -> tuple[Data, Features, list[Any]]:
    """With a row of targets for each objective and each constraint. Also the objectives' warps.

    `rows` are those of the archive, and then some of which `count` are pending.
    """
    features_of = Features(cube, rows, cube.from_flat(held.best[None])[0])
    features, pending = features_of(rows), rows[len(held.used) :]
    own, standing = features[: len(held.used)], archive.standing(held)
    near = gaussian_process.squared_distances(own) < _NEAR**2 * cube.variables.size
    distinct = ~xp.any(near & (standing[None] < standing[:, None]) & held.used[None], axis=1)
    warps = [warping.warp_of(column, held.used, distinct) for column in held.columns.T]
    targets = xp.where(held.used[None], gains.warped(warps, held.columns).T, 0).astype(rows.dtype)
    if held.violations is not None:
        constraints = xlax.map(lambda c: warping.warp_constraint(c, held.used), held.constraints.T)
        targets = xp.concatenate([targets, constraints.astype(rows.dtype)])
    data = Data(
        features=features,
        targets=xp.pad(targets, ((0, 0), (0, len(pending)))),
        observed=xp.pad(held.used, (0, len(pending))),
        pending=xp.pad(xp.arange(len(pending), dtype=xp.int32) < count, (len(held.used), 0)),
    )
    return data, features_of, warps


def _where_finite(held: Archive, fitted: AnyArray) -> AnyArray:
    return xp.where(held.values < np.inf, fitted[: len(held.values)], np.inf)


def _hashes(cube: UnitCube, rows: AnyArray) -> AnyArray:
    """Equal for rows that stand for one point, and rarely otherwise."""
    values = cube.values(rows)
    cells = xp.where(cube.variables.is_discrete[None], values, xp.round(rows * 2**20))
    if cube.space.layout.conditions:
        cells = xp.where(cube.active(values), cells, 0)
    words = cells.astype(xp.int32).astype(xp.uint32) * _factors(rows.shape[1])[None]
    return xp.sum(words, axis=1, dtype=xp.uint32) + np.uint32(0x9E3779B9)


@functools.cache
def _factors(count: int) -> np.ndarray:
    return np.random.default_rng(0).integers(2**32, size=count, dtype=np.uint32) | 1
