import _thread
import time

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js
from jaxstoch.functions import rosenbrock, sphere

KEY, X, OPT = jax.random.key(0), np.zeros(4), js.CMAES()


def run(**options):
    return js.minimize(KEY, rosenbrock, X, OPT, **options)


def endless(**options):
    """Restarts go on for as long as they may."""
    opt = js.IPOP(js.CMAES(), doublings=0)
    return js.minimize(KEY, sphere, X + 1, opt, max_evals=2e9, **options)


def test_limits():
    assert run().status == js.Status.CONVERGED
    by_steps, by_evals, by_target = run(max_steps=7), run(max_evals=1e2), run(target=0.5)
    assert (by_steps.steps, by_steps.evals, by_steps.status) == (7, 58, js.Status.BUDGET)
    assert by_evals.evals == 98 and not by_evals.success
    assert by_target.status == js.Status.TARGET and 1e-3 < by_target.value <= 0.5
    assert run(target=5).evals == 1


def test_evals_counts_every_call():
    calls = []
    f = js.Objective(lambda x: calls.append(x) or float(np.sum(x**2)), host=True)
    assert js.minimize(KEY, f, X + 1, OPT, max_evals=95).evals == len(calls) == 90
    np.testing.assert_array_equal(calls[0], X + 1)


def test_the_same_inside_jit_vmap_and_scan():
    def value(sigma, steps):
        return js.minimize(KEY, rosenbrock, X, js.CMAES(sigma), max_steps=steps).value

    sigmas, steps = jnp.array([0.3, 1.0]), jnp.array([5, 9])
    expected = [value(0.3, 5), value(1.0, 9)]
    np.testing.assert_allclose(jax.vmap(value)(sigmas, steps), expected, 1e-4)
    np.testing.assert_allclose(jax.lax.map(lambda a: value(*a), (sigmas, steps)), expected, 1e-4)


def test_history_is_whole_for_short_runs_and_thinned_for_long_ones():
    short = run(max_steps=20, history=True)
    assert short.history.length == 20
    np.testing.assert_array_equal(short.history.steps[:21], [*range(1, 21), 20])
    np.testing.assert_array_equal(short.history.estimate[-1], short.state.params)
    np.testing.assert_allclose(
        np.sum(short.history.axes**2, 1), np.sum(short.history.spread**2, 1), 1e-4
    )
    np.testing.assert_array_equal(
        np.minimum.accumulate(short.history.best_of_step[:19]).clip(max=3),
        short.history.best_value[:19],
    )
    for steps in (511, 512, 3000):
        long = endless(max_steps=steps, history=True).history
        kept = np.asarray(long.steps[: int(long.length)])
        assert long.steps.shape == (512,) and len(kept) >= 256
        assert (kept[0], kept[-1]) == (1, steps) and np.diff(kept).max() <= 1 + steps / 256
        assert np.diff(kept).min() > 0


def test_memory_does_not_grow_with_the_steps():
    def needs(steps):
        program = jax.jit(lambda key: js.minimize(key, sphere, X, OPT, max_steps=steps).value)
        return program.lower(KEY).compile().memory_analysis().temp_size_in_bytes

    assert needs(10**8) == needs(10)


def test_watching_changes_nothing(capsys):
    seen = []
    watched = run(progress=True, callback=seen.append, max_seconds=1000)
    chex.assert_trees_all_equal(watched, run())
    assert [state.steps for state in seen] == list(range(1, int(watched.steps) + 1))
    assert "best" in (shown := capsys.readouterr().err) and "evals/s" in shown
    run()
    assert not capsys.readouterr().err


def test_a_callback_can_stop_the_run():
    result = run(callback=lambda state: state.steps == 4)
    assert (result.steps, result.status) == (4, js.Status.INTERRUPTED)


def test_max_seconds_ends_an_endless_run():
    result = endless(max_seconds=0.05, callback=lambda _: time.sleep(0.01))
    assert result.status == js.Status.BUDGET and result.steps <= 5


def test_ctrl_c_returns_the_best_so_far():
    result = run(callback=lambda state: state.steps == 30 and _thread.interrupt_main())
    assert (result.steps, result.status) == (30, js.Status.INTERRUPTED)
    assert result.value < 3


@pytest.mark.parametrize(
    "option", [{"progress": True}, {"callback": print}, {"checkpoint": "a"}, {"max_seconds": 1}]
)
def test_host_options_are_refused_under_a_trace(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} needs the host"):
        jax.vmap(lambda _: run(**option))(X)


def test_a_result_reads_well():
    text = repr(run())
    assert all(word in text for word in ("CMAES", "CONVERGED", "value", "params", "evals"))
    assert "Array" not in text
