"""A small dense quadratic program with fixed shapes, by a dual active-set method.

    minimize q·u + ½u·u   subject to   low ≤ Nu ≤ high

This is the method of Goldfarb and Idnani 1983, "A numerically stable dual method for solving
strictly convex quadratic programs", in coordinates where the Hessian is the identity. It starts at
the unconstrained minimum, and makes one violated row active at a time. Interior-point and
first-order solvers, such as qpax and OSQP, do not give the exact active set that `SQP` ends on.

A multiplier may have a cap. A row whose multiplier reaches it stays violated, which solves the
elastic program with cap × violation added to the objective. So rows that conflict need no second
program. The pseudo-inverse of the active rows changes by rank one (Greville 1960), so nothing is
factorized, and no call of LAPACK keeps a run from being compiled into one kernel.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core.linalg import apply, combine, row_of
from jaxstoch.core.pytree import branch


class Rows(NamedTuple):
    """The constraints. A row with `low == high` is an equality, and a row of zeros is ignored."""

    normals: Array  # N
    low: Array
    high: Array
    caps: Array
    """The largest magnitude of each multiplier."""
    rounding: Array
    """The error of `low` and `high`. Without it, a redundant row would seem to conflict."""


class Solution(NamedTuple):
    """At the minimum, q + u + Nᵀ`multipliers` = 0."""

    u: Array
    multipliers: Array
    sides: Array
    """1 for a row that is active at `high`, −1 at `low`, else 0."""
    saturated: Array
    """Whether some multiplier is at its cap."""


class _Iterate(NamedTuple):
    u: Array
    multipliers: Array
    sides: Array
    inverse: Array
    """Its row i changes active row i by 1, and no other active row. Zero for inactive rows."""
    pivots: Array


def solve(q: Array, rows: Rows) -> Solution:
    """The minimum; or, should rounding make the method cycle, the last iterate."""
    normals = lax.stop_gradient(rows.normals)
    largest = jnp.max(jnp.abs(normals), axis=1)  # Keeps the squares in range.
    used = largest > 0
    squares = jnp.sum((normals / largest[:, None]) ** 2, axis=1)
    norms = jnp.where(used, largest * jnp.sqrt(squares), 1)
    floor = 8 * float(np.finfo(q.dtype).eps) * jnp.max(jnp.abs(q))
    rows = Rows(
        rows.normals / norms[:, None],
        rows.low / norms,
        rows.high / norms,
        rows.caps * norms,
        jnp.where(used, rows.rounding / norms + floor, np.inf),
    )
    last = _search(*lax.stop_gradient((q, rows)))
    capped = used & (jnp.abs(last.multipliers) >= rows.caps)
    held = jnp.sign(last.multipliers) * jnp.where(capped, rows.caps, 0)
    u, multipliers = _refine(last, jnp.where(capped, held, last.multipliers), q, rows)
    return Solution(u, multipliers / norms, last.sides, jnp.any(capped))


def _search(q: Array, rows: Rows) -> _Iterate:
    def turn(now: _Iterate) -> _Iterate:
        row, gap = _choose_row(now, rows)
        solved = now._replace(pivots=jnp.int32(_most_pivots(rows)))
        return branch(gap != 0, lambda: _pivot(now, row, gap, rows), lambda: solved)

    zeros = jnp.zeros_like(rows.caps)
    first = _Iterate(-q, zeros, zeros, jnp.zeros_like(rows.normals), jnp.int32(0))
    return lax.while_loop(lambda now: now.pivots < _most_pivots(rows), turn, first)


def _most_pivots(rows: Rows) -> int:
    return 3 * len(rows.caps) + 10


def _refine(last: _Iterate, multipliers: Array, q: Array, rows: Rows) -> tuple[Array, Array]:
    """One Newton step on the conditions of the active set.

    The way from the unconstrained minimum may be far longer than u, and leaves its rounding
    there. The step removes that, and also carries the derivative of the solution.
    """
    targets = jnp.where(last.sides > 0, rows.high, rows.low)
    gaps = jnp.where(last.sides != 0, apply(rows.normals, last.u) - targets, 0)
    imbalance = q + last.u + combine(multipliers, rows.normals)
    shifts = apply(last.inverse, combine(gaps, last.inverse) - imbalance)
    u = last.u - imbalance - combine(shifts, rows.normals)
    multipliers += shifts
    return u, jnp.where((multipliers * last.sides < 0) & (rows.low < rows.high), 0, multipliers)


def _choose_row(now: _Iterate, rows: Rows) -> tuple[Array, Array]:
    """The row to work on next, and its signed violation; zero if all rows are met.

    It is the most violated of: a row that is half entered; else the equalities; else all rows.
    """
    levels, multipliers = apply(rows.normals, now.u), now.multipliers
    low = jnp.where(multipliers > 0, rows.high, rows.low)
    high = jnp.where(multipliers < 0, rows.low, rows.high)
    gaps = levels - jnp.clip(levels, low, high)
    capped = jnp.abs(multipliers) >= rows.caps
    # Redundant rows differ by the errors of their normals too, which differences make large.
    tolerance = rows.rounding + 1e-6 * jnp.max(jnp.abs(now.u))
    violated = (now.sides == 0) & (jnp.abs(gaps) > tolerance)
    violated &= ~(capped & ((gaps > 0) == (multipliers > 0)))
    rank = jnp.where((multipliers != 0) & ~capped, 1e8, jnp.where(rows.low == rows.high, 1e4, 1))
    gaps = jnp.where(violated, gaps, 0)
    row = lax.argmax(rank.astype(gaps.dtype) * jnp.abs(gaps), 0, np.int32)
    return row, row_of(gaps, row)


def _pivot(now: _Iterate, row: Array, gap: Array, rows: Rows) -> _Iterate:
    """Move the entering row's multiplier, until that row is met or a multiplier meets a limit."""
    eps, index = float(np.finfo(now.u.dtype).eps), lax.iota(jnp.int32, len(rows.caps))
    enters, push = index == row, jnp.sign(gap)
    # The entering normal is Nᵀ`shares` + `free`. A second pass restores their orthogonality.
    free, shares = push * row_of(rows.normals, row), jnp.zeros_like(rows.caps)
    for _ in range(2):
        more = apply(now.inverse, free)
        free, shares = free - combine(more, rows.normals), shares + more
    blur = 16 * eps * (1 + jnp.max(jnp.abs(shares)))
    square = jnp.sum(free**2)
    independent = square > blur**2
    full = jnp.where(independent, jnp.abs(gap) / square, np.inf)

    rates = jnp.where(enters, push, 0) - shares
    signs = jnp.where(enters, jnp.sign(now.multipliers), now.sides)
    to_zero = (rates * signs < 0) & (rows.low < rows.high)
    limits = jnp.where(to_zero, 0, jnp.sign(rates) * rows.caps)
    reaches = jnp.maximum((limits - now.multipliers) / rates, 0)
    reaches = jnp.where(enters | (jnp.abs(rates) > blur), reaches, np.inf)
    first = lax.argmin(reaches, 0, np.int32)
    length = jnp.minimum(full, row_of(reaches, first))
    possible = length < np.inf
    adds, length = possible & (full <= length), jnp.where(possible, length, 0)
    blocks = (index == first) & ~adds & possible
    leaves = blocks & ~enters

    # Adding a row and dropping one are the same update, along different vectors.
    dropped = row_of(now.inverse, first)
    weights = jnp.where(adds, rates, -apply(now.inverse, dropped))
    along = jnp.where(adds, free, dropped) / jnp.where(adds, square, -row_of(weights, first))
    along = jnp.where(adds | (possible & (first != row)), along, 0)
    side = jnp.where(now.multipliers != 0, signs, push)
    return _Iterate(
        u=now.u - jnp.where(independent, length, 0) * free,
        multipliers=jnp.where(blocks, limits, now.multipliers + length * rates),
        sides=jnp.where(leaves, 0, jnp.where(enters & adds, side, now.sides)),
        inverse=jnp.where(leaves[:, None], 0, now.inverse + weights[:, None] * along[None]),
        pivots=jnp.where(possible, now.pivots + 1, _most_pivots(rows)),
    )
