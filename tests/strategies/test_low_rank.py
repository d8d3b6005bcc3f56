"""`rank=`: the values are those of the explicitly perturbed model, which is never formed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxstoch as js
from benchmarks.low_rank import NETWORKS, forward, plain
from jaxstoch.problem import perturbed
from jaxstoch.problem.perturbed import Perturbed

KEY, N, COUNT = jax.random.key(0), 48, 16
RNG = np.random.default_rng(0)
X, ROWS = RNG.normal(size=N).astype(np.float32), np.array([3, -1, 200, 3])


@jax.custom_vjp
def with_vjp(w, x):
    return x @ w


with_vjp.defvjp(lambda w, x: (x @ w, (w, x)), lambda kept, g: (jnp.outer(kept[1], g), kept[0] @ g))
with_jvp = jax.custom_jvp(lambda w, x: w @ x)
with_jvp.defjvps(lambda dw, _, w, x: dw @ x, lambda dx, _, w, x: w @ dx)

# Functions of a stack of three matrices, and of an input that differs between candidates.
FACTORED = {
    "products": lambda w, x: w[0] @ (x @ w[1].T) + (w[2, ::2, :5] @ x[:5]).sum(),
    "einsum": lambda w, x: jnp.einsum("kij,kj,i->k", w, jnp.stack([x, -x, x**2]), x),
    "scaled": lambda w, x: x @ (2 * w[0] / 7)[None].astype(x.dtype),
    "vmap": lambda w, x: jax.vmap(jnp.dot, (0, None))(w, x),
    "stacked layers": lambda w, x: lax.scan(lambda h, w: (jnp.tanh(w @ h), h), x, w, reverse=True),
    "recurrent": lambda w, x: lax.fori_loop(0, 3, lambda i, h: jnp.tanh(w[i] @ h), x),
    "while": lambda w, x: lax.while_loop(lambda h: h @ h > 1, lambda h: w[0] @ h / 9, x),
    "cond": lambda w, x: lax.cond(x[0] > 0, lambda: w[0] @ x, lambda: x @ w[1]),
    "calls": lambda w, x: jax.jit(jax.checkpoint(with_vjp))(w[0], with_jvp(w[1], x)),
    "gradient": lambda w, x: jax.grad(lambda x: jnp.sum(with_vjp(w[0], x) ** 2))(x),
    "lookups": lambda w, x: (
        w[0][ROWS] @ w[1],
        jnp.take(w[1], ROWS, axis=1, fill_value=1),
        w[2][jnp.argmax(x)] * x,
    ),
}
FORMED = {
    "entries": lambda w, x: (jnp.sum(w**2), w[0] @ w[1], w.reshape(3, -1)[:, :N] @ x),
    "pairs": lambda w, x: (w[0].at[ROWS, ROWS].get(mode="fill", fill_value=0), x / w[0, 0]),
    "half precision": lambda w, x: x @ w[0].astype(jnp.float16),
}


@pytest.mark.parametrize("name", FACTORED | FORMED)
def test_rewriting_keeps_the_values_and_forms_no_matrix(name):
    fn = (FACTORED | FORMED)[name]
    shapes = (3, N, N), (COUNT, 3, N, 1, 2), (COUNT, 3, 1, N, 2), (COUNT, N)
    base, a, b, x = (RNG.normal(size=shape).astype(np.float32) / 4 for shape in shapes)

    def rewritten(base, a, b, x):
        return jax.vmap(lambda a, b, x: perturbed.call(fn, Perturbed(base, a, b), x))(a, b, x)

    program = jax.jit(rewritten).lower(base, a, b, x)
    expected = jax.jit(jax.vmap(fn))(base + np.sum(a * b, axis=-1), x)
    for found, wanted in zip(
        *map(jax.tree.leaves, (program.compile()(base, a, b, x), expected)), strict=True
    ):
        np.testing.assert_allclose(found, wanted, 1e-3, 1e-3)
    forms = any(f"<{COUNT}x{stack}{N}x{N}xf32" in program.as_text() for stack in ("", "1x", "3x"))
    assert forms == (name in FORMED)


def noisy_loss(call):
    def loss(network, key):
        return jnp.sum((call(network, X[:8] + jax.random.normal(key, (8,))) - 1) ** 2)

    return js.Objective(loss, stochastic=True)


def assert_same(one, other):
    for a, b in zip(
        *(jax.tree.leaves((s.method[:2], s.best_x, s.best_value)) for s in (one, other)),
        strict=True,
    ):
        np.testing.assert_allclose(a, b, 1e-3, 1e-5)


@pytest.mark.parametrize(
    "opt", [js.OpenES(rank=1), js.PGPE(population=15, rank=2)], ids=["OpenES", "PGPE"]
)
def test_a_step_is_ask_and_tell_with_noise_of_that_rank(opt):
    def loss(layers):
        return jnp.sum(forward(layers, X[:8]) ** 2)

    start = plain((8, 12, 1))
    asked = stepped = opt.init(KEY, start, scale=jax.tree.map(lambda a: 1 + a**2, start))
    for key in jax.random.split(KEY, 3):
        points, waiting = opt.ask(key, asked)
        noise = points[0][0] - asked.params[0][0]
        assert np.linalg.matrix_rank(noise, tol=1e-4).max() == opt.rank
        asked, stepped = opt.tell(waiting, jax.vmap(loss)(points)), opt.step(key, stepped, loss)
    assert_same(asked, stepped)


def test_a_step_never_holds_a_population():
    opt, network = js.PGPE(population=256, rank=1), plain((8, 512, 512, 1))
    step = jax.jit(lambda state: opt.step(KEY, state, noisy_loss(forward)))
    memory = step.lower(jax.eval_shape(opt.init, KEY, network)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 256 * 4 * 512**2 / 8


def test_a_bad_rank():
    with pytest.raises(ValueError, match="rank"):
        js.OpenES(rank=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", NETWORKS)
def test_models_give_the_values_of_their_perturbed_copies(name):
    if name == "Flax NNX":
        pytest.importorskip("flax.nnx", exc_type=ImportError)
    (network, call), opt = NETWORKS[name]((8, 16, 16, 4)), js.OpenES(sigma=0.1, rank=1)
    f = noisy_loss(call)
    # Bounds make it form every matrix.
    factored, formed = (opt.step(KEY, opt.init(KEY, network, lower=low), f) for low in (None, -50))
    assert_same(factored, formed)


@pytest.mark.slow
def test_chunks_a_mesh_and_a_checkpoint_change_nothing(tmp_path):
    f, opt, start = noisy_loss(forward), js.PGPE(population=21, rank=1), plain((8, 12, 4))

    def run(f=f, **options):
        return js.minimize(KEY, f, start, opt, **{"max_steps": 4} | options).state

    whole, file = run(), tmp_path / "run.npz"
    assert_same(whole, run(f.replace(chunk_size=6)))
    assert_same(whole, run(mesh=jax.sharding.Mesh(jax.devices()[:3], ("candidates",))))
    run(checkpoint=file, max_steps=2)
    assert_same(whole, run(checkpoint=file))


@pytest.mark.slow
def test_new_data_in_a_closure_counts():
    opt, start = js.OpenES(rank=1), np.zeros((6, 6), np.float32)
    for goal in np.float32([[1] * 6, [-2] * 6]):
        result = js.minimize(
            KEY, lambda w, goal=goal: jnp.sum((w @ X[:6] - goal) ** 2), start, opt, max_steps=300
        )
        np.testing.assert_allclose(result.params @ X[:6], goal, atol=0.1)
