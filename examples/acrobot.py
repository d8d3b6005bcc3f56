"""Evolves a policy of 4,803 weights that swings up gymnax's Acrobot, a double pendulum."""

import gymnax
import jax
import jax.numpy as jnp

import jaxstoch as js

ENV, SETTINGS = gymnax.make("Acrobot-v1")
WIDTHS = 6, 64, 64, 3


def network(key):
    """With the usual initial weights, from which the optimizer takes the size of its first step."""
    shapes = zip(WIDTHS, WIDTHS[1:], strict=False)
    return [
        (jax.nn.initializers.lecun_normal()(layer_key, shape), jnp.zeros(shape[1]))
        for layer_key, shape in zip(jax.random.split(key, 3), shapes, strict=True)
    ]


def act(policy, seen):
    for weights, biases in policy[:-1]:
        seen = jnp.tanh(seen @ weights + biases)
    return jnp.argmax(seen @ policy[-1][0] + policy[-1][1])


def episode(policy, key):
    """How many steps, of at most 500, the swing-up takes. The reward is minus that."""

    def step(carry):
        seen, state, _, steps = carry
        seen, state, _, *ends, _ = ENV.step(key, state, act(policy, seen), SETTINGS)
        return seen, state, jnp.any(jnp.stack(ends)), steps + 1

    start = *ENV.reset(key, SETTINGS), jnp.bool_(False), 0.0
    return jax.lax.while_loop(lambda carry: ~carry[2], step, start)[3]


def loss(policy, key, episodes=4):
    return jax.vmap(episode, (None, 0))(policy, jax.random.split(key, episodes)).mean()


def main(quick=False):
    # A shared key gives all candidates the same episodes, so that luck does not rank them.
    objective = js.Objective(loss, stochastic=True, shared_key=True)
    policy = network(jax.random.key(0))
    steps = 60 if quick else 200
    result = js.minimize(jax.random.key(1), objective, policy, js.PGPE(), max_steps=steps)
    score = jax.jit(lambda policy: loss(policy, jax.random.key(2), 100))
    before, after = score(policy), score(result.params)
    print(f"{result.evals} evaluations cut the swing-up from {before:.0f} steps to {after:.0f}")
    return after


if __name__ == "__main__":
    main()
