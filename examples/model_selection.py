"""Chooses among scikit-learn's models, each with its own parameters, as four jobs on one study.

Here the jobs are processes. On a cluster, have each job call `work` with a path that all share.
The data is scikit-learn's copy of Alpaydin and Kaynak's UCI set of handwritten digits.
"""

import multiprocessing

import jax
from sklearn.datasets import load_digits
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.svm import SVC

import jaxstoch as js

MODELS = {"svc": SVC, "forest": RandomForestClassifier, "neighbours": KNeighborsClassifier}
SPACE = js.Choice(
    [
        {
            "model": "svc",
            "C": js.Real(1e-2, 1e3, log=True),
            "kernel": js.Choice(["rbf", "linear"]),
            "gamma": js.Real(1e-5, 1e-1, log=True, when=lambda p: p["kernel"] == "rbf"),
        },
        {
            "model": "forest",
            "n_estimators": js.Integer(5, 50, log=True),
            "max_depth": js.Choice([None, js.Integer(2, 20)]),
            "random_state": 0,
        },
        {"model": "neighbours", "n_neighbors": js.Integer(1, 30, log=True)},
    ]
)


def accuracy(settings):
    model = MODELS[settings.pop("model")](**settings)
    return cross_val_score(model, *load_digits(return_X_y=True), cv=3).mean()


def work(path, count):
    study = js.Study(jax.random.key(0), SPACE, path=path, maximize=True)
    for _ in range(count):
        trial = study.ask()
        study.tell(trial, accuracy(trial.params))


def main(quick=False, path="models.study"):
    """A second run adds to the trials of the first."""
    spawn = multiprocessing.get_context("spawn")
    jobs = [spawn.Process(target=work, args=(path, 5 if quick else 15)) for _ in range(4)]
    for job in jobs:
        job.start()
    for job in jobs:
        job.join()

    trials = js.read_trials(path)
    print(trials.to_pandas().sort_values("value", ascending=False).head().to_string())
    js.plot.importance(trials).savefig("model_selection.png")
    return trials.value.max()


if __name__ == "__main__":
    main()
