"""Control tasks, and the closed loop in which a planner is judged."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

TICK, GRAVITY = 0.05, 9.81


class Task(NamedTuple):
    advance: Callable
    """`advance(system, action)` returns the system a tick later, and the cost of that tick."""
    start: tuple[float, ...]
    """Each episode adds up to ±0.2 to every entry."""
    plan: tuple[int, ...]
    """The shape of a plan: the horizon, then that of an action."""
    lower: float
    upper: float
    ticks: int


def _pendulum(system, torque):
    """The dynamics and the cost of Gymnasium's Pendulum-v1. The angle is 0 when upright."""
    angle, speed = system
    speed = jnp.clip(speed + TICK * (15 * jnp.sin(angle) + 3 * torque), -8, 8)
    angle += TICK * speed
    tilt = angle - 2 * np.pi * jnp.round(angle / (2 * np.pi))
    return (angle, speed), tilt**2 + 0.1 * speed**2 + 0.001 * torque**2


def _cart_pole(system, force):
    """Barto, Sutton and Anderson 1983, without friction. The track ends at ±2.4 m."""
    place, velocity, angle, speed = system
    pole, total, half_length = 0.1, 1.1, 0.5
    sin, cos = jnp.sin(angle), jnp.cos(angle)
    push = (force + pole * half_length * speed**2 * sin) / total
    spin = (GRAVITY * sin - cos * push) / (half_length * (4 / 3 - pole * cos**2 / total))
    velocity += TICK * (push - pole * half_length * spin * cos / total)
    speed += TICK * spin
    place += TICK * velocity
    cost = 2 * (1 - cos) + 0.2 * place**2 + 0.01 * (velocity**2 + speed**2) + 0.001 * force**2
    return (place, velocity, angle + TICK * speed, speed), cost + 20 * (jnp.abs(place) > 2.4)


def _quadrotor(system, thrusts):
    """A planar quadrotor of 0.5 kg, which is to fly to the origin and hover there."""
    x, y, angle, vx, vy, speed = system
    mass, arm, inertia = 0.5, 0.15, 0.03
    lift = (thrusts[0] + thrusts[1]) / mass
    vx -= TICK * lift * jnp.sin(angle)
    vy += TICK * (lift * jnp.cos(angle) - GRAVITY)
    speed += TICK * arm * (thrusts[1] - thrusts[0]) / inertia
    x, y, angle = x + TICK * vx, y + TICK * vy, angle + TICK * speed
    cost = x**2 + y**2 + 0.5 * angle**2 + 0.1 * (vx**2 + vy**2) + 0.02 * speed**2
    return (x, y, angle, vx, vy, speed), cost


TASKS = {
    # With a horizon of 30, the best plan misses the cheapest swing, and a worse planner can win.
    "pendulum": Task(_pendulum, (np.pi, 0), (50,), -2.0, 2.0, 80),
    "cart-pole": Task(_cart_pole, (0, 0, np.pi, 0), (30,), -10.0, 10.0, 80),
    "quadrotor": Task(_quadrotor, (-3, -1, 0, 0, 0, 0), (20, 2), 0.0, 5.0, 60),
}


def shift(plan):
    """The plan a tick later. Its last action is repeated."""
    return jnp.concatenate([plan[1:], plan[-1:]])


def rollout(task, plan, system):
    return jax.lax.scan(task.advance, system, plan)[1].sum()


def closed_loop(task, key, memory, decide):
    """The cost of an episode. `decide(key, memory, system)` returns an action and its memory."""

    def tick(carry, key):
        system, memory = carry
        action, memory = decide(key, memory, system)
        system, cost = task.advance(system, action)
        return (system, memory), cost

    keys = jax.random.split(key, task.ticks + 1)
    offset = jax.random.uniform(keys[0], (len(task.start),), minval=-0.2, maxval=0.2)
    system = tuple(jnp.array(task.start) + offset)
    return jax.lax.scan(tick, (system, memory), keys[1:])[1].sum()
