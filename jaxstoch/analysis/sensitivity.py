"""Which parameters of a sweep mattered: shares of the variance of a model of its values."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxstoch.archives.trials import Trials, of_one_objective
from jaxstoch.core.arrays import in_numpy
from jaxstoch.core.pytree import PyTree, is_traced
from jaxstoch.core.unit_cube import UnitCube, variables
from jaxstoch.problem import nesting
from jaxstoch.problem.bounds import Bounds
from jaxstoch.problem.domains import Choice
from jaxstoch.problem.inference import with_inferred_conditions
from jaxstoch.problem.static_arguments import Constant
from jaxstoch.run.result import Result
from jaxstoch.study import stopping
from jaxstoch.surrogates import gaussian_process
from jaxstoch.surrogates.bayesian_optimization import MAX_VARIABLES
from jaxstoch.surrogates.features import Features

_MOST_TRIALS, _PREDICTIONS, _STEPS = 512, 2**16, 40


def importance(trials: Trials | Result, objective: int | None = None) -> PyTree:
    """Each parameter's share of the variation of the value over the space. The shares sum to 1.

    A Gaussian process is fitted to the trials, and its variance is split as in the functional ANOVA
    of Hutter et al. 2014, "An efficient approach for assessing hyperparameter importance". What
    parameters do only together is divided evenly among them (Owen 2014, "Sobol' indices and Shapley
    value"). Failed trials, and those far worse than all others, count as the worst of the rest.

    Args:
        trials: Those of a sweep or a study, or its result.
        objective: With several objectives, the number of the one to explain.

    Returns:
        A pytree like the space. For a `Choice` whose options hold parameters it has a dict, with
        the share of the choice itself under "choice" and a pytree under the label of each option.

    Examples:
        >>> space, search = {"a": js.Real(0, 1), "b": js.Real(0, 1)}, js.QuasiRandomSearch()
        >>> result = js.sweep(jax.random.key(0), lambda p: 3 * p["a"] + p["b"], space, search)
        >>> {name: round(share, 1) for name, share in js.importance(result.trials).items()}
        {'a': 0.9, 'b': 0.1}
    """
    model = Model.of(trials, objective)
    layout, shares = model.cube.space.layout, model.shares()
    own = variables(layout).variable

    def share(leaf: Any) -> Any:
        entries = shares[np.unique(own[leaf.part])]
        if isinstance(leaf.domain, Choice) or not leaf.shape:
            return float(entries.sum())
        return entries.reshape(*leaf.shape, -1).sum(axis=-1)

    def opened(node: Any) -> Any:
        if nesting.is_nest(node):
            return {"choice": node.choice} | jax.tree.map(opened, node.options, is_leaf=is_whole)
        return node if not isinstance(node, Constant) else None

    def is_whole(node: Any) -> bool:
        return nesting.is_nest(node) or isinstance(node, Constant)

    return jax.tree.map(opened, jax.tree.map(share, layout.outline), is_leaf=is_whole)


class Model(NamedTuple):
    """A Gaussian process of a sweep's values, over the unit cube."""

    cube: UnitCube
    features: Features
    posterior: gaussian_process.Posterior
    center: float
    scale: float

    @classmethod
    def of(cls, given: Trials | Result, objective: int | None) -> "Model":
        trials = given.trials if isinstance(given, Result) else given
        if not isinstance(trials, Trials) or is_traced(trials) or np.ndim(trials.done) != 1:
            raise ValueError("trials must be those of one sweep or study, outside jit and vmap.")
        trials = of_one_objective(trials, objective)
        trials = jax.device_get(trials.replace(aux=None))[np.asarray(trials.done)]
        values, layout, x = _values(trials), trials.layout, np.asarray(trials.x, float)
        if layout.conditions is None:
            layout = with_inferred_conditions(layout, x, trials.present)
        if (count := variables(layout).size) > MAX_VARIABLES:
            raise ValueError(
                f"trials may have at most {MAX_VARIABLES:,} parameters, got {count:,}."
            )
        with in_numpy():
            bounds = Bounds.of(layout, None, None, None)
            # A parameter without a range is taken over that of the trials.
            free = np.isinf(bounds.lower)
            space = bounds.around(x[0].astype(layout.dtype), None)[1].replace(
                lower=np.where(free, x.min(axis=0), bounds.lower),
                upper=np.where(free, x.max(axis=0), bounds.upper),
                boxed=np.ones(layout.size, bool),
            )
            cube = UnitCube(space, x[0])
            rows = np.asarray(cube.from_flat(x))
            kept = _spread_out(rows, min(_MOST_TRIALS, int((5e7 / layout.size) ** 0.5) + 64))
            rows, values = rows[kept], values[kept]
            features: Any = Features(cube, rows, rows[0])
            center, scale, flags = values.mean(), values.std() or 1.0, np.ones(len(rows), bool)
            data: Any = features(rows), (values - center) / scale, flags, ~flags
            first: Any = gaussian_process.prior(features.variables, np.dtype(float))[0]
            steps: Any = np.int32(_STEPS)
            _, posterior = gaussian_process.fit(
                first, gaussian_process.Data(*data), features.variables, steps
            )
        return cls(cube, features, posterior, center, scale)

    def __call__(self, rows: Any) -> np.ndarray:
        """The expected value at rows of the cube, with the user's sign."""
        with in_numpy():
            parts = np.array_split(self.cube.snap(rows), -(-len(rows) // 2048))
            means = [self.posterior.mean_at(self.features(part)) for part in parts]
        return self.center + self.scale * np.concatenate(means)

    def draws(self, count: int, copies: int = 1) -> list[np.ndarray]:
        """Uniform rows, always the same."""
        from scipy.stats import qmc

        size = self.cube.variables.size
        return np.split(
            qmc.Sobol(copies * size, seed=0).random_base2(count.bit_length() - 1), copies, axis=1
        )

    def shares(self) -> np.ndarray:
        """Each variable's Shapley effect, by Goda 2021, "A simple algorithm for global sensitivity
        analysis with Shapley effects": in a random order, its entries of one row replace another's.
        """
        size = self.cube.variables.size
        rows, others, order = self.draws(max(_PREDICTIONS // (size + 1), 512), 3)
        first = before = self(rows)
        effects = np.zeros(size)
        for changed in np.argsort(order, axis=1).T:
            rows[np.arange(len(rows)), changed] = others[np.arange(len(rows)), changed]
            after = self(rows)
            effects += np.bincount(changed, (first - (before + after) / 2) * (before - after), size)
            before = after
        effects = np.maximum(effects, 0)
        return effects / effects.sum()


def _values(trials: Trials) -> np.ndarray:
    """Finite ones, with a guess at the last value of a trial that was stopped."""
    sign = -1 if trials.maximize else 1
    values = sign * np.asarray(trials.value, float)
    if trials.curve is not None and len(values):
        rounds = np.asarray(trials.rounds)
        ends = np.unique(rounds[rounds > 0])
        curves = np.where(np.isfinite(values)[:, None], sign * trials.curve[:, ends - 1], np.nan)
        with in_numpy():
            guessed = stopping.guesses(curves) if len(ends) else values
        values = np.where(trials.stopped & np.isfinite(guessed), guessed, values)
    finite = values[np.isfinite(values)]
    if len(finite) < 3 or finite.min() == finite.max():
        raise ValueError(
            f"trials must hold at least 3 finite values, and not all the same; got {len(finite)} "
            "finite ones. Make more trials."
        )
    low, most = finite.min(), np.quantile(finite, 0.9, method="lower")
    high = finite[finite <= most + (30 * (most - low) or np.inf)].max()
    return sign * np.where(np.isnan(values), high, np.clip(values, low, high))


def _spread_out(rows: np.ndarray, count: int) -> Any:
    """Which to keep of too many rows: each the farthest from those before, as trials crowd."""
    if len(rows) <= count:
        return slice(None)
    kept, distances = [0], np.full(len(rows), np.inf)
    while len(kept) < count:
        distances = np.minimum(distances, np.sum((rows - rows[kept[-1]]) ** 2, axis=1))
        distances[kept[-1]] = -1
        kept.append(int(distances.argmax()))
    return kept
