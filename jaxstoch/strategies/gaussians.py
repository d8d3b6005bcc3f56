"""Mixtures of Gaussians, sampled and fitted for the cross-entropy method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxstoch.core import sampling
from jaxstoch.core.linalg import matmul
from jaxstoch.problem.space import Space

_SHARPNESS = (1e6, 1, 1, 1)
"""The exponent on the densities in each EM iteration. The first makes a hard assignment, because
overlapping components with soft responsibilities take many iterations to separate."""
_MAX_OFFSET = 1e9
"""Offsets are cut to this many standard deviations, so that their squares stay finite."""


class Gaussians(NamedTuple):
    """Each field has a leading axis of components. One draws `mean + spread * (factor @ z)`."""

    weight: Array
    mean: Array
    spread: Array
    factor: Array | None
    """The Cholesky factor of the correlation matrix; `None` for independent coordinates."""


def sample(key: Array, mixture: Gaussians, z: Array) -> Array:
    """Turn rows of standard normal numbers into samples. The key picks their components."""

    def shaped(one: Gaussians) -> Array:
        y = z if one.factor is None else matmul(z, one.factor.T)
        return one.mean[None] + one.spread[None] * y

    options = jax.vmap(shaped)(mixture)
    if len(options) == 1:
        return options[0]
    draw = sampling.uniform(sampling.fold_in(key, 0), (len(z), 1), z.dtype)
    component = jnp.sum(draw > jnp.cumsum(mixture.weight)[None, :-1], axis=1, dtype=jnp.int32)
    return options[component, lax.iota(jnp.int32, len(z))]


def fit(old: Gaussians, points: Array, smoothing: Array | float, space: Space) -> Gaussians:
    """The most likely mixture for `points`, pooled with a share `smoothing` of the old one.

    Several components are fitted by expectation maximization, starting from the old ones.
    """

    def maximize(responsibilities: Array) -> Gaussians:
        return jax.vmap(
            lambda one, responsibility: _pool(one, points, responsibility, smoothing, space)
        )(old, responsibilities)

    def refine(mixture: Gaussians, sharpness: Array) -> tuple[Gaussians, None]:
        densities = jax.vmap(lambda one: _log_density(one, points))(mixture)
        return maximize(
            jax.nn.softmax(sharpness * (densities - jnp.max(densities, 0, keepdims=True)), 0)
        ), None

    if len(old.weight) == 1:
        return maximize(jnp.ones((1, len(points)), space.dtype))
    return lax.scan(refine, old, jnp.asarray(_SHARPNESS, space.dtype))[0]


def _offsets(one: Gaussians, points: Array) -> Array:
    return ((points - one.mean[None]) / one.spread[None]).clip(-_MAX_OFFSET, _MAX_OFFSET)


def _log_density(one: Gaussians, points: Array) -> Array:
    """The log density of one component times its weight, up to a constant."""
    z, widths = _offsets(one, points), jnp.log(one.spread)
    if one.factor is not None:
        z = jnp.nan_to_num(solve_triangular(one.factor, z.T, lower=True).T, nan=_MAX_OFFSET)
        widths += jnp.log(jnp.diagonal(one.factor))
    return (
        jnp.log(one.weight)
        - jnp.sum(widths)
        - jnp.sum(z.clip(-_MAX_OFFSET, _MAX_OFFSET) ** 2, axis=1) / 2
    )


def _pool(
    one: Gaussians, points: Array, responsibility: Array, smoothing: Array | float, space: Space
) -> Gaussians:
    """The M step: pool the moments of a component with those of the points that belong to it.

    The arithmetic is in units of the component's standard deviations.
    """
    # The small extra weight leaves a component as it is when no point belongs to it.
    old_weight = smoothing * one.weight + space.eps**2
    responsibility = (1 - smoothing) / len(points) * responsibility
    weight = old_weight + jnp.sum(responsibility)
    old_weight, responsibility = old_weight / weight, responsibility / weight

    offsets = _offsets(one, points)
    shift = matmul(responsibility, offsets)
    mean, offsets = one.mean + one.spread * shift, offsets - shift[None]
    # The old samples lie `shift` from the new mean, which widens the fit along its way.
    deviations = jnp.sqrt(old_weight * (1 + shift**2) + matmul(responsibility, offsets**2))
    spread = space.limit_spread(mean, one.spread * deviations)
    if one.factor is None:
        return Gaussians(weight, mean, spread, None)

    covariance = old_weight * (matmul(one.factor, one.factor.T) + shift[:, None] * shift[None])
    covariance += matmul(offsets.T * responsibility[None], offsets)
    # Fewer points than dimensions give a singular matrix, which the margin keeps factorable.
    identity = jnp.eye(space.n, dtype=bool)
    correlation = covariance / deviations[:, None] / deviations[None]
    factor = jnp.linalg.cholesky(jnp.where(identity, 1 + 2 * space.n * space.eps, correlation))
    factor = jnp.where(jnp.all(jnp.isfinite(factor)), factor, one.factor)
    return Gaussians(weight, mean, spread, factor)
