"""What the strategies that follow an estimated gradient with optax share."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxstoch.core import checks
from jaxstoch.core.pytree import PyTree, Scalar
from jaxstoch.core.ranking import ranks

# Adam at a rate of 1. Its moving averages are short, because these gradients change size quickly.
ADAM = optax.adam(1.0, b1=0.7, b2=0.95)


def check_descent(learning_rate: Scalar | None, transform: object) -> None:
    """Require a positive learning rate or an optax transform, and not both."""
    checks.number("learning_rate", learning_rate, above=0)
    if transform is None:
        return
    if not isinstance(transform, optax.GradientTransformation):
        raise TypeError(
            f"transform must be an optax transform such as optax.adam(0.1), got {transform!r}."
        )
    if learning_rate is not None:
        raise ValueError(
            f"learning_rate must be left out when transform is given, got {learning_rate}. "
            "Set the rate in the transform."
        )


def centered_ranks(values: Array) -> Array:
    """Evenly spaced from −½ for the lowest value to ½ for the highest."""
    return ranks(values).astype(values.dtype) / (len(values) - 1) - 0.5


def apply_transform(
    transform: optax.GradientTransformation,
    grads: PyTree,
    opt_state: optax.OptState,
    params: PyTree,
) -> tuple[PyTree, optax.OptState]:
    """The transform's updates and next state. An update that is not finite becomes 0."""
    with jax.numpy_dtype_promotion("standard"):  # optax mixes its integer count with floats.
        updates, after = transform.update(grads, opt_state, params)
    updates = jax.tree.map(
        lambda u, p: jnp.where(jnp.isfinite(u), u, 0).astype(p.dtype), updates, params
    )
    # With x64 on, a schedule can widen what it touches.
    return updates, jax.tree.map(
        lambda new, old: jnp.asarray(new, jnp.result_type(old)), after, opt_state
    )
