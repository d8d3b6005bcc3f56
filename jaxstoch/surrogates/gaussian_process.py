"""Gaussian-process regression, after Rasmussen and Williams 2006, chapters 2 and 5.

The covariance is s² (R + ηI), where R is Matérn-5/2 with a length scale for each variable. The
constant mean and s² have closed forms, so only the length scales and η are searched for.
"""

from typing import NamedTuple

import numpy as np

from jaxstoch.core.arrays import AnyArray, is_numpy, xlax, xp
from jaxstoch.core.linalg import matmul
from jaxstoch.core.unit_cube import Variables
from jaxstoch.surrogates.cholesky import inverse_factor

_LENGTHS = np.log([1e-3, 100.0]).tolist()
_NOISES = np.log([1e-6, 3.0]).tolist()
_FEW_LEVELS = 6


class Data(NamedTuple):
    """Rows of a fixed number, of which some are in use."""

    features: AnyArray
    targets: AnyArray
    """Of about unit variance."""
    observed: AnyArray
    pending: AnyArray
    """These have no target. They come after all that are observed."""


class Posterior(NamedTuple):
    scales: AnyArray
    """For each feature, 1 over its length scale."""
    features: AnyArray
    """Those of the data, times `scales`."""
    whitener: AnyArray
    """L⁻ᵀ, where LLᵀ = R + ηI; zero in the rows that are not in use."""
    weights: AnyArray
    mean: AnyArray
    variance: AnyArray
    fitted: AnyArray
    """The posterior mean at the data."""

    def predict(self, features: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The mean and the standard deviation of the function, without the noise."""
        correlations = self._correlations(features)[0]
        explained = xp.sum(matmul(correlations, self.whitener) ** 2, axis=1)
        # Below this floor, float32 holds only the rounding of the subtraction.
        deviation = xp.sqrt(self.variance * xp.maximum(1 - explained, 1e-7))
        return self.mean + matmul(correlations, self.weights), deviation

    def mean_at(self, features: AnyArray) -> AnyArray:
        return self.mean + matmul(self._correlations(features)[0], self.weights)

    def gradients(self, features: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Those of the mean and of the variance, in the features."""
        correlations, slopes = self._correlations(features)
        solved = matmul(matmul(correlations, self.whitener), self.whitener.T)

        def of_sum(weights: AnyArray) -> AnyArray:
            pulls = weights * slopes
            own = xp.sum(pulls, axis=1)[:, None] * features * self.scales[None]
            return (matmul(pulls, self.features) - own) * self.scales[None]

        return of_sum(self.weights[None]), -2 * self.variance * of_sum(solved)

    def _correlations(self, features: AnyArray) -> tuple[AnyArray, AnyArray]:
        scaled = features * self.scales[None]
        squares = xp.sum(scaled**2, axis=1)[:, None] + xp.sum(self.features**2, axis=1)[None]
        return _matern(squares - 2 * matmul(scaled, self.features.T))


def prior(variables: Variables, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """The means and deviations of the hyperparameters: the logarithms of the lengths, and of η.

    Lengths grow as the diagonal of the cube does, so that a model of many variables does not
    take all points to be unrelated (Hvarfner et al. 2024). A variable of few values cannot wiggle,
    so its length is longer; and it is held closer, or a few trials would declare it irrelevant.
    """
    coarse = variables.is_choice | (variables.is_discrete & (variables.levels <= _FEW_LEVELS))
    shares = np.select([variables.is_choice, coarse], [1.0, 0.7], 0.3)
    means = np.append(np.log(shares * np.sqrt(variables.size)), -5)
    return means.astype(dtype), np.append(np.where(coarse, 0.5, 1), 2.5).astype(dtype)


class _Fit(NamedTuple):
    hyperparameters: AnyArray
    sizes: AnyArray
    signs: AnyArray
    steps: AnyArray
    model: Posterior


def fit(
    hyperparameters: AnyArray, data: Data, variables: Variables, steps: AnyArray
) -> tuple[AnyArray, Posterior]:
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
        signs = xp.sign(slope - (now.hyperparameters - means) / deviations**2)
        sizes = xp.where(signs * now.signs < 0, now.sizes / 2, xp.minimum(1.2 * now.sizes, 0.7))
        # Rounding can make the matrix of close points indefinite, and more noise mends that.
        failed = ~xp.all(xp.isfinite(slope))
        move = xp.where(failed, (2 * is_noise).astype(dtype), xp.where(steps > 0, signs * sizes, 0))
        moved = xp.clip(now.hyperparameters + move, low, high)
        return _Fit(moved, sizes, xp.where(failed, 0, signs), now.steps + 1, model)

    def unfinished(now: _Fit) -> AnyArray:
        return now.steps < steps + xp.where(xp.isnan(now.model.variance), 9, 0)

    count, width = data.features.shape
    shapes = (width,), (count, width), (count, count), (count,), (), (), (count,)
    none = Posterior(*(xp.full(shape, np.nan, dtype) for shape in shapes))
    sizes = xp.asarray(0.1 + 0.1 * is_noise, dtype)
    last = xlax.while_loop(
        unfinished, step, _Fit(hyperparameters, sizes, 0 * sizes, xp.int32(0), none)
    )
    return last.hyperparameters, last.model


def squared_distances(rows: AnyArray) -> AnyArray:
    """Between all pairs. The small ones decide whether a matrix is definite, so products will do
    only in float64, which NumPy has, and where they spare it an array of all the differences.
    """
    if not is_numpy():
        return xp.sum((rows.T[:, :, None] - rows.T[:, None, :]) ** 2, axis=0)
    exact = rows.astype(float)
    products = matmul(exact, exact.T.copy())
    return (products.diagonal()[:, None] + products.diagonal() - 2 * products).astype(rows.dtype)


def _matern(squares: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The correlation at these squared distances, and −2 times its derivative in them."""
    r = xp.sqrt(5 * xp.maximum(squares, 1e-12))
    decay = xp.exp(-xp.minimum(r, 25))  # Subnormal numbers would slow every product.
    return (1 + r + r * r / 3) * decay * (r < 25).astype(r.dtype), 5 / 3 * (1 + r) * decay


def _condition(
    hyperparameters: AnyArray, data: Data, variables: Variables
) -> tuple[Posterior, AnyArray]:
    """The posterior, and the gradient of the log marginal likelihood (eq. 5.9).

    A pending row is believed to have its mean, so it only lowers the variance.
    """
    dtype = hyperparameters.dtype
    scales, noise = xp.exp(-hyperparameters[variables.variable]), xp.exp(hyperparameters[-1])
    used, observed = (data.observed | data.pending).astype(dtype), data.observed.astype(dtype)
    features = data.features * scales[None] * used[:, None]
    squares = squared_distances(features)
    correlations, slopes = (part * used[:, None] * used[None] for part in _matern(squares))
    # A belief with as much noise as an observation would let a batch crowd at one point.
    noises = xp.where(data.pending, xp.minimum(noise, 1e-5 + noise / 100), noise)
    whitener = inverse_factor(correlations + xp.diag(noises + (1 - used)), used > 0).T

    ones, targets = (matmul(v * observed, whitener) * observed for v in (observed, data.targets))
    mean = xp.sum(ones * targets) / xp.maximum(xp.sum(ones**2), 1e-6)
    residuals = targets - mean * ones
    # One imagined residual of 1 keeps the variance positive when all targets are equal.
    variance = (xp.sum(residuals**2) + 1) / (xp.sum(observed) + 1)
    weights = matmul(whitener, residuals)
    fitted = mean + matmul(correlations, weights)
    model = Posterior(scales, features, whitener, weights, mean, variance, fitted)

    inverse = matmul(whitener * observed[None], whitener.T)
    excess = weights[:, None] * weights[None] / variance - inverse
    diagonal = xp.eye(len(excess), dtype=bool)
    pulls = xp.where(diagonal, 0, excess * slopes)
    spread = xp.sum(pulls, axis=1)[:, None] * features - matmul(pulls, features)
    owned = variables.variable[None] == np.arange(variables.size)[:, None]
    lengths = xp.sum(xp.where(owned, xp.sum(features * spread, axis=0)[None], 0), axis=1)
    return model, xp.append(lengths, noise * xp.sum(excess, where=diagonal) / 2)
