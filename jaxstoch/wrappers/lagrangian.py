"""Constraints for any optimizer, by the method of multipliers.

Birgin and Martínez 2014, "Practical augmented Lagrangian methods for constrained optimization",
algorithm 4.1, with a penalty for each constraint and first penalties that suit the problem's units.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import sampling
from jaxstoch.core.evaluations import Duals, Evaluations, tolerances
from jaxstoch.core.linalg import matmul
from jaxstoch.core.pytree import select
from jaxstoch.core.status import Status, first_of, has
from jaxstoch.core.tolerance import accuracy
from jaxstoch.core.warm_starts import Move, reopen_at
from jaxstoch.core.wrapper import Wrapper
from jaxstoch.descent.merit import is_inequality
from jaxstoch.problem.space import Space
from jaxstoch.wrappers.check.significance import near_zero

_PROBES = 8
"""Points around the start that measure how much the objective and each constraint vary."""
_SETBACKS = 30
"""Rounds in a row that may fail to halve the residual, at tenfold penalties, before giving up."""
_GROWTH_KEPT = 100
"""A warm start keeps penalties of up to this many times the first."""


class Point(NamedTuple):
    x: Array
    merit: Array
    constraints: Array


class Round(NamedTuple):
    """One minimization of the merit function, at fixed multipliers and penalties."""

    inner: Any
    step: Array
    origin: Array
    best: Point
    wander: Array
    """How far the constraints at recent points have been from those at `best`, in `units`."""
    evals: Array


class LagrangianState(NamedTuple):
    round: Round
    multipliers: Array
    penalties: Array
    units: Array
    """How much each constraint changes over a first step."""
    probes: Array
    """Rows of the objective and the constraints."""
    probed: Array
    residual: Array
    """The least violation of the constraints with which a round has ended, in `units`."""
    setbacks: Array
    status: Array


class Lagrangian(Wrapper[LagrangianState]):
    """Has `inner` minimize f + λ·c + ½ρc² in rounds, and moves λ and ρ between them."""

    handles_constraints = True

    @property
    def name(self) -> str:
        return self.inner.name

    def default_budget(self, n: int) -> int:
        return 4 * self.inner.default_budget(n)

    def start(self, key: Array, x: Array, space: Space) -> LagrangianState:
        ones = jnp.ones(sum(space.constraints or ()), space.dtype)
        zero = jnp.int32(0)
        return LagrangianState(
            round=self._open_round(key, Point(x, ones[0], 0 * ones), space),
            multipliers=0 * ones,
            penalties=ones,
            units=ones,
            probes=jnp.zeros((_PROBES, 1 + len(ones)), space.dtype),
            probed=zero,
            residual=np.inf * ones[0],
            setbacks=zero,
            status=zero,
        )

    def propose(self, key: Array, method: LagrangianState, space: Space) -> tuple[Array, Any]:
        now = method.round
        inner_key, probe_key, round_key = sampling.split(key, 3)
        points, draft = self.inner.propose(inner_key, now.inner, space.replace(step=now.step))
        return self._or_probes(probe_key, points, method, space), (draft, round_key)

    def propose_with(
        self, key: Array, method: LagrangianState, injected: Array, space: Space
    ) -> tuple[Array, Any]:
        now = method.round
        inner_key, probe_key, round_key = sampling.split(key, 3)
        own = space.replace(step=now.step)
        points, draft = self.inner.propose_with(inner_key, now.inner, injected, own)
        points = self._or_probes(probe_key, points, method, space)
        return jnp.concatenate([injected, points[len(injected) :]]), (draft, round_key)

    def _or_probes(self, key: Array, points: Array, method: LagrangianState, space: Space) -> Array:
        if self.keeps_integers:
            return points
        around = space.step[None] * sampling.normal(key, points.shape, space.dtype)
        return jnp.where(method.probed < _PROBES, method.round.origin[None] + around, points)

    def update(
        self, method: LagrangianState, draft: Any, told: Evaluations, space: Space
    ) -> tuple[LagrangianState, Array]:
        draft, key = draft
        merit = merits(self.duals(method), told, space)
        now = method.round
        posed = _as_squares(self.duals(method), told, merit, space) if told.residuals else merit
        inner, verdict = self.inner.update(now.inner, draft, posed, space.replace(step=now.step))
        iterate = self.inner.iterate(inner) if self.inner.derivatives else None
        taken = iterate is not None and jnp.all(iterate[0] == told.points[0])
        now = _track(now._replace(inner=inner), told, merit.values, taken, method.units, space)
        stepped = self._maybe_close_round(key, method._replace(round=now), verdict, space)
        method = select(method.probed < _PROBES, _calibrate(method, told), stepped)
        return method, method.status

    def reopen(
        self, key: Array, method: LagrangianState, move: Move, space: Space
    ) -> LagrangianState:
        x = self.estimate(method, space)
        fresh = self.start(key, move(x), space)
        inner = reopen_at(self.inner, key, method.round.inner, x, move, space)
        fresh = fresh._replace(round=fresh.round._replace(inner=inner))
        # Penalties only ever grow within a run, and so would from one warm start to the next.
        ceiling = _GROWTH_KEPT * _first_penalties(_typical_changes(method.probes))
        kept = fresh._replace(
            multipliers=method.multipliers,
            penalties=jnp.minimum(method.penalties, ceiling),
            units=method.units,
            probes=method.probes - jnp.where(jnp.isfinite(method.probes[:1]), method.probes[:1], 0),
            probed=method.probed,
        )
        # The multipliers of a problem that seemed infeasible have only run away.
        sound = (method.setbacks < 3) & jnp.all(jnp.isfinite(method.multipliers))
        measured = jnp.any(jnp.isfinite(method.probes[:, 0]))
        return select(sound & measured, kept, fresh)

    def estimate(self, method: LagrangianState, space: Space) -> Array:
        now = method.round
        own = self.inner.estimate(now.inner, space.replace(step=now.step))
        return own if space.noisy else now.best.x

    def spread(self, method: LagrangianState, space: Space) -> Array:
        return self.inner.spread(method.round.inner, space.replace(step=method.round.step))

    def distance(self, method: LagrangianState, space: Space) -> Array:
        """Unknown: a round may have all but ended, with multipliers that are far off."""
        return jnp.full((), np.inf, space.dtype)

    def covariance_factor(self, method: LagrangianState, space: Space) -> Array | None:
        now = method.round
        return self.inner.covariance_factor(now.inner, space.replace(step=now.step))

    def duals(self, method: LagrangianState) -> Duals:
        return Duals(method.multipliers, method.penalties)

    def _open_round(self, key: Array, at: Point, space: Space) -> Round:
        inf = jnp.full((), np.inf, space.dtype)
        inner = self.inner.start(key, at.x, space)
        return Round(inner, space.step, at.x, at._replace(merit=inf), inf, jnp.int32(0))

    def _maybe_close_round(
        self, key: Array, method: LagrangianState, verdict: Array, space: Space
    ) -> LagrangianState:
        """If the round is over, update the multipliers and the penalties, and open the next."""
        now, tolerance = method.round, tolerances(_magnitudes(method, space))
        gaps = _gaps(self.duals(method), now.best.constraints[None], space)[0]
        residual = jnp.max(jnp.abs(gaps) / method.units)
        met = jnp.all(jnp.abs(gaps) <= tolerance)
        moved = jnp.max(jnp.abs(now.best.x - now.origin) / space.step)
        found = now.best.merit < np.inf

        # Under too small a penalty the merit function may have no minimum.
        runaway = ~met & (moved > 1e3) & (residual > 1e3 * jnp.clip(method.residual, 1, 1e3))
        stopped = ~has(verdict, Status.RUNNING)
        # The multipliers need only the first digits of the residual. After setbacks a round runs
        # to its end, so that haste is not taken for infeasibility.
        known = ~met & (now.wander < residual / 30) & (method.setbacks < 2)
        overdue = ~met & (now.evals > space.budget // 10)
        closes = stopped | known | overdue | runaway

        slow = runaway | (residual > method.residual / 4)
        failed = runaway | ~found
        setbacks = jnp.where(failed | (residual > method.residual / 2), method.setbacks + 1, 0)
        polishes = has(verdict, Status.CONVERGED) & ~slow & (not space.noisy)
        polishes &= _next_round_matters(method, gaps, residual, space)
        status = first_of(
            (~found & self.keeps_integers, Status.STALLED),
            (found & met & ~polishes, verdict),
            (setbacks >= _SETBACKS, Status.STALLED),
        )
        # Each constraint that holds the residual up gets a larger penalty, short of overflow.
        lags = slow & (jnp.abs(gaps) > tolerance) & (jnp.abs(gaps) / method.units > residual / 10)
        lags &= method.penalties < float(np.finfo(space.dtype).max) ** 0.6
        # A smaller first step would leave the next round no room to show that it has converged.
        step = space.step * jnp.where(found, jnp.clip(moved, space.eps**0.25, 1), 1)
        # A round that met no finite value, as from a pole of a constraint, is retried nearby.
        nearby = space.clip(space.draw(sampling.fold_in(key, 1), now.origin))
        x = jnp.where(runaway, now.origin, now.best.x)
        at = now.best._replace(x=x if self.keeps_integers else jnp.where(found, x, nearby))
        following = self._open_round(key, at, space.with_step(at.x, step))
        # After the last round, what `inner` has learned stays for a warm start.
        last = following._replace(inner=now.inner, step=now.step)
        closed = method._replace(
            round=select(has(status, Status.CONVERGED), last, following),
            multipliers=jnp.where(
                failed,
                method.multipliers,
                _pulls(self.duals(method), gaps[None], space)[0],
            ),
            penalties=jnp.where(lags, 10 * method.penalties, method.penalties),
            residual=jnp.where(failed, method.residual, jnp.minimum(residual, method.residual)),
            setbacks=setbacks,
            status=status,
        )
        return select(closes & has(method.status, Status.RUNNING), closed, method)


def _next_round_matters(
    method: LagrangianState, gaps: Array, residual: Array, space: Space
) -> Array:
    """Whether another round would gain more than rounding, and move a parameter measurably.

    The check would then refute a claim, and a restart costs far more than a round. Each round's
    move is shorter than the last one's as the residual is smaller.
    """
    best, origin = method.round.best, method.round.origin
    move = jnp.abs(best.x - origin) * (residual / method.residual)
    gains = jnp.sum(method.penalties * gaps * gaps) > 4 * space.eps * jnp.abs(best.merit)
    return gains & jnp.any(move > accuracy(space) * jnp.abs(best.x) + near_zero(best.x, space))


def _magnitudes(method: LagrangianState, space: Space) -> Array:
    """The size of each constraint, however short the step over which its unit was measured."""
    now = method.round
    steps = jnp.max(jnp.maximum(jnp.abs(now.best.x), space.size) / space.step)
    probes = jnp.abs(method.probes[:, 1:])
    seen = jnp.min(probes, axis=0, where=jnp.isfinite(probes), initial=np.inf)
    return jnp.maximum(method.units * jnp.maximum(steps, 1), seen)


def _gaps(duals: Duals, constraints: Array, space: Space) -> Array:
    """The constraints, with each inequality cut off where its multiplier would fall to zero."""
    slack = (-duals.multipliers / duals.penalties)[None]
    return jnp.where(is_inequality(space)[None], jnp.maximum(constraints, slack), constraints)


def _pulls(duals: Duals, gaps: Array, space: Space) -> Array:
    """The slope of the merit in each constraint, which is also the next multiplier."""
    pulls = duals.multipliers[None] + duals.penalties[None] * gaps
    slack = is_inequality(space)[None] & (gaps <= (-duals.multipliers / duals.penalties)[None])
    return jnp.where(slack, 0, pulls)


def merits(duals: Duals, told: Evaluations, space: Space) -> Evaluations:
    """The augmented Lagrangian at the points, with as many derivatives as `told` has."""
    assert told.constraints is not None
    constraints, *derivatives = told.constraints
    gaps = _gaps(duals, constraints, space)
    extra = jnp.sum(gaps * (duals.multipliers[None] + duals.penalties[None] * gaps / 2), axis=1)
    values = jnp.where(jnp.isnan(told.values + extra), np.inf, told.values + extra)
    grads, hessians, pulls = told.grads, told.hessians, _pulls(duals, gaps, space)
    if grads is not None:
        grads += jnp.sum(pulls[:, :, None] * derivatives[0], axis=1)
    if hessians is not None:
        active = jnp.where(is_inequality(space)[None] & (pulls == 0), 0, duals.penalties[None])
        weighted = jnp.swapaxes(active[:, :, None] * derivatives[0], 1, 2)
        hessians += matmul(weighted, derivatives[0])
        hessians += jnp.sum(pulls[:, :, None, None] * derivatives[1], axis=1)
    return Evaluations(told.points, values, grads, hessians)


def _as_squares(duals: Duals, told: Evaluations, merit: Evaluations, space: Space) -> Evaluations:
    """`merit` plus a constant, as a sum of squares: each constraint adds √(ρ/2) (c + λ/ρ)."""
    assert told.residuals is not None and told.constraints is not None
    weights = jnp.sqrt(duals.penalties / 2)[None]
    shifted = told.constraints[0] + (duals.multipliers / duals.penalties)[None]
    slack = is_inequality(space)[None] & (shifted < 0)
    extra = [weights * jnp.where(slack, 0, shifted)]
    if len(told.residuals) > 1:
        extra.append(jnp.where(slack[:, :, None], 0, weights[:, :, None] * told.constraints[1]))
    values = jnp.where(merit.values < np.inf, told.values + jnp.sum(extra[0] ** 2, axis=1), np.inf)
    pairs = zip(told.residuals, extra, strict=True)
    return merit._replace(values=values, residuals=tuple(jnp.concatenate(p, 1) for p in pairs))


def _track(
    now: Round, told: Evaluations, merits: Array, taken: Array | bool, units: Array, space: Space
) -> Round:
    """The round after a batch, with its best point, `wander` and `evals` brought up to date.

    `taken` says that a gradient method has made the point its iterate. That counts as an
    improvement, as slopes tell more than a rounded merit.
    """
    assert told.constraints is not None
    constraints, index = told.constraints[0], jnp.argmin(merits)
    # With noise the least merit ever is mostly luck, and the latest is the better guide.
    improved = merits[index] < (np.inf if space.noisy else now.best.merit)
    improved |= taken & (merits[index] < np.inf)
    best = select(improved, Point(told.points[index], merits[index], constraints[index]), now.best)
    away = jnp.abs(constraints - best.constraints[None]) / units[None]
    away = jnp.max(away, where=jnp.isfinite(away), initial=0)
    # It fades over a few times n evaluations, so one short trial step does not pass for rest.
    fading = max(0.5, 1 - len(merits) / (2 * space.n + 4))
    earlier = jnp.where(now.evals == 0, jnp.max(now.step / space.step), fading * now.wander)
    return now._replace(best=best, wander=jnp.maximum(earlier, away), evals=now.evals + len(merits))


def _calibrate(method: LagrangianState, told: Evaluations) -> LagrangianState:
    """Set each penalty so that a step's worth of violation costs a step's worth of objective."""
    assert told.constraints is not None
    rows = jnp.concatenate([told.values[:, None], told.constraints[0]], axis=1)
    probes = jnp.concatenate([rows, method.probes])[:_PROBES]
    typical = _typical_changes(probes)
    return method._replace(
        probes=probes,
        probed=method.probed + len(rows),
        units=typical[1:],
        penalties=_first_penalties(typical),
    )


def _typical_changes(probes: Array) -> Array:
    changes = jnp.log(jnp.abs(probes[1:] - probes[:-1]))
    typical = jnp.exp(jnp.mean(changes, axis=0, where=jnp.isfinite(changes)))
    return jnp.where(jnp.isfinite(typical), typical, 1)


def _first_penalties(typical: Array) -> Array:
    return 10 * typical[0] / typical[1:] / typical[1:]
