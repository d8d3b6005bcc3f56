import collections

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js
from tests.study.problems import KEY, SOBOL, SPACE, loss

ROUNDS = []


def init(key, p):
    return {"rounds": 0, "noise": jax.random.normal(key), "rate": p["rate"]}


def advance(carry, p):
    jax.debug.callback(lambda rate: ROUNDS.append(float(rate)), p["rate"])
    carry = carry | {"rounds": carry["rounds"] + 1}
    return carry, jnp.where(p["depth"] == 6, np.nan, loss(p) + 1 / carry["rounds"])


TRAINING = js.Training(init, advance, rounds=9)


def sweep(**options):
    ROUNDS.clear()
    result = js.sweep(KEY, TRAINING, SPACE, SOBOL, **{"trials": 18, "parallel": 9} | options)
    jax.effects_barrier()
    return result


def test_a_stopped_trial_costs_nothing_and_the_winner_has_every_round():
    result = sweep()
    trials = result.trials
    assert collections.Counter(trials.rounds.tolist()) == {1: 12, 3: 4, 9: 2}
    assert len(ROUNDS) == trials.rounds.sum()
    assert result.carry["rounds"] == 9 and result.carry["rate"] == pytest.approx(
        result.params["rate"]
    )
    finals = np.where(trials.params["depth"] == 6, np.nan, jax.vmap(loss)(trials.params))
    np.testing.assert_allclose(trials.value, finals + 1 / trials.rounds, atol=1e-5)
    assert result.value == pytest.approx(np.nanmin(finals) + 1 / 9)


def test_the_rungs():
    assert js.Training(init, advance).rungs == (3, 9, 27)
    assert js.Training(init, advance, 27, min_rounds=1).rungs == (1, 3, 9, 27)
    assert js.Training(init, advance, 100, factor=4).rungs == (25, 100)
    assert js.Training(init, advance, 1).rungs == (1,)


def test_a_checkpoint_resumes_between_two_rungs(tmp_path, monkeypatch):
    from jaxstoch.study.halving import Halving

    whole, climb, climbs = sweep(), Halving.climb, iter(range(99))

    def interrupted(self, bracket):
        if next(climbs) == 4:
            raise KeyboardInterrupt
        return climb(self, bracket)

    monkeypatch.setattr(Halving, "climb", interrupted)
    assert len(sweep(checkpoint=tmp_path / "sweep.npz").trials) == 9
    before = len(ROUNDS)
    resumed = sweep(checkpoint=tmp_path / "sweep.npz")
    assert before + len(ROUNDS) == whole.trials.rounds.sum() and len(ROUNDS) == 12
    chex.assert_trees_all_equal((resumed.trials, resumed.carry), (whole.trials, whole.carry))


@pytest.mark.slow
@pytest.mark.parametrize("how", ["jit", "mesh", "one at a time"])
def test_other_ways_to_run_agree(how):
    plain = sweep(trials=20)
    found = {
        "jit": jax.jit(lambda: js.sweep(KEY, TRAINING, SPACE, SOBOL, trials=20, parallel=9)),
        "mesh": lambda: sweep(trials=20, mesh=jax.make_mesh((4,), ("devices",))),
        "one at a time": lambda: sweep(trials=20, parallel=1),
    }[how]()
    chex.assert_trees_all_close((found.trials, found.carry), (plain.trials, plain.carry), atol=1e-5)


@pytest.mark.slow
def test_a_static_width_args_and_a_constraint_with_the_default_optimizer():
    def descend(w, p, goal):
        w -= p["rate"] * (w - goal)
        return w, jnp.sum((w - goal) ** 2) + 1 / p["width"]

    space = {"rate": js.Real(0, 1), "width": js.Choice([2, 3, 7], static=True)}
    f = js.Training(lambda key, p: jnp.zeros(p["width"]), descend, rounds=9)
    result = js.sweep(KEY, f, space, trials=27, args=(2.0,), inequality=lambda p: p["width"] - 3)
    np.testing.assert_allclose(result.carry, [2, 2, 2], atol=0.01)


def test_wrong_arguments():
    faults = {
        "must return \\(carry, value\\)": lambda: js.Training(init, lambda carry, p: 1.0),
        "must keep the form": lambda: js.Training(init, lambda carry, p: (1.0, 1.0)),
        "static=True": lambda: js.Training(lambda key, p: jnp.zeros(p["size"]), advance),
        "rounds must be at least 1": lambda: js.Training(init, advance, rounds=0),
        "min_rounds must be at most": lambda: js.Training(init, advance, 3, min_rounds=4),
    }
    for words, make in faults.items():
        with pytest.raises((TypeError, ValueError), match=words):
            js.sweep(KEY, make(), SPACE, SOBOL)


def diverges_late(rounds, p):
    diverged = (p["rate"] > 0.005) & (rounds >= 4)
    return rounds + 1, jnp.where(diverged, np.nan, jnp.exp(-p["rate"] * (rounds + 1)))


@pytest.mark.parametrize("traced", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_finalist_that_diverges_gives_way_to_the_runner_up(traced):
    def run():
        f = js.Training(lambda key, p: 0, diverges_late, rounds=9)
        return js.sweep(KEY, f, SPACE, SOBOL, trials=9, parallel=9)

    result = jax.jit(run)() if traced else run()
    rates, rounds = result.trials.params["rate"], result.trials.rounds
    assert np.sum(rates > 0.005) > 3 and result.params["rate"] == rates[rates <= 0.005].max()
    assert result.value == pytest.approx(np.exp(-9 * result.params["rate"])) and result.carry == 9
    np.testing.assert_array_equal(rounds == 9, rates >= result.params["rate"])


def test_a_checkpoint_resumes_between_two_promotions(tmp_path, monkeypatch):
    from jaxstoch.study.halving import Halving

    def run(**options):
        f = js.Training(lambda key, p: 0, diverges_late, rounds=9)
        return js.sweep(KEY, f, SPACE, SOBOL, trials=9, parallel=9, **options)

    def interrupted(*arguments):
        if next(calls) == 1:
            raise KeyboardInterrupt
        return promote(*arguments)

    whole, promote, calls = run(), Halving.promote, iter(range(99))
    monkeypatch.setattr(Halving, "promote", interrupted)
    assert run(checkpoint=tmp_path / "s").status == js.Status.INTERRUPTED
    resumed = run(checkpoint=tmp_path / "s")
    chex.assert_trees_all_equal((resumed.trials, resumed.carry), (whole.trials, whole.carry))


def measured(rounds, p):
    return rounds + 1, (-loss(p) - 1 / (rounds + 1), {"rounds": rounds + 1, "depth": p["depth"]})


@pytest.mark.parametrize("traced", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_curves_metrics_and_a_limit_when_maximizing(traced):
    def run():
        f = js.Training(lambda key, p: 0, measured, rounds=9, has_aux=True, maximize=True)
        return js.sweep(KEY, f, SPACE, SOBOL, trials=18, parallel=9, limits={"depth": 1})

    result = jax.jit(run)() if traced else run()
    trials, done = result.trials, np.arange(1, 10)
    whole = -jax.vmap(loss)(trials.params)[:, None] - 1 / done
    curves = np.where(done <= trials.rounds[:, None], whole, np.nan)
    np.testing.assert_allclose(trials.curve, curves, atol=1e-5)
    np.testing.assert_array_equal(trials.aux["rounds"], trials.rounds)
    assert result.value == pytest.approx(whole[trials.params["depth"] == 1].max())
    assert result.aux == {"rounds": 9, "depth": 1} and result.carry == 9


def test_the_winners_carry_is_read_back_or_else_trained_again(tmp_path):
    first = sweep(checkpoint=tmp_path / "s")
    (file,) = (tmp_path / "s.carries").iterdir()
    for rounds in (0, 9):
        chex.assert_trees_all_close(sweep(checkpoint=tmp_path / "s").carry, first.carry, atol=1e-6)
        assert len(ROUNDS) == rounds
        file.unlink(missing_ok=True)
