"""Particle swarm optimization."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxstoch.core import checks, random_bits
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import Scalar, static
from jaxstoch.core.warm_starts import Move
from jaxstoch.populations import members
from jaxstoch.populations.members import Population
from jaxstoch.problem.space import Space


class SwarmState(NamedTuple):
    positions: Array
    velocities: Array
    personal_bests: Population
    """The best point that each particle has visited."""


class ParticleSwarm(Optimizer[SwarmState]):
    """Particles fly towards the best point that they, and their neighbours, have visited.

        v ← w v + c₁ r₁ (own best − x) + c₂ r₂ (neighbours' best − x),    x ← x + v

    r₁ and r₂ are uniform in (0, 1), drawn for each coordinate. Kennedy and Eberhart 1995,
    "Particle swarm optimization", with the constricted coefficients of Clerc and Kennedy 2002,
    "The particle swarm: explosion, stability, and convergence".

    Args:
        sigma: How far the particles begin from the start, in parameter units times `scale`. By
            default they fill the box, or where there is none lie `scale` away, else 1.
        population: The number of particles; 40 by default.
        topology: "global", where all are neighbours, or "ring", where each has two. Information
            spreads slowly in a ring, so the swarm searches more widely.
        inertia: w, from 0 to below 1.
        cognitive: c₁, the pull of a particle's own best.
        social: c₂, the pull of its neighbours' best.

    Examples:
        >>> key, f, opt = jax.random.key(0), js.functions.sphere, js.ParticleSwarm(topology="ring")
        >>> result = js.minimize(key, f, jnp.ones(3), opt, lower=-5, upper=5)
        >>> bool(result.value < 1e-4)
        True
    """

    sigma: Scalar | None = None
    population: int | None = static(None)
    topology: str = static("global")
    inertia: Scalar = 0.7298
    cognitive: Scalar = 1.4962
    social: Scalar = 1.4962

    asks_start = asks_estimate = True

    def check(self) -> None:
        checks.size("population", self.population, at_least=2)
        checks.one_of("topology", self.topology, ("global", "ring"))
        checks.number("inertia", self.inertia, at_least=0, below=1)
        checks.number("cognitive", self.cognitive, at_least=0)
        checks.number("social", self.social, above=0)

    def batch(self, n: int) -> int:
        return self.population or 40

    def start(self, key: Array, x: Array, space: Space) -> SwarmState:
        first = members.initialize(
            key, x, self.batch(space.n), space, fill_box=self.first_step is None
        )
        return SwarmState(first.members, jnp.zeros_like(first.members), first)

    def propose(self, key: Array, method: SwarmState, space: Space) -> tuple[Array, None]:
        x, personal_bests = method.positions, method.personal_bests
        (words,) = random_bits.draw_words(key, len(x), space.n)
        own, shared = random_bits.uniform_pair(words, space.dtype)
        neighbourhood_bests = (
            personal_bests.best[None] if self.topology == "global" else best_on_ring(personal_bests)
        )
        velocities = (
            self.inertia * method.velocities
            + self.cognitive * own * (personal_bests.members - x)
            + self.social * shared * (neighbourhood_bests - x)
        )
        points = members.offspring_or_initial(x + velocities, personal_bests, own, space)
        return members.midpoint_repair(points, x, space), None

    def update(
        self, method: SwarmState, draft: Array | None, told: Evaluations, space: Space
    ) -> tuple[SwarmState, Array]:
        # The velocity is the move actually made, so a particle that meets a bound slows down.
        velocities = jnp.where(
            method.personal_bests.is_initializing, 0, told.points - method.positions
        )
        personal_bests, status = members.select_one_to_one(
            method.personal_bests, told.points, told.values, space
        )
        positions = told.points
        if draft is not None:
            # A jump is no flight. A particle rests at an injected point that is its best, and
            # otherwise goes on from where it was.
            taken = jnp.all(personal_bests.members == told.points, axis=1, keepdims=True)
            positions = jnp.where(draft & ~taken, method.positions, positions)
            velocities = jnp.where(draft, jnp.where(taken, 0, method.velocities), velocities)
        positions = space.layout.wrapped(positions, near=personal_bests.members)
        return SwarmState(positions, velocities, personal_bests), status

    def reopen(self, key: Array, method: SwarmState, move: Move, space: Space) -> SwarmState:
        kept = members.best_first(method.personal_bests)
        first = members.reopen(key, kept, len(kept), move, space)
        return SwarmState(first.members, jnp.zeros_like(kept), first)

    def inject(
        self, method: SwarmState, draft: None, points: Array, count: int, space: Space
    ) -> Array:
        return (lax.iota(jnp.int32, len(points)) < count)[:, None]

    def estimate(self, method: SwarmState, space: Space) -> Array:
        return method.personal_bests.best

    def spread(self, method: SwarmState, space: Space) -> Array:
        return members.diversity(method.personal_bests, space)


def best_on_ring(personal_bests: Population) -> Array:
    """For each particle, the best personal best among its own and those on either side."""
    own = lax.iota(jnp.int32, len(personal_bests.values))
    chosen, lowest = own, personal_bests.values
    for shift in (1, -1):
        values = jnp.roll(personal_bests.values, shift)
        chosen = jnp.where(values < lowest, jnp.roll(own, shift), chosen)
        lowest = jnp.minimum(values, lowest)
    return members.row(personal_bests.members, chosen)
