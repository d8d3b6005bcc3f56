"""Apart from the objective, a program does not grow with the number of leaves."""

import collections
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js
from jaxstoch.problem import sizes
from jaxstoch.problem.bounds import Bounds
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.objective import as_objective, prepare

KEY = jax.random.key(0)
DOMAINS = [
    js.Real(0.1, 1, log=True),
    js.Integer(-2, 5),
    js.Choice([1.0, 2.0, 4.0]),
    js.Integer(1, 90, log=True, shape=(2,)),
    js.Choice([3, 5]),
]


def arrays(count):
    return [np.ones(2 + i % 3, np.float32) for i in range(count)]


def domains(count):
    return [DOMAINS[i % len(DOMAINS)] for i in range(count)]


def f(leaves):
    return jnp.sum(jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in leaves]) ** 2)


def operations(fn, *args):
    return collections.Counter(re.findall(r" = ([\w-]+)", str(jax.make_jaxpr(fn)(*args))))


@pytest.mark.parametrize(
    "verb",
    [
        lambda key, n: js.minimize(key, f, arrays(n), js.LBFGS()),
        lambda key, n: js.multistart(key, f, arrays(n), js.LBFGS(), starts=4),
        lambda key, n: js.sweep(key, f, domains(n), js.RandomSearch(), trials=4),
    ],
    ids=["minimize", "multistart", "sweep"],
)
def test_no_leaf_adds_a_pass_over_the_whole_vector(verb):
    few, many = (operations(lambda key, n=n: verb(key, n).value, KEY) for n in (35, 70))
    for name in ("pad", "scatter", "scatter-min", "reduce_max", "reduce_and"):
        assert many[name] == few[name], name


def test_the_space_treats_all_domains_at_once():
    def count(leaves):
        layout = Layout.of(domains(leaves))

        def use(x):
            x, space = Bounds.of(layout, None, None, None).around(x, None)
            return space.limit_spread(x, space.step), space.is_same_point(x, space.unfold(x))

        return operations(use, np.zeros(layout.size, np.float32)).total()

    assert count(100) == count(20)


def test_leaves_that_are_treated_alike_share_their_kernels():
    """XLA compiles each distinct kernel, and one that holds a leaf's offset is distinct."""

    def slices(count):
        layout = Layout.of([np.ones(3, np.float32)] * count)
        shift = [0.3]  # A float that the function reads, once for each leaf.
        objective = as_objective(lambda p: sum(jnp.sum((v - shift[0]) ** 2) for v in p))
        gradient = jax.grad(lambda x, f: f.traced(x, None, (), f.options, (), None)[0])
        inputs = np.arange(layout.size, dtype=np.float32), prepare(objective, layout, 1)
        program = jax.jit(gradient).lower(*inputs).compile()
        np.testing.assert_allclose(program(*inputs), 2 * (inputs[0] - 0.3), rtol=1e-6)
        return len(set(re.findall(r"slice=\{.*?\}", program.as_text())))

    assert slices(40) < 5 and slices(130) < 5


@pytest.mark.parametrize("count", [3, 130])
def test_decoding_has_every_derivative(count, x64):
    leaves = [*arrays(count), np.zeros(0, np.float32)]
    layout = Layout.of(leaves)
    x = np.linspace(-1, 1, 2 * layout.size, dtype=np.float32).reshape(2, -1)

    def joined(x):
        return jnp.concatenate(layout.decode(x), axis=-1)

    @jax.jit
    def derivatives(x):
        gradient = jax.vmap(jax.grad(lambda x: jnp.sum(joined(x) ** 3)))
        return joined(x), *jax.jvp(gradient, (x,), (jnp.ones_like(x),))

    np.testing.assert_allclose(derivatives(x), [x, 3 * x**2, 6 * x], rtol=1e-6)


def test_many_leaves_get_the_sizes_that_each_would_get_alone():
    rng = np.random.default_rng(0)
    leaves = [
        (10.0**power * rng.normal(size=size)).astype(np.float32)
        for power, size in zip(range(-5, 5), [1, 33, 2, 3, 40, 1, 5, 2, 32, 4], strict=True)
    ]
    together = sizes.from_start(np.concatenate(leaves), Layout.of(leaves))
    alone = [sizes.from_start(leaf, Layout.of(leaf)) for leaf in leaves]
    np.testing.assert_allclose(together, np.concatenate(alone, axis=1), rtol=1e-5)


def test_points_are_the_same_only_if_every_discrete_leaf_is():
    layout = Layout.of(domains(10))
    x, space = Bounds.of(layout, None, None, None).around(np.ones(layout.size, np.float32), None)
    moved = np.asarray(x) - np.concatenate([0.8 * np.eye(len(x)), 1e-4 * np.eye(len(x))])
    moved = space.clip(moved.astype(np.float32))
    same = [all(map(np.allclose, layout.decode(x), layout.decode(y), [1e-3] * 10)) for y in moved]
    assert any(same) and not all(same)
    assert jax.vmap(space.is_same_point, (None, 0))(x, moved).tolist() == same
