"""A population that is drawn in parts is the population that is drawn whole."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js
from jaxstoch.core import sampling

KEY = jax.random.key(0)
MESH = jax.make_mesh((2, 2), ("a", "b"))
OPTIMIZERS = {
    "OpenES": js.OpenES(population=11),
    "PGPE": js.PGPE(population=10),
    "SNES": js.SNES(population=7),
    "SepCMAES": js.SepCMAES(population=9, mirrored=True, step_size_rule="two_point"),
    "CSAES": js.CSAES(population=6, step_size_rule="two_point"),
    "IPOP": js.IPOP(js.SepCMAES(population=8), doublings=0),
}


def slow_but(*quick):
    return [n if n in quick else pytest.param(n, marks=pytest.mark.slow) for n in OPTIMIZERS]


def noisy(x, key):
    return jnp.sum(jnp.arange(1.0, len(x) + 1) * (x - 1) ** 2) + jax.random.uniform(key)


def solve(opt, chunk_size=None, mesh=None):
    f = js.Objective(noisy, stochastic=True, chunk_size=chunk_size)
    return js.minimize(KEY, f, np.zeros(5), opt, upper=1.5, max_steps=5, mesh=mesh).state


def assert_same_search(state, other):
    for field in ("params", "best_params", "best_value", "evals"):
        np.testing.assert_allclose(getattr(state, field), getattr(other, field), 1e-4, 1e-5)


@pytest.mark.parametrize("n", [5, 1001])
def test_any_rows_can_be_drawn_again(n):
    whole = np.asarray(sampling.normal_rows(KEY, 0, 400, n, np.float32))
    np.testing.assert_array_equal(sampling.normal_rows(KEY, 7, 3, n, np.float32), whole[7:10])
    assert abs(whole.mean()) < 3 / whole.size**0.5 and abs(whole.std() - 1) < 3 / whole.size**0.5
    assert len(np.unique(whole)) > 0.99 * whole.size


@pytest.mark.parametrize("name", slow_but("OpenES"))
def test_chunks_change_no_sample(name):
    opt, seen = OPTIMIZERS[name], []

    def f(x):
        jax.debug.callback(lambda x: seen.append(tuple(x.tolist())), x)
        return jnp.sum((x - 1) ** 2)

    first = opt.step(KEY, opt.init(KEY, np.zeros(5), upper=1.5), f)
    key, outcomes = jax.random.key(1), []
    for size in (None, 1, 4):
        jax.effects_barrier()
        seen.clear()
        state = opt.step(key, first, js.Objective(f, chunk_size=size))
        jax.effects_barrier()
        assert state.best_value == first.best_value or tuple(state.best_params.tolist()) in seen
        outcomes.append((state, sorted(set(seen))))
    for state, points in outcomes[1:]:
        np.testing.assert_allclose(points, outcomes[0][1], atol=1e-6)
        assert_same_search(state, outcomes[0][0])


@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.slow
def test_a_mesh_changes_no_sample(name):
    whole = solve(OPTIMIZERS[name])
    for size in (None, 2):
        assert_same_search(solve(OPTIMIZERS[name], size, MESH), whole)


@pytest.mark.parametrize("cls", [js.OpenES, js.PGPE, js.SNES, js.SepCMAES])
def test_memory_does_not_grow_with_the_population(cls):
    def planned(population, n=10_000):
        opt, f = cls(population=population), js.Objective(jnp.linalg.norm, chunk_size=4)
        state = jax.eval_shape(lambda: opt.init(KEY, np.ones(n, np.float32)))
        step = jax.jit(lambda state: opt.step(KEY, state, f))
        return step.lower(state).compile().memory_analysis().temp_size_in_bytes / (4 * n)

    assert planned(1024) < 20  # Vectors of parameters.


@pytest.mark.parametrize("name", ["PGPE", pytest.param("Auto", marks=pytest.mark.slow)])
def test_only_values_and_sums_travel(name):
    n, opt = 1001, js.PGPE(population=64) if name == "PGPE" else js.Auto()
    f = js.Objective(jnp.linalg.norm, chunk_size=2)
    run = jax.jit(lambda x: js.minimize(KEY, f, x, opt, max_steps=3, mesh=MESH).value)
    text = run.lower(np.ones(n, np.float32)).compile().as_text()
    collective = r"= (.*) (?:all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)\("
    exchanged = re.findall(r"\[([\d,]+)\]", "".join(re.findall(collective, text)))
    assert str(n) in exchanged and all(s.isdigit() and int(s) <= n for s in exchanged)
    assert not re.search(rf"\[(64|32|{opt.batch(n)}),{n}\]", text)
