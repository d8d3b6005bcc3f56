"""Powell's method of conjugate directions."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core import checks
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import Scalar, select, static
from jaxstoch.core.warm_starts import Move
from jaxstoch.direct import line, progress, sweep
from jaxstoch.problem.space import Space


class PowellState(NamedTuple):
    """Directions stay in their slots, so that a step writes one row of the matrix at most."""

    lines: sweep.Sweep
    directions: Array
    learned: Array
    """False for the slots that still stand for their axis."""
    order: Array
    """The slots, oldest direction first."""
    line_value: Array
    """The value at which the present line search began."""
    largest_decrease: Array  # Δ
    largest_position: Array  # m


class Powell(Optimizer[PowellState]):
    """Minimizes along n directions in turn, and replaces one by the net move of each sweep.

    On a quadratic the directions become conjugate. From Powell 1964, "An efficient method for
    finding the minimum of a function of several variables without calculating derivatives". The
    directions return to the axes when a sweep gains nothing or meets a new bound.

    Args:
        sigma: The initial step length, in parameter units times `scale`. By default it follows the
            bounds, `scale` or the start.
        line_search: "brent" or "golden".

    Examples:
        >>> key, f = jax.random.key(0), js.functions.rosenbrock
        >>> result = js.minimize(key, f, jnp.zeros(2), js.Powell())
        >>> np.allclose(result.params, 1, atol=1e-2)
        True
    """

    sigma: Scalar | None = None
    line_search: str = static("brent")

    asks_start = True
    asks_estimate = True

    def check(self) -> None:
        sweep.check(self.line_search)

    def batch(self, n: int) -> int:
        return 1

    def start(self, key: Array, x: Array, space: Space) -> PowellState:
        checks.fits_in_memory(self.name, space.n, space.dtype, instead="CoordinateDescent or LBFGS")
        return PowellState(
            lines=sweep.begin(x, space),
            directions=jnp.zeros((space.n, space.n), space.dtype),
            learned=jnp.zeros(space.n, bool),
            order=lax.iota(jnp.int32, space.n),
            line_value=jnp.full((), np.inf, space.dtype),
            largest_decrease=jnp.zeros((), space.dtype),
            largest_position=jnp.zeros((), jnp.int32),
        )

    def propose(self, key: Array, method: PowellState, space: Space) -> tuple[Array, line.Trial]:
        return sweep.propose(method.lines, self.line_search, space)

    def update(
        self, method: PowellState, draft: line.Trial, told: Evaluations, space: Space
    ) -> tuple[PowellState, Array]:
        n, position, positions = space.n, method.lines.position, lax.iota(jnp.int32, space.n)
        origin, searched = method.lines.round_info, method.lines.search

        # Search along each direction, and note the one that lowers the value most.
        slot = jnp.where(position < n, method.order[jnp.minimum(position, n - 1)], n)
        lines, done = sweep.update(method.lines, draft, told, slot, self.line_search, space)
        x, value = lines.search.x, lines.search.value
        line_value = jnp.where(searched.started, method.line_value, value)
        largest = done & (position < n) & (line_value - value > method.largest_decrease)
        largest_decrease = jnp.where(largest, line_value - value, method.largest_decrease)
        largest_position = jnp.where(largest, position, method.largest_position)

        # Then search along the net move, on which the sweep's origin is a known point.
        extrapolates = done & (lines.position == n) & progress.has_improved(origin, x, value, space)
        length = jnp.maximum(jnp.max(jnp.abs(x - origin.x) / space.step), space.eps**2)
        behind = line.LinePoint(-length, origin.value)
        net = line.begin(x, value, (x - origin.x) / length, length)
        net = net._replace(low=behind, second=behind)
        ended = done & (lines.position >= n) & ~extrapolates

        # The net move replaces that direction, unless this would bring the set nearer to linear
        # dependence: Powell's test, in its form for a finished search.
        stretch = length / (length - lines.search.travelled)
        replace = ended & (position == n) & (stretch**2 * largest_decrease >= origin.value - value)
        slot = method.order[largest_position]
        chosen = replace & (positions == slot)
        row = jnp.where(replace, searched.direction, method.directions[slot])
        directions = lax.dynamic_update_index_in_dim(method.directions, row, slot, 0)
        moved_up = jnp.where(positions < largest_position, method.order, jnp.roll(method.order, -1))
        order = jnp.where(replace, jnp.where(positions == n - 1, slot, moved_up), method.order)
        lines = lines._replace(step_lengths=jnp.where(chosen, length, lines.step_lengths))

        # Directions that lead into a bound cannot slide along it.
        lines, status = sweep.finish_sweep(lines, ended, space)
        reset = lines.verifying
        if space.bounded:
            reset |= jnp.any(progress.on_bound(x, space) & ~progress.on_bound(origin.x, space))
        learned = (method.learned | chosen) & ~(ended & reset)

        slot = order[jnp.minimum(lines.position, n - 1)]
        direction = jnp.where(learned[slot], directions[slot], sweep.axis(slot, space))
        search = select(extrapolates, net, sweep.next_search(lines, direction, slot))
        return PowellState(
            lines=lines._replace(search=select(done, search, lines.search)),
            directions=directions,
            learned=learned,
            order=order,
            line_value=jnp.where(done, value, line_value),
            largest_decrease=jnp.where(ended, 0, largest_decrease),
            largest_position=largest_position,
        ), status

    def reopen(self, key: Array, method: PowellState, move: Move, space: Space) -> PowellState:
        lines = sweep.reopen(method.lines, move, space)
        # The last sweep of a run follows the axes, but the slots still hold their directions.
        directions = jnp.where(space.free[None], method.directions, 0)
        lengths = jnp.max(jnp.abs(directions) / space.step[None], axis=1)
        learned = (lengths > 0) & (lengths < np.inf)
        directions = jnp.where(learned[:, None], directions / lengths[:, None], 0)
        slot = method.order[lines.position]
        direction = jnp.where(learned[slot], directions[slot], sweep.axis(slot, space))
        lines = lines._replace(
            search=lines.search._replace(direction=direction),
            verifying=lines.verifying & ~jnp.any(learned),
        )
        return self.start(key, lines.search.x, space)._replace(
            lines=lines, directions=directions, learned=learned, order=method.order
        )

    def estimate(self, method: PowellState, space: Space) -> Array:
        return method.lines.search.x

    def spread(self, method: PowellState, space: Space) -> Array:
        return jnp.max(method.lines.step_lengths) * space.step
