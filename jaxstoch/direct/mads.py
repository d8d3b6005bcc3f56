"""Mesh adaptive direct search."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core import checks, sampling
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import Scalar, select, static
from jaxstoch.direct import progress
from jaxstoch.problem.space import Space


class MADSState(NamedTuple):
    """Lengths are in units of `space.step`."""

    x: Array
    value: Array
    started: Array
    """Whether `value` is known yet."""
    poll_size: Array
    """The poll size: a power of 2, at most 1. The mesh size is its square."""
    position: Array
    """The number of directions of this poll that have failed."""
    seed: Array
    """The key of this poll, as raw key data. Its directions are drawn from it one at a time."""
    direction_sum: Array
    """The sum of the failed directions. Its negative completes a minimal positive basis."""
    last_success: Array
    """The direction that has just succeeded, which the dynamic search step extends; else zero."""
    axis_sign: Array
    """0 in a round of random directions. In a round along the axes, their sign."""
    round_info: progress.Round


class MADS(Optimizer[MADSState]):
    """Polls random directions that span the space positively, on a mesh that adapts.

    The mesh becomes four times finer after a poll that fails, and four times coarser after one
    that succeeds. This is LTMADS, of Audet and Dennis 2006, "Mesh adaptive direct search algorithms
    for constrained optimization".

    Random directions can miss the way down where the problem is badly scaled. So when the mesh is
    as fine as precision allows, a round of polls along the axes checks the point.

    Args:
        sigma: The first and largest poll size, in parameter units times `scale`. By default it
            follows the bounds, `scale` or the start.
        spanning_set: "minimal" for n + 1 directions, or "maximal" for 2n.
        opportunistic: Whether to poll one point a step, stop at the first that is better, and then
            try four times as far. If not, a step evaluates the whole poll as one batch.

    Examples:
        >>> f = lambda x: jnp.max(jnp.abs(x - 0.3))  # Not smooth at its minimum.
        >>> result = js.minimize(jax.random.key(0), f, jnp.zeros(2), js.MADS())
        >>> np.allclose(result.params, 0.3, atol=1e-3)
        True
    """

    sigma: Scalar | None = None
    spanning_set: str = static("minimal")
    opportunistic: bool = static(True)

    asks_start = True
    asks_estimate = True

    def check(self) -> None:
        checks.one_of("spanning_set", self.spanning_set, ("minimal", "maximal"))
        checks.flag("opportunistic", self.opportunistic)

    def batch(self, n: int) -> int:
        return 1 if self.opportunistic else self._poll_length(n)

    def start(self, key: Array, x: Array, space: Space) -> MADSState:
        if not self.opportunistic:
            checks.fits_in_memory(self.name, space.n, space.dtype, instead="opportunistic=True")
        return MADSState(
            x=x,
            value=jnp.full((), np.inf, space.dtype),
            started=jnp.zeros((), bool),
            poll_size=jnp.ones((), space.dtype),
            position=jnp.zeros((), jnp.int32),
            seed=jnp.zeros(2, jnp.uint32),
            direction_sum=jnp.zeros_like(x),
            last_success=jnp.zeros_like(x),
            axis_sign=jnp.zeros((), space.dtype),
            round_info=progress.begin(x),
        )

    def propose(
        self, key: Array, method: MADSState, space: Space
    ) -> tuple[Array, tuple[Array, Array]]:
        n, position, minimal = space.n, method.position, self.spanning_set == "minimal"
        seed = jnp.where(position == 0, jax.random.key_data(key)[-2:], method.seed)
        if self.opportunistic:
            moves = _basis(seed, (position if minimal else position // 2)[None], method, space)
            if minimal:
                moves = jnp.where(position == n, -method.direction_sum[None], moves)
            else:
                moves = jnp.where(position % 2 == 0, moves, -moves)
            moves = jnp.where(
                jnp.any(method.last_success != 0), 3 * method.last_success[None], moves
            )
        else:
            basis = _basis(seed, lax.iota(jnp.int32, n), method, space)
            moves = jnp.concatenate([basis, -basis.sum(0, keepdims=True) if minimal else -basis])
        # The start takes the last place of the first batch.
        last = lax.iota(jnp.int32, len(moves)) == len(moves) - 1
        moves = jnp.where((last & ~method.started)[:, None], 0, moves)
        return method.x[None] + moves * space.step[None], (moves, seed)

    def update(
        self, method: MADSState, draft: tuple[Array, Array], told: Evaluations, space: Space
    ) -> tuple[MADSState, Array]:
        moves, seed = draft
        best = len(moves) - 1 - jnp.argmin(told.values[::-1])  # The start wins a tie.
        # A bound can clip a move to nothing, and the same point need not round the same way twice.
        moved = jnp.any(told.points[best] != method.x) | ~method.started
        better = moved & (told.values[best] < method.value)
        x = jnp.where(better, told.points[best], method.x)
        value = jnp.where(better, told.values[best], method.value)

        polled = method.started & ~jnp.any(method.last_success != 0)
        position = method.position + len(moves)
        succeeded = polled & better
        failed = polled & ~better & (position == self._poll_length(space.n))
        goes_on = polled & ~better & ~failed
        poll_size = jnp.where(succeeded, jnp.minimum(2 * method.poll_size, 1), method.poll_size)

        # Rounds of random directions and of axes take turns. A minimal set holds each axis one
        # way only, so the sign changes with each poll that fails.
        round_info = progress.observe(method.round_info, method.x, method.value, told, space)
        ended, axis_sign = failed & progress.resolved(poll_size, x, space), method.axis_sign != 0
        over = ended & axis_sign & ~progress.has_improved(round_info, x, value, space)
        sign = jnp.where(failed, -method.axis_sign, method.axis_sign)
        return MADSState(
            x=x,
            value=value,
            started=jnp.ones((), bool),
            poll_size=jnp.where(ended, 1, jnp.where(failed, poll_size / 2, poll_size)),
            position=jnp.where(goes_on, position, 0),
            seed=seed,
            direction_sum=jnp.where(goes_on, method.direction_sum + moves[0], 0),
            last_success=jnp.where(succeeded & self.opportunistic, moves[0], 0),
            axis_sign=jnp.where(ended, (~axis_sign).astype(space.dtype), sign),
            round_info=select(ended, progress.begin(x, value), round_info),
        ), progress.termination_status(round_info, over, space)

    def estimate(self, method: MADSState, space: Space) -> Array:
        return method.x

    def spread(self, method: MADSState, space: Space) -> Array:
        return method.poll_size * space.step

    def _poll_length(self, n: int) -> int:
        return n + 1 if self.spanning_set == "minimal" else 2 * n


def _basis(seed: Array, numbers: Array, method: MADSState, space: Space) -> Array:
    """Some of a poll's n independent directions, as rows: section 4.1 of Audet and Dennis.

    They are the columns of a triangular matrix of mesh points, with ± the poll size on the diagonal
    and less below it. A random rank for each coordinate stands for the permutations, so that one
    direction takes O(n) work.
    """
    n, poll_size, axes = space.n, method.poll_size, lax.iota(jnp.int32, space.n)
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")
    streams = jnp.concatenate([jnp.full(1, n, jnp.int32), numbers])
    draws = jax.vmap(lambda k: sampling.uniform(k, (n + 1,), space.dtype))(
        sampling.fold_in(key, streams)
    )
    ranks, entries, coins = draws[0, :n], draws[1:, :n], draws[1:, n]
    own = (numbers + (draws[0, n] * n).astype(jnp.int32)) % n
    signs = jnp.where(method.axis_sign != 0, method.axis_sign, jnp.sign(coins - 0.5))
    entries = (jnp.ceil(entries * (2 / poll_size - 1)) * poll_size - 1) * poll_size
    below = (ranks[None] > ranks[own][:, None]) & (method.axis_sign == 0)
    if space.bounded:
        # A coordinate on a bound gets its inward axis and no part in the other directions. Clipped
        # to the box, the set then spans all moves that are allowed.
        at_bound = progress.on_bound(method.x, space)
        inward = jnp.where(method.x < space.upper, 1, -1).astype(space.dtype)
        signs = jnp.where(at_bound[own], inward[own], signs)
        below &= ~at_bound[None] & ~at_bound[own][:, None]
    return jnp.where(
        axes[None] == own[:, None], poll_size * signs[:, None], jnp.where(below, entries, 0)
    )
