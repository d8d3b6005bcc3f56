import jax
import numpy as np
import pytest
from matplotlib import pyplot

import jaxstoch as js
from tests.problem.test_conditions import FLAT, NESTED, flat, nested

KEY = jax.random.key(0)


def sweep(f, space, optimizer=None, **options):
    return js.sweep(KEY, js.Objective(f, host=True), space, optimizer, **options).trials


def test_the_shapley_effects_of_ishigamis_function():
    """Its shares are .314 and .442 for the first two alone, and .244 for the first and third."""

    def f(x):
        return np.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * np.sin(x[1]) ** 2

    trials = sweep(f, js.Real(-np.pi, np.pi, shape=3), js.QuasiRandomSearch(), trials=500)
    np.testing.assert_allclose(js.importance(trials), [0.436, 0.442, 0.122], atol=0.02)


def test_a_short_sweep_that_crowds_at_the_optimum_ranks_its_parameters():
    def f(p):
        rate, size = np.log10(p["rate"] / 1e-3) ** 2, 1.0 * (p["size"] == "s")
        return np.nan if p["rate"] > 0.7 else rate + 2 * size + p["depth"] / 5

    space = {"rate": js.Real(1e-5, 1, log=True), "size": js.Choice(["s", "m", "l"])}
    space |= {"depth": js.Integer(1, 6), "idle": js.Real(0, 1), "held": js.Fixed(1)}
    shares = js.importance(sweep(f, space, trials=60))
    assert shares.pop("held") is None and sum(shares.values()) == pytest.approx(1)
    assert sorted(shares, key=shares.get) == ["idle", "depth", "size", "rate"]


def test_conditions_are_known_also_from_a_store(tmp_path):
    trials = sweep(flat, FLAT, js.QuasiRandomSearch(), trials=60, checkpoint=tmp_path / "s")
    shares = js.importance(trials)
    assert js.importance(js.read_trials(tmp_path / "s")) == pytest.approx(shares, abs=1e-3)
    within = js.importance(sweep(nested, NESTED, js.QuasiRandomSearch(), trials=60))
    assert within["forest"]["depth"] == pytest.approx(shares["depth"], abs=0.1)
    assert within["choice"] == pytest.approx(shares["model"], abs=0.1)


def test_the_plots_have_names_and_units_and_only_active_parameters():
    trials = sweep(flat, FLAT, trials=30)
    bars, *effects = js.plot.importance(trials).axes
    shares = js.importance(trials)
    assert [t.get_text() for t in bars.get_yticklabels()] == sorted(shares, key=shares.get)[::-1]
    (gamma,) = (panel for panel in effects if panel.get_xlabel() == "gamma")
    np.testing.assert_allclose(gamma.lines[0].get_xdata()[[0, -1]], [1e-3, 10], rtol=1e-5)
    (depth,) = (panel for panel in js.plot.trials(trials).axes if panel.get_xlabel() == "depth")
    assert len(depth.collections[0].get_offsets()) <= trials.to_pandas().depth.count() < 30
    pyplot.close("all")


def test_too_little_to_tell():
    with pytest.raises(ValueError, match="not all the same"):
        js.importance(sweep(lambda p: 1.0, FLAT, trials=5))
