"""The Levenberg-Marquardt method for sums of squares."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxstoch.core import checks
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.linalg import apply, combine, norm
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import branch
from jaxstoch.core.status import Status, first_of
from jaxstoch.core.tolerance import Tolerance
from jaxstoch.core.warm_starts import Move
from jaxstoch.descent import damping, gauss_newton, stationarity
from jaxstoch.descent.gauss_newton import Model, Secant
from jaxstoch.problem.space import Space

# What the next evaluation is for: the iterate itself, a step, a probe of the curvature where the
# model has its minimum, or the two probes where steps have failed short of that.
_ITERATE, _STEP, _CURVATURE, _STATIONARITY, _VALLEY = range(5)

_SHORT_OF_BOUND = 0.9
"""The share of the way to a bound that steps go, once a point on one was not finite."""
_CERTAIN = 1e-3
"""The share of its first vector that the power iteration may leave unexplained."""


class LevenbergMarquardtState(NamedTuple):
    model: Model
    scaling: Array
    """D: the largest length that each column of the Jacobian has had."""
    radius: Array  # Δ
    trial: Array
    """The point to evaluate next."""
    phase: Array
    undamped: Array
    """Whether `trial` is the minimum of the model."""
    reach: Array
    """The share of the way to a bound that a step may go."""
    halted_at: Array
    """The value at the last probe of stationarity."""
    retried: Array
    """Whether the probe of stationarity just made found no gain since the one before."""
    unexplained: Array
    """The length of the power iteration's vector, from 1."""
    certifiable: Array
    """Whether the derivatives are exact, and the iterate is the lowest point seen."""

    def reevaluated(self) -> "LevenbergMarquardtState":
        """For `FiniteDifference`: with the iterate to be evaluated anew."""
        return _at(self.model.x)._replace(
            scaling=self.scaling, reach=self.reach, certifiable=jnp.bool_(False)
        )


class LevenbergMarquardt(Optimizer[LevenbergMarquardtState]):
    """Minimizes a sum of squares, from the residuals of an `Objective` and their Jacobian J.

    Each step s minimizes ‖r + Js‖ within the bounds and a trust region ‖Ds‖ ≤ Δ. D holds the
    lengths of the columns of J, so the steps do not depend on the units of the parameters. They
    come from a QR factorization of J, which may have any shape and rank. The method is that of
    Moré 1978, "The Levenberg-Marquardt algorithm: implementation and theory".

    Examples:
        >>> t = jnp.arange(5.0)
        >>> misfit = lambda p: p["a"] * jnp.exp(-p["k"] * t) - 3 * jnp.exp(-t / 2)
        >>> f, start = js.Objective(misfit, residuals=True), {"a": 1.0, "k": 1.0}
        >>> result = js.minimize(jax.random.key(0), f, start, js.LevenbergMarquardt(), lower=0)
        >>> round(float(result.params["a"]), 3), round(float(result.params["k"]), 3)
        (3.0, 0.5)
    """

    derivatives = 1
    needs_residuals = heeds_tolerance = asks_start = asks_estimate = True

    def batch(self, n: int) -> int:
        return 1

    def start(self, key: Array, x: Array, space: Space) -> LevenbergMarquardtState:
        checks.fits_in_memory(self.name, space.n, space.dtype, instead="LBFGS")
        return _at(x)

    def reopen(
        self, key: Array, method: LevenbergMarquardtState, move: Move, space: Space
    ) -> LevenbergMarquardtState:
        """Only the point is kept: the first Jacobian of the new problem gives a whole model."""
        return _at(move(method.model.x))

    def propose(
        self, key: Array, method: LevenbergMarquardtState, space: Space
    ) -> tuple[Array, None]:
        return method.trial[None], None

    def update(
        self, method: LevenbergMarquardtState, draft: None, told: Evaluations, space: Space
    ) -> tuple[LevenbergMarquardtState, Array]:
        assert told.residuals is not None
        residuals, jacobian = (part[0] for part in told.residuals)
        old, phase = method.model, method.phase
        new = Model.of(told.points[0], told.values[0], residuals, jacobian, space)
        secant = Secant.between(old, new, method.scaling, space)

        # A probe must gain more than rounding. A step onto a bound need gain nothing.
        stepped, rounding = phase == _STEP, old.rounding(len(residuals), space)
        landed = stepped & _lands(old.x, new.x, space)
        lower = new.value < old.value - jnp.where(stepped, 0, rounding)
        if told.tolerance is not None:  # Short of the minimum, any probe may gain a little.
            lower &= phase != _CURVATURE
        # A parameter with no effect may have one beside the point, as a and k have in a·sin(kt)
        # beside zero. Only the model there can show the way off such a saddle.
        wakes = (phase == _STATIONARITY) & (old.value < method.halted_at - rounding)
        wakes &= jnp.any((old.norms == 0) & (new.norms > 0) & (new.x != old.x))
        # Where the values tie within rounding, the slopes decide.
        ties = stepped & new.usable & (jnp.abs(secant.predicted) <= rounding)
        levels = ties & (new.value <= old.value + rounding) & secant.levels
        moves = (phase == _ITERATE) | lower | wakes | levels | (landed & (new.value <= old.value))
        model = branch(moves, lambda: new, lambda: old)
        lost = ties & ~moves

        # Eq. 6.3, but with a limit, for a column that has shrunk out of range.
        afresh = (phase == _STATIONARITY) | (moves & ~stepped)
        scaling = jnp.maximum(jnp.where(phase == _STATIONARITY, 0, method.scaling), model.norms)
        scaling = jnp.minimum(scaling, model.divisors / space.eps**2)
        radius = _next_radius(method, new, secant, landed)
        radius = jnp.where(stepped & ~((lost | levels) & method.undamped), radius, method.radius)
        first_radius = jnp.maximum(norm(scaling * model.x), model.misfit)
        following = method._replace(
            model=model,
            scaling=scaling,
            radius=jnp.where(afresh, first_radius, radius),
            reach=jnp.where(landed & ~new.usable, _SHORT_OF_BOUND, method.reach),
            halted_at=jnp.where(phase == _STATIONARITY, old.value, method.halted_at),
            certifiable=method.certifiable & (new.usable | ~(told.values[0] < old.value)),
        )
        step = secant, new, moves, lost, len(residuals)
        following, status = _plan(following, *step, told.tolerance, space)
        return branch(
            (phase >= _STATIONARITY) & ~moves,
            lambda: _after_failure(method, following, new, secant, rounding, status, space),
            lambda: (following._replace(retried=jnp.bool_(False)), status),
        )

    def estimate(self, method: LevenbergMarquardtState, space: Space) -> Array:
        return method.model.x

    def iterate(self, method: LevenbergMarquardtState) -> tuple[Array, Array]:
        return method.model.x, method.model.value

    def spread(self, method: LevenbergMarquardtState, space: Space) -> Array:
        return jnp.abs(method.trial - method.model.x)

    def is_certified(self, method: LevenbergMarquardtState) -> Array:
        return method.unexplained < _CERTAIN


def _at(x: Array) -> LevenbergMarquardtState:
    """The state whose first evaluation is at `x`."""
    model, one = Model.blank(x), jnp.ones((), x.dtype)
    phase, no = jnp.int32(_ITERATE), jnp.bool_(False)
    return LevenbergMarquardtState(
        model, model.norms, one, x, phase, no, one, model.value, no, one, ~no
    )


def _lands(x: Array, point: Array, space: Space) -> Array:
    """Whether the step from `x` to `point` takes a coordinate onto a bound."""
    if not space.bounded:
        return jnp.bool_(False)
    return jnp.any((point != x) & ((point <= space.lower) | (point >= space.upper)))


def _next_radius(
    method: LevenbergMarquardtState, new: Model, secant: Secant, landed: Array
) -> Array:
    """Δ after a step, by how much of the predicted fall came true (section 7)."""
    old, length, predicted, linear = method.model, secant.length, secant.predicted, secant.linear
    comparable = new.misfit < 10 * old.misfit
    fall = jnp.where(new.usable & comparable, old.misfit**2 - new.misfit**2, -100 * old.misfit**2)
    # The minimum of the parabola through both values and the first slope (eq. 4.5).
    bends = linear > fall
    share = jnp.clip(linear / jnp.where(bends, 2 * (linear - fall), 1), 0.1, 0.5)
    poor = ~(fall > predicted / 4) | ~(predicted > 0)
    good = (fall >= 0.75 * predicted) | method.undamped
    # A step that a bound cut short says nothing against longer ones.
    longer = jnp.maximum(2 * length, jnp.where(landed, method.radius, 0))
    shorter = jnp.where(bends, share, 0.5) * jnp.minimum(method.radius, length)
    return jnp.where(poor, shorter, jnp.where(good, longer, method.radius))


def _solve(method: LevenbergMarquardtState, space: Space) -> tuple[Array, damping.Solution, Array]:
    """The end of the step, the solution that it comes from, and the coordinates that may move."""
    model, x = method.model, method.model.x
    free = stationarity.inactive_mask(x, model.slopes, space) & (model.norms > 0)
    unit = lax.stop_gradient(jnp.where(model.misfit > 0, model.misfit, 1))
    per_unit, box = model.divisors / unit, None
    if space.bounded:
        far = 4 * space.horizon
        rooms = (jnp.clip(side, -far, far) - x for side in (space.lower, space.upper))
        below, above = (method.reach * room * per_unit for room in rooms)
        box = below, above
    solution = damping.solve(
        damping.Subproblem(
            model.triangle,
            model.projection / unit,
            jnp.where(free, method.scaling / model.divisors, 1),
            jnp.maximum(method.radius / unit, space.eps**2),
            ~free,
            box,
        )
    )
    point = x + solution.step * (unit / model.divisors)
    if space.bounded:
        # Rounding must not leave the point short of the bound.
        bound = jnp.where(solution.sides < 0, space.lower, space.upper)
        point = jnp.where((solution.sides != 0) & (method.reach == 1), bound, point)
    return space.clip(jnp.where(jnp.isnan(point), x, point)), solution, free


def _plan(
    method: LevenbergMarquardtState,
    secant: Secant,
    new: Model,
    moved: Array,
    lost: Array,
    m: int,
    tolerance: Tolerance | None,
    space: Space,
) -> tuple[LevenbergMarquardtState, Array]:
    """Choose the next point. `lost` says that the last step's gain was lost in rounding."""
    model, x = method.model, method.model.x
    point, solution, free = _solve(method, space)
    undamped = solution.damping == 0

    image = apply(model.triangle, model.norms * (point - x))
    gain = jnp.abs(jnp.sum((2 * model.projection + image) * image))
    noise = jnp.minimum(model.rounding(m, space) / 2, space.eps ** (2 / 3) * model.value)
    gainless = gain <= jnp.maximum(noise, 4 * space.eps * model.value)
    # Beside large residuals, rounding may hide the gain of a long step.
    gainless &= jnp.all(jnp.abs(point - x) <= 4 * space.eps**0.5 * (jnp.abs(x) + space.size))
    if tolerance is not None:
        # The certificate bounds the error by twice the step to the model's minimum.
        gainless |= undamped & tolerance.covers(2 * jnp.abs(point - x), x, space)
    negligible = gainless | jnp.all(jnp.abs(point - x) <= stationarity.resolution(x, space))
    probed = (method.phase == _CURVATURE) & ~moved
    halts = (negligible & ~_lands(x, point, space)) | lost | probed

    def go_on() -> tuple[Array, Array, Array]:
        return point, jnp.int32(_STEP), jnp.ones_like(method.unexplained)

    def examine() -> tuple[Array, Array, Array]:
        known, seen, triangle = lax.stop_gradient((model, secant, solution.triangle))
        solved = undamped & (jnp.all((model.norms > 0) | ~space.free) | (model.value == 0))
        step, factor = gauss_newton.power_step(known, seen, probed, triangle, free, space)
        shrinks = new.usable & (factor < 0.5)
        unexplained = jnp.where(probed & shrinks, lax.stop_gradient(method.unexplained) * factor, 1)
        certifies = method.certifiable & (not space.noisy) & (shrinks | ~probed)
        certifies &= unexplained >= _CERTAIN
        inside = (solution.sides == 0) & (x + step == space.clip(x + step))
        # Beside zero, only a guess at a parameter's size has called its step short.
        settled = gainless | (jnp.abs(point - x) <= 4 * space.eps * jnp.abs(x))
        if space.bounded:
            # A bound must still hold once the other parameters have taken their step.
            slopes = combine(model.projection + image, model.triangle)
            settled &= free | ~stationarity.inactive_mask(x, slopes, space)
        certifies &= jnp.all(gauss_newton.is_determined(model, triangle, space) & inside & settled)
        phase = first_of((~solved, _STATIONARITY), (certifies, _CURVATURE), (True, _ITERATE))
        step = jnp.where(phase == _CURVATURE, step, 0)
        probe = lax.stop_gradient(stationarity.probe(x, known.slopes, space))
        return x + jnp.where(phase == _STATIONARITY, probe, step), phase, unexplained

    trial, phase, unexplained = branch(halts, examine, go_on)
    method = method._replace(trial=trial, phase=phase, undamped=undamped, unexplained=unexplained)
    return method, first_of((phase == _ITERATE, Status.CONVERGED))


def _after_failure(
    before: LevenbergMarquardtState,
    planned: LevenbergMarquardtState,
    new: Model,
    secant: Secant,
    rounding: Array,
    status: Array,
    space: Space,
) -> tuple[LevenbergMarquardtState, Array]:
    """Judge a point from which steps have failed, though the model's minimum lies elsewhere.

    It is a minimum if second derivatives of the residuals, which the model lacks, hold it there.
    So it must be stationary, and curved along the model's step. If it is not, steps begin again
    with a new scaling, until that gains nothing.
    """
    old, new = lax.stop_gradient((before.model, new))
    probed, followed = before.phase == _STATIONARITY, before.phase == _VALLEY
    step, change = new.x - old.x, new.gradient - old.gradient
    stationary, along = stationarity.is_stationary(
        old.x, old.value, old.gradient, step, change, (-secant.linear, secant.curvature), space
    )
    again = probed & ~(old.value < before.halted_at - rounding)
    passes = probed & old.usable & new.usable & (stationary | (again & along))
    follows = passes & (planned.phase == _STEP)
    # Where parameters make up for each other, the errors of differences look like a valley.
    curved = secant.curved | (secant.redundant & ~before.certifiable)
    status = first_of(
        (passes & ~follows, Status.CONVERGED),
        (followed & new.usable & curved, Status.CONVERGED),
        ((again & ~passes) | (followed & before.retried), Status.STALLED),
        (True, status),
    )
    probe = old.x + gauss_newton.shortened(old, lax.stop_gradient(planned.trial) - old.x, space)
    return planned._replace(
        trial=jnp.where(follows, probe, planned.trial),
        phase=jnp.where(follows, _VALLEY, planned.phase),
        retried=again,
    ), status
