"""The quick form of each example. The travelling salesman is tested with annealing."""

import importlib

import pytest

EXPECTED = {
    "lennard_jones": lambda energy: abs(energy + 44.326801) < 1e-4,
    "digits_sweep": lambda accuracy: accuracy > 0.93,
    "accuracy_and_size": lambda balanced: balanced[0] > 0.8 and balanced[1] < 1000,
    "model_selection": lambda accuracy: accuracy > 0.96,
    "pixel_fits": lambda covered: abs(covered - 0.68) < 0.04,
    "predictive_control": lambda tilt: tilt < 10,
    "learned_regularization": lambda ratio: ratio < 0.5,
    "learned_lasso": lambda ratio: ratio < 0.85,
    "cartpole": lambda steps: steps > 475,
    "acrobot": lambda steps: steps < 150,
    "rosenbrock_comparison": lambda worst: worst <= 1e-10,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPECTED)
def test_example(name, tmp_path, monkeypatch, capsys):
    example = importlib.import_module(f"examples.{name}")
    monkeypatch.chdir(tmp_path)
    assert EXPECTED[name](example.main(quick=True))
    assert capsys.readouterr().out
