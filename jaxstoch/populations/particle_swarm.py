"""Particle swarm optimization."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxstoch.core import checks
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.problem.space import Space
from jaxstoch.core.pytree import static
from jaxstoch.populations import dice, members
from jaxstoch.populations.members import Census


class SwarmState(NamedTuple):
    positions: Array
    velocities: Array
    memories: Census
    """The best point that each particle has visited."""


class ParticleSwarm(Optimizer):
    """Particles fly towards the best point that they, and their neighbours, have visited.

        v ← w v + c₁ r₁ (own best − x) + c₂ r₂ (neighbours' best − x),    x ← x + v

    r₁ and r₂ are uniform in (0, 1), drawn for each coordinate. Kennedy and Eberhart 1995,
    "Particle swarm optimization", with the constricted coefficients of Clerc and Kennedy 2002,
    "The particle swarm: explosion, stability, and convergence".

    Args:
        sigma: How far the particles begin from the start, in parameter units times `scale`. By
            default they fill the box, or where there is none lie `scale` away, else 1.
        population: The number of particles; 40 by default.
        topology: "global", where all are neighbours, or "ring", where each has two. News travels
            slowly round a ring, so the swarm searches more widely.
        inertia: w, from 0 to below 1.
        cognitive: c₁, the pull of a particle's own best.
        social: c₂, the pull of its neighbours' best.
    """

    sigma: float | None = None
    population: int | None = static(None)
    topology: str = static("global")
    inertia: float = 0.7298
    cognitive: float = 1.4962
    social: float = 1.4962

    def check(self) -> None:
        checks.size("population", self.population, at_least=2)
        checks.one_of("topology", self.topology, ("global", "ring"))
        checks.number("inertia", self.inertia, at_least=0, below=1)
        checks.number("cognitive", self.cognitive, at_least=0)
        checks.number("social", self.social, above=0)

    def batch(self, n: int) -> int:
        return self.population or 40

    def start(self, key: Array, x: Array, space: Space) -> SwarmState:
        first = members.populate(
            key, x, self.batch(space.n), space, fill_box=self.first_step is None
        )
        return SwarmState(first.members, jnp.zeros_like(first.members), first)

    def propose(self, key: Array, method: SwarmState, space: Space) -> tuple[Array, None]:
        x, memories = method.positions, method.memories
        (words,) = dice.roll(key, len(x), space.n)
        own, shared = dice.halves(words, space.dtype)
        guides = memories.best[None] if self.topology == "global" else best_on_ring(memories)
        velocities = (
            self.inertia * method.velocities
            + self.cognitive * own * (memories.members - x)
            + self.social * shared * (guides - x)
        )
        points = members.or_scattered(x + velocities, memories, own, space)
        return members.bounce(points, x, space), None

    def update(
        self, method: SwarmState, draft: None, told: Evaluations, space: Space
    ) -> tuple[SwarmState, Array]:
        # The move that was made, so that a bound brakes a particle.
        velocities = jnp.where(method.memories.is_fresh, 0, told.points - method.positions)
        memories, status = members.keep_better(method.memories, told.points, told.values, space)
        return SwarmState(told.points, velocities, memories), status

    def estimate(self, method: SwarmState, space: Space) -> Array:
        return method.memories.best

    def spread(self, method: SwarmState, space: Space) -> Array:
        return members.scatter(method.memories, space)

    @property
    def asks_start(self) -> bool:
        return True

    @property
    def asks_estimate(self) -> bool:
        return True


def best_on_ring(memories: Census) -> Array:
    """For each particle, the best memory among its own and those on either side."""
    own = lax.iota(jnp.int32, len(memories.values))
    chosen, lowest = own, memories.values
    for shift in (1, -1):
        values = jnp.roll(memories.values, shift)
        chosen = jnp.where(values < lowest, jnp.roll(own, shift), chosen)
        lowest = jnp.minimum(values, lowest)
    return members.row(memories.members, chosen)
