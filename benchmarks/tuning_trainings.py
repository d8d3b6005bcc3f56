"""Trainings of small networks, for the early stopping of `benchmarks.tuning`.

The data are scikit-learn's copies of Alpaydin and Kaynak's digits and of Wolberg et al.'s tumours.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_breast_cancer

import jaxstoch as js
from benchmarks.tuning_problems import Problem
from examples import digits_sweep

ROUNDS, STEPS, WIDEST = 27, 8, 32
SPACE = {
    "learning_rate": js.Real(1e-4, 1, log=True),
    "momentum": js.Real(0, 0.99),
    "weight_decay": js.Real(1e-4, 10, log=True),
    "init_scale": js.Real(0.03, 3, log=True),
    "width": js.Integer(2, WIDEST, log=True),
}


def network(train, validation, outputs, error):
    """One hidden layer, trained by AdamW."""
    keys, shapes = (
        jax.random.split(jax.random.key(0), 3),
        [(train[0].shape[1], WIDEST), (WIDEST, outputs)],
    )
    batches = jax.random.randint(keys[2], (ROUNDS, STEPS, 32), 0, len(train[0]))
    weights = [jax.random.normal(k, s) / s[0] ** 0.5 for k, s in zip(keys, shapes, strict=False)]

    def loss(weights, x, y, p):
        return error(
            jnp.tanh(x @ weights[0]) * (jnp.arange(WIDEST) < p["width"]) @ weights[1], y
        ).mean()

    def optimizer(p):
        return optax.adamw(p["learning_rate"], p["momentum"], weight_decay=p["weight_decay"])

    def init(key, p):
        first = [p["init_scale"] * w for w in weights]
        return first, optimizer(p).init(first), 0

    def advance(carry, p):
        def step(carry, rows):
            grads = jax.grad(loss)(carry[0], train[0][rows], train[1][rows], p)
            updates, state = optimizer(p).update(grads, carry[1], carry[0])
            return (optax.apply_updates(carry[0], updates), state), None

        (weights, state), _ = jax.lax.scan(step, carry[:2], batches[carry[2]])
        return (weights, state, carry[2] + 1), loss(weights, *validation, p)

    return js.Training(init, advance, ROUNDS)


@functools.cache
def training(name):
    """It and its space."""
    if name == "digits":
        f = js.Training(digits_sweep.init, digits_sweep.advance, digits_sweep.ROUNDS)
        return f, digits_sweep.SPACE
    if name == "autoencoder":
        train, validation = (
            (data[0], data[0]) for data in (digits_sweep.TRAIN, digits_sweep.VALIDATION)
        )
        return network(train, validation, 64, optax.squared_error), SPACE
    x, y = load_breast_cancer(return_X_y=True)
    x, parts = (
        (x - x.mean(axis=0)) / x.std(axis=0),
        np.split(np.random.default_rng(0).permutation(len(y)), [300]),
    )
    train, validation = ((jnp.asarray(x[rows]), jnp.asarray(y[rows])) for rows in parts)
    return network(train, validation, 2, optax.softmax_cross_entropy_with_integer_labels), SPACE


@functools.cache
def curve(name):
    """A compiled function from the settings to the loss after each round."""
    f = training(name)[0]
    return jax.jit(
        lambda p: jax.lax.scan(
            lambda carry, _: f.advance(carry, p), f.init(None, p), length=f.rounds
        )[1]
    )


def whole(name):
    return Problem(training(name)[1], lambda p: np.asarray(curve(name)(p))[-1])


TRAININGS = "digits", "autoencoder", "tumours"
