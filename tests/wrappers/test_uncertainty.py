import contextlib
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxstoch as js
from benchmarks.noise import EXPERIMENTS, ours
from tests.contract.subjects import exported

KEY = jax.random.key(0)
NOISY = js.Objective(
    lambda x, key: js.functions.sphere(x - 1) + jax.random.normal(key), stochastic=True
)


@pytest.mark.parametrize(
    ("settings", "pycma"), list(zip(EXPERIMENTS.values(), (17_800, 19_000, 44_000), strict=True))
)
@pytest.mark.slow
def test_hansens_noisy_experiments(settings, pycma, x64):
    assert np.median(ours(*settings, 15)) <= 1.2 * pycma


@pytest.mark.slow
def test_additive_noise_is_averaged_and_never_counts_as_convergence():
    errors = []
    for opt in (js.CMAES(), js.UncertaintyHandling(js.CMAES())):
        runs = js.multistart(KEY, NOISY, np.zeros(5), opt, starts=16, max_evals=50_000).runs
        errors.append(np.sum((runs.params - 1) ** 2, axis=1))
        assert not runs.success.any() and (runs.evals <= 50_000).all()
        # The luckiest draw is near −3. The value returned is an honest average of 64.
        np.testing.assert_array_equal(runs.params, runs.state.params)
        np.testing.assert_allclose(runs.value, errors[-1], atol=0.5)
    assert np.median(errors[1]) < np.median(errors[0]) / 2


def test_a_lucky_draw_does_not_reach_the_target():
    result = js.minimize(KEY, NOISY, np.zeros(5), js.CMAES(), target=-1.0)
    assert result.state.best_value < -1 and not result.success


def test_wrong_inner():
    with pytest.raises(ValueError, match="rank a population"):
        js.UncertaintyHandling(js.BFGS())
    with pytest.raises(ValueError, match="Restarts go outermost"):
        js.UncertaintyHandling(js.IPOP(js.CMAES()))


def test_steps_too_short_for_the_noise_grow():
    opt = js.UncertaintyHandling(js.OpenES(sigma=1e-3))
    state = opt.init(KEY, np.zeros(3))
    for key in jax.random.split(KEY, 40):
        state = opt.step(key, state, NOISY)
    assert np.all(opt.spread(state.method, state.space) > 1e-2)


def test_the_manual_names_each_inner_that_cannot_widen():
    page = (Path(__file__).parents[2] / "docs" / "problems.md").read_text()
    (line,) = (line for line in page.splitlines() if "no step size to enlarge" in line)
    accepted = {}
    for name, cls in exported().items():
        with contextlib.suppress(ValueError, TypeError):
            accepted[name] = js.UncertaintyHandling(cls()).inner
    fixed = {name for name, opt in accepted.items() if type(opt).widen is js.Optimizer.widen}
    assert fixed == {name for name in accepted if f"`{name}`" in line}


def test_the_median_of_the_repeats_ranks_the_candidates():
    inner, x = js.CMAES(population=6), np.zeros(2)
    opt = js.UncertaintyHandling(inner, average="median", min_repeats=5, max_repeats=5)
    draws = np.random.default_rng(0).standard_cauchy((5, 6))
    draws[2, 0] = np.nan

    def mean_after(rows):
        state = opt.init(KEY, x)
        for values in rows:
            assert (state.params == 0).all()
            state = opt.tell(opt.ask(KEY, state)[1], np.append(values, values[:2]))
        return state.params

    worst_last = np.nan_to_num(draws, nan=np.inf)
    by_median = mean_after([np.median(worst_last, axis=0)] * 5)
    np.testing.assert_array_equal(mean_after(draws), by_median)
    assert (mean_after([worst_last.mean(axis=0)] * 5) != by_median).all()
    with pytest.raises(ValueError, match="max_repeats"):
        js.UncertaintyHandling(inner, min_repeats=9, max_repeats=5)


@pytest.mark.slow
def test_the_median_withstands_heavy_tails():
    f = js.Objective(
        lambda x, key: js.functions.sphere(x) + jax.random.cauchy(key), stochastic=True
    )

    def error(average):
        opt = js.UncertaintyHandling(js.CMAES(), average=average)
        runs = js.multistart(KEY, f, np.ones(3), opt, starts=16, max_evals=50_000).runs
        return np.median(np.sum(runs.params**2, axis=1))

    assert error("median") < error("mean") / 2
