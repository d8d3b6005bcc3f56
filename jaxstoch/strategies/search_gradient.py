"""`NES` for a `Family`: the search gradient of any distribution whose log density is known."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxstoch.core import stopping, transforms
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.pytree import PyTree, Scalar
from jaxstoch.core.warm_starts import Move
from jaxstoch.problem.space import Space
from jaxstoch.strategies import family as families
from jaxstoch.strategies.family import Family
from jaxstoch.strategies.gradients import ADAM

_RATE = 0.1


class FamilyState(NamedTuple):
    parameters: PyTree
    center: Array
    """The best of the last samples."""
    spread: Array
    opt_state: optax.OptState
    monitor: stopping.Monitor


class SearchGradient(NamedTuple):
    """θ follows the sum of wᵢ ∇ log p(xᵢ | θ) downhill, for weights w that grow with f."""

    family: Family
    transform: optax.GradientTransformation | None
    learning_rate: Scalar | None

    def start(self, x: Array, space: Space) -> FamilyState:
        parameters = families.cast(self.family.start(x, space.step), space)
        opt_state = transforms.init("NES", self.transform or ADAM, parameters)
        return FamilyState(parameters, x, space.step, opt_state, stopping.monitor(space))

    def update(
        self, method: FamilyState, samples: Array, weights: Array, told: Evaluations, space: Space
    ) -> tuple[FamilyState, Array]:
        def surrogate(parameters: PyTree) -> Array:
            assert self.family.log_density is not None
            logs = jax.vmap(self.family.log_density, (None, 0))(parameters, samples)
            if jnp.shape(logs) != weights.shape:
                raise ValueError(
                    f"family.log_density must return a scalar, got shape {jnp.shape(logs)[1:]}. "
                    "Sum over the coordinates."
                )
            return jnp.sum(weights * logs)

        old = method.parameters
        # The limit keeps a transform's squares finite.
        grads = jax.tree.map(
            lambda g: jnp.nan_to_num(g).clip(-1e12, 1e12), jax.grad(surrogate)(old)
        )
        updates, opt_state = transforms.update(
            "NES", self.transform or ADAM, grads, method.opt_state, old
        )
        rate = _RATE if self.learning_rate is None else self.learning_rate
        rate = rate if self.transform is None else 1
        parameters = jax.tree.map(
            lambda p, u: p + jnp.where(jnp.isfinite(u), rate * u, 0).astype(p.dtype), old, updates
        )
        best, spread = told.points[jnp.argmin(told.values)], families.spread_of(told.points, space)
        monitor, status = families.watch(method.monitor, told.values, best, space)
        return FamilyState(parameters, best, spread, opt_state, monitor), status

    def reopen(self, method: FamilyState, move: Move, space: Space) -> FamilyState:
        """Nothing is known of what the parameters mean, so the family begins anew."""
        return self.start(move(method.center), space)
