"""What the strategies that follow an estimated gradient with optax share."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxstoch.core import checks, transforms
from jaxstoch.core.pytree import PyTree, Scalar
from jaxstoch.core.ranking import ranks
from jaxstoch.problem.layout import Layout

# Adam at a rate of 1. Its moving averages are short, because these gradients change size quickly.
ADAM = optax.adam(1.0, b1=0.7, b2=0.95)


def check_descent(learning_rate: Scalar | None, transform: object) -> None:
    """Require a positive learning rate or an optax transform, and not both."""
    checks.number("learning_rate", learning_rate, above=0)
    if transform is None:
        return
    transforms.check(transform)
    if learning_rate is not None:
        raise ValueError(
            f"learning_rate must be left out when transform is given, got {learning_rate}. "
            "Set the rate in the transform."
        )


def centered_ranks(values: Array) -> Array:
    """Evenly spaced from −½ for the lowest value to ½ for the highest."""
    return ranks(values).astype(values.dtype) / (len(values) - 1) - 0.5


class Descent(NamedTuple):
    """A transform on a flat mean, or on a pair of that and a matrix.

    A user's transform sees the mean in the structure of `params`, as its masks expect. Its state is
    kept with flat vectors in place of such trees.
    """

    owner: str
    transform: optax.GradientTransformation | None
    layout: Layout
    default: optax.GradientTransformation = ADAM

    def init(self, params: PyTree) -> optax.OptState:
        return self._packed(
            transforms.init(self.owner, self.transform or self.default, self._seen(params))
        )

    def update(
        self, grads: PyTree, state: optax.OptState, params: PyTree
    ) -> tuple[PyTree, optax.OptState]:
        """The updates and the next state. An update that is not finite becomes 0."""
        given = self._seen(grads), self._unpacked(state, params), self._seen(params)
        updates, state = transforms.update(self.owner, self.transform or self.default, *given)
        return jax.tree.map(
            lambda u, p: jnp.where(jnp.isfinite(u), u, 0).astype(p.dtype),
            self._flat(updates, params),
            params,
        ), self._packed(state)

    def estimate(self, state: optax.OptState, params: PyTree) -> PyTree | None:
        """What `transforms.for_evaluation` makes of `params`; `None` if they stay as they are."""
        seen = self._seen(params)
        found = transforms.for_evaluation(self._unpacked(state, params), seen)
        return None if found is seen else self._flat(found, params)

    @property
    def _is_flat(self) -> bool:
        plain = jax.tree_util.treedef_is_leaf(self.layout.structure)
        return self.transform is None or (plain and len(self.layout.leaves[0].real_shape) <= 1)

    def _seen(self, params: PyTree) -> PyTree:
        """`params` in the structure that the transform sees. `_flat` is the inverse."""
        if isinstance(params, tuple):
            return self._seen(params[0]), params[1]
        return params if self._is_flat else transforms.as_tree(params, self.layout)

    def _flat(self, seen: PyTree, like: PyTree) -> PyTree:
        if isinstance(like, tuple):
            return transforms.as_vector(seen[0]), seen[1]
        return transforms.as_vector(seen)

    def _is_like_params(self, node: PyTree) -> bool:
        leaves, structure = jax.tree.flatten(node)
        shapes = tuple(map(jnp.shape, leaves))
        return (structure, shapes) == (self.layout.structure, transforms.real_shapes(self.layout))

    def _packed(self, state: optax.OptState) -> optax.OptState:
        if self._is_flat:
            return state
        like = self._is_like_params
        return jax.tree.map(
            lambda node: transforms.as_vector(node) if like(node) else node, state, is_leaf=like
        )

    def _unpacked(self, state: optax.OptState, params: PyTree) -> optax.OptState:
        if self._is_flat:
            return state
        like = self._is_like_params
        form = transforms.init(self.owner, self.transform, self._seen(params))
        return jax.tree.map(
            lambda node, kept: transforms.as_tree(kept, self.layout) if like(node) else kept,
            form,
            state,
            is_leaf=like,
        )
