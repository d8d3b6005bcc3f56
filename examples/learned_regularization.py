"""Learns regularization weights through a bounded fit: `python learned_regularization.py [seed]`.

The inner problem unblurs a spectrum, which cannot be negative, and penalizes its size, its slope
and its curvature. Adam moves the three weights so that the fits of some known spectra come out
right, with the gradient taken through every fit.
"""

import sys

import jax
import jax.numpy as jnp
import optax

import jaxstoch as js

GRID = jnp.linspace(0, 1, 40)
BLUR = jax.nn.softmax(-(((GRID[:, None] - GRID[None]) / 0.08) ** 2), axis=1)


def measure(key):
    """A spectrum of three peaks, and a blurred and noisy reading of it."""
    peak_key, noise_key = jax.random.split(key)
    places, heights = jax.random.uniform(peak_key, (2, 3, 1), minval=0.1, maxval=0.9)
    spectrum = jnp.sum(heights * jnp.exp(-(((GRID[None] - places) / 0.06) ** 2)), axis=0)
    return spectrum, BLUR @ spectrum + 0.02 * jax.random.normal(noise_key, GRID.shape)


def misfit(spectrum, reading, weights):
    penalties = jnp.stack([jnp.sum(jnp.diff(spectrum, order) ** 2) for order in range(3)])
    return jnp.sum((BLUR @ spectrum - reading) ** 2) + weights @ penalties


def error(log_weights, spectra, readings):
    """The root mean square error of the fits."""

    def fit(reading):
        args = reading, jnp.exp(log_weights)
        start = jnp.full_like(reading, 0.5)
        return js.minimize(jax.random.key(0), misfit, start, js.LBFGS(), args=args, lower=0).params

    return jnp.sqrt(jnp.mean((jax.vmap(fit)(readings) - spectra) ** 2))


def main(seed=0, quick=False):
    keys = jax.random.split(jax.random.key(seed), (2, 16 if quick else 64))
    known, unseen = map(jax.vmap(measure), keys)
    error_and_gradient = jax.jit(jax.value_and_grad(error))

    adam, log_weights = optax.adam(0.3), jnp.zeros(3)
    state, (before, _) = adam.init(log_weights), error_and_gradient(log_weights, *unseen)
    for _ in range(40 if quick else 100):
        _, gradient = error_and_gradient(log_weights, *known)
        updates, state = adam.update(gradient, state)
        log_weights = optax.apply_updates(log_weights, updates)
    after, _ = error_and_gradient(log_weights, *unseen)

    print("weights of size, slope and curvature:", *(f"{w:.2g}" for w in jnp.exp(log_weights)))
    print(f"error on unseen spectra: {before:.4f} with weights of 1, {after:.4f} with these")
    return after / before


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
