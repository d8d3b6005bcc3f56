"""Test functions, each of one vector."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

__all__ = [
    "ackley",
    "branin",
    "cigar",
    "discus",
    "ellipsoid",
    "flower",
    "lennard_jones",
    "rastrigin",
    "rosenbrock",
    "sphere",
    "wheeler",
]


def _vector(x: ArrayLike, size: int | None = None) -> Array:
    x = jnp.asarray(x)
    if x.ndim > 1 or (size is not None and x.size != size):
        wanted = "a vector" if size is None else f"a vector of {size}"
        raise ValueError(f"x must be {wanted}, got shape {x.shape}. For a batch use jax.vmap.")
    return jnp.atleast_1d(x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float))


def sphere(x: ArrayLike) -> Array:
    """Σ xᵢ². The minimum is 0, at 0.

    Examples:
        >>> float(js.functions.sphere(jnp.array([3.0, 4.0])))
        25.0
    """
    return jnp.sum(_vector(x) ** 2)


def ellipsoid(x: ArrayLike, condition: float = 1e6) -> Array:
    """Σ wᵢxᵢ², with weights that rise geometrically from 1 to `condition`. Minimum 0 at 0.

    Examples:
        >>> round(float(js.functions.ellipsoid(jnp.ones(3), condition=100)))  # 1 + 10 + 100
        111
    """
    x = _vector(x)
    return jnp.sum(condition ** np.linspace(0, 1, len(x), dtype=x.dtype) * x**2)


def cigar(x: ArrayLike, condition: float = 1e6) -> Array:
    """A quadratic with one long axis. The minimum is 0, at 0.

    Examples:
        >>> float(js.functions.cigar(jnp.ones(3), condition=100))  # 1 + 100 + 100
        201.0
    """
    x = _vector(x)
    return x[0] ** 2 + condition * jnp.sum(x[1:] ** 2)


def discus(x: ArrayLike, condition: float = 1e6) -> Array:
    """A quadratic with one short axis. The minimum is 0, at 0.

    Examples:
        >>> float(js.functions.discus(jnp.ones(3), condition=100))  # 100 + 1 + 1
        102.0
    """
    x = _vector(x)
    return condition * x[0] ** 2 + jnp.sum(x[1:] ** 2)


def rosenbrock(x: ArrayLike) -> Array:
    """A curved valley. The minimum is 0, at (1, …, 1).

    From 4 dimensions on, there is also a local minimum with a value near 4.

    Examples:
        >>> float(js.functions.rosenbrock(jnp.ones(5)))
        0.0
    """
    x = _vector(x)
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def rastrigin(x: ArrayLike) -> Array:
    """A bowl with a local minimum near every whole-numbered point. The minimum is 0, at 0.

    Examples:
        >>> round(float(js.functions.rastrigin(jnp.array([1.0, 2.0]))), 3)
        5.0
    """
    x = _vector(x)
    # 10 − 10 cos 2πx, in a form that does not cancel near the minimum.
    return jnp.sum(x**2 + 20 * jnp.sin(np.pi * x) ** 2)


def ackley(x: ArrayLike) -> Array:
    """A narrow funnel in a rippled plain. The minimum is 0, at 0.

    Examples:
        >>> round(float(js.functions.ackley(jnp.ones(2))), 3)
        3.625
    """
    x = _vector(x)
    funnel = -20 * jnp.expm1(-0.2 * jnp.sqrt(jnp.mean(x**2)))
    return funnel - np.e * jnp.expm1(-2 * jnp.mean(jnp.sin(np.pi * x) ** 2))


def branin(x: ArrayLike) -> Array:
    """In two dimensions. The minimum is 0.397887, at (−π, 12.275), (π, 2.275) and (3π, 2.475).

    Examples:
        >>> round(float(js.functions.branin(jnp.array([np.pi, 2.275]))), 4)
        0.3979
    """
    a, b = _vector(x, 2)
    valley = b - 5.1 / (4 * np.pi**2) * a**2 + 5 / np.pi * a - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * jnp.cos(a) + 10


def flower(x: ArrayLike) -> Array:
    """‖x‖ + sin 4θ in two dimensions. It tends to −1 towards 0 along four petals.

    Examples:
        >>> float(js.functions.flower(jnp.array([2.0, 0.0])))
        2.0
    """
    a, b = _vector(x, 2)
    return jnp.hypot(a, b) + jnp.sin(4 * jnp.arctan2(b, a))


def wheeler(x: ArrayLike) -> Array:
    """Wheeler's ridge, in two dimensions. The minimum is −1, at (1, 1.5).

    Examples:
        >>> float(js.functions.wheeler(jnp.array([1.0, 1.5])))
        -1.0
    """
    a, b = _vector(x, 2)
    return -jnp.exp(-((a * b - 1.5) ** 2) - (b - 1.5) ** 2)


def lennard_jones(x: ArrayLike) -> Array:
    """The energy 4 Σ (r⁻¹² − r⁻⁶) over all pairs of atoms, at three coordinates each.

    For 13 atoms the minimum is −44.326801 (Wales and Doye 1997, J. Phys. Chem. A 101, 5111).

    Examples:
        >>> pair = jnp.array([0, 0, 0, 2 ** (1 / 6), 0, 0])  # Two atoms at their best distance.
        >>> round(float(js.functions.lennard_jones(pair)), 3)
        -1.0
    """
    x = _vector(x)
    if len(x) % 3:
        raise ValueError(f"x must hold three coordinates for each atom, got {len(x)} in all.")
    first, second = np.triu_indices(len(x) // 3, 1)
    squared = sum((x[3 * first + axis] - x[3 * second + axis]) ** 2 for axis in range(3))
    sixth = 1 / squared**3
    return 4 * jnp.sum(sixth * (sixth - 1))
