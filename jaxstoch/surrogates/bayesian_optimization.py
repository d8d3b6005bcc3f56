"""Bayesian optimization with a Gaussian process."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core import checks, sampling
from jaxstoch.core.asynchronous import MAX_PENDING, AsynchronousOptimizer, Pending
from jaxstoch.core.evaluations import Evaluations, index_of_best
from jaxstoch.core.pytree import static
from jaxstoch.core.status import Status, first_of
from jaxstoch.core.unit_cube import UnitCube, variables
from jaxstoch.core.warm_starts import Move
from jaxstoch.problem.domains import Choice
from jaxstoch.problem.space import Space
from jaxstoch.surrogates import acquisition, archive, gaussian_process, options, warping
from jaxstoch.surrogates.archive import Archive
from jaxstoch.surrogates.features import Features
from jaxstoch.surrogates.gaussian_process import Data, Posterior

MAX_VARIABLES = 1000
_ELITES = 4
_NEAR = 0.1
"""A point this close to a better one, as a share of the diagonal, belongs to its cluster."""
_FREE_TURN = 8
"""While a long `Choice` has untried options, the model chooses among them once in so many."""


class BayesianState(NamedTuple):
    key: Array
    """Scrambles the initial design."""
    origin: Array
    designed: Array
    """How many points of the initial design were suggested, or passed on the tour of options."""
    archive: Archive
    hyperparameters: Array
    """A row for the objective's model, and one for each constraint's."""
    fitted: Array
    """How many points had been observed at the last fit."""


class BayesianOptimization(AsynchronousOptimizer[BayesianState]):
    """Evaluates where a Gaussian-process model of the values expects the most improvement.

    From Jones et al. 1998, "Efficient global optimization of expensive black-box functions". It
    spends milliseconds on each point, and so suits an objective that costs more. A pending point
    is believed to have its predicted value (Ginsbourger et al. 2010), and a failed one counts as
    the worst. Each inequality has a model of its own, whose chance of being met weights the
    improvement (Gardner et al. 2014). While a `Choice` of more than 8 has untried options, seven
    points in eight take one of those.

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

    initial: int = static(8)
    memory: int = static(128)
    population: int | None = static(None)

    asks_start = asks_estimate = handles_constraints = True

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

    def start(self, key: Array, x: Array, space: Space) -> BayesianState:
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
        x = space.clip(jnp.where(space.layout.mask(Choice), x + ties, x))
        means = jnp.asarray(gaussian_process.prior(own, space.dtype)[0])
        return BayesianState(
            key=jax.random.key_data(design_key),
            origin=x,
            designed=jnp.int32(0),
            archive=archive.empty(self.memory, x, inequalities),
            hyperparameters=jnp.tile(means[None], (1 + inequalities, 1)),
            fitted=jnp.int32(0),
        )

    def suggest_first(
        self, key: Array, method: BayesianState, pending: Pending, space: Space
    ) -> tuple[Array, BayesianState]:
        # Latin hypercubes, one after another (McKay et al. 1979).
        cube, index, size = (
            UnitCube(space, method.origin),
            method.designed,
            max(self.initial - 1, 2),
        )
        block, row = jnp.divmod(jnp.maximum(index - 1, 0), size)
        key = sampling.fold_in(sampling.from_words(method.key), block)
        order, offsets = sampling.uniform(key, (2, size, cube.variables.size), space.dtype)
        u = (jnp.sum(order < order[row][None], 0, space.dtype) + offsets[row]) / size
        point = jnp.where(index == 0, method.origin, cube.to_flat(u[None])[0])
        return point, method._replace(designed=index + 1)

    def suggest(
        self, key: Array, method: BayesianState, pending: Pending, space: Space
    ) -> tuple[Array, BayesianState]:
        held = method.archive
        ready = (held.added + pending.size >= self.initial) & (jnp.sum(held.values < np.inf) >= 2)
        return lax.cond(ready, self._by_model, self.suggest_first, key, method, pending, space)

    def observe(self, method: BayesianState, told: Evaluations, space: Space) -> BayesianState:
        return method._replace(archive=archive.add(method.archive, told))

    def verdict(self, method: BayesianState, space: Space) -> Array:
        patience = max(100, 10 * space.n, 3 * self.batch(space.n))
        stalled = method.archive.added - method.archive.improved > patience
        return first_of((stalled & (not space.noisy), Status.STALLED))

    def reopen(self, key: Array, method: BayesianState, move: Move, space: Space) -> BayesianState:
        fresh = self.start(key, move(self.estimate(method, space)), space)
        return fresh._replace(hyperparameters=method.hyperparameters)

    def estimate(self, method: BayesianState, space: Space) -> Array:
        """The best point; with noise, the evaluated point that the model expects to be best."""
        held = method.archive
        if not space.noisy:
            return held.best
        cube = UnitCube(space, held.best)
        data, features = _data(held, cube, cube.from_flat(held.points), held.added)
        objective = data._replace(targets=data.targets[0])
        steps = jnp.int32(0)
        given = lax.stop_gradient((method.hyperparameters[0], objective))
        _, model = gaussian_process.fit(*given, features.variables, steps)
        return held.points[index_of_best(_where_finite(held, model.fitted), held.violations)]

    def spread(self, method: BayesianState, space: Space) -> Array:
        held = method.archive
        return jnp.mean(jnp.abs(held.points - held.best[None]), axis=0)

    def _by_model(
        self, key: Array, method: BayesianState, pending: Pending, space: Space
    ) -> tuple[Array, BayesianState]:
        # The model only chooses a place in the cube, and its loops have no reverse derivative.
        outer = UnitCube(space, method.archive.best)
        held, pending, space = lax.stop_gradient((method.archive, pending, space))
        cube = UnitCube(space, held.best)
        rows = cube.from_flat(jnp.concatenate([held.points, pending.points]))
        data, features = _data(held, cube, rows, pending.size)
        own, news = features.variables, held.added - method.fitted
        # Each fit goes on from the last, so a few steps for each new point keep up.
        steps = 4 * jnp.minimum(news, 8)
        hyperparameters, models = lax.map(
            lambda each: gaussian_process.fit(each[0], data._replace(targets=each[1]), own, steps),
            (lax.stop_gradient(method.hyperparameters), data.targets),
        )

        taken = jnp.where(data.observed | data.pending, _hashes(cube, rows), np.uint32(0))
        worth = _acquisition(models, data, held, features)

        def score(rows: Array) -> Array:
            scores, hashes = worth(rows), _hashes(cube, lax.stop_gradient(rows))
            if len(pending.points) == MAX_PENDING:
                # The model is not shown all pending points. Chance keeps the others apart.
                luck = sampling.uniform(sampling.fold_in(key, 0), scores.shape, scores.dtype)
                scores -= jnp.where(pending.size > MAX_PENDING, jnp.log(-jnp.log(luck)), 0)
            known = jnp.any(hashes[:, None] == taken[None], axis=1) & (not space.noisy)
            return jnp.where(known | jnp.isnan(scores), -np.inf, scores)

        merits = archive.standing(held._replace(values=_where_finite(held, models.fitted[0])))
        elites = cube.snap(rows[lax.top_k(-merits, _ELITES)[1]])
        u = acquisition.maximize(key, score, cube, elites, jnp.exp(hyperparameters[0, :-1]))
        method = method._replace(hyperparameters=hyperparameters, fitted=held.added)
        if np.any(own.is_choice & (own.levels > options.MANY)):
            due = (held.added + pending.size) % _FREE_TURN > 0
            seen = cube.values(rows), data.observed | data.pending
            first = jnp.maximum(method.designed - self.initial, 0)
            toured, end = options.next_untried(method.key, u, cube, *seen, first)
            u = jnp.where(due, toured, u)
            method = method._replace(designed=jnp.where(due, self.initial + end, method.designed))
        return outer.to_flat(u[None])[0], method


def _data(held: Archive, cube: UnitCube, rows: Array, count: Array) -> tuple[Data, Features]:
    """With a row of targets for the objective, and one for each constraint.

    `rows` are those of the archive, and then some of which `count` are pending.
    """
    constraints = jax.vmap(warping.warp_constraint, (1, None))(held.constraints, held.used)
    features_of = Features(cube, rows, cube.from_flat(held.best[None])[0])
    features, pending = features_of(rows), rows[len(held.used) :]
    own, standing = features[: len(held.used)].T, archive.standing(held)
    near = jnp.sum((own[:, :, None] - own[:, None]) ** 2, axis=0) < _NEAR**2 * cube.variables.size
    distinct = ~jnp.any(near & (standing[None] < standing[:, None]) & held.used[None], axis=1)
    values = warping.warp_values(held.values, held.used, distinct)
    targets = jnp.concatenate([values[None], constraints])
    data = Data(
        features=features,
        targets=jnp.pad(targets, ((0, 0), (0, len(pending)))),
        observed=jnp.pad(held.used, (0, len(pending))),
        pending=jnp.pad(jnp.arange(len(pending), dtype=jnp.int32) < count, (len(held.used), 0)),
    )
    return data, features_of


def _acquisition(
    models: Posterior, data: Data, held: Archive, features_of: Features
) -> acquisition.Score:
    """The logarithm of the expected improvement on the best feasible point."""
    believed = data.pending & jnp.all(models.fitted[1:] <= 0, axis=0)
    feasible = jnp.pad(held.feasible, (0, len(believed) - len(held.used))) | believed
    incumbent = jnp.min(models.fitted[0], where=feasible, initial=np.inf)
    objective, constraints = (
        jax.tree.map(lambda a, i=i: a[i], models) for i in (0, slice(1, None))
    )

    def score(rows: Array) -> Array:
        features = features_of(rows)
        mean, deviation = objective.predict(features)
        worth = acquisition.log_expected_improvement(mean, deviation, jnp.minimum(incumbent, 1e3))
        if held.violations is None:
            return worth
        predictions = jax.vmap(Posterior.predict, (0, None))(constraints, features)
        chance = jnp.sum(acquisition.log_probability_below_zero(*predictions), axis=0)
        return chance + jnp.where(incumbent < np.inf, worth, 0)

    return score


def _where_finite(held: Archive, fitted: Array) -> Array:
    return jnp.where(held.values < np.inf, fitted[: len(held.values)], np.inf)


def _hashes(cube: UnitCube, rows: Array) -> Array:
    """Equal for rows that stand for one point, and rarely otherwise."""
    cells = jnp.where(cube.variables.is_discrete[None], cube.values(rows), jnp.round(rows * 2**20))
    factors = np.random.default_rng(0).integers(2**32, size=rows.shape[1], dtype=np.uint32) | 1
    words = cells.astype(jnp.int32).astype(jnp.uint32) * factors[None]
    return jnp.sum(words, axis=1, dtype=jnp.uint32) + np.uint32(0x9E3779B9)
