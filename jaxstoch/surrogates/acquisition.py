"""What evaluating a point is worth, and the search for the point that is worth most."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from jaxstoch.core import sampling
from jaxstoch.core.unit_cube import UnitCube

_ROUNDS, _MUTANTS = 8, 12
_LINE = 0.4 * 0.3 ** np.arange(6)
"""The steps tried along the gradient, in length scales."""

Score = Callable[[Array], Array]


def log_expected_improvement(mean: Array, deviation: Array, incumbent: Array) -> Array:
    """In logarithms it has a slope where it would itself underflow (Ament et al. 2023)."""
    z = (incumbent - mean) / deviation
    near, far = jnp.maximum(z, -3), jnp.clip(z, -1e6, -3)
    direct = jnp.log(jnp.exp(_log_density(near)) + near * ndtr(near))
    # The first terms of the continued fraction, within 0.1% from z = −3 down.
    tail = _log_density(far) - jnp.log(far**2 + 3 - 6 / (far**2 + 6))
    return jnp.log(deviation) + jnp.where(z > -3, direct, tail)


def log_probability_below_zero(mean: Array, deviation: Array) -> Array:
    """Likewise for the chance that a constraint is met."""
    z = -mean / deviation
    near, far = jnp.maximum(z, -3), jnp.clip(z, -1e6, -3)
    tail = _log_density(far) - jnp.log(-far - 1 / (far + 2 / far))
    return jnp.where(z > -3, jnp.log(ndtr(near)), tail)


def _log_density(z: Array) -> Array:
    return -(z**2 + math.log(2 * math.pi)) / 2


def maximize(key: Array, score: Score, cube: UnitCube, elites: Array, lengths: Array) -> Array:
    """The row of the cube with the highest score that hill climbing finds.

    Only rows that stand for points are scored, so no discrete variable is relaxed and rounded.

    Args:
        key: A JAX key.
        score: Takes rows.
        cube: Where to search.
        elites: The best rows evaluated.
        lengths: For each variable, the distance over which the score changes.
    """
    (count, size), lengths = elites.shape, jnp.minimum(lengths, 1)
    climbers = 2 * count
    draws = sampling.uniform(key, (_ROUNDS, climbers * _MUTANTS, 2 * size + 2), elites.dtype)
    # Half of the climbers begin at the elites, and half at the best of some uniform draws.
    roaming = (np.arange(_ROUNDS) < 2)[:, None] & (
        np.arange(climbers * _MUTANTS) >= count * _MUTANTS
    )

    def climb(carry: tuple[Array, Array], given: Any) -> tuple[Any, None]:
        (rows, scores), (draws, roaming) = carry, given
        mutants = _mutate(draws, jnp.repeat(rows, _MUTANTS, axis=0), cube, lengths)
        moves = jnp.where(roaming[:, None], draws[:, :size], mutants).reshape(climbers, -1, size)
        if np.any(cube.variables.levels == 0):
            moves = jnp.concatenate([moves, _uphill(score, rows, cube, lengths)], axis=1)
        moves = cube.snap(moves.reshape(-1, size))
        found = score(moves).reshape(climbers, -1)
        best = moves.reshape(climbers, -1, size)[np.arange(climbers), jnp.argmax(found, axis=1)]
        better = found.max(axis=1) >= scores
        return (
            jnp.where(better[:, None], best, rows),
            jnp.maximum(found.max(axis=1), scores),
        ), None

    first = jnp.tile(elites, (2, 1)), jnp.full(climbers, -np.inf, elites.dtype)
    (rows, scores), _ = lax.scan(climb, first, (draws, roaming))
    return rows[jnp.argmax(scores)]


def _mutate(draws: Array, rows: Array, cube: UnitCube, lengths: Array) -> Array:
    """Change one variable of each row or a few, by steps of every order of magnitude."""
    own, size = cube.variables, rows.shape[1]
    order, steps, (rate, reach) = draws[:, :size], draws[:, size:-2], draws.T[-2:, :, None]
    order = jnp.where(cube.width > 0, order, 2)
    changed = order <= jnp.maximum(jnp.min(order, axis=1, keepdims=True), rate**3)
    moved = rows + (2 * steps - 1) * lengths[None] * 0.003**reach
    if own.is_discrete.any():
        # A step too short to reach another whole number goes to the next one.
        values = cube.values(rows)
        neighbours = cube.from_values(jnp.where(steps > 0.5, values + 1, values - 0.999))
        moved = jnp.where(own.is_discrete[None] & (cube.values(moved) == values), neighbours, moved)
        cell = (1 / np.maximum(own.levels, 1)).astype(rows.dtype)[None]
        moved = jnp.where(own.is_choice[None], (rows + cell / 2 + steps * (1 - cell)) % 1, moved)
    return jnp.where(changed, moved, rows)


def _uphill(score: Score, rows: Array, cube: UnitCube, lengths: Array) -> Array:
    """For each row, some points along the gradient in its real variables."""
    slopes = jax.grad(lambda rows: jnp.sum(score(rows)))(rows) * lengths[None]
    blocked = ((rows <= 0) & (slopes < 0)) | ((rows >= 1) & (slopes > 0))
    slopes = jnp.where(
        blocked | cube.variables.is_discrete[None] | ~jnp.isfinite(slopes), 0, slopes
    )
    steepest = jnp.maximum(jnp.max(jnp.abs(slopes), axis=1, keepdims=True), 1e-20)
    directions = slopes / steepest * lengths[None]
    return rows[:, None] + _LINE.astype(rows.dtype)[None, :, None] * directions[:, None]
