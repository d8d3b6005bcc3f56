"""Problems whose parameters exist only for some choices, for `benchmarks.tuning`.

The data are scikit-learn's copies of Alpaydin and Kaynak's digits and of Efron et al.'s diabetes.
"""

import functools
import warnings

import numpy as np
from sklearn import datasets, linear_model, neighbors, svm, tree

import jaxstoch as js
from benchmarks.tuning_problems import FUNCTIONS, Problem

warnings.filterwarnings("ignore", module="sklearn")


def _is(name, *options):
    return lambda p: p[name] in options


CLASSIFIERS = {
    "model": js.Choice(["logistic", "neighbours", "svc", "tree"]),
    "penalty": js.Real(1e-4, 1e4, log=True, when=_is("model", "logistic")),
    "count": js.Integer(1, 50, log=True, when=_is("model", "neighbours")),
    "weights": js.Choice(["uniform", "distance"], when=_is("model", "neighbours")),
    "C": js.Real(1e-3, 1e3, log=True, when=_is("model", "svc")),
    "kernel": js.Choice(["linear", "poly", "rbf", "sigmoid"], when=_is("model", "svc")),
    "gamma": js.Real(1e-5, 10, log=True, when=_is("kernel", "poly", "rbf", "sigmoid")),
    "degree": js.Integer(2, 5, when=_is("kernel", "poly")),
    "depth": js.Integer(1, 20, when=_is("model", "tree")),
    "leaf": js.Integer(1, 30, log=True, when=_is("model", "tree")),
}
REGRESSORS = {
    "model": js.Choice(["elastic", "neighbours", "svr", "tree"]),
    "alpha": js.Real(1e-4, 100, log=True, when=_is("model", "elastic")),
    "ratio": js.Real(0.01, 1, when=_is("model", "elastic")),
    "count": js.Integer(1, 100, log=True, when=_is("model", "neighbours")),
    "weights": js.Choice(["uniform", "distance"], when=_is("model", "neighbours")),
    "C": js.Real(1e-2, 1e2, log=True, when=_is("model", "svr")),
    "gamma": js.Real(1e-4, 10, log=True, when=_is("model", "svr")),
    "epsilon": js.Real(1e-3, 2, log=True, when=_is("model", "svr")),
    "depth": js.Integer(1, 20, when=_is("model", "tree")),
    "leaf": js.Integer(1, 60, log=True, when=_is("model", "tree")),
}


@functools.cache
def _shuffled(load):
    x, y = load(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(y))
    return x[order], y[order]


def _classifier(p):
    """The share of 1,000 digits that a model of 300 others gets wrong."""
    x, y = _shuffled(datasets.load_digits)
    match p["model"]:
        case "logistic":
            model = linear_model.LogisticRegression(C=1 / p["penalty"], max_iter=30)
        case "neighbours":
            model = neighbors.KNeighborsClassifier(p["count"], weights=p["weights"])
        case "svc":
            gamma, degree = p.get("gamma", 1), p.get("degree", 3)
            model = svm.SVC(C=p["C"], kernel=p["kernel"], gamma=gamma, degree=degree, max_iter=2000)
        case _:
            model = tree.DecisionTreeClassifier(
                max_depth=p["depth"], min_samples_leaf=p["leaf"], random_state=0
            )
    return 1 - model.fit(x[:300] / 16, y[:300]).score(x[300:1300] / 16, y[300:1300])


def _regressor(p):
    """The share of the variance that is left unexplained, over two folds."""
    x, y = ((a - a.mean(axis=0)) / a.std(axis=0) for a in _shuffled(datasets.load_diabetes))
    match p["model"]:
        case "elastic":
            model = linear_model.ElasticNet(alpha=p["alpha"], l1_ratio=p["ratio"])
        case "neighbours":
            model = neighbors.KNeighborsRegressor(p["count"], weights=p["weights"])
        case "svr":
            model = svm.SVR(C=p["C"], gamma=p["gamma"], epsilon=p["epsilon"], max_iter=5000)
        case _:
            model = tree.DecisionTreeRegressor(
                max_depth=p["depth"], min_samples_leaf=p["leaf"], random_state=0
            )
    folds = (slice(0, None, 2), slice(1, None, 2))
    return np.mean([1 - model.fit(x[a], y[a]).score(x[b], y[b]) for a, b in (folds, folds[::-1])])


# After Jenatton et al. 2017, "Bayesian optimization with tree-structured dependencies". Its minima
# are moved from the middle of the ranges, and its best leaf from the first options.
TREE = {
    "root": js.Choice([0, 1]),
    "left": js.Choice([0, 1], when=_is("root", 0)),
    "right": js.Choice([0, 1], when=_is("root", 1)),
    "shared0": js.Real(0, 1, when=_is("root", 0)),
    "shared1": js.Real(0, 1, when=_is("root", 1)),
    **{f"x{i}": js.Real(-1, 1, when=_is(("left", "right")[i // 2], i % 2)) for i in range(4)},
}


def _tree(p):
    leaf = 2 * p["root"] + p[("left", "right")[p["root"]]]
    return (p[f"x{leaf}"] - 0.37) ** 2 + (0.2, 0.1, 0.3, 0)[leaf] + p[f"shared{p['root']}"]


# Each branch has its own least value and size. The best is the largest, and poor on average.
_BRANCHES = {
    "Branin, 2": (0.5, 0.02),
    "Rosenbrock with NaN, 4": (0.8, 0.002),
    "Hartmann, 6": (0, 1),
}
BRANCHES = {"branch": js.Choice(list(_BRANCHES)), "shared": js.Real(-1, 1)} | {
    f"{branch[0]}{name}": js.Real(leaf.low, leaf.high, when=_is("branch", branch))
    for branch in _BRANCHES
    for name, leaf in FUNCTIONS[branch].space.items()
}


def _branches(p):
    (least, size), task = _BRANCHES[p["branch"]], FUNCTIONS[p["branch"]]
    own = task.loss({name: p[p["branch"][0] + name] for name in task.space})
    return least + size * own + (p["shared"] - 0.4) ** 2


CONDITIONAL = {
    # These two served to tune the search.
    "classifiers of digits": Problem(CLASSIFIERS, _classifier),
    "three functions": Problem(BRANCHES, _branches),
    # These were held out.
    "regressors of diabetes": Problem(REGRESSORS, _regressor),
    "Jenatton's tree": Problem(TREE, _tree),
}
