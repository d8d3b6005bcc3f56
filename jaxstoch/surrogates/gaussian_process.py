"""Gaussian-process regression, after Rasmussen and Williams 2006, chapters 2 and 5.

The covariance is s² (R + ηI), where R is Matérn-5/2 with a length scale for each variable. The
constant mean and s² have closed forms, so only the length scales and η are searched for.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core.linalg import matmul
from jaxstoch.core.unit_cube import Variables
from jaxstoch.surrogates.cholesky import inverse_factor

_LENGTHS = np.log([1e-3, 100.0]).tolist()
_NOISES = np.log([1e-6, 3.0]).tolist()


class Data(NamedTuple):
    """Rows of a fixed number, of which some are in use."""

    features: Array
    targets: Array
    """Of about unit variance."""
    observed: Array
    pending: Array
    """These have no target. They come after all that are observed."""


class Posterior(NamedTuple):
    scales: Array
    """For each feature, 1 over its length scale."""
    features: Array
    """Those of the data, times `scales`."""
    whitener: Array
    """L⁻ᵀ, where LLᵀ = R + ηI; zero in the rows that are not in use."""
    weights: Array
    mean: Array
    variance: Array
    fitted: Array
    """The posterior mean at the data."""

    def predict(self, features: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation of the function, without the noise."""
        scaled = features * self.scales[None]
        squares = jnp.sum(scaled**2, axis=1)[:, None] + jnp.sum(self.features**2, axis=1)[None]
        correlations = _matern(squares - 2 * matmul(scaled, self.features.T))[0]
        explained = jnp.sum(matmul(correlations, self.whitener) ** 2, axis=1)
        # Below this floor, float32 holds only the rounding of the subtraction.
        deviation = jnp.sqrt(self.variance * jnp.maximum(1 - explained, 1e-7))
        return self.mean + matmul(correlations, self.weights), deviation


def prior(variables: Variables, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """The means and deviations of the hyperparameters: the logarithms of the lengths, and of η.

    Lengths grow as the diagonal of the cube does, so that a model of many variables does not
    take all points to be unrelated (Hvarfner et al. 2024).
    """
    means = np.append(np.full(variables.size, np.log(0.3 * np.sqrt(variables.size))), -5)
    return means.astype(dtype), np.append(np.ones(variables.size), 2.5).astype(dtype)


class _Fit(NamedTuple):
    hyperparameters: Array
    sizes: Array
    signs: Array
    steps: Array
    model: Posterior


def fit(
    hyperparameters: Array, data: Data, variables: Variables, steps: Array
) -> tuple[Array, Posterior]:
    """Take `steps` towards the most probable hyperparameters. Also the posterior before the last.

    The steps are Rprop's (Riedmiller and Braun 1993). It reads only the signs of the gradient,
    which float32 gets right when it gets little else.
    """
    dtype = hyperparameters.dtype
    means, deviations = prior(variables, dtype)
    is_noise = np.arange(len(means)) == variables.size
    low, high = np.where(is_noise[:, None], _NOISES, _LENGTHS).astype(dtype).T

    def step(now: _Fit) -> _Fit:
        model, slope = _condition(now.hyperparameters, data, variables)
        signs = jnp.sign(slope - (now.hyperparameters - means) / deviations**2)
        sizes = jnp.where(signs * now.signs < 0, now.sizes / 2, jnp.minimum(1.2 * now.sizes, 0.7))
        # Rounding can make the matrix of close points indefinite, and more noise mends that.
        failed = ~jnp.all(jnp.isfinite(slope))
        move = jnp.where(
            failed, (2 * is_noise).astype(dtype), jnp.where(steps > 0, signs * sizes, 0)
        )
        moved = jnp.clip(now.hyperparameters + move, low, high)
        return _Fit(moved, sizes, jnp.where(failed, 0, signs), now.steps + 1, model)

    def unfinished(now: _Fit) -> Array:
        return now.steps < steps + jnp.where(jnp.isnan(now.model.variance), 9, 0)

    count, width = data.features.shape
    shapes = (width,), (count, width), (count, count), (count,), (), (), (count,)
    none = Posterior(*(jnp.full(shape, np.nan, dtype) for shape in shapes))
    sizes = jnp.asarray(0.1 + 0.1 * is_noise, dtype)
    last = lax.while_loop(
        unfinished, step, _Fit(hyperparameters, sizes, 0 * sizes, jnp.int32(0), none)
    )
    return last.hyperparameters, last.model


def _matern(squares: Array) -> tuple[Array, Array]:
    """The correlation at these squared distances, and −2 times its derivative in them."""
    r = jnp.sqrt(5 * jnp.maximum(squares, 1e-12))
    decay = jnp.exp(-jnp.minimum(r, 25))  # Subnormal numbers would slow every product.
    return (1 + r + r * r / 3) * decay * (r < 25).astype(r.dtype), 5 / 3 * (1 + r) * decay


def _condition(hyperparameters: Array, data: Data, variables: Variables) -> tuple[Posterior, Array]:
    """The posterior, and the gradient of the log marginal likelihood (eq. 5.9).

    A pending row is believed to have its mean, so it only lowers the variance.
    """
    dtype = hyperparameters.dtype
    scales, noise = jnp.exp(-hyperparameters[variables.variable]), jnp.exp(hyperparameters[-1])
    used, observed = (data.observed | data.pending).astype(dtype), data.observed.astype(dtype)
    features = data.features * scales[None] * used[:, None]
    # From differences, not products: the small distances decide whether the matrix is definite.
    squares = jnp.sum((features.T[:, :, None] - features.T[:, None, :]) ** 2, axis=0)
    correlations, slopes = (part * used[:, None] * used[None] for part in _matern(squares))
    # A belief with as much noise as an observation would let a batch crowd at one point.
    noises = jnp.where(data.pending, jnp.minimum(noise, 1e-5 + noise / 100), noise)
    whitener = inverse_factor(correlations + jnp.diag(noises + (1 - used)), used > 0).T

    ones, targets = (matmul(v * observed, whitener) * observed for v in (observed, data.targets))
    mean = jnp.sum(ones * targets) / jnp.maximum(jnp.sum(ones**2), 1e-6)
    residuals = targets - mean * ones
    # One imagined residual of 1 keeps the variance positive when all targets are equal.
    variance = (jnp.sum(residuals**2) + 1) / (jnp.sum(observed) + 1)
    weights = matmul(whitener, residuals)
    fitted = mean + matmul(correlations, weights)
    model = Posterior(scales, features, whitener, weights, mean, variance, fitted)

    inverse = matmul(whitener * observed[None], whitener.T)
    excess = weights[:, None] * weights[None] / variance - inverse
    diagonal = jnp.eye(len(excess), dtype=bool)
    pulls = jnp.where(diagonal, 0, excess * slopes)
    spread = jnp.sum(pulls, axis=1)[:, None] * features - matmul(pulls, features)
    lengths = (
        jnp.zeros(variables.size, dtype).at[variables.variable].add(jnp.sum(features * spread, 0))
    )
    return model, jnp.append(lengths, noise * jnp.sum(excess, where=diagonal) / 2)
