import os
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js
from jaxstoch.functions import rastrigin
from jaxstoch.host import deadlocks

KEY, X, OPT = jax.random.key(0), np.full(2, 3.0), js.CMAES(0.3)


def run(**options):
    return js.multistart(KEY, rastrigin, X, OPT, lower=-5, upper=5, **options)


def starts(**options):
    """A target that the start meets ends a run there."""
    return js.multistart(KEY, rastrigin, X, OPT, target=np.inf, **options).runs.params


def outcome(result):
    return result.params, result.value, result.evals, result.status


def test_returns_the_best_run():
    result = run(starts=100)
    best = np.argmin(result.runs.value)
    chex.assert_trees_all_equal(outcome(result), tuple(a[best] for a in outcome(result.runs)))
    assert result.runs.success.all() and len(set(result.runs.steps.tolist())) > 10
    assert "best of 100" in repr(result) and "100 CONVERGED" in repr(result.runs)


def test_an_empty_selection_of_runs_can_be_printed():
    runs = run(starts=100).runs
    assert repr(runs[~runs.success]).split()[-2:] == ["runs:", "0"]


def test_starts_fill_the_box_and_do_not_depend_on_their_number():
    many = starts(starts=100, lower=-5, upper=5)
    np.testing.assert_array_equal(many[0], X)
    np.testing.assert_array_equal(many[:5], starts(starts=5, lower=-5, upper=5))
    assert many.min() < -4.5 and many.max() > 4.5
    near = starts(starts=100, lower=[3, -np.inf])
    assert near[:, 0].min() >= 3 and 0.2 < near[:, 1].std() < 0.4


@pytest.mark.slow
def test_a_run_is_minimize_with_its_own_key_whatever_the_others_do():
    def f(x):
        return jnp.where(x[0] > 100, jnp.nan, js.functions.rosenbrock(x))

    stack = np.zeros((40, 2))
    healthy = js.multistart(KEY, f, X, OPT, starts=stack, max_steps=120).runs
    stack[::2] = 1000
    mixed = js.multistart(KEY, f, X, OPT, starts=stack, max_steps=120)
    assert (mixed.runs.status[::2] == js.Status.NO_FINITE_VALUE).all() and mixed.value < 1e-3
    chex.assert_trees_all_equal(*jax.tree.map(lambda a: a[1::2], (healthy, mixed.runs)))
    early = js.multistart(KEY, f, X, OPT, starts=stack, max_steps=9).runs
    alone = js.minimize(jax.random.fold_in(KEY, 7), f, stack[7], OPT, max_steps=9)
    np.testing.assert_allclose(early.params[7], alone.params, 1e-4)


@pytest.mark.slow
def test_the_number_of_cores_changes_nothing(monkeypatch):
    results = []
    for count in (1, 3):
        monkeypatch.setattr(deadlocks, "available_cores", lambda count=count: count)
        results.append(run(starts=101, history=True, max_steps=70).runs)
    chex.assert_trees_all_equal(*results)
    assert len(set(results[0].steps.tolist())) > 10
    np.testing.assert_array_equal(results[0].history.length, results[0].steps)


@pytest.mark.slow
def test_where_a_chunk_ends_changes_nothing_in_vectorized_code():
    """In a process of its own, as the other tests compile without optimization."""
    program = """
import jax, numpy as np, jaxstoch as js
call = jax.random.key(0), js.functions.rastrigin, np.zeros(3), js.BFGS()
a, b = (js.multistart(*call, starts=333, callback=c).runs.params for c in (None, lambda _: None))
np.testing.assert_array_equal(a, b)"""
    subprocess.run([sys.executable, "-c", program], env=os.environ | {"XLA_FLAGS": ""}, check=True)


@pytest.mark.slow
def test_library_calls_that_wait_for_threads_do_not_hang_the_cores_or_a_mesh():
    program = """
import jax, jax.numpy as jnp, numpy as np, jaxstoch as js
def solved(x):
    return jnp.sum(jnp.linalg.solve(jnp.eye(20) + jnp.outer(x, x), x) ** 2 + x**2)
for mesh in (None, jax.make_mesh((2,), ("devices",))):
    for f, opt in ((js.functions.sphere, js.ExactCMAES()), (solved, js.CMAES())):
        call = jax.random.key(0), f, np.ones(20), opt
        found = js.multistart(*call, starts=256, mesh=mesh, max_steps=200)
        assert (found.runs.steps == 200).all() and found.value < 1e-6"""
    settings = os.environ | {"XLA_FLAGS": "", "JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", program], env=settings, check=True, timeout=400)


@pytest.mark.slow
def test_chunks_and_traces_change_nothing():
    plain = run(starts=5, max_steps=8)
    chunked = run(starts=5, max_steps=8, chunk_size=2)
    traced = jax.jit(lambda: run(starts=5, max_steps=8, chunk_size=2))()
    for result in (chunked, traced):
        chex.assert_trees_all_close(outcome(result.runs), outcome(plain.runs), rtol=1e-4, atol=1e-4)
        chex.assert_trees_all_close(result.state.method, plain.state.method, rtol=1e-3, atol=1e-4)
        assert result.runs.state.method is None


@pytest.mark.parametrize("wrong", [0, 2.5, np.zeros((3, 5)), np.zeros((0, 2)), [[np.nan, 0]]])
def test_wrong_starts(wrong):
    with pytest.raises((TypeError, ValueError), match="starts must"):
        run(starts=wrong)


@pytest.mark.parametrize("opt", [js.CMAES(), js.CEM(population=30)], ids=lambda opt: opt.name)
@pytest.mark.slow
def test_a_run_that_passed_a_lower_basin_goes_back_to_it(opt):
    def search():
        return js.multistart(KEY, rastrigin, X, opt, lower=-5, upper=5, history=True).runs

    for runs in (search(), jax.jit(search)()):
        slopes = np.abs(jax.vmap(jax.grad(rastrigin))(runs.params)).max(axis=1)
        assert runs.success.mean() > 0.9 and slopes[runs.success].max() < 1
        widths = runs.history.step_size
        assert (widths[:, 1:] > 10 * widths[:, :-1]).any(axis=1).sum() >= 3


@pytest.mark.slow
def test_auto_reports_no_point_that_it_only_passed():
    for seed in range(20):
        result = js.minimize(jax.random.key(seed), rastrigin, np.full(2, 2.5))
        assert result.success and np.abs(jax.grad(rastrigin)(result.params)).max() < 1
