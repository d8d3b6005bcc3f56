"""The downhill simplex method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core import checks, reopening, warm_starts
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import Scalar, select, static
from jaxstoch.core.status import first_of
from jaxstoch.direct import progress
from jaxstoch.problem.space import Space

# What the next point is for. After the four standard moves: a momentum step, a shrink, a vertex of
# a new simplex, and a probe of O'Neill's test for a minimum.
REFLECT, EXPAND, CONTRACT_OUTSIDE, CONTRACT_INSIDE, MOMENTUM, SHRINK, BUILD, PROBE = range(8)

_RESTART = 1 / 16
"""The size of a new simplex, as a share of the first."""
_THINNEST = 1e-3
"""The floor of the shape that a warm start keeps."""


class NelderMeadState(NamedTuple):
    """The vertices are in no order, and a step changes one at most."""

    vertices: Array
    values: Array
    x: Array
    """The best point."""
    value: Array
    phase: Array
    tried: Array
    """How many points this phase has had."""
    anchor: Array
    """The point that the phase began with: the reflection, the new vertex or the best one."""
    anchor_value: Array
    anchor_row: Array
    edge: Array
    """The signed length of a new simplex's edges, in units of `space.step`."""
    probe_length: Array
    """The length of a probe, in units of `space.step`."""
    velocity: Array
    """The last change to a vertex."""
    round_info: progress.Round


class Move(NamedTuple):
    row: Array
    """The index of the vertex that the move may replace."""
    collapsed: Array


class NelderMead(Optimizer[NelderMeadState]):
    """Moves the worst of n + 1 points through the centroid of the others.

    The moves are those of Lagarias et al. 1998, "Convergence properties of the Nelder-Mead simplex
    method in low dimensions", with the coefficients of Gao and Han 2012, which suit the dimension.

    A simplex can collapse far from a minimum, above all against a bound. It is then built anew.
    When that gains nothing, probes along the axes check the point (O'Neill 1971, algorithm AS 47).

    Args:
        sigma: The edge of the first simplex, in parameter units times `scale`. By default it
            follows the bounds, `scale` or the start.
        momentum: In [0, 1). Each new vertex, unless it is the best, moves on by this fraction of
            the previous move, uphill too, which can carry the simplex out of a shallow minimum
            (Gershenfeld 1999, "The nature of mathematical modeling"). Each such move costs an
            evaluation.
        adaptive: If false, the coefficients of reflection, expansion, contraction and shrinkage are
            the classic 1, 2, ½ and ½ in every dimension.

    Examples:
        >>> key, f = jax.random.key(0), js.functions.rosenbrock
        >>> result = js.minimize(key, f, jnp.zeros(2), js.NelderMead(sigma=0.5))
        >>> np.allclose(result.params, 1, atol=1e-2)
        True
    """

    sigma: Scalar | None = None
    momentum: Scalar = 0.0
    adaptive: bool = static(True)

    asks_start = True
    asks_estimate = True

    def check(self) -> None:
        checks.number("momentum", self.momentum, at_least=0, below=1)
        checks.flag("adaptive", self.adaptive)

    def batch(self, n: int) -> int:
        return 1

    def start(self, key: Array, x: Array, space: Space) -> NelderMeadState:
        checks.fits_in_memory(self.name, space.n, space.dtype, instead="CoordinateDescent or LBFGS")
        zero, one = jnp.zeros((), jnp.int32), jnp.ones((), space.dtype)
        return NelderMeadState(
            vertices=jnp.tile(x, (space.n + 1, 1)),
            values=jnp.full(space.n + 1, np.inf, space.dtype),
            x=x,
            value=one * np.inf,
            phase=zero + BUILD,
            tried=zero,
            anchor=x,
            anchor_value=one * np.inf,
            anchor_row=zero,
            edge=one,
            probe_length=one,
            velocity=jnp.zeros_like(x),
            round_info=progress.begin(x),
        )

    def propose(self, key: Array, method: NelderMeadState, space: Space) -> tuple[Array, Move]:
        n, phase, tried, x, anchor = space.n, method.phase, method.tried, method.x, method.anchor
        rows, axes = lax.iota(jnp.int32, n + 1), lax.iota(jnp.int32, n)
        highest = jnp.max(method.values)
        worst = jnp.max(jnp.where(method.values == highest, rows, 0))
        row = first_of(
            (phase == BUILD, tried),
            (phase == SHRINK, (method.anchor_row + 1 + tried) % (n + 1)),
            (phase == MOMENTUM, method.anchor_row),
            (True, worst),
        )

        # Measured from the best point, the centroid is exact where all vertices share a bound.
        vertex = method.vertices[row] - x
        centroid = (jnp.sum(method.vertices - x[None], axis=0) - vertex) / n
        expansion, contraction, shrinkage = self._coefficients(n)
        factors = jnp.asarray([1, expansion, contraction, -contraction], space.dtype)
        point = x + (centroid + factors[jnp.minimum(phase, 3)] * (centroid - vertex))

        edge = method.edge * space.step
        edge = jnp.where((anchor + edge > space.upper) | (anchor + edge < space.lower), -edge, edge)
        probe = jnp.where(tried % 2 == 0, method.probe_length, -method.probe_length) * space.step
        for other, candidate in (
            (MOMENTUM, anchor + self.momentum * method.velocity),
            (SHRINK, anchor + shrinkage * (method.vertices[row] - anchor)),
            (BUILD, jnp.where(axes == tried - 1, anchor + edge, anchor)),
            (PROBE, jnp.where(axes == tried // 2, x + probe, x)),
        ):
            point = jnp.where(phase == other, candidate, point)

        # In n dimensions, rounding stops a shrinking edge at n / 2 units in the last place.
        extent = jnp.maximum(jnp.abs(vertex), jnp.abs(centroid))
        tiny = jnp.all(extent <= max(1, n / 4) * progress.tolerance(x, space))
        collapsed = (phase == REFLECT) & (
            tiny | progress.equal_to_rounding(highest, method.value, space)
        )
        return point[None], Move(row, collapsed)

    def update(
        self, method: NelderMeadState, draft: Move, told: Evaluations, space: Space
    ) -> tuple[NelderMeadState, Array]:
        n, phase, tried, row = space.n, method.phase, method.tried + 1, draft.row
        point, value, rows = told.points[0], told.values[0], lax.iota(jnp.int32, n + 1)
        worst, second_worst = (
            method.values[row],
            jnp.max(jnp.where(rows == row, -np.inf, method.values)),
        )
        new_best = value < method.value
        x, lowest = jnp.where(new_best, point, method.x), jnp.minimum(value, method.value)

        # Accept the point, or choose the next move: steps 2 to 5 of Lagarias et al.
        reflected = phase == REFLECT
        accepted = (
            (reflected & ~new_best & (value < second_worst))
            | (phase == EXPAND)
            | ((phase == CONTRACT_OUTSIDE) & (value <= method.anchor_value))
            | ((phase == CONTRACT_INSIDE) & (value < worst))
        )
        adds_momentum = accepted & (self.momentum > 0) & ~new_best & (phase != EXPAND)
        next_phase = first_of(
            (adds_momentum, MOMENTUM),
            (accepted, REFLECT),
            (reflected & new_best, EXPAND),
            (reflected & (value < worst), CONTRACT_OUTSIDE),
            (reflected, CONTRACT_INSIDE),
            (phase <= CONTRACT_INSIDE, SHRINK),
            ((phase == SHRINK) & (tried < n), SHRINK),
            ((phase == BUILD) & (tried <= n), BUILD),
            (phase == PROBE, PROBE),
            (True, REFLECT),
        )

        # A failed expansion falls back on the reflection, and a momentum step on where it began.
        falls_back = ((phase == EXPAND) & ~new_best) | ((phase == MOMENTUM) & (value == np.inf))
        new, new_value = select(falls_back, (method.anchor, method.anchor_value), (point, value))
        writes = (accepted & ~adds_momentum) | ((phase >= MOMENTUM) & (phase != PROBE))
        old = method.vertices[row]
        vertices = lax.dynamic_update_index_in_dim(
            method.vertices, jnp.where(writes, new, old), row, 0
        )
        values = jnp.where(writes & (rows == row), new_value, method.values)
        velocity = jnp.where(writes, jnp.where(phase <= MOMENTUM, new - old, 0), method.velocity)

        # A round ends when the simplex has collapsed, or the probes are as short as can be.
        round_info = progress.observe(method.round_info, method.x, method.value, told, space)
        all_axes_probed = (phase == PROBE) & (tried == 2 * n)
        probed = all_axes_probed & progress.resolved(method.probe_length, x, space)
        no_progress = ~progress.has_improved(round_info, x, lowest, space)
        next_phase = first_of(
            (draft.collapsed & no_progress, PROBE),
            (draft.collapsed | probed, BUILD),
            (True, next_phase),
        )

        changes = next_phase != phase
        best_row = jnp.min(jnp.where(values == jnp.min(values), rows, n))
        # Of several equally good vertices, the one that the simplex shrinks to is the best point.
        x = jnp.where(changes & (next_phase == SHRINK), vertices[best_row], x)
        around_best = (next_phase == SHRINK) | (next_phase == BUILD)
        anchor = select(around_best, (x, lowest, best_row), (point, value, row))
        anchor = select(changes, anchor, (method.anchor, method.anchor_value, method.anchor_row))
        restarts = changes & (next_phase == BUILD)
        return NelderMeadState(
            vertices,
            values,
            x,
            lowest,
            next_phase,
            jnp.where(changes | all_axes_probed | reflected, 0, tried),
            *anchor,
            edge=jnp.where(restarts, -jnp.sign(method.edge) * _RESTART, method.edge),
            probe_length=jnp.where(
                changes, 1, jnp.where(all_axes_probed, method.probe_length / 8, method.probe_length)
            ),
            velocity=velocity,
            round_info=select(draft.collapsed | probed, progress.begin(x, lowest), round_info),
        ), progress.termination_status(round_info, probed & no_progress, space)

    def reopen(
        self, key: Array, method: NelderMeadState, move: warm_starts.Move, space: Space
    ) -> NelderMeadState:
        x, best = move(method.x), jnp.argmin(method.values)
        edges = jax.vmap(move)(jnp.roll(method.vertices, -best, axis=0)[1:]) - x[None]
        extent = jnp.max(jnp.abs(edges), axis=0)
        width = jnp.max(extent / space.step)
        edges = reopening.shape(edges, _THINNEST, space) * space.step[None]
        edges *= jnp.where(width < reopening.CLOSED_IN, 1, jnp.minimum(width, 1)) / jnp.max(
            jnp.abs(edges) / space.step[None]
        )

        def fits(edges: Array) -> Array:
            inside = space.clip(x[None] + edges) == x[None] + edges
            return jnp.all(inside | ~space.free[None], axis=1, keepdims=True)

        edges = jnp.where(fits(edges), edges, -edges)
        has_shape = jnp.all((extent > 100 * space.tolerance(x)) | ~space.free)
        # A shrink evaluates every vertex anew; from one row earlier, also the one it shrinks to.
        vertices = jnp.concatenate([x[None], x[None] + edges / self._coefficients(space.n)[2]])
        fresh = self.start(key, x, space)
        kept = fresh._replace(vertices=vertices, phase=jnp.int32(SHRINK), tried=jnp.int32(-1))
        # Bounds would flatten a simplex that does not fit between them.
        return select(has_shape & jnp.all(fits(edges)), kept, fresh)

    def estimate(self, method: NelderMeadState, space: Space) -> Array:
        return method.x

    def spread(self, method: NelderMeadState, space: Space) -> Array:
        return jnp.max(jnp.abs(method.vertices - method.x[None]), axis=0)

    def _coefficients(self, n: int) -> tuple[float, float, float]:
        """Of expansion, contraction and shrinkage. The classic ones are those for n = 2."""
        m = max(n, 2) if self.adaptive else 2
        return 1 + 2 / m, 0.75 - 0.5 / m, 1 - 1 / m
