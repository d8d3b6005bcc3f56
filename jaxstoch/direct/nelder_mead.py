"""The downhill simplex method."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core import checks
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.problem.space import Space
from jaxstoch.core.pytree import select
from jaxstoch.core.status import first_of
from jaxstoch.direct import progress

# What the next point is for.
REFLECT, EXPAND, CONTRACT_OUTSIDE, CONTRACT_INSIDE, COAST, SHRINK, BUILD, PROBE = range(8)

_RESTART = 1 / 16
"""The size of a new simplex, as a share of the first."""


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
    held: Array
    """The point that the phase began with: the reflection, the new vertex or the best one."""
    held_value: Array
    held_row: Array
    edge: Array
    """The signed length of a new simplex's edges, in units of `space.step`."""
    reach: Array
    """The length of a probe, likewise."""
    velocity: Array
    """The last change to a vertex."""
    seen: progress.Round


class Move(NamedTuple):
    row: Array
    """The vertex at stake."""
    collapsed: Array


class NelderMead(Optimizer):
    """Moves the worst of n + 1 points through the centroid of the others.

    The moves are those of Lagarias et al. 1998, "Convergence properties of the Nelder-Mead simplex
    method in low dimensions", with the coefficients of Gao and Han 2012, which suit the dimension.

    A simplex can collapse far from a minimum, above all against a bound. It is then built anew.
    When that gains nothing, probes along the axes check the point (O'Neill 1971, algorithm AS 47).

    Args:
        sigma: The edge of the first simplex, in parameter units times `scale`. By default a quarter
            of the box, else `scale`, else 1.
        momentum: In [0, 1). Each new vertex but a best one slides on by this share of the move
            before, uphill too, which can carry the simplex out of a shallow minimum (Gershenfeld
            1999, "The nature of mathematical modeling"). A slide costs an evaluation.
    """

    sigma: float | None = None
    momentum: float = 0.0

    asks_start = True
    asks_estimate = True

    def check(self) -> None:
        checks.number("momentum", self.momentum, at_least=0, below=1)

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
            held=x,
            held_value=one * np.inf,
            held_row=zero,
            edge=one,
            reach=one,
            velocity=jnp.zeros_like(x),
            seen=progress.begin(x),
        )

    def propose(self, key: Array, method: NelderMeadState, space: Space) -> tuple[Array, Move]:
        n, phase, tried, x, held = space.n, method.phase, method.tried, method.x, method.held
        rows, axes = lax.iota(jnp.int32, n + 1), lax.iota(jnp.int32, n)
        highest = jnp.max(method.values)
        worst = jnp.max(jnp.where(method.values == highest, rows, 0))
        row = first_of(
            (phase == BUILD, tried),
            (phase == SHRINK, (method.held_row + 1 + tried) % (n + 1)),
            (phase == COAST, method.held_row),
            (True, worst),
        )

        # Measured from the best point, the centroid is exact where all vertices share a bound.
        vertex = method.vertices[row] - x
        centroid = (jnp.sum(method.vertices - x[None], axis=0) - vertex) / n
        m = max(n, 2)
        expansion, contraction, shrinkage = 1 + 2 / m, 0.75 - 0.5 / m, 1 - 1 / m
        factors = jnp.asarray([1, expansion, contraction, -contraction], space.dtype)
        point = x + (centroid + factors[jnp.minimum(phase, 3)] * (centroid - vertex))

        edge = method.edge * space.step
        edge = jnp.where((held + edge > space.upper) | (held + edge < space.lower), -edge, edge)
        probe = jnp.where(tried % 2 == 0, method.reach, -method.reach) * space.step
        for other, candidate in (
            (COAST, held + self.momentum * method.velocity),
            (SHRINK, held + shrinkage * (method.vertices[row] - held)),
            (BUILD, jnp.where(axes == tried - 1, held + edge, held)),
            (PROBE, jnp.where(axes == tried // 2, x + probe, x)),
        ):
            point = jnp.where(phase == other, candidate, point)

        # In n dimensions, rounding stops a shrinking edge at n / 2 units in the last place.
        extent = jnp.maximum(jnp.abs(vertex), jnp.abs(centroid))
        tiny = jnp.all(extent <= max(1, n / 4) * progress.tolerance(x, space))
        collapsed = (phase == REFLECT) & (tiny | progress.level(highest, method.value, space))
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
        record = value < method.value
        x, lowest = jnp.where(record, point, method.x), jnp.minimum(value, method.value)

        # Accept the point, or choose the next move: steps 2 to 5 of Lagarias et al.
        reflected = phase == REFLECT
        accepted = (
            (reflected & ~record & (value < second_worst))
            | (phase == EXPAND)
            | ((phase == CONTRACT_OUTSIDE) & (value <= method.held_value))
            | ((phase == CONTRACT_INSIDE) & (value < worst))
        )
        coasts = accepted & (self.momentum > 0) & ~record & (phase != EXPAND)
        following = first_of(
            (coasts, COAST),
            (accepted, REFLECT),
            (reflected & record, EXPAND),
            (reflected & (value < worst), CONTRACT_OUTSIDE),
            (reflected, CONTRACT_INSIDE),
            (phase <= CONTRACT_INSIDE, SHRINK),
            ((phase == SHRINK) & (tried < n), SHRINK),
            ((phase == BUILD) & (tried <= n), BUILD),
            (phase == PROBE, PROBE),
            (True, REFLECT),
        )

        # A failed expansion falls back on the reflection, and a slide on where it began.
        falls_back = ((phase == EXPAND) & ~record) | ((phase == COAST) & (value == np.inf))
        new, new_value = select(falls_back, (method.held, method.held_value), (point, value))
        writes = (accepted & ~coasts) | ((phase >= COAST) & (phase != PROBE))
        old = method.vertices[row]
        vertices = lax.dynamic_update_index_in_dim(
            method.vertices, jnp.where(writes, new, old), row, 0
        )
        values = jnp.where(writes & (rows == row), new_value, method.values)
        velocity = jnp.where(writes, jnp.where(phase <= COAST, new - old, 0), method.velocity)

        # A round ends when the simplex has collapsed, or the probes are as short as can be.
        seen = progress.observe(method.seen, method.x, method.value, told, space)
        circled = (phase == PROBE) & (tried == 2 * n)
        probed = circled & progress.resolved(method.reach, x, space)
        idle = ~progress.gained(seen, x, lowest, space)
        following = first_of(
            (draft.collapsed & idle, PROBE), (draft.collapsed | probed, BUILD), (True, following)
        )

        changes = following != phase
        best_row = jnp.min(jnp.where(values == jnp.min(values), rows, n))
        # Of several equally good vertices, the one that the simplex shrinks to is the best point.
        x = jnp.where(changes & (following == SHRINK), vertices[best_row], x)
        around_best = (following == SHRINK) | (following == BUILD)
        held = select(around_best, (x, lowest, best_row), (point, value, row))
        held = select(changes, held, (method.held, method.held_value, method.held_row))
        restarts = changes & (following == BUILD)
        return NelderMeadState(
            vertices,
            values,
            x,
            lowest,
            following,
            jnp.where(changes | circled | reflected, 0, tried),
            *held,
            edge=jnp.where(restarts, -jnp.sign(method.edge) * _RESTART, method.edge),
            reach=jnp.where(changes, 1, jnp.where(circled, method.reach / 8, method.reach)),
            velocity=velocity,
            seen=select(draft.collapsed | probed, progress.begin(x, lowest), seen),
        ), progress.verdict(seen, probed & idle, space)

    def estimate(self, method: NelderMeadState, space: Space) -> Array:
        return method.x

    def spread(self, method: NelderMeadState, space: Space) -> Array:
        return jnp.max(jnp.abs(method.vertices - method.x[None]), axis=0)
