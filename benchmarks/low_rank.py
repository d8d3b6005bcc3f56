"""Evolution with `rank=1`: `python -m benchmarks.low_rank [steps] [learning]`."""

import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

import jaxstoch as js
from benchmarks.timing import Program, alternate, device, row, table

KEY, SIZES, POPULATION = jax.random.key(0), (64, 512, 512, 10), 256


def plain(sizes=SIZES, key=KEY):
    pairs = zip(jax.random.split(key, len(sizes) - 1), itertools.pairwise(sizes), strict=True)
    return [(jax.random.normal(k, (m, n)) / m**0.5, jnp.zeros(n)) for k, (m, n) in pairs]


def forward(layers, x):
    for w, b in layers[:-1]:
        x = jax.nn.relu(x @ w + b)
    return x @ layers[-1][0] + layers[-1][1]


def in_equinox(sizes):
    import equinox as eqx

    return eqx.nn.MLP(sizes[0], sizes[-1], sizes[1], 2, key=KEY), lambda net, x: net(x)


def in_flax(sizes):
    from flax import nnx

    rngs = nnx.Rngs(0)
    layers = [(nnx.Linear(*pair, rngs=rngs), jax.nn.relu) for pair in itertools.pairwise(sizes)]
    return nnx.Sequential(*sum(layers, ())[:-1]), lambda net, x: net(x)


NETWORKS = {"jnp": lambda sizes: (plain(sizes), forward), "Equinox": in_equinox, "Flax NNX": in_flax}
"""Each gives a network, and how to call it."""


def inference(inputs):
    """The least that a step needs: one pass over an input for each candidate, and Adam."""
    adam, weights = optax.adam(0.01), plain()

    def run(weights, grads, state, inputs):
        updates, state = adam.update(grads, state)
        return forward(weights, inputs), optax.apply_updates(weights, updates), state

    return Program(run, weights, weights, adam.init(weights), inputs)


def steps():
    title = "One step on a policy 64–512–512–10, for a population of 256."
    table(title, "network", "method", "ms", "full rank ÷ it", "it ÷ inference", "compile, s")
    inputs = jax.random.normal(KEY, (POPULATION, SIZES[0]))
    for name, make in NETWORKS.items():
        try:
            network, call = make(SIZES)
        except ImportError as error:
            row(name, error)
            continue

        def loss(network, key, inputs, call=call):
            return jnp.sum(call(network, inputs[jax.random.randint(key, (), 0, POPULATION)]) ** 2)

        f = js.Objective(loss, stochastic=True)
        for cls in (js.OpenES, js.PGPE) if name == "jnp" else (js.OpenES,):
            programs = []
            for opt in cls(population=POPULATION, rank=1), cls(population=POPULATION):
                given = KEY, opt.init(KEY, network), (inputs,)
                programs.append(Program(lambda k, s, a, opt=opt, f=f: opt.step(k, s, f, a), *given))
            low, full, least = alternate([*programs, inference(inputs)], 3)
            ratios = f"{full / low:.0f}", f"{low / least:.1f}"
            firsts = " / ".join(f"{each.compile_seconds:.1f}" for each in programs)
            row(name, f"`{cls.__name__}`", f"{low * 1e3:.1f}", *ratios, firsts)


def digits():
    images, labels = load_digits(return_X_y=True)
    images, labels = jnp.asarray(images / 8 - 1), jnp.asarray(labels)

    def loss(layers, key, count=64):
        rows = jax.random.randint(key, (count,), 0, len(labels))
        logits = forward(layers, images[rows])
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels[rows]).mean()

    return loss, lambda layers: loss(layers, KEY, 1000), (64, 64, 10), 200


def pendulum():
    """To swing up and stay there, with a torque too weak to lift it at once."""

    def cost(layers, start):
        def tick(state, _):
            angle, speed = state
            seen = jnp.stack([jnp.cos(angle), jnp.sin(angle), speed / 4])
            speed += 0.05 * (15 * jnp.sin(angle) + 6 * jnp.tanh(forward(layers, seen)[0]))
            speed = jnp.clip(speed, -8, 8)
            return (angle + 0.05 * speed, speed), 1 - jnp.cos(angle) + 0.01 * speed**2

        return jax.lax.scan(tick, (start, 0.0), length=100)[1].mean()

    def loss(layers, key, count=4):
        starts = jax.random.uniform(key, (count,), minval=-np.pi, maxval=np.pi)
        return jax.vmap(cost, (None, 0))(layers, starts).mean()

    return loss, lambda layers: loss(layers, KEY, 32), (3, 32, 32, 1), 80


def curves(task, opt, keys):
    """The median score of the estimate after each step, for 1.5 times the task's steps."""
    loss, score, sizes, count = task()
    f = js.Objective(loss, stochastic=True, shared_key=True)

    @jax.jit
    def run(key):
        def step(state, key):
            state = opt.step(key, state, f)
            return state, score(state.params)

        first = opt.init(key, plain(sizes, key))
        return jax.lax.scan(step, first, jax.random.split(key, count * 3 // 2))[1]

    return np.median([run(key) for key in jax.random.split(KEY, keys)], axis=0), count


def learning(keys=7):
    title = f"Populations of 64 with default settings, as medians of {keys} runs."
    table(title, "task", "method", "first loss", "full rank", "rank 1", "evaluations to match it")
    for task, cls in itertools.product((digits, pendulum), (js.OpenES, js.PGPE)):
        (full, count), (low, _) = (
            curves(task, cls(population=64, rank=r), keys) for r in (None, 1)
        )
        goal = full[:count].min()
        ratio = f"{(np.argmax(low <= goal) + 1) / count:.2f}×" if low.min() <= goal else "over 1.5×"
        losses = (f"{value:.3f}" for value in (full[0], goal, low[:count].min()))
        row(task.__name__, f"`{cls.__name__}`", *losses, ratio)


if __name__ == "__main__":
    print(device())
    for part in steps, learning:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
