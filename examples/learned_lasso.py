"""Learns a lasso's weights by their gradient: `python learned_lasso.py [seed]`.

Sparse signals are recovered from fewer readings than they have entries. Some entries are often in
use and most seldom, which one weight for all cannot express. Adam moves a weight for each entry so
that known signals are recovered better, with the gradient taken through every lasso. Each lasso
starts from its own last solution.
"""

import sys

import jax
import jax.numpy as jnp
import optax

import jaxstoch as js

KEY, ENTRIES, READINGS = jax.random.key(0), 40, 20
SENSORS = jax.random.normal(jax.random.key(1), (READINGS, ENTRIES)) / READINGS**0.5
CHANCES = jnp.where(jnp.arange(ENTRIES) < 8, 0.7, 0.02)


def measure(key):
    """A sparse signal, and a noisy reading of it."""
    use_key, size_key, noise_key = jax.random.split(key, 3)
    signal = jax.random.bernoulli(use_key, CHANCES) * jax.random.normal(size_key, (ENTRIES,))
    return signal, SENSORS @ signal + 0.05 * jax.random.normal(noise_key, (READINGS,))


def misfit(signal, reading):
    return jnp.sum((SENSORS @ signal - reading) ** 2) / 2


def error(log_weights, states, signals, readings):
    """The root mean square error of the lassos, and their states."""

    def recover(state, reading):
        f = js.Objective(misfit, args=(reading,), l1=jnp.exp(log_weights))
        return js.minimize(KEY, f, state, js.ProximalGradient(), tolerance=1e-3)

    results = jax.vmap(recover)(states, readings)
    # A lasso that failed has no derivative, and is left out.
    squares = jnp.where(results.success[:, None], results.params - signals, 0) ** 2
    return jnp.sqrt(jnp.sum(squares) / jnp.sum(results.success) / ENTRIES), results.state


def main(seed=0, quick=False):
    count = 64 if quick else 256
    known, unseen = map(jax.vmap(measure), jax.random.split(jax.random.key(seed), (2, count)))
    cold = jax.vmap(lambda x: js.ProximalGradient().init(KEY, x))(jnp.zeros((count, ENTRIES)))
    error_and_gradient = jax.jit(jax.value_and_grad(error, has_aux=True))

    def unseen_error(log_weights):
        return float(error_and_gradient(log_weights, cold, *unseen)[0][0])

    before, best = min((unseen_error(jnp.full(ENTRIES, w)), w) for w in jnp.linspace(-5, -1, 9))
    adam, log_weights, states = optax.adam(0.15), jnp.full(ENTRIES, best), cold
    moments = adam.init(log_weights)
    for _ in range(20 if quick else 60):
        (_, states), gradient = error_and_gradient(log_weights, states, *known)
        updates, moments = adam.update(gradient, moments)
        log_weights = optax.apply_updates(log_weights, updates)
    after, weights = unseen_error(log_weights), jnp.exp(log_weights)

    common, rare = jnp.median(weights[:8]), jnp.median(weights[8:])
    print(f"median weight: {common:.2g} for the common entries, {rare:.2g} for the rare ones")
    print(f"error on unseen signals: {before:.4f} with the best one weight, {after:.4f} with these")
    return after / before


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
