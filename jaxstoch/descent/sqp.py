"""Sequential quadratic programming."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import checks
from jaxstoch.core.evaluations import Duals, Evaluations
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.problem.space import Space
from jaxstoch.core.pytree import Scalar, select
from jaxstoch.core.warm_starts import Move
from jaxstoch.descent import kkt, merit, stationarity, subproblem
from jaxstoch.descent.active_set import apply, combine
from jaxstoch.descent.merit import K, Point


class SQPState(NamedTuple):
    point: Point
    axes: Array
    """The inverse Hessian of the Lagrangian is `axes`ᵀ `axes`."""
    learned: Array
    """Whether `axes` has been updated since it was last reset."""
    u: Array
    """The steps to the goal and to the end of the search, in the basis of `axes`."""
    corrected: Array
    multipliers: Array
    search: merit.Search
    jumps: Array
    """Whether the next point is taken with no line search, as the start is."""
    scales: kkt.Scales
    progress: kkt.Progress
    arrives: Array
    """Whether the step is so short that its end is the estimate, though not yet evaluated."""


class SQP(Optimizer[SQPState]):
    """Sequential quadratic programming, for smooth problems with constraints and bounds.

    Each step d minimizes a model of the Lagrangian under the linearized constraints:

        ∇f·d + ½dᵀBd   subject to   h + ∇h d = 0,   g + ∇g d ≤ 0,   lower ≤ x + d ≤ upper

    B is learned by damped BFGS updates, and a line search weighs the objective against the
    violations (Powell 1978, "A fast algorithm for nonlinearly constrained optimization
    calculations"). Where the linearized constraints conflict, the step violates them as little as
    it can: the elastic mode of Gill, Murray and Saunders 2005, "SNOPT".

    Args:
        sigma: The length of the first trial step, in parameter units times `scale`. By default it
            follows the bounds, `scale` or the start.

    Examples:
        >>> f, circle = lambda x: x[0] + x[1], lambda x: x @ x - 2
        >>> result = js.minimize(jax.random.key(0), f, jnp.array([1.0, 0]), js.SQP(), equality=circle)
        >>> np.allclose(result.params, -1, atol=1e-3), round(float(result.multipliers["equality"]), 3)
        (True, 0.5)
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
        point, no = Point.unknown(x, space), jnp.bool_(False)
        zero, zeros = jnp.zeros((), x.dtype), point.constraints
        return SQPState(
            point=point,
            axes=jnp.diag(space.step),
            learned=no,
            u=jnp.stack([point.grad, point.grad]),
            corrected=zero + np.inf,
            multipliers=zeros,
            search=merit.Search(x, x, zero + 1, zeros, zero, zero),
            jumps=~no,
            scales=kkt.Scales.unknown(point),
            progress=kkt.Progress.begin(point),
            arrives=no,
        )

    def reopen(self, key: Array, method: SQPState, move: Move, space: Space) -> SQPState:
        return self.start(key, move(self.estimate(method, space)), space)._replace(
            axes=method.axes,
            learned=method.learned,
            multipliers=method.multipliers,
            scales=method.scales,
        )

    def propose(self, key: Array, method: SQPState, space: Space) -> tuple[Array, None]:
        return merit.trial(method.search, method.point.x)[None], None

    def update(
        self, method: SQPState, draft: None, told: Evaluations, space: Space
    ) -> tuple[SQPState, Array]:
        before, search, t = method.point, method.search, method.search.length
        trial, usable = _read(told, space)
        change = jnp.where(usable, _rise(method, told, space), np.inf)
        moves = usable & (method.jumps | merit.accepts(search, change))
        point, search = select(moves, trial, before), merit.shortened(search, change)

        # The change of the Lagrangian's gradient, at the latest multipliers.
        y = trial.grad - before.grad + combine(method.multipliers, trial.jacobian - before.jacobian)
        axes, finite = subproblem.updated_axes(
            method.axes, t * (method.u[0] + t * (method.u[1] - method.u[0])), y, ~method.learned, t
        )
        learns = moves & ~method.jumps & finite & ~kkt.is_lost(trial.x - before.x, before.x, space)
        fails = ~moves & (
            method.jumps | kkt.is_lost(search.length * (search.goal - point.x), point.x, space)
        )
        halts = fails | method.progress.is_stagnant
        C = method.scales.constraints
        outdated = moves & (jnp.sum(search.weights * C) > K["out"] * (method.scales.objective + jnp.sum(jnp.abs(method.multipliers) * C))) & (method.scales.objective > 0)
        learned = (method.learned | learns) & ~halts & ~outdated
        fresh = subproblem.first_axes(point.grad, method.progress.units(point.x, halts, space), space)
        axes = jnp.where(learned, jnp.where(learns, axes, method.axes), fresh)

        scales = method.scales.after(before, trial, method.multipliers, y, usable, moves, space)
        scales = select(outdated, scales._replace(curvature=0 * t, price=0 * t + K['price']), scales)
        corrects = usable & ~moves & ~halts
        error = trial.constraints - before.constraints - apply(before.jacobian, trial.x - before.x)
        shifted = point._replace(constraints=point.constraints + jnp.where(corrects, error / t**2, 0))
        plan = subproblem.solve(shifted, axes, scales.caps(space), space)
        bend = t**2 * (plan.goal - search.end)
        expected = merit.rise(
            search.weights,
            (before.value, before.constraints),
            (trial.value + jnp.sum(before.grad * bend), trial.constraints + apply(before.jacobian, bend)),
            space,
        )
        sizes = kkt._sizes(before.x, space)
        corrects &= jnp.max(jnp.abs(bend) / sizes) < K["soc"] * jnp.max(jnp.abs(trial.x - before.x) / sizes)
        corrects &= expected < change
        arc = method.search._replace(end=space.clip(plan.goal))
        arc = select((expected < t * search.slope / 4) & (jnp.abs(change) < method.corrected / K['again']), arc, merit.shortened(arc, expected))
        size = jnp.abs(plan.multipliers)
        weights = jnp.maximum(K["w_mul"] * size, size + K["w_keep"] * jnp.where(outdated, 0, search.weights - size))
        progress = method.progress.after(point, plan, weights, moves, halts, space)
        status, arrives, nudges = kkt.judge(point, plan, scales, progress, halts, learned, space)

        goal = jnp.where(nudges, kkt.nearby(point.x, progress.nudges, space), plan.goal)
        begun = merit.begin(point, before, space.clip(goal), weights, space)
        # A point with no finite value or slope is no origin for a search.
        begun = select(nudges, merit.Search(space.clip(goal), space.clip(goal), *(jnp.ones_like(change), search.weights, *jnp.zeros(2, space.dtype))), begun)
        planned = SQPState(
            point=point,
            axes=axes,
            learned=learned,
            u=jnp.nan_to_num(jnp.stack([plan.u, plan.u])),
            corrected=jnp.full_like(t, np.inf),
            multipliers=jnp.nan_to_num(plan.multipliers),
            search=begun,
            jumps=nudges,
            scales=scales.stiffened(plan.elastic, space),
            progress=progress._replace(nudges=progress.nudges + nudges.astype(jnp.int32)),
            arrives=arrives,
        )
        searching = method._replace(search=select(corrects, arc, search), corrected=jnp.abs(change), u=jnp.where(corrects, jnp.stack([method.u[0], plan.u]), method.u), scales=scales, arrives=jnp.bool_(False))
        return select(moves | halts, planned, searching), jnp.where(moves | halts, status, 0)

    def estimate(self, method: SQPState, space: Space) -> Array:
        return jnp.where(method.arrives, method.search.goal, method.point.x)

    def spread(self, method: SQPState, space: Space) -> Array:
        return method.search.length * jnp.abs(method.search.goal - method.point.x)

    def duals(self, method: SQPState) -> Duals | None:
        if not method.multipliers.size:
            return None
        return Duals(method.multipliers, method.scales.penalties)


def would_move(method: SQPState, told: Evaluations, space: Space) -> Array:
    """Whether the values alone would make a trial the iterate. If not, its slopes are not used."""
    return method.jumps | merit.accepts(method.search, _rise(method, told, space))


def _rise(method: SQPState, told: Evaluations, space: Space) -> Array:
    here = method.point.value, method.point.constraints
    return merit.rise(method.search.weights, here, merit.values_of(told), space)


def _read(told: Evaluations, space: Space) -> tuple[Point, Array]:
    """The point that was evaluated, and whether all that matters there is finite."""
    assert told.grads is not None
    x, (value, constraints) = told.points[0], merit.values_of(told)
    grad, usable = stationarity.read_gradient(x, value, told.grads[0], space)
    jacobian = told.grads[:0] if told.constraints is None else told.constraints[1][0]
    # The slope of a norm is NaN at zero, which is harmless well inside a ball.
    ignored = (merit.is_inequality(space) & (constraints < 0))[:, None] | ~space.free[None]
    finite = jnp.isfinite(jacobian)
    usable &= jnp.all(finite | ignored) & jnp.all(jnp.isfinite(constraints))
    return Point(x, value, constraints, grad, jnp.where(finite, jacobian, 0)), usable
