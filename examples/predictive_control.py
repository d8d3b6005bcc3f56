"""Swings a pendulum up by model-predictive control, with a warm-started ICEM in a jitted `scan`."""

import jax
import jax.numpy as jnp

import jaxstoch as js

HORIZON, TICK, MAX_TORQUE = 25, 0.05, 2.0


def advance(pendulum, torque):
    """The angle is 0 when upright. The motor is too weak to lift the pendulum in one swing."""
    angle, speed = pendulum
    speed += TICK * (15 * jnp.sin(angle) + 3 * torque)
    angle += TICK * speed
    return jnp.stack([angle, speed]), 4 * (1 - jnp.cos(angle)) + 0.05 * speed**2 + 0.001 * torque**2


def cost(torques, pendulum):
    return jax.lax.scan(advance, pendulum, torques)[1].sum()


def shift(torques):
    """A plan as it looks one tick later."""
    return jnp.append(torques[1:], torques[-1])


@jax.jit
def control(keys):
    planner = js.ICEM()

    def tick(carry, key):
        pendulum, state = carry
        for step_key in jax.random.split(key, 3):
            state = planner.step(step_key, state, cost, args=(pendulum,))
        pendulum, _ = advance(pendulum, state.best_params[0])
        # The mean and the best plans carry over. Their costs, which are of the past, do not.
        return (pendulum, planner.warm_start(state, move=shift)), pendulum

    state = planner.init(keys[0], jnp.zeros(HORIZON), lower=-MAX_TORQUE, upper=MAX_TORQUE)
    return jax.lax.scan(tick, (jnp.array([jnp.pi, 0.0]), state), keys[1:])[1]


def main(quick=False):
    path = control(jax.random.split(jax.random.key(0), 120 if quick else 300))
    tilt = jnp.degrees(jnp.arccos(jnp.cos(path[:, 0])))
    print(f"within 10° of upright after {TICK * jnp.argmax(tilt < 10):.2f} s")
    print(f"largest tilt in the last second: {tilt[-20:].max():.1f}°")
    return tilt[-20:].max()


if __name__ == "__main__":
    main()
