"""Convex problems with known minima, in random units, offsets, bounds and starts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxstoch as js


class Problem(NamedTuple):
    """The value is `offset` + ‖r‖², in terms of z = x / `units` − `center`."""

    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    units: np.ndarray
    center: np.ndarray
    matrix: np.ndarray
    remainder: np.ndarray
    """The linear residuals at the minimum. They press on the active bounds."""
    bend: np.ndarray
    offset: np.ndarray
    is_plain: np.ndarray
    """Whether it is well conditioned, and its start tells the units."""


def residuals(x, problem, xp=jnp):
    z = x / problem.units - problem.center
    return xp.concatenate([problem.matrix @ z + problem.remainder, problem.bend * z**2])


def value(x, problem, xp=jnp):
    return xp.sum(residuals(x, problem, xp) ** 2) + problem.offset


def residuals_with_offset(x, problem):
    return jnp.append(residuals(x, problem), jnp.sqrt(jnp.abs(problem.offset)))


def generate(seed, n, dtype):
    rng, largest = np.random.default_rng(seed), np.finfo(dtype).max
    is_plain = rng.random() < 0.5
    units = (10.0 ** (rng.integers(-12, 10, n) * (rng.random() < 0.7))).astype(dtype)
    center = (rng.uniform(0.5, 3, n) * rng.choice([-1, 1], n)).astype(dtype)
    best = center * units
    start = best * rng.uniform(0.3, 3, n)
    if not is_plain:
        start *= rng.choice([1, 0, -1, 30, 0.01], n, p=[0.6, 0.1, 0.1, 0.1, 0.1])

    # A bound is open, a stand-in for open, near, or active. Two active ones fix a coordinate.
    gaps = [np.inf, largest, 1e20, 3, 0]
    kinds = rng.choice(len(gaps), (2, n), p=[0.3, 0.1, 0.1, 0.35, 0.15])
    gap = np.take(gaps, kinds) * np.where(kinds == 3, rng.uniform(0.1, 2, (2, n)) * units, 1)
    lower, upper = (best - gap[0]).astype(dtype), (best + gap[1]).astype(dtype)
    slopes = ((kinds[0] == 4) * 1.0 - (kinds[1] == 4)) * rng.uniform(0.1, 1, n)

    size, condition = 10.0 ** rng.integers(-4, 5), 10 ** rng.uniform(0, 1.5 if is_plain else 6)
    axes = np.linalg.qr(rng.normal(size=(n, n)))[0]
    matrix = np.geomspace(1, condition**0.5, n)[:, None] * axes
    parts = (
        np.clip(start, lower, upper),
        lower,
        upper,
        units,
        center,
        size * matrix,
        size * np.linalg.solve(matrix.T, slopes),
        size * rng.choice([0, 0.5]),
        size**2 * rng.choice([0, 0, 1, -1]) * 10 ** rng.uniform(-2, 1 if is_plain else 4),
    )
    return Problem(*(np.asarray(part, dtype) for part in parts), np.bool_(is_plain))


def solve(optimizer, problems, **options):
    """The results for a list of problems, stacked."""

    def run(key, problem):
        f = js.Objective(value, (problem,))
        if optimizer is not None and optimizer.needs_residuals:
            f = js.Objective(residuals_with_offset, (problem,), residuals=True)
        box = {"lower": problem.lower, "upper": problem.upper}
        result = js.minimize(key, f, problem.start, optimizer, **box, **options)
        return result.params, result.status

    keys = jax.random.split(jax.random.key(0), len(problems))
    stacked = jax.tree.map(lambda *parts: np.stack(parts), *problems)
    return jax.device_get(
        jax.jit(lambda *rows: jax.lax.map(lambda r: run(*r), rows))(keys, stacked)
    )


def is_minimum(x, problem):
    """Whether `x` is near the minimum, or its exact value as low as rounding can show."""
    eps = np.finfo(x.dtype).eps
    exact = Problem(*(np.asarray(part, np.longdouble) for part in problem))
    least = value(exact.center * exact.units, exact._replace(offset=0), np)
    excess = value(x, exact._replace(offset=0), np) - least
    rounding = eps * (least + abs(exact.offset)) + np.sum((eps * exact.matrix * exact.center) ** 2)
    error = np.max(np.abs(x / (exact.center * exact.units) - 1))
    return error < 5 * eps**0.4 or excess < 64 * rounding
