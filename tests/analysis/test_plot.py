import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxstoch as js
from jaxstoch.functions import branin

KEY, X = jax.random.key(0), np.zeros(2)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_the_four_panels_show_the_history():
    result = js.minimize(KEY, branin, X, js.CMAES(), history=True)
    values, estimate, axes, spread = js.plot.diagnostic(result).axes
    np.testing.assert_array_equal(estimate.lines[1].get_ydata(), result.history.params[:, 1])
    assert [len(panel.lines) for panel in (values, axes, spread)] == [4, 2, 2]
    with pytest.raises(ValueError, match="history=True"):
        js.plot.diagnostic(result.replace(history=None))


@pytest.mark.slow
def test_bands_and_paths_of_a_multistart():
    result = js.multistart(KEY, branin, X, js.CMAES(), starts=9, max_steps=15, history=True)
    ax = js.plot.convergence(result)
    assert ax.lines[0].get_ydata()[-1] == np.median(result.runs.value)
    assert len(ax.collections) == 2
    path = js.plot.paths(branin, {"runs": result}).lines[0].get_xydata()
    np.testing.assert_array_equal(path[[0, -1]], [X, result.runs.state.params[0]])


def test_a_sweep_has_named_panels_in_true_units():
    from tests.study.problems import SOBOL, SPACE, loss

    result = js.sweep(
        KEY, lambda p: loss(p) + 0 * (p["depth"] - 1.5) ** 0.5, SPACE, SOBOL, trials=12
    )
    progress, depth, rate, size, _ = js.plot.trials(result).axes
    assert progress.lines[0].get_ydata()[-1] == result.value
    assert (depth.get_xlabel(), rate.get_xlabel(), rate.get_xscale()) == ("depth", "rate", "log")
    assert [tick.get_text() for tick in size.get_xticklabels()] == ["8", "4", "2"]
    failed, best = rate.lines
    assert len(failed.get_xdata()) == np.isnan(result.trials.value).sum() > 0
    np.testing.assert_allclose(best.get_xdata(), result.params["rate"], rtol=1e-5)
    with pytest.raises(ValueError, match="one sweep"):
        js.plot.trials(result.replace(trials=None))


@pytest.mark.slow
def test_a_run_on_a_logarithmic_scale_is_drawn_in_true_units():
    def f(p):
        return (p["rate"] - 0.01) ** 2 + p["x"] ** 2

    space = {"rate": js.Real(1e-4, 1, log=True), "x": 1.0}
    result = js.minimize(KEY, f, space, js.CMAES(), max_steps=9, history=True)
    ax = js.plot.paths(f, result)
    assert (ax.get_xlabel(), ax.get_xscale()) == ("rate", "log")
    np.testing.assert_allclose(ax.lines[0].get_xdata()[1:], result.history.params["rate"], 1e-5)
    (line,) = js.plot.diagnostic(result).axes[-1].lines
    np.testing.assert_allclose(line.get_ydata(), result.history.params["rate"], 1e-5)


def test_the_users_text_is_drawn_as_it_is():
    stem = "/data/experiments/vision/2024/weights"
    options = ["$A_$B", "$5 to $10", f"{stem}/a.npz", f"{stem}/b.npz", lambda: 0, lambda: 1]
    space = {"$x_$": js.Choice(options), "many": js.Choice(range(300))}
    f = js.Objective(lambda p: 1.0, host=True)
    figure = js.plot.trials(js.sweep(KEY, f, space, js.QuasiRandomSearch(), trials=2))
    figure.canvas.draw()
    few, many = (panel.get_xticklabels() for panel in figure.axes[1:3])
    words = [tick.get_text() for tick in few]
    assert words[:2] == options[:2] and not few[1].get_parse_math() and len(many) <= 16
    assert words[2].endswith("/a.npz") and len(set(words)) == 6

    result = js.minimize(KEY, branin, X, js.CMAES(), history=True)
    ax = js.plot.convergence({"$A_$B": result, "_base": result})
    ax.figure.canvas.draw()
    assert len(ax.get_legend().get_texts()) == 2


def test_a_sweep_is_pointed_to_its_own_plot():
    with pytest.raises(ValueError, match=r"plot\.trials"):
        js.plot.convergence(js.Study(jax.random.key(0), js.Real(0, 1)).result())
