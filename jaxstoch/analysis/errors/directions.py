"""Splits the moves that a solution can make into those that the data determine, and the rest.

Gram-Schmidt with pivoting makes a basis T conjugate: TᵀHT = I, so the covariance is TTᵀ. For a fit,
H = JᵀJ is never formed, as that would square the condition number: the columns of JT are made
orthonormal (Björck 1967, "Solving linear least squares problems by Gram-Schmidt
orthogonalization"). A vector whose curvature sinks to the level of its error is left over, and
shows which parameters make up for each other. The same elimination on the slopes of the active
constraints leaves the moves that these allow.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core.linalg import matmul, row_of


class Directions(NamedTuple):
    basis: Array
    """The vectors, as rows. Those that are `determined` are the columns of T."""
    determined: Array
    noise: Array
    """The error in the curvature of each."""
    convex: Array | bool = True
    """Whether no combination of the others curves downward by more than that."""

    def factor(self) -> Array:
        """Tᵀ, with rows of zeros for the other vectors."""
        return jnp.where(self.determined[:, None], self.basis, 0)

    def undetermined(self, tolerance: Array) -> Array:
        """The coordinates whose variance a left-over vector would double, however curved."""
        squares, variances = self.basis**2, jnp.sum(self.factor() ** 2, axis=0)
        rounding = jnp.sum(squares * tolerance[None] ** 2, axis=1)
        moved = squares > variances[None] * self.noise[:, None] + rounding[:, None]
        return jnp.any(moved & ~self.determined[:, None], axis=0)


def allowed(free: Array, normals: Array, tolerance: Array) -> Array:
    """Rows that span the moves of the `free` coordinates along the constraints, and zero rows."""
    basis = jnp.diag(free.astype(normals.dtype))
    if not len(normals):
        return basis
    found = of_jacobian(basis, normals.T, tolerance * jnp.sqrt(jnp.sum(normals**2, axis=0)))
    return jnp.where(found.determined[:, None], 0, found.basis)


def of_jacobian(basis: Array, images: Array, tolerance: Array) -> Directions:
    """From J times each vector of a basis. `tolerance` is the error of each column of J."""
    n = len(basis)

    def inner(rows: Array, others: Array) -> Array:
        return jnp.sum(rows[:, n:] * others[:, n:], axis=1)

    def noise(rows: Array) -> Array:
        return jnp.sum((rows[:, :n] * tolerance[None]) ** 2, axis=1)

    rows, determined = _conjugate(jnp.concatenate([basis, images], axis=1), inner, noise)
    return Directions(rows[:, :n], determined, noise(rows))


def of_hessian(basis: Array, hessian: Array, change: Array, tolerance: Array) -> Directions:
    """From a Hessian with a diagonal of about 1, and its `change` over the last Newton step.

    Beside a curved valley of minima, the least curvature is far above rounding, and yet measures
    only how far the point is off. The Newton step takes most of such a curvature away.
    """
    n = len(basis)

    def inner(rows: Array, others: Array) -> Array:
        return jnp.sum(rows[:, n : 2 * n] * others[:, :n], axis=1)

    def noise(rows: Array) -> Array:
        own = rows[:, :n]
        changed = jnp.abs(jnp.sum(own * rows[:, 2 * n :], axis=1))
        return jnp.sum(own**2 * tolerance[None], axis=1) + 2 * changed

    rows = jnp.concatenate([basis, matmul(basis, hessian), matmul(basis, change)], axis=1)
    rows, determined = _conjugate(rows, inner, noise)
    left = jnp.where(determined[:, None], 0, rows)
    errors = jnp.sqrt(noise(left))
    curvatures = matmul(left[:, :n], left[:, n : 2 * n].T)
    changes = matmul(left[:, :n], left[:, 2 * n :].T)
    flat = jnp.abs(curvatures) <= 2 * (errors[:, None] * errors[None] + jnp.abs(changes))
    return Directions(rows[:, :n], determined, noise(rows), jnp.all(flat))


def _conjugate(
    rows: Array, inner: Callable[[Array, Array], Array], noise: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """The rows, made orthonormal under `inner` as far as `noise` allows; and which those are.

    It calls no LAPACK, which would take a batch of small fits one at a time.
    """
    index = lax.iota(jnp.int32, len(rows))

    def eliminate(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, taken = carry
        squares = inner(rows, rows)
        usable = ~taken & (squares > noise(rows))
        best = lax.argmax(jnp.where(usable, squares, 0), 0, np.int32)
        chosen = usable & (index == best)
        lengths = jnp.where(chosen, lax.rsqrt(jnp.where(chosen, squares, 1)), 0)
        pivot = row_of(rows, best)[None] * row_of(lengths, best)
        shares = jnp.where(taken, 0, inner(rows, pivot))
        return jnp.where(chosen[:, None], pivot, rows - shares[:, None] * pivot), taken | chosen

    return lax.fori_loop(0, len(rows), eliminate, (rows, jnp.zeros(len(rows), bool)))
