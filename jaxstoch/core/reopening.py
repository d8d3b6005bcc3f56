"""What `reopen` hooks share: how a learned shape, a set of points or a transform is carried over.

A search that ran to the limit of precision has learned rounding noise in the end, and may be flat
in some direction. It would never look there again, and could converge on a new problem's slope. So
each kept shape has a `floor`: the least ratio of its shortest axis to its longest.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxstoch.core.linalg import matmul
from jaxstoch.core.pytree import PyTree, select
from jaxstoch.core.warm_starts import Move
from jaxstoch.problem.space import Space

CLOSED_IN = 0.1
"""Points that lie within this share of the first step are spread out again."""
_SPENT = 0.02
"""A schedule that has fallen to this share of its first rate begins again."""


def thinnest(space: Space) -> float:
    """The floor for a method that can itself widen a thin axis quickly."""
    return max(space.eps**0.5, 1e-6)


def proportions(spread: Array, floor: float, space: Space) -> Array:
    """`spread` in units of the first step, scaled so that the widest coordinate has 1.

    A discrete coordinate, or one with no effect, stays wide while the others close in. So those
    below the floor are scaled as a group of their own.
    """
    ratios = jnp.where(space.free & (spread > 0) & (spread < np.inf), spread / space.step, 0)
    wide = ratios >= floor * jnp.max(ratios)
    widest = jnp.where(wide, jnp.max(ratios), jnp.max(jnp.where(wide, 0, ratios)))
    return jnp.where(ratios > 0, jnp.maximum(ratios / widest, floor), 1)


def shape(factor: Array, floor: float, space: Space) -> Array:
    """`factor`, for samples `z @ factor`, in units of the first step and with no flat axis.

    The widest coordinate gets the length 1, and every singular value is at least `floor`.
    """
    factor = jnp.where(jnp.isfinite(factor) & space.free[None], factor, 0)
    largest = jnp.max(jnp.abs(factor), axis=0)
    factor /= jnp.where(largest > 0, largest, 1)[None]  # Keeps the squares in range.
    lengths = jnp.sqrt(jnp.sum(factor * factor, axis=0))
    factor *= (proportions(largest * lengths, floor, space) / jnp.maximum(lengths, 1))[None]
    # Only the missing length is added, so a sound matrix keeps every digit.
    left, axes, right = jnp.linalg.svd(lax.stop_gradient(factor))
    factor += matmul(left * jnp.maximum(floor - axes, 0)[None], right)
    return jnp.where(jnp.all(jnp.isfinite(factor)), factor, jnp.eye(space.n, dtype=space.dtype))


def orientation(mean: Array, space: Space) -> Array:
    """−1 in the coordinates where `fold` mirrors the neighbourhood of `mean`, and else 1."""
    ahead, behind = (space.fold(mean + side * space.step / 8) for side in (1, -1))
    return jnp.where(ahead < behind, -1, 1).astype(space.dtype)


def moved_mean(mean: Array, move: Move, space: Space) -> Array:
    """The new place of a mean in unbounded coordinates."""
    return space.unfold(move(space.fold(mean)))


def diagonal(
    mean: Array, spread: Array, move: Move, floor: float, space: Space
) -> tuple[Array, Array]:
    """The mean and the spread of a distribution with independent coordinates."""
    mean = moved_mean(mean, move, space)
    return mean, space.limit_spread(mean, space.step * proportions(spread, floor, space))


def gaussian(
    mean: Array, factor: Array, move: Move, space: Space, floor: float | None = None
) -> tuple[Array, Array, Array]:
    """For samples `mean + z @ factor`: the mean, the spread, and a factor with unit columns."""
    floor = thinnest(space) if floor is None else floor
    factor = shape(factor * orientation(mean, space)[None], floor, space)
    mean, lengths = moved_mean(mean, move, space), jnp.sqrt(jnp.sum(factor * factor, axis=0))
    return mean, space.limit_spread(mean, space.step * lengths), factor / lengths[None]


def triangle(factor: Array) -> Array:
    """The Cholesky factor of the covariance of `z @ factor`, without squaring its condition."""
    upper = jnp.linalg.qr(factor, mode="r")
    return upper.T * jnp.where(jnp.diagonal(upper) < 0, -1, 1).astype(factor.dtype)[None]


def transform_state(
    state: optax.OptState,
    params: PyTree,
    init: Callable[[PyTree], optax.OptState],
    step: Callable[[PyTree, optax.OptState], Array],
) -> optax.OptState:
    """The moments and counts of an optax transform, for a search that goes on from `params`.

    Args:
        state: The state so far.
        params: What the transform moves.
        init: Gives the first state for such parameters.
        step: Gives the step from `params`, for a gradient and a state.
    """
    fresh, elsewhere = init(params), init(jax.tree.map(lambda x: 2 * jnp.abs(x) + 1, params))

    def carried(old: Array, first: Array, other: Array) -> Array:
        # What begins at the point is a point, and what begins at inf is a best value so far.
        return jnp.where(jnp.all((first == other) & jnp.isfinite(first)), old, first)

    def counted(old: Array, first: Array) -> Array:
        return first if jnp.issubdtype(jnp.result_type(first), jnp.floating) else old

    kept = jax.tree.map(carried, state, fresh, elsewhere)
    ones = jax.tree.map(jnp.ones_like, params)
    now, at_first = (
        jnp.max(jnp.abs(step(ones, each))) for each in (jax.tree.map(counted, kept, fresh), fresh)
    )
    sound = ~(now < _SPENT * at_first)
    for leaf in jax.tree.leaves(jax.tree.map(lambda a, b: jnp.isfinite(a) | (a == b), kept, fresh)):
        sound &= jnp.all(leaf)
    return select(sound, kept, fresh)
