"""Descent by any optax transform."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxstoch.core import checks, reopening, transforms
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import PyTree, Scalar, select, static
from jaxstoch.core.status import Status, first_of
from jaxstoch.core.transforms import as_tree, as_vector
from jaxstoch.core.warm_starts import Move
from jaxstoch.descent import stationarity
from jaxstoch.problem.space import Space

_PATIENCE = 50
"""Steps without a change in the value, after which the probe is evaluated."""

# Adam's steps grow again as the gradients shrink, so it never settles; those of AMSGrad do not. Its
# usual ε of 1e-8 would depend on the scale of the objective.
_DEFAULT = optax.chain(
    optax.scale_by_amsgrad(eps=1e-30),
    optax.scale_by_schedule(lambda count: -((1 + count.astype(jnp.float32) / 1000) ** -0.5)),
)


class SGDState(NamedTuple):
    x: Array
    transform: optax.OptState
    last: Array
    """The last point at which the value and the gradient were finite."""
    value: Array
    grad: Array
    stagnant_steps: Array


class SGD(Optimizer[SGDState]):
    """Follows the gradient of each evaluation, without a line search.

    This suits minibatches, which a stochastic `Objective` draws from its key (Robbins and Monro
    1951, "A stochastic approximation method"). After a value or gradient that is not finite it
    goes half of the way back. It stops by itself only when the value no longer changes, which on
    minibatches is never: give `max_steps`.

    Args:
        transform: An optax transform, such as `optax.sgd(0.01)`. It sees the parameters and their
            gradient as they are, whatever `scale` is. It is static, and each new one compiles anew.
            By default AMSGrad (Reddi et al. 2018), at a rate that falls as (1 + k / 1000)^−½.
        learning_rate: The first step of that default, as a share of another optimizer's default
            `sigma`; 0.1 if left out.

    Examples:
        >>> import optax
        >>> key, opt = jax.random.key(0), js.SGD(optax.sgd(0.1, momentum=0.5))
        >>> result = js.minimize(key, js.functions.sphere, jnp.ones(3), opt, max_steps=100)
        >>> bool(result.value < 1e-6)
        True
    """

    transform: optax.GradientTransformation | None = static(None)
    learning_rate: Scalar | None = None

    derivatives = 1
    asks_start = True

    def check(self) -> None:
        checks.number("learning_rate", self.learning_rate, above=0)
        if self.transform is None:
            return
        transforms.check(self.transform)
        if self.learning_rate is not None:
            raise ValueError(
                f"learning_rate={self.learning_rate} is for the default transform alone. Give the "
                "rate to your transform, as in optax.adam(0.01)."
            )

    def batch(self, n: int) -> int:
        return 1

    def start(self, key: Array, x: Array, space: Space) -> SGDState:
        transform = transforms.init(self.name, self.transform or _DEFAULT, as_tree(x, space.layout))
        return SGDState(
            x=x,
            transform=jax.tree.map(lambda leaf: _in_state_dtype(leaf, space), transform),
            last=x,
            value=jnp.full((), np.inf, space.dtype),
            grad=jnp.zeros_like(x),
            stagnant_steps=jnp.zeros((), jnp.int32),
        )

    def propose(self, key: Array, method: SGDState, space: Space) -> tuple[Array, None]:
        probe = method.last + stationarity.probe(method.last, method.grad, space)
        return jnp.where(method.stagnant_steps == _PATIENCE, probe, method.x)[None], None

    def update(
        self, method: SGDState, draft: None, told: Evaluations, space: Space
    ) -> tuple[SGDState, Array]:
        assert told.grads is not None
        x, value = told.points[0], told.values[0]
        grad, usable = stationarity.read_gradient(x, value, told.grads[0], space)

        free_grad = jnp.where(stationarity.inactive_mask(x, grad, space), grad, 0)
        step, transform = self._step(method.transform, x, value, free_grad, space)
        following = x + step
        finite = [~jnp.any(jnp.isnan(leaf)) for leaf in _floats((following, transform))]
        usable &= jnp.all(jnp.stack(finite))
        unchanged = ~usable | (jnp.abs(value - method.value) <= space.eps * jnp.abs(value))
        stagnant_steps = jnp.where(unchanged, method.stagnant_steps + 1, 0)
        # With no usable point to go back to, as at a start where a norm has no gradient: go aside.
        aside = space.clip(method.last + stationarity.probe(method.last, method.grad, space))
        retreat = jnp.where(method.value < np.inf, (method.last + x) / 2, aside)
        stepped = select(
            usable,
            SGDState(space.clip(following), transform, x, value, grad, stagnant_steps),
            method._replace(x=retreat, stagnant_steps=stagnant_steps),
        )

        # The value also stops changing when the rate has decayed, far from a minimum.
        probing = method.stagnant_steps == _PATIENCE
        step, change = x - method.last, grad - method.grad
        products = jnp.sum(method.grad * step), jnp.sum(change * step)
        _, stationary = stationarity.is_stationary(
            method.last, method.value, method.grad, step, change, products, space
        )
        status = first_of(
            (probing & usable & stationary, Status.CONVERGED), (probing, Status.STALLED)
        )
        return select(
            probing, method._replace(stagnant_steps=jnp.zeros_like(stagnant_steps)), stepped
        ), status

    def reopen(self, key: Array, method: SGDState, move: Move, space: Space) -> SGDState:
        x = move(self.estimate(method, space))
        transform = reopening.transform_state(
            method.transform,
            x,
            lambda at: self.start(key, at, space).transform,
            lambda grad, state: self._step(state, x, grad[0], grad, space)[0],
        )
        fresh = self.start(key, x, space)
        if self.transform is None:
            # AMSGrad never lengthens its steps, so once they have died away it begins again.
            coasting, _ = self._step(transform, x, x[0], jnp.zeros_like(x), space)
            closed = jnp.max(jnp.abs(coasting) / space.step) < self._rate / 30
            transform = select(closed, fresh.transform, transform)
        return fresh._replace(transform=transform)

    def estimate(self, method: SGDState, space: Space) -> Array:
        params = as_tree(method.x, space.layout)
        return as_vector(transforms.for_evaluation(method.transform, params))

    def spread(self, method: SGDState, space: Space) -> Array:
        return jnp.max(jnp.abs(method.x - method.last) / space.step) * space.step

    @property
    def _rate(self) -> Scalar:
        return 0.1 if self.learning_rate is None else self.learning_rate

    def _step(
        self, state: optax.OptState, x: Array, value: Array, grad: Array, space: Space
    ) -> tuple[Array, optax.OptState]:
        """The step that the transform takes, and its next state."""
        if self.transform is None:
            grad = grad * space.step
        grads, params = as_tree(grad, space.layout), as_tree(x, space.layout)
        updates, following = transforms.update(
            self.name, self.transform or _DEFAULT, grads, state, params, value=value, grad=grads
        )
        step = as_vector(updates).astype(space.dtype)
        if self.transform is None:
            step = step * space.step * self._rate
            # At a gradient that has always been zero the step jumps, with a slope of 1/ε.
            step = jnp.where(step == 0, 0, step)
        return step, following


def _floats(tree: PyTree) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if jnp.issubdtype(leaf.dtype, jnp.floating)]


def _in_state_dtype(leaf: jax.typing.ArrayLike, space: Space) -> Array:
    """A leaf of a transform's state, in a type that steps will not change."""
    leaf = jnp.asarray(leaf)
    return leaf.astype(space.dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf
