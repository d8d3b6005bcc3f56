"""Early stopping of host trials: by `report`, and as generators."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxstoch as js
from jaxstoch.study import stopping
from tests.study.problems import KEY, SOBOL, SPACE, loss


def learns(p):
    for done in range(1, 28):
        yield loss(p, np) + 1 / done, {"done": done}


def check(result, trials):
    rounds, curves = np.asarray(result.trials.rounds), np.asarray(result.trials.curve)
    assert {3, 27} <= set(rounds) <= {3, 9, 27} and rounds.sum() < 0.7 * 27 * trials
    done = np.arange(1, 28)
    whole = np.asarray(jax.vmap(loss)(result.trials.params))[:, None] + 1 / done
    np.testing.assert_allclose(curves, np.where(done <= rounds[:, None], whole, np.nan), atol=1e-5)
    np.testing.assert_array_equal(result.trials.aux["done"], rounds)
    assert result.aux["done"] == 27 and result.value == pytest.approx(whole.min(), abs=1e-5)


def test_a_generator_that_falls_behind_is_closed():
    def f(p):
        try:
            yield from learns(p)
        finally:
            closed.append(p)

    closed = []
    objective = js.Objective(f, host=True, rounds=27, has_aux=True)
    check(js.sweep(KEY, objective, SPACE, SOBOL, trials=40), 40)
    assert len(closed) == 40
    result = js.sweep(KEY, objective, SPACE, trials=40)
    assert result.value < 0.1 and np.any(result.trials.stopped)


def test_report_does_the_same_when_maximizing():
    study = js.Study(KEY, SPACE, rounds=27, maximize=True)
    for _ in range(20):
        trial = study.ask()
        for value, _ in learns(trial.params):
            if study.report(trial, -value):
                break
        study.tell(trial, -value)
    swept = js.sweep(
        KEY, js.Objective(learns, host=True, rounds=27, has_aux=True), SPACE, trials=20
    )
    np.testing.assert_array_equal(study.trials.curve, -swept.trials.curve)
    assert study.result().value == -swept.value


@pytest.mark.parametrize("processes", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_on_workers(processes):
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(2, spawn) if processes else ThreadPoolExecutor(3) as pool:
        f = js.Objective(learns, host=True, rounds=27, has_aux=True, executor=pool)
        check(js.sweep(KEY, f, SPACE, SOBOL, trials=60, parallel=3), 60)


def test_a_stopped_trial_cannot_win_and_one_that_ends_by_itself_can():
    study = js.Study(KEY, js.Real(0, 1), rounds=9)
    first, stopped, diverged, short, *running = study.ask(6)
    assert not any(study.report(first, value) for value in np.linspace(1, 5, 9))
    assert not any(study.report(trial, 1.5) for trial in running)
    assert study.report(stopped, 2) and study.report(diverged, np.nan)
    assert not study.report(short, 0.5)
    with pytest.raises(ValueError, match="all its rounds"):
        study.report(first, 1)
    for trial, value in zip((first, stopped, diverged, short), (5, 2, np.nan, 4), strict=True):
        study.tell(trial, value)
    assert study.result().value == 4 and study.trials.rounds.tolist() == [9, 1, 1, 1]


@pytest.mark.parametrize("slow_ones_win", [False, True])
def test_a_slow_learner_goes_on_only_where_slow_learners_have_won(slow_ones_win):
    study = js.Study(KEY, js.Real(0, 1), SOBOL, rounds=3)
    for early in range(9, 0, -1):
        trial, last = study.ask(), -early if slow_ones_win else early
        assert not any(study.report(trial, value) for value in (early, early, last))
        study.tell(trial, last)
    assert study.report(study.ask(), 8) != slow_ones_win
    assert study.report(study.ask(), 10)


@pytest.mark.parametrize(
    ("whole", "early", "hope"),
    [
        ([[4, 1], [4, 2]], 12, 3),
        ([[4, 1], [4, 2]], 2, 1),
        ([[-4, -8], [-4, -6]], -3, -6),
        ([[1, -2], [1, 0.5]], 5, 2),
        ([[1, np.inf]], 5, 5),
    ],
    ids=["by the best factor", "never ahead", "negative", "across zero", "none is whole"],
)
def test_what_the_optimizer_hopes_of_a_stopped_trial(whole, early, hope):
    curves = jax.numpy.array([*whole, [early, np.nan]])
    np.testing.assert_allclose(stopping.optimistic_guesses(curves), [*curves[:-1, 1], hope])


def test_a_failure_keeps_its_curve_and_a_misuse_is_no_failure():
    def f(p):
        yield 2.0
        raise MemoryError

    def sweep(f, **options):
        return js.sweep(
            KEY, js.Objective(f, host=True, catch=Exception, **options), SPACE, trials=1
        )

    trials = sweep(f, rounds=27).trials
    assert (
        trials.curve[0, 0] == 2 and np.isnan(trials.value[0]) and trials.error[0] == "MemoryError"
    )
    faults = {
        "f is a generator": lambda: sweep(f),
        "f must yield a value after each round": lambda: sweep(lambda p: 1.0, rounds=3),
        "f must yield a real scalar": lambda: sweep(learns, rounds=3),
        "rounds needs host=True": lambda: js.Objective(f, rounds=3),
    }
    for words, call in faults.items():
        with pytest.raises((TypeError, ValueError), match=words):
            call()


def test_minimize_takes_a_generator_to_its_end():
    f = js.Objective(learns, host=True, rounds=27, has_aux=True)
    assert js.minimize(KEY, f, SPACE, js.RandomSearch(), max_steps=1).aux == {"done": 27}
