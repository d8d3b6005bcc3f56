"""Sequential quadratic programming."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core import checks
from jaxstoch.core.evaluations import Duals, Evaluations
from jaxstoch.core.linalg import combine, maxima
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import Scalar, branch, select
from jaxstoch.core.status import first_of
from jaxstoch.core.warm_starts import Move
from jaxstoch.descent import kkt, merit, stationarity, subproblem
from jaxstoch.descent.merit import Point
from jaxstoch.problem.space import Space


class SQPState(NamedTuple):
    point: Point
    axes: Array
    """The inverse Hessian of the Lagrangian is `axes`ᵀ `axes`."""
    learned: Array
    """Whether `axes` has been updated since it was last reset."""
    multipliers: Array
    scales: kkt.Scales
    search: merit.Search
    steps: Array
    """The steps to the goal and to the end of the search, in the basis of `axes`."""
    jumps: Array
    """Whether the next point is taken with no line search, as the start is."""
    arrives: Array
    """Whether the step is so short that its goal is the estimate."""
    progress: kkt.Progress

    @property
    def estimate(self) -> Array:
        return jnp.where(self.arrives, self.search.goal, self.point.x)

    def restarted_at(self, x: Array) -> "SQPState":
        """With what has been learned of the Lagrangian, and no value."""
        kept = "axes", "learned", "multipliers", "scales"
        return _unknown(x, len(self.multipliers))._replace(**{k: getattr(self, k) for k in kept})

    def reevaluated(self) -> "SQPState":
        """For `FiniteDifference`, when its derivatives become more accurate."""
        return self.restarted_at(self.estimate)


class SQP(Optimizer[SQPState]):
    """Sequential quadratic programming, for smooth problems with constraints and bounds.

    Each step d minimizes a model of the Lagrangian under the linearized constraints:

        ∇f·d + ½dᵀBd   subject to   h + ∇h d = 0,   g + ∇g d ≤ 0,   lower ≤ x + d ≤ upper

    B is learned by damped BFGS updates, and a line search weighs the objective against the
    violations (Powell 1978, "A fast algorithm for nonlinearly constrained optimization
    calculations"). Where the linearized constraints conflict, the step pays a rising price for
    violating them: the elastic mode of Gill, Murray and Saunders 2005, "SNOPT".

    Args:
        sigma: The length of the first trial step, in parameter units times `scale`. By default it
            follows the bounds, `scale` or the start.

    Examples:
        >>> f, circle = lambda x: x[0] + x[1], lambda x: x @ x - 2
        >>> key, start = jax.random.key(0), jnp.array([1.0, 0.0])
        >>> result = js.minimize(key, f, start, js.SQP(), equality=circle)
        >>> np.allclose(result.params, -1, atol=1e-3)
        True
        >>> round(float(result.multipliers["equality"]), 3)
        0.5
    """

    sigma: Scalar | None = None

    derivatives = 1
    asks_start = handles_constraints = True

    def batch(self, n: int) -> int:
        return 1

    def default_budget(self, n: int) -> int:
        return 2000 + 200 * n

    def start(self, key: Array, x: Array, space: Space) -> SQPState:
        checks.fits_in_memory(self.name, space.n, space.dtype, instead="LBFGS", matrices=8)
        return _unknown(x, sum(space.constraints or ()))

    def reopen(self, key: Array, method: SQPState, move: Move, space: Space) -> SQPState:
        # The new bounds may fix other coordinates than the old ones did.
        same = jnp.all(jnp.any(method.axes != 0, axis=0) == space.free)
        opened = method.restarted_at(move(method.estimate))
        scales = kkt.Scales.unknown(opened.point)  # The old ones would vouch for a plateau.
        return opened._replace(learned=method.learned & same, scales=scales)

    def propose(self, key: Array, method: SQPState, space: Space) -> tuple[Array, None]:
        return merit.trial(method.search, method.point.x)[None], None

    def update(
        self, method: SQPState, draft: None, told: Evaluations, space: Space
    ) -> tuple[SQPState, Array]:
        before, search, t = method.point, method.search, method.search.length
        trial, usable = _read(told, before, space)
        rise = merit.rise(search.weights, before.values, trial.values, space)
        rise = jnp.where(usable, rise, np.inf)
        moves = usable & (method.jumps | merit.accepts(search, rise))
        shorter = merit.shortened(search, rise)
        fails = method.jumps | kkt.is_lost(
            shorter.length * (search.end - before.x), before.x, space
        )
        halts = jnp.where(moves, method.progress.is_stagnant, fails)
        method = _learn(method, trial, moves, halts, space)

        # One subproblem serves both for a new step and for the correction of a rejected one.
        corrects = usable & ~moves & ~halts
        linear = before.extrapolate(before.values, trial.x - before.x)[1]
        errors = jnp.where(corrects, trial.constraints - linear, 0) / jnp.maximum(t, space.eps) ** 2
        point = method.point._replace(constraints=method.point.constraints + errors)
        plan = subproblem.solve(point, method.axes, method.scales.caps, space)

        def search_on() -> tuple[SQPState, Array]:
            searching = method._replace(search=shorter, arrives=jnp.bool_(False))
            if not space.constraints:
                return searching, first_of()
            bent, promising = merit.corrected(search, before, trial, plan.goal, space)
            correcting = searching._replace(search=bent, steps=jnp.stack([method.steps[0], plan.u]))
            return branch(corrects & promising, lambda: correcting, lambda: searching), first_of()

        def begin_search() -> tuple[SQPState, Array]:
            return _begin_search(method, before, plan, halts, not told.differenced, space)

        return branch(moves | halts, begin_search, search_on)

    def estimate(self, method: SQPState, space: Space) -> Array:
        return method.estimate

    def iterate(self, method: SQPState) -> tuple[Array, Array]:
        return method.point.x, method.point.value

    def spread(self, method: SQPState, space: Space) -> Array:
        return method.search.length * jnp.abs(method.search.end - method.point.x)

    def duals(self, method: SQPState) -> Duals | None:
        if not method.multipliers.size:
            return None
        return Duals(method.multipliers, method.scales.penalties)


def needs_slopes(method: SQPState, told: Evaluations, space: Space) -> Array:
    """Whether its values make a trial the next iterate. If not, `update` ignores its slopes."""
    values = merit.values_of(told)
    rise = merit.rise(method.search.weights, method.point.values, values, space)
    finite = jnp.isfinite(values[0]) & jnp.all(jnp.isfinite(values[1]))
    return finite & (method.jumps | merit.accepts(method.search, rise))


def _unknown(x: Array, count: int) -> SQPState:
    """The state whose first evaluation is at `x`, for that many constraints."""
    point, no = Point.unknown(x, count), jnp.bool_(False)
    return SQPState(
        point=point,
        axes=jnp.eye(len(x), dtype=x.dtype),
        learned=no,
        multipliers=point.constraints,
        scales=kkt.Scales.unknown(point),
        search=merit.jump(x, point.constraints),
        steps=jnp.stack([point.grad, point.grad]),
        jumps=~no,
        arrives=no,
        progress=kkt.Progress.begin(point),
    )


def _read(told: Evaluations, before: Point, space: Space) -> tuple[Point, Array]:
    """The point that was evaluated, and whether all that matters is finite; if not, `before`."""
    assert told.grads is not None
    x, (value, constraints) = told.points[0], merit.values_of(told)
    grad = jnp.where(space.free, told.grads[0], 0)
    grad, usable = stationarity.read_gradient(x, value, grad, space)
    jacobian = told.grads[:0] if told.constraints is None else told.constraints[1][0]
    jacobian = jnp.where(space.free[None], jacobian, 0)
    # The slope of a norm is NaN at zero, which is harmless inside a ball.
    finite, inside = jnp.isfinite(jacobian), merit.is_inequality(space) & (constraints < 0)
    usable &= jnp.all(finite | inside[:, None]) & jnp.all(jnp.isfinite(constraints))
    point = Point(x, value, constraints, grad, jnp.where(finite, jacobian, 0))
    return branch(usable, lambda: point, lambda: before), usable


def _learn(method: SQPState, trial: Point, moves: Array, halts: Array, space: Space) -> SQPState:
    """Take in what a trial shows of the Lagrangian, and make it the iterate if it `moves`."""
    before, multipliers = method.point, method.multipliers
    point = branch(moves, lambda: trial, lambda: before)
    change = point.grad - before.grad + combine(multipliers, point.jacobian - before.jacobian)
    scales = method.scales.with_curvature(before, trial, multipliers, change, space)
    method = method._replace(point=point, scales=scales)
    return branch(
        moves | halts, lambda: _renew(method, before, change, moves, halts, space), lambda: method
    )


def _renew(
    method: SQPState, before: Point, change: Array, moves: Array, halts: Array, space: Space
) -> SQPState:
    """The model for a new search. `change` is that of the Lagrangian's gradient since `before`."""
    point, scales, t = method.point, method.scales, method.search.length
    outdated = moves & scales.is_outdated(method.search.weights, method.multipliers)
    scales = scales._replace(curvature=jnp.where(outdated, 0, scales.curvature))

    s = t * (method.steps[0] + t * (method.steps[1] - method.steps[0]))
    resolved, stepped = maxima(jnp.abs(point.x - before.x) > space.tolerance(before.x), s != 0)

    def updated() -> tuple[Array, Array, Array]:
        axes = subproblem.updated_axes(method.axes, s, change, t, ~method.learned)
        sound = jnp.all(jnp.abs(axes) < float(np.finfo(space.dtype).max) ** 0.5)
        degenerate = sound & subproblem.is_degenerate(axes, point, space)
        return jnp.where(sound, axes, method.axes), method.learned | sound, degenerate

    unchanged = method.axes, method.learned, jnp.bool_(False)
    axes, learned, degenerate = branch(
        ~method.jumps & resolved & stepped, updated, lambda: unchanged
    )
    learned &= ~(halts | outdated | degenerate)

    # After a halt the parameters' own sizes are tried, as the first steps may not suit them.
    own = (halts | (method.progress.halts > 0)) & (jnp.abs(point.x) > space.tolerance(point.x))
    units = jnp.where(degenerate, merit.sizes_at(point.x, space), space.step)
    fresh = subproblem.first_axes(point.grad, jnp.where(own, jnp.abs(point.x), units), space)
    return method._replace(
        axes=jnp.where(learned, axes, fresh),
        learned=learned,
        scales=select(moves, scales.at(point, space), scales),
        search=method.search._replace(weights=jnp.where(outdated, 0, method.search.weights)),
    )


def _begin_search(
    method: SQPState, before: Point, plan: subproblem.Plan, halts: Array, exact: bool, space: Space
) -> tuple[SQPState, Array]:
    """The state that follows `plan` from the iterate, and the status there."""
    point, sizes = method.point, jnp.abs(plan.multipliers)
    weights = jnp.maximum(sizes, (sizes + method.search.weights) / 2)  # Powell's rule.
    lengths = kkt.Lengths.of(plan, point, point.x - before.x, space)
    progress = method.progress.after(point, plan, lengths.step, weights, halts, space)
    progress = lax.stop_gradient(progress)
    verdict = kkt.judge(point, plan, lengths, method.scales, progress, exact, space)
    search = branch(
        verdict.nudges,
        lambda: merit.jump(kkt.nearby(point.x, progress.nudges, space), weights),
        lambda: merit.begin(point, before.values, plan.goal, weights, space),
    )
    planned = method._replace(
        multipliers=plan.multipliers,
        scales=method.scales.after(plan, space),
        search=search,
        steps=jnp.stack([plan.u, plan.u]),
        jumps=verdict.nudges,
        arrives=verdict.arrives,
        progress=progress._replace(nudges=progress.nudges + verdict.nudges.astype(jnp.int32)),
    )
    return planned, verdict.status
