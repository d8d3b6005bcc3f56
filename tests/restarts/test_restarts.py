import jax
import numpy as np
import pytest

import jaxstoch as js
from jaxstoch.functions import rastrigin, sphere

KEY = jax.random.key(0)
BOX = {"lower": -5.12, "upper": 5.12}


@pytest.mark.slow
def test_ipop_solves_rastrigin_under_vmap():
    def run(key):
        limits = {"max_evals": 500_000, "target": 1e-3}
        return js.minimize(key, rastrigin, np.full(10, 3.0), js.IPOP(js.CMAES()), **BOX, **limits)

    result = jax.vmap(run)(jax.random.split(KEY, 32))
    assert (result.value <= 1e-3).sum() >= 28
    assert (result.evals <= 500_000).all()


def batches_by_hand(opt, steps):
    """The size of each run's batch, through ask and tell."""
    state, sizes, best = opt.init(KEY, np.ones(2), **BOX), {}, np.inf
    for key in jax.random.split(KEY, steps):
        points, state = opt.ask(key, state)
        values = 1 + np.sum(np.asarray(points) ** 2, axis=1)
        sizes[int(state.method.runs)], best = len(points), min(best, values.min())
        state = opt.tell(state, values)
    assert state.best_value == best and state.status == js.Status.RUNNING
    np.testing.assert_allclose(state.params, 0, atol=1e-2)
    return list(sizes.values())


@pytest.mark.slow
def test_ipop_doubles_and_bipop_interleaves():
    assert batches_by_hand(js.IPOP(js.CMAES(), doublings=2), 200)[:4] == [6, 12, 24, 24]
    sizes = batches_by_hand(js.BIPOP(js.CMAES(), doublings=2), 400)
    assert sizes[:3] == [6, 12, 6] and 24 in sizes


@pytest.mark.slow
def test_one_budget_and_one_history_cover_all_restarts():
    opt = js.BIPOP(js.CMAES(), doublings=1)

    def run(key):
        limits = {"starts": 3, "max_evals": 4000, "history": True}
        return js.multistart(key, rastrigin, np.full(3, 3.0), opt, **BOX, **limits)

    host, traced = run(KEY), jax.jit(run)(KEY)
    for runs in (host.runs, traced.runs):
        assert (runs.evals <= 4000).all() and (runs.evals > 3950).all()
        assert (runs.state.method.runs > 2).all()
        assert (np.diff(runs.history.best_value) <= 0).all()
    # Two programs round differently, and so part ways in the end.
    np.testing.assert_allclose(
        host.runs.history.x[:, :10], traced.runs.history.x[:, :10], atol=1e-3
    )
    assert "Found by CMAES" in host.message


def test_without_limits_the_best_run_gives_the_status():
    assert js.minimize(KEY, sphere, np.ones(2), js.IPOP(js.CMAES(), doublings=1)).success


def test_a_step_under_a_trace_says_when_it_cannot_restart():
    opt = js.IPOP(js.CMAES())
    state = jax.lax.fori_loop(
        0, 400, lambda i, s: opt.step(jax.random.key(i), s, sphere), opt.init(KEY, np.ones(2))
    )
    assert state.status == js.Status.CONVERGED


def test_any_optimizer_with_a_population_and_no_other():
    opt = js.IPOP(js.DifferentialEvolution(population=8), doublings=1)
    result = js.minimize(KEY, rastrigin, np.full(2, 3.0), opt, **BOX, max_evals=20_000)
    assert result.value < 1e-4 and result.state.method.runs > 1
    with pytest.raises(ValueError, match="must have a population"):
        js.IPOP(js.BFGS())
    with pytest.raises(TypeError, match="inner must be an instance"):
        js.BIPOP(js.CMAES)
