"""What evaluating a point is worth, and the search for the point that is worth most."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.scipy.special import ndtr

from jaxstoch.core import sampling
from jaxstoch.core.arrays import AnyArray, is_numpy, xlax, xp
from jaxstoch.core.unit_cube import UnitCube

_ROUNDS, _MUTANTS = 8, 12
_LINE = 0.4 * 0.3 ** np.arange(6)
"""The steps tried along the gradient, in length scales."""

Score = Callable[[AnyArray], AnyArray]


def log_expected_improvement(mean: AnyArray, deviation: AnyArray, incumbent: AnyArray) -> AnyArray:
    """In logarithms it has a slope where it would itself underflow (Ament et al. 2023)."""
    z = (incumbent - mean) / deviation
    near, far = xp.maximum(z, -3), xp.clip(z, -1e6, -3)
    direct = xp.log(xp.exp(_log_density(near)) + near * _normal_cdf(near))
    # The first terms of the continued fraction, within 0.1% from z = −3 down.
    tail = _log_density(far) - xp.log(far**2 + 3 - 6 / (far**2 + 6))
    return xp.log(deviation) + xp.where(z > -3, direct, tail)


def log_probability_below_zero(mean: AnyArray, deviation: AnyArray) -> AnyArray:
    """Likewise for the chance that a constraint is met."""
    z = -mean / deviation
    near, far = xp.maximum(z, -3), xp.clip(z, -1e6, -3)
    tail = _log_density(far) - xp.log(-far - 1 / (far + 2 / far))
    return xp.where(z > -3, xp.log(_normal_cdf(near)), tail)


def improvement_slopes(
    mean: AnyArray, deviation: AnyArray, incumbent: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """The derivatives of `log_expected_improvement` in the mean and in the deviation."""
    worth = log_expected_improvement(mean, deviation, incumbent)
    # Far out, the logarithms are too large to subtract, and the ratios tend to z and z².
    z = (incumbent - mean) / deviation
    below = log_probability_below_zero(mean - incumbent, deviation)
    by_mean = xp.where(z > -20, -xp.exp(below - worth), z / deviation)
    return by_mean, xp.where(z > -20, xp.exp(_log_density(z) - worth), z * z / deviation)


def probability_slopes(mean: AnyArray, deviation: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Likewise for `log_probability_below_zero`."""
    z, chance = -mean / deviation, log_probability_below_zero(mean, deviation)
    by_z = xp.where(z > -20, xp.exp(_log_density(z) - chance), -z)
    return -by_z / deviation, -by_z * z / deviation


def _normal_cdf(z: AnyArray) -> AnyArray:
    if is_numpy():  # Importing SciPy's takes longer than a hundred trials spend in this one.
        return np.array([math.erfc(-each / 2**0.5) / 2 for each in z.tolist()], z.dtype)
    return ndtr(z)


def _log_density(z: AnyArray) -> AnyArray:
    return -(z**2 + math.log(2 * math.pi)) / 2


def maximize(
    key: AnyArray,
    score: Score,
    gradient: Score,
    cube: UnitCube,
    elites: AnyArray,
    lengths: AnyArray,
) -> AnyArray:
    """The row of the cube with the highest score that hill climbing finds.

    Only rows that stand for points are scored, so no discrete variable is relaxed and rounded.

    Args:
        key: A JAX key.
        score: Takes rows.
        gradient: That of the score in the real variables, for rows.
        cube: Where to search.
        elites: The best rows evaluated.
        lengths: For each variable, the distance over which the score changes.
    """
    (count, size), lengths = elites.shape, xp.minimum(lengths, 1)
    climbers = 2 * count
    draws = sampling.uniform(key, (_ROUNDS, climbers * _MUTANTS, 2 * size + 2), elites.dtype)
    # Half of the climbers begin at the elites, and half at the best of some uniform draws.
    roaming = (np.arange(_ROUNDS) < 2)[:, None] & (
        np.arange(climbers * _MUTANTS) >= count * _MUTANTS
    )

    def climb(carry: tuple[AnyArray, AnyArray], given: Any) -> tuple[Any, None]:
        (rows, scores), (draws, roaming) = carry, given
        mutants = _mutate(draws, xp.repeat(rows, _MUTANTS, axis=0), cube, lengths)
        moves = xp.where(roaming[:, None], draws[:, :size], mutants).reshape(climbers, -1, size)
        if np.any(cube.variables.levels == 0):
            moves = xp.concatenate([moves, _uphill(gradient(rows), rows, cube, lengths)], axis=1)
        moves = cube.snap(moves.reshape(-1, size))
        found = score(moves).reshape(climbers, -1)
        best = moves.reshape(climbers, -1, size)[np.arange(climbers), xp.argmax(found, axis=1)]
        better = found.max(axis=1) >= scores
        return (
            xp.where(better[:, None], best, rows),
            xp.maximum(found.max(axis=1), scores),
        ), None

    first = xp.tile(elites, (2, 1)), xp.full(climbers, -np.inf, elites.dtype)
    (rows, scores), _ = xlax.scan(climb, first, (draws, roaming))
    return rows[xp.argmax(scores)]


def _mutate(draws: AnyArray, rows: AnyArray, cube: UnitCube, lengths: AnyArray) -> AnyArray:
    """Change one variable of each row or a few, by steps of every order of magnitude."""
    own, size = cube.variables, rows.shape[1]
    order, steps, (rate, reach) = draws[:, :size], draws[:, size:-2], draws.T[-2:, :, None]
    order = xp.where(cube.width > 0, order, 2)
    if conditional := cube.space.layout.conditions is not None:
        active = cube.active(cube.values(rows))
        order = xp.where(active, order, 2)
    changed = order <= xp.maximum(xp.min(order, axis=1, keepdims=True), rate**3)
    moved = rows + (2 * steps - 1) * lengths[None] * 0.003**reach
    if own.is_discrete.any():
        # A step too short to reach another whole number goes to the next one.
        values = cube.values(rows)
        neighbours = cube.from_values(xp.where(steps > 0.5, values + 1, values - 0.999))
        moved = xp.where(own.is_discrete[None] & (cube.values(moved) == values), neighbours, moved)
        cell = (1 / np.maximum(own.levels, 1)).astype(rows.dtype)[None]
        moved = xp.where(own.is_choice[None], (rows + cell / 2 + steps * (1 - cell)) % 1, moved)
    moved = xp.where(changed, moved, rows)
    # A variable that the change makes active may begin anywhere.
    return xp.where(active, moved, steps) if conditional else moved


def _uphill(slopes: AnyArray, rows: AnyArray, cube: UnitCube, lengths: AnyArray) -> AnyArray:
    """For each row, some points along the gradient in its real variables."""
    slopes = slopes * lengths[None]
    blocked = ((rows <= 0) & (slopes < 0)) | ((rows >= 1) & (slopes > 0))
    slopes = xp.where(blocked | cube.variables.is_discrete[None] | ~xp.isfinite(slopes), 0, slopes)
    steepest = xp.maximum(xp.max(xp.abs(slopes), axis=1, keepdims=True), 1e-20)
    directions = slopes / steepest * lengths[None]
    return rows[:, None] + _LINE.astype(rows.dtype)[None, :, None] * directions[:, None]
