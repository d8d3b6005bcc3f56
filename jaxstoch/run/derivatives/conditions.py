"""The optimality conditions of a solution, as equations that go on holding as the problem moves."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxstoch.core.pytree import Node
from jaxstoch.run.derivatives.active_set import ActiveSet
from jaxstoch.run.derivatives.problem import Expansion, Problem


class Conditions(Node):
    """The Karush-Kuhn-Tucker conditions for a fixed active set: ∇L(z) = 0.

    The vector z is the point followed by the multipliers of `rows`. Only its free coordinates and
    its active multipliers are unknowns. A coordinate at a bound follows that bound.

    For a fit, z may end with the residuals r. In L, their sum of squares is then 2r·r(x) − r·r.
    """

    problem: Problem
    active: ActiveSet
    rows: Array

    @property
    def unknown(self) -> Array:
        """A mask over the point and the multipliers: which entries are solved for."""
        return jnp.concatenate([self.active.free, self.active.binding])

    def point(self, z: Array) -> Array:
        problem, active, x = self.problem, self.active, z[: len(self.active.free)]
        held = lax.stop_gradient(x)
        if problem.bounded:
            upper = jnp.where(active.at_upper, problem.upper, 0)
            bound = jnp.where(active.at_lower, problem.lower, upper)
            held += bound - lax.stop_gradient(bound)
        return jnp.where(active.free, x, held)

    def multipliers(self, z: Array) -> Array:
        """The multipliers of all the constraints, with zero for the inactive ones."""
        own = jnp.where(self.active.binding, z[len(self.active.free) :][: len(self.rows)], 0)
        count = sum(self.problem.sizes)
        return own if len(own) == count else jnp.zeros(count, z.dtype).at[self.rows].set(own)

    def lagrangian(self, z: Array) -> Array:
        residuals = z[len(self.active.free) + len(self.rows) :]
        return self.problem.lagrangian(self.point(z), self.multipliers(z), residuals)

    def residual(self, z: Array) -> Array:
        return jax.grad(self.lagrangian)(z)

    def expand(self, z: Array) -> Expansion:
        """Its gradient is the `residual`, and its Hessian the KKT matrix K."""
        return Expansion.of(self.lagrangian, z)
