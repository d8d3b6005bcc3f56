"""The problems of `benchmarks.tuning`: tables of trained networks, and functions."""

import functools
import pickle
from collections.abc import Callable
from importlib import resources
from typing import NamedTuple

import numpy as np

import jaxstoch as js


class Problem(NamedTuple):
    space: dict
    loss: Callable
    """Of a dictionary of Python values, without noise."""
    noise: float = 0.0
    """The standard deviation of what a search sees."""
    score: Callable = float
    """What is reported of the loss at the returned point."""

    def observed(self, seed):
        rng = np.random.default_rng(seed)
        return lambda params: float(self.loss(params)) + self.noise * rng.standard_normal()


def table_names():
    """Those at even places served to tune `BayesianOptimization`; the others were held out."""
    import hpo_benchmarks as hpo

    suites = hpo.HPOBench, hpo.HPOLib, hpo.NASBench201
    return [
        f"{suite.__name__}/{name}" for suite in suites for name in suite.available_dataset_names
    ]


@functools.cache
def entries(name, with_cost=False):
    """A table's options by parameter, and its mean loss with an axis for each parameter.

    `with_cost` adds a last axis, for the loss and the model's size, or else its time to train.
    """
    import hpo_benchmarks as hpo

    suite, dataset = name.split("/")
    options = getattr(hpo, suite).search_space
    metric, sign = ("val_loss", 1) if suite == "HPOLib" else ("val_acc", -1)
    file = resources.files(hpo) / "datasets" / suite.lower() / f"{dataset}.pkl"
    cost = "train_time" if suite == "HPOBench" else "model_size"
    losses = np.full([*map(len, options.values()), 2], np.nan)
    for digits, metrics in pickle.loads(file.read_bytes()).items():
        losses[tuple(map(int, digits))] = sign * np.mean(metrics[metric]), np.mean(metrics[cost])
    return options, losses if with_cost else losses[..., 0]


def table(name, seed, with_cost=False):
    """The score is the rank of an entry. Each seed shuffles the axes, and reverses some."""
    options, losses = entries(name, with_cost)
    rng = np.random.default_rng(seed)
    names = [f"p{i}" for i in rng.permutation(len(options))]
    space, orders = {}, []
    for name, values in zip(names, options.values(), strict=True):
        count, unordered = len(values), isinstance(values[0], str)
        space[name] = js.Choice(range(count)) if unordered else js.Integer(0, count - 1)
        orders.append(
            rng.permutation(count) if unordered else np.arange(count)[:: rng.choice([-1, 1])]
        )
    shuffled = losses[np.ix_(*orders)]
    return Problem(
        dict(sorted(space.items())),
        lambda params: shuffled[tuple(params[name] for name in names)],
        score=lambda loss: 1 + int(np.sum(losses < loss)),
    )


def _branin(x):
    square = (x[1] - 5.1 / (4 * np.pi**2) * x[0] ** 2 + 5 / np.pi * x[0] - 6) ** 2
    return square + 10 * (1 - 1 / (8 * np.pi)) * (np.cos(x[0]) + 1)


_HARTMANN_WIDTHS = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
_HARTMANN_CENTERS = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)


def _hartmann(x):
    wells = np.exp(-np.sum(_HARTMANN_WIDTHS * (x - _HARTMANN_CENTERS) ** 2, axis=1))
    return 3.32236802 - np.array([1, 1.2, 3, 3.2]) @ wells


def _shifted(x, reach):
    """So that the minimum is not in the middle of the box, where a search may begin."""
    return x - np.random.default_rng(len(x)).uniform(-reach, reach, len(x))


def _cliff(x):
    """Rosenbrock's valley. A third of the box is NaN, and that begins near the minimum."""
    if x[0] + x[1] > 2.2 or x[2] < -1:
        return np.nan
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _ackley(x):
    z = _shifted(x, 10)
    ripples = np.exp(np.mean(np.cos(2 * np.pi * z)))
    return 20 + np.e - 20 * np.exp(-0.2 * np.sqrt(np.mean(z**2))) - ripples


def _ellipsoid(x):
    return np.sum(np.logspace(0, 2, len(x)) * _shifted(x, 3) ** 2)


def on_box(f, box, noise=0.0):
    space = {f"x{i:02}": js.Real(*ends) for i, ends in enumerate(box)}
    return Problem(space, lambda params: f(np.array([params[name] for name in space])), noise)


# The least value of each is 0.
FUNCTIONS = {
    "Branin, 2": on_box(_branin, [(-5, 10), (0, 15)]),
    "Rosenbrock with NaN, 4": on_box(_cliff, [(-2, 2.5)] * 4),
    "Hartmann, 6": on_box(_hartmann, [(0, 1)] * 6),
    "Hartmann with noise, 6": on_box(_hartmann, [(0, 1)] * 6, noise=0.1),
    "Ackley, 10": on_box(_ackley, [(-20, 20)] * 10),
    "ellipsoid, 20": on_box(_ellipsoid, [(-5, 5)] * 20),
}


def problem(name, seed):
    from benchmarks import tuning_conditional, tuning_trainings

    if name in tuning_trainings.TRAININGS:
        return tuning_trainings.whole(name)
    listed = FUNCTIONS | tuning_conditional.CONDITIONAL
    return listed[name] if name in listed else table(name, seed)
