"""Tunes a network on handwritten digits, training a whole batch of them at once.

The data is scikit-learn's copy of Alpaydin and Kaynak's UCI set of handwritten digits.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

import jaxstoch as js

WIDEST, ROUNDS, STEPS = 64, 25, 8
SPACE = {
    "learning_rate": js.Real(1e-4, 3, log=True),
    "momentum": js.Real(0, 0.99),
    "weight_decay": js.Real(1e-6, 0.1, log=True),
    "init_scale": js.Real(0.03, 3, log=True),
    "width": js.Integer(4, WIDEST, log=True),
}

images, digits = load_digits(return_X_y=True)
TRAIN, VALIDATION, TEST = (
    (jnp.asarray(images[rows] / 8 - 1), jnp.asarray(digits[rows]))
    for rows in np.split(np.random.default_rng(0).permutation(len(digits)), [1000, 1400])
)
KEYS = list(jax.random.split(jax.random.key(0), 3))
BATCHES = jax.random.randint(KEYS[2], (ROUNDS, STEPS, 32), 0, len(TRAIN[1]))


def logits(weights, x, width):
    # A width is a shape, which cannot vary within a batch. A mask can.
    return (jax.nn.relu(x @ weights[0]) * (jnp.arange(WIDEST) < width)) @ weights[1]


def loss(weights, x, y, width):
    return optax.softmax_cross_entropy_with_integer_labels(logits(weights, x, width), y).mean()


def optimizer(settings):
    decay = optax.add_decayed_weights(settings["weight_decay"])
    return optax.chain(decay, optax.sgd(settings["learning_rate"], settings["momentum"]))


def init(key, settings):
    """Every trial ignores its key and gets the same weights, so that only the settings differ."""
    weights = [
        settings["init_scale"] / 8 * jax.random.normal(key, shape)
        for key, shape in zip(KEYS, [(64, WIDEST), (WIDEST, 10)], strict=False)
    ]
    return weights, optimizer(settings).init(weights), 0


def advance(carry, settings):
    """One round. The loss is NaN when training blows up, which a sweep takes as the worst."""

    def step(carry, rows):
        weights, state = carry
        grads = jax.grad(loss)(weights, TRAIN[0][rows], TRAIN[1][rows], settings["width"])
        updates, state = optimizer(settings).update(grads, state, weights)
        return (optax.apply_updates(weights, updates), state), None

    weights, state, done = carry
    (weights, state), _ = jax.lax.scan(step, (weights, state), BATCHES[done])
    return (weights, state, done + 1), loss(weights, *VALIDATION, settings["width"])


def train(settings):
    carry = init(None, settings)
    return jax.lax.fori_loop(0, ROUNDS, lambda _, carry: advance(carry, settings)[0], carry)[0]


def validation_loss(settings):
    return loss(train(settings), *VALIDATION, settings["width"])


def accuracy(weights, settings, data):
    return (logits(weights, data[0], settings["width"]).argmax(axis=1) == data[1]).mean()


def loss_and_metrics(settings):
    weights = train(settings)
    metrics = {"accuracy": accuracy(weights, settings, VALIDATION)}
    return loss(weights, *VALIDATION, settings["width"]), metrics


def main(quick=False):
    key = jax.random.key(0)

    # Whole trainings, ten at a time in one compiled batch.
    f = js.Objective(loss_and_metrics, has_aux=True)
    result = js.sweep(key, f, SPACE, trials=20 if quick else 100, parallel=10)
    print(result.trials.to_pandas().sort_values("value").head().to_string())
    js.plot.trials(result).savefig("digits_sweep.png")

    # Successive halving, which stops the worse trials early.
    training = js.Training(init, advance, rounds=ROUNDS)
    result = js.sweep(key, training, SPACE, trials=27 if quick else 108, parallel=9)
    score = accuracy(result.carry[0], result.params, TEST)
    print(result)
    print(f"accuracy on digits that neither training nor the search saw: {score:.1%}")
    return score


if __name__ == "__main__":
    main()
