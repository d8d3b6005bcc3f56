"""The search of `sweep` as a sampler for Optuna, which must be installed to import this."""

import threading
from typing import Any

import jax
import numpy as np

from jaxstoch.core.arrays import in_numpy
from jaxstoch.problem.domains import Choice, Domain, Integer, Real
from jaxstoch.problem.inference import with_inferred_conditions
from jaxstoch.problem.layout import Layout
from jaxstoch.study import stopping
from jaxstoch.study.history import History
from jaxstoch.study.parameters import Named, Parameters, Placed
from jaxstoch.study.proposers import Recalling
from jaxstoch.study.setup import Setup
from jaxstoch.surrogates import BayesianOptimization

try:
    import optuna
    from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution
    from optuna.trial import FrozenTrial, TrialState
except ImportError as error:
    raise ImportError("jaxstoch.optuna needs Optuna: pip install optuna") from error

__all__ = ["Sampler"]

_MOST_STEPS = 2**22
"""A parameter with more steps is searched as a real number, and rounded."""


class Sampler(optuna.samplers.BaseSampler):
    """`BayesianOptimization` for an Optuna study with one objective, with any storage and pruner.

    It searches all parameters that any trial has asked for, and learns from the trials under which
    choices each exists. Failed trials count as the worst, pruned ones by a guess at their last
    value, and running ones are kept clear of.

    Args:
        seed: For a search that can be repeated.

    Examples:
        >>> import optuna
        >>> from jaxstoch.optuna import Sampler
        >>> study = optuna.create_study(sampler=Sampler(seed=0))
        >>> study.optimize(lambda trial: (trial.suggest_int("n", 1, 30) - 7) ** 2, n_trials=15)
        >>> study.best_params
        {'n': 7}
    """

    def __init__(self, seed: int | None = None) -> None:
        if seed is not None and (not isinstance(seed, int | np.integer) or seed < 0):
            raise TypeError(f"seed must be None or a whole number from 0 up, got {seed!r}.")
        self._words = np.random.SeedSequence(seed).generate_state(2)
        self._random = optuna.samplers.RandomSampler(None if seed is None else int(seed) % 2**32)
        self._memo: Any = None
        self._search: _Search | None = None
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_search": None, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def reseed_rng(self) -> None:
        self._random.reseed_rng()

    def infer_relative_search_space(
        self, study: optuna.Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        if len(study.directions) > 1:
            raise ValueError(
                "study must have one objective for this Sampler. Use Optuna's TPESampler."
            )
        found: dict[str, Any] = {}
        for each in study.get_trials(deepcopy=False):
            for name, own in each.distributions.items():
                if found.setdefault(name, own) != own:
                    found[name] = _joined(found[name], own)
        return {name: own for name, own in sorted(found.items()) if not own.single()}

    def sample_relative(
        self, study: optuna.Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        if not search_space:
            return {}
        with self._lock:
            search = self._search
            if search is None or (search.name, search.space) != (study.study_name, search_space):
                search = self._search = _Search(study.study_name, search_space, self._words)
            trials = [
                each for each in study.get_trials(deepcopy=False) if each.number != trial.number
            ]
            sign = -1 if study.direction == optuna.study.StudyDirection.MAXIMIZE else 1
            named, self._memo = search.propose(trials, sign, trial.number, self._memo)
        return {name: _value(search_space[name], value) for name, value in named.items()}

    def sample_independent(
        self, study: optuna.Study, trial: FrozenTrial, param_name: str, param_distribution: Any
    ) -> Any:
        """For a parameter that is new, or has a narrower range in this trial."""
        if trial.number == 0 and not isinstance(param_distribution, CategoricalDistribution):
            middle = Parameters(Layout.of(_domain(param_distribution)))
            return _value(param_distribution, middle.named(middle.start)["params"])
        return self._random.sample_independent(study, trial, param_name, param_distribution)


class _Search:
    """For one space. It keeps nothing but where the finished trials lie."""

    def __init__(self, name: str, space: dict[str, BaseDistribution], words: Any) -> None:
        self.name, self.space = name, space
        domains = {name: _domain(own) for name, own in space.items()}
        self.setup = Setup.of(
            jax.random.wrap_key_data(words, impl="threefry2x32"), domains, BayesianOptimization()
        )
        self.parameters = Parameters(self.setup.layout)
        self._names = dict(zip(space, self.parameters.names, strict=True))
        self._placed: dict[int, tuple[dict[str, Any], Placed]] = {}
        """By number, a trial's `params` and its place. Another study may have the same name."""

    def propose(
        self, trials: list[FrozenTrial], sign: int, number: int, memo: Any
    ) -> tuple[Named, Any]:
        trials = [each for each in trials if each.params]
        placed = list(map(self._place, trials))
        # Only these have surely asked for all their parameters.
        whole = [
            p
            for p, t in zip(placed, trials, strict=True)
            if t.state in (TrialState.COMPLETE, TrialState.PRUNED)
        ]
        layout = self.setup.layout
        if whole:
            x, missing, _ = map(np.array, zip(*whole, strict=True))
            layout = with_inferred_conditions(layout, x, ~missing)
        history, values = History(layout, (), 0), _values(trials, sign)
        history.fill(
            np.array([each.x for each in placed]),
            values,
            [not t.state.is_finished() for t in trials],
        )
        setup = self.setup._replace(bounds=self.setup.bounds.replace(layout=layout))
        proposer = Recalling(setup, Parameters(layout), history)
        # The design goes by the number of the trial, so that jobs with one seed do not repeat it.
        proposer.memo = [max(number, memo[0]), *memo[1:]] if memo else [number, 0, []]
        point, method = proposer.propose(number)
        # With every parameter, as a trial may ask for one that was taken to be inactive.
        named = {} if point is None else self.parameters.named(point)
        return {
            name: named[own] for name, own in self._names.items() if named
        }, proposer.optimizer.memo(method)

    def _place(self, trial: FrozenTrial) -> Placed:
        params, placed = self._placed.get(trial.number, (None, None))
        if placed is None or params != trial.params:
            own = trial.params.keys() & self.space.keys()
            placed = self.parameters.flat(
                {self._names[n]: _named(self.space[n], trial.params[n]) for n in own}
            )
            if trial.state.is_finished():
                self._placed[trial.number] = trial.params, placed
        return placed


def _values(trials: list[FrozenTrial], sign: int) -> np.ndarray:
    """Lower is better, and inf is a failure."""
    ends = {t.last_step for t in trials if t.state == TrialState.PRUNED}
    steps = sorted(step for step in ends if step is not None)
    curves = np.full((len(trials), len(steps) + 1), np.nan)
    for curve, trial in zip(curves, trials, strict=True):
        reports = trial.intermediate_values
        pruned = trial.state == TrialState.PRUNED and not np.isnan([*reports.values()]).any()
        if pruned or trial.state == TrialState.COMPLETE:
            curve[:] = (
                *(reports.get(step, np.nan) for step in steps),
                np.nan if pruned else trial.value,
            )
    with in_numpy():
        values = stopping.optimistic_guesses(sign * curves) if len(curves) else curves[:, -1]
    return np.where(np.isnan(values), np.inf, values)


def _joined(one: Any, other: Any) -> Any:
    """A distribution that holds both. Optuna lets only the ends and the step of a name change."""
    if isinstance(one, CategoricalDistribution) or type(one) is not type(other):
        return other
    low, high = min(one.low, other.low), max(one.high, other.high)
    aligned = one.step == other.step and (one.step is None or (one.low - other.low) % one.step == 0)
    step = one.step if aligned else 1 if isinstance(one, IntDistribution) else None
    return type(one)(low, high, log=other.log and low > 0, step=step)


def _steps(own: Any) -> int:
    """How many steps a distribution has, if it is searched by their index; else 0."""
    steps = round((own.high - own.low) / own.step) if own.step and not own.log else 0
    return steps * (steps < _MOST_STEPS)


def _domain(own: Any) -> Domain:
    if isinstance(own, CategoricalDistribution):
        return Choice(range(len(own.choices)))
    if steps := _steps(own):
        return Integer(0, steps)
    whole = isinstance(own, IntDistribution) and own.log and own.high < _MOST_STEPS
    # Float32 could not resolve a narrow range that is far from zero.
    return Integer(own.low, own.high, log=True) if whole else Real(0, 1)


def _named(own: Any, value: Any) -> Any:
    """An Optuna value as a value of the distribution's `_domain`."""
    if isinstance(own, CategoricalDistribution):
        return str(int(own.to_internal_repr(value)))
    if _steps(own):
        return round((value - own.low) / own.step)
    if isinstance(own, IntDistribution) and own.log and own.high < _MOST_STEPS:
        return value
    low, high, value = np.log([own.low, own.high, value]) if own.log else (own.low, own.high, value)
    return (value - low) / (high - low)


def _value(own: Any, named: Any) -> Any:
    """The inverse of `_named`."""
    if isinstance(own, CategoricalDistribution):
        return own.choices[int(named)]
    if _steps(own):
        return min(own.low + named * own.step, own.high)
    if isinstance(named, int):
        return named
    value = (
        own.low * (own.high / own.low) ** named
        if own.log
        else own.low + named * (own.high - own.low)
    )
    if own.step:
        value = own.low + own.step * round((value - own.low) / own.step)
    return min(max(value, own.low), own.high)
