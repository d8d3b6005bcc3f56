"""Standard errors and correlations from the derivatives at a solution, or why there are none.

All is computed in units in which the curvature along each coordinate is 1, so the user's do not
matter.
"""

import enum
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.analysis.errors import directions
from jaxstoch.analysis.errors.differences import USABLE
from jaxstoch.analysis.errors.directions import Directions
from jaxstoch.analysis.errors.expansion import Local, Orders, Point
from jaxstoch.core.linalg import apply, combine, matmul, norm
from jaxstoch.core.status import first_of
from jaxstoch.descent import triangular
from jaxstoch.run.derivatives import active_set
from jaxstoch.run.derivatives.problem import Problem
from jaxstoch.run.derivatives.scaling import normalized

_NEAR = 0.5
"""A point counts as the minimum within so many standard errors of it."""
_QR_ABOVE = 8
"""Beyond so many parameters, a first QR factorization by LAPACK shortens the Jacobian."""


class Flaw(enum.IntEnum):
    """Why a run has no errors at all."""

    NONE = 0
    FAILED = 1
    NO_SLOPE = 2
    MISCOUNTED = 3
    FEW_POINTS = 4
    FEW_INLIERS = 5
    NO_MINIMUM = 6


class Errors(NamedTuple):
    errors: Array
    correlation: Array
    flaw: Array


class _Face(NamedTuple):
    """What the active bounds and constraints leave of the space, in `unit`s."""

    unit: Array
    free: Array
    basis: Array
    """Its rows span the moves that are allowed."""
    limited: Array
    """The coordinates on which an active inequality depends."""
    bending: Array | int
    """What the constraints add to the Hessian of the Lagrangian, in the user's units."""
    tolerance: Array
    """The relative error of the derivatives in each coordinate."""
    known: Array
    """Whether all the derivatives that count could be found."""


@functools.partial(jax.jit, static_argnums=3)
def of_fit(problem: Problem, at: Point, local: Local, absolute: bool) -> Errors:
    """From s²(JᵀJ)⁻¹."""
    (residuals, jacobian, _, _), scatter = local.objective, local.scatter
    assert scatter is not None
    (m, n), eps, misfit = jacobian.shape, _eps(at), norm(residuals)
    largest = jnp.max(jnp.abs(jacobian), axis=0)
    finite = jnp.isfinite(largest)
    jacobian = jnp.where(finite[None], jacobian / jnp.where(largest > 0, largest, 1)[None], 0)
    squares = jnp.sum(jacobian**2, axis=0)
    norms = jnp.sqrt(jnp.where(squares > 0, squares, 1))
    lengths = jnp.where(squares > 0, norms * largest, 0)
    # The residuals are differences of larger terms. A column at their rounding counts as zero.
    rounding = 16 * eps * (norm(lengths * at.x) + misfit)
    lengths = jnp.where(lengths * at.size > jnp.minimum(rounding, misfit / 1000), lengths, 0)
    columns = jnp.where(lengths[:, None] > 0, jacobian.T / norms[:, None], 0)

    slopes = apply(columns, residuals)
    face = _face(problem, at, local, misfit**2 / 2, slopes * lengths, lengths, m)
    if m > n > _QR_ABOVE:
        columns = triangular.factorize(jnp.concatenate([columns, residuals[None]]), False)[0].T
    images = jnp.where(face.free[:, None], columns, 0)
    images = matmul(face.basis, images) if local.constraints else images
    found = directions.of_jacobian(face.basis, images, face.tolerance)

    rank = jnp.sum(found.determined, dtype=misfit.dtype)
    deviation = jnp.sqrt(scatter.variance(rank, absolute))
    # Where J is nearly singular, its model may put the minimum far from a true one.
    same = jnp.abs(misfit - jnp.sqrt(at.value)) <= rounding + misfit / 10_000
    near = norm(apply(found.factor(), slopes)) <= _NEAR * deviation + rounding
    flaw = first_of(
        (at.failed, Flaw.FAILED),
        (~(face.known & jnp.all(finite | ~face.free) & jnp.isfinite(misfit)), Flaw.NO_SLOPE),
        (scatter.miscounted, Flaw.MISCOUNTED),
        ((scatter.points <= rank) & (not absolute), Flaw.FEW_POINTS),
        (scatter.lacks_inliers(rank), Flaw.FEW_INLIERS),
        (~(near | (at.converged & same)), Flaw.NO_MINIMUM),
    )
    return _errors(problem, at, face, found, deviation, flaw)


class Newton(NamedTuple):
    """Newton's step on a likelihood, which shows whether a run ended at its minimum."""

    x: Array
    """The end of Newton's step."""
    hessian: Array
    near: Array
    """Whether the step is short beside the errors."""


@jax.jit
def newton(problem: Problem, at: Point, local: Local) -> Newton:
    """The step from a run's point, in the directions that the likelihood determines."""
    face, found, hessian = _curvature(problem, at, local, None)
    gradient = jnp.where(face.free, local.objective.first * face.unit, 0)
    slopes, eps = apply(found.basis, gradient), _eps(at)
    x = at.x - face.unit * combine(slopes, found.factor())
    x = jnp.clip(jnp.where(jnp.isfinite(x), x, at.x), problem.lower, problem.upper)
    # No optimizer tells apart two points, or two values, that differ by rounding.
    rounding = 16 * eps * norm(jnp.where(face.free, at.x / face.unit, 0))
    rounding += jnp.sqrt(16 * eps * jnp.abs(local.objective.value))
    return Newton(x, hessian, norm(slopes) <= _NEAR + rounding)


@jax.jit
def of_likelihood(problem: Problem, at: Point, local: Local, step: Newton) -> Errors:
    """From the inverse Hessian of the Lagrangian. `local` is at the end of `step`."""
    face, found, _ = _curvature(problem, at._replace(x=step.x), local, step.hessian)
    flaw = first_of(
        (at.failed, Flaw.FAILED),
        (step.near & ~face.known, Flaw.NO_SLOPE),
        (~(step.near & found.convex), Flaw.NO_MINIMUM),
    )
    return _errors(problem, at, face, found, jnp.ones_like(at.value), flaw)


def _curvature(
    problem: Problem, at: Point, local: Local, earlier: Array | None
) -> tuple[_Face, Directions, Array]:
    """The face, its directions and the Hessian. `earlier` is the previous Hessian."""
    value, gradient, hessian, _ = local.objective
    assert hessian is not None
    lengths = jnp.sqrt(jnp.abs(_finite(jnp.diagonal(hessian))))
    face = _face(problem, at, local, value, gradient, lengths, 256)
    hessian += face.bending

    def scaled(matrix: Array) -> Array:
        matrix = face.unit[:, None] * matrix * face.unit[None]
        return jnp.where(face.free[:, None] & face.free[None], matrix, 0)

    own = scaled(hessian)
    change = jnp.zeros_like(own) if earlier is None else own - scaled(earlier)
    # A constraint's curvature may be far above that of the objective, and so may its error.
    tolerance = face.tolerance * jnp.maximum(jnp.abs(jnp.diagonal(own)), 1)
    known = face.known & jnp.isfinite(value) & jnp.all(jnp.isfinite(own + change))
    found = directions.of_hessian(face.basis, _finite(own), _finite(change), tolerance)
    return face._replace(known=known), found, hessian


def _face(
    problem: Problem,
    at: Point,
    local: Local,
    value: Array,
    gradient: Array,
    lengths: Array,
    terms: int,
) -> _Face:
    """Find the active set. `lengths` are the roots of curvatures, each a sum of `terms` terms."""
    x, n = at.x, len(at.x)
    none = Orders(x[:0], jnp.zeros((0, n), x.dtype), None, x)
    given, accuracy = local.constraints or [none], local.objective.accuracy
    values, normals = (jnp.concatenate([each[order] for each in given]) for order in (0, 1))
    rows = active_set.candidates(values, normals, at.size, problem.sizes[0])
    values, normals = values[rows], normals[rows]
    unit = _units(lengths, normals, at.size)

    free, binding, multipliers = jnp.asarray(problem.continuous), values > 0, values
    if problem.bounded or local.constraints:
        guess = jnp.zeros_like(values)
        linear = x, at.size, value, _finite(gradient), rows, values, _finite(normals), guess
        # The choice has no derivative, and is made in a loop that has no reverse mode.
        active, multipliers = active_set.identify(
            *lax.stop_gradient((problem, active_set.Linearization(*linear), unit, at.converged))
        )
        free, binding = active.free & (problem.lower < x) & (x < problem.upper), active.binding
    normals = jnp.where(binding[:, None] & free[None], normals * unit[None], 0)
    bending: Array | int = 0
    if given[0].second is not None:
        seconds = jnp.concatenate([each.second for each in given])[rows]
        seconds = jnp.where(binding[:, None, None], seconds, 0)
        bending = jnp.sum(multipliers[:, None, None] * seconds, axis=0)
    for each in local.constraints:
        accuracy = jnp.maximum(accuracy, jnp.where(jnp.any(binding), each.accuracy, 0))
    accuracy = jnp.where(free, accuracy, 0)
    known = jnp.all(accuracy <= USABLE) & jnp.all(jnp.isfinite(normals))
    tolerance = 4 * (np.clip(terms, 16, 1000).item() ** 0.5 * _eps(at) + accuracy)
    basis = directions.allowed(free, normalized(normals)[0], tolerance)
    limited = jnp.any((normals != 0) & (rows >= problem.sizes[0])[:, None], axis=0)
    return _Face(unit, free, basis, limited, bending, tolerance, known)


def _units(lengths: Array, normals: Array, size: Array) -> Array:
    """A coordinate with no curvature takes its unit from those that a constraint ties it to."""
    curved = lengths > 0
    unit = jnp.where(curved, 1 / jnp.where(curved, lengths, 1), 0)
    effects = jnp.max(jnp.abs(normals) * unit[None], axis=1)[:, None]
    ties = (effects > 0) & (normals != 0)
    tied = jnp.where(ties, effects / jnp.where(ties, jnp.abs(normals), 1), np.inf)
    tied = jnp.min(tied, axis=0, initial=np.inf)
    return jnp.where(curved, unit, jnp.where(tied < np.inf, tied, size))


def _errors(
    problem: Problem, at: Point, face: _Face, found: Directions, deviation: Array, flaw: Array
) -> Errors:
    """In the user's units. `deviation` is the s of a fit."""
    factor, infinite = found.factor(), found.undetermined(face.tolerance)
    squares = jnp.sum(factor**2, axis=0)
    pinned = jnp.max(jnp.abs(face.basis), axis=0) <= face.tolerance
    lengths = jnp.sqrt(jnp.where(squares > 0, squares, 1))
    errors = jnp.where(squares > 0, lengths, 0) * deviation * face.unit
    if (logarithmic := problem.layout.logarithmic()).any():
        errors *= jnp.exp(jnp.where(logarithmic, at.x, 0))
    # With no more points than parameters, it is still known which of those they leave open.
    infinite &= (flaw == int(Flaw.NONE)) | (flaw == int(Flaw.FEW_POINTS))
    defined = face.free & ~(pinned & face.limited) & (flaw == int(Flaw.NONE))
    errors = jnp.where(infinite, np.inf, jnp.where(defined, errors, np.nan))

    cosines, varies = factor / lengths[None], defined & ~infinite & (squares > 0)
    correlation = jnp.clip(matmul(cosines.T, cosines), -1, 1)
    correlation = jnp.where(jnp.eye(len(errors), dtype=bool), 1, correlation)
    return Errors(errors, jnp.where(varies[:, None] & varies[None], correlation, np.nan), flaw)


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def _eps(at: Point) -> float:
    return float(np.finfo(at.x.dtype).eps)
