"""Trades a network's accuracy on handwritten digits against its number of weights.

The data is scikit-learn's copy of Alpaydin and Kaynak's UCI set of handwritten digits.
"""

import warnings

import jax
from sklearn.datasets import load_digits
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import train_test_split
from sklearn.neural_network import MLPClassifier

import jaxstoch as js

SPACE = {
    "width": js.Integer(2, 128, log=True),
    "layers": js.Integer(1, 3),
    "activation": js.Choice(["relu", "tanh"]),
    "learning_rate": js.Real(1e-4, 0.3, log=True),
    "weight_decay": js.Real(1e-6, 1, log=True),
}

images, digits = load_digits(return_X_y=True)
x_train, x_valid, y_train, y_valid = train_test_split(images / 8 - 1, digits, random_state=0)


def accuracy_and_size(p):
    network = MLPClassifier(
        [p["width"]] * p["layers"],
        p["activation"],
        learning_rate_init=p["learning_rate"],
        alpha=p["weight_decay"],
        max_iter=20,
        random_state=0,
    )
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        network.fit(x_train, y_train)
    size = sum(array.size for array in network.coefs_ + network.intercepts_)
    return network.score(x_valid, y_valid), size


def main(quick=False):
    f = js.Objective(accuracy_and_size, host=True, objectives=2, maximize=(True, False))
    result = js.sweep(jax.random.key(0), f, SPACE, trials=25 if quick else 80)
    print(result.front.to_pandas().to_string())
    print(f"a balanced choice: {result.plain_params}")
    js.plot.front(result, ["accuracy", "weights"]).savefig("accuracy_and_size.png")
    return result.value


if __name__ == "__main__":
    main()
